//! Lists who has access to a resource, and what a user can reach.

use super::Admin;
use super::names::Account;
use crate::access::entitlements::groups_of;
use crate::access::grants::usable_tenant;
use crate::access::principal::Principal;
use crate::api::access::AccessView;
use crate::api::groups::SubjectKind;
use crate::app::Catalog;
use crate::protocol::error::{Code, Result};
use crate::protocol::id::TenantId;
use crate::protocol::scope::Scopes;
use crate::protocol::text::quoted;
use crate::store::clients::{Client, Origin};
use crate::store::resources::Resource;
use crate::store::users::{User, UserFilter};
use crate::store::{Db, Page, Paged};

/// The most services and machine clients that a resource's list shows, on its first page.
const MAX_MACHINES: usize = 1000;

/// `resource` is an id or a URI.
pub(crate) async fn to_resource(
    admin: Admin,
    resource: String,
    page: Page,
) -> Result<Paged<AccessView>> {
    let catalog = admin.app.catalog().await?;
    let list = async move |admin: Admin, db: &mut Db| {
        let resource = admin.find_resource(&catalog, &resource)?;
        admin.access_to(db, &catalog, resource, &page).await
    };
    admin.read(list).await
}

/// `user` is the id or the name of a user or a service.
pub(crate) async fn of_user(admin: Admin, user: String) -> Result<Paged<AccessView>> {
    let catalog = admin.app.catalog().await?;
    let list = async move |admin: Admin, db: &mut Db| {
        let account = admin.find_account(db, &user).await?;
        admin.access_of(db, &catalog, &account).await
    };
    admin.read(list).await.map(Paged::whole)
}

impl Admin {
    pub(super) fn find_resource<'a>(
        &self,
        catalog: &'a Catalog,
        text: &str,
    ) -> Result<&'a Resource> {
        let has_uri = |resource: &&Resource| resource.spec.uris().any(|uri| uri == text);
        catalog
            .resource(text)
            .or_else(|| catalog.resources.iter().find(has_uri))
            .filter(|resource| self.sees_resource(resource))
            .ok_or_else(|| {
                Code::NotFound.because(format!(
                    "No resource has the id or the URI {}. List them to find it.",
                    quoted(text)
                ))
            })
    }

    /// A page can hold fewer than `limit`, since those who cannot authorize agents are left out.
    async fn access_to(
        &self,
        db: &mut Db,
        catalog: &Catalog,
        resource: &Resource,
        page: &Page,
    ) -> Result<Paged<AccessView>> {
        let mut items = Vec::new();
        if page.last_id().is_none() {
            let mut machines = db.machines_at(&resource.spec.uri, MAX_MACHINES).await?;
            machines.retain(|client| *client.origin != Origin::Service);
            machines.extend(db.service_clients(MAX_MACHINES).await?);
            for client in machines {
                let Some(mut view) = self.machine_view(catalog, resource, &client) else {
                    continue;
                };
                if let Some(service) = db.service_known_as(&client.id).await? {
                    view.id = service.id.into();
                    view.name = service.name;
                }
                items.push(view);
            }
        }
        let filter = UserFilter {
            tenant: self.tenant.clone(),
            among: named_in_access(resource),
            search: None,
        };
        let users = db.list_users(&filter, page).await?;
        let ids: Vec<&str> = users.items.iter().map(|user| user.id.as_str()).collect();
        let groups = db.group_ids_by_subject(&ids).await?;
        for user in &users.items {
            let own = groups.get(user.id.as_str()).map_or(&[][..], Vec::as_slice);
            items.extend(self.user_views(catalog, resource, user, own));
        }
        Ok(Paged {
            items,
            next: users.next,
        })
    }

    async fn access_of(
        &self,
        db: &mut Db,
        catalog: &Catalog,
        account: &Account,
    ) -> Result<Vec<AccessView>> {
        let resources = catalog.enabled_resources();
        Ok(match account {
            Account::User(user) => {
                let (groups, _) = groups_of(db, &user.id).await?;
                resources
                    .flat_map(|it| self.user_views(catalog, it, user, &groups))
                    .collect()
            }
            Account::Service(service) => {
                let Some(client) = db.client(&service.client_id).await? else {
                    return Ok(Vec::new());
                };
                let of_service = |view| AccessView {
                    id: service.id.to_string(),
                    name: service.name.clone(),
                    ..view
                };
                let views = resources.filter_map(|it| self.machine_view(catalog, it, &client));
                views.map(of_service).collect()
            }
        })
    }

    fn user_views(
        &self,
        catalog: &Catalog,
        resource: &Resource,
        user: &User,
        groups: &[String],
    ) -> Vec<AccessView> {
        if self.app.check_may_delegate(user).is_err() {
            return Vec::new();
        }
        let who = Principal::without_client(&user.id, groups);
        let view = |tenant| self.access_view(catalog, resource, who, tenant, &user.username);
        user.tenant_ids().filter_map(view).collect()
    }

    fn machine_view(
        &self,
        catalog: &Catalog,
        resource: &Resource,
        client: &Client,
    ) -> Option<AccessView> {
        check_machine(resource, client).ok()?;
        let who = Principal {
            client: Some(&client.id),
            ..Principal::without_client(&client.id, catalog.groups_of_service(&client.id))
        };
        let name = client.name().unwrap_or_default();
        let mut view = self.access_view(catalog, resource, who, &client.machine_tenant(), name)?;
        if let Some(ceiling) = machine_ceiling(resource, client) {
            view.scopes.retain(|scope| ceiling.contains(scope));
        }
        (!view.scopes.is_empty()).then(|| AccessView {
            kind: match *client.origin {
                Origin::Service => SubjectKind::Service,
                _ => SubjectKind::Client,
            },
            ..view
        })
    }

    fn access_view(
        &self,
        catalog: &Catalog,
        resource: &Resource,
        who: Principal<'_>,
        tenant: &TenantId,
        name: &str,
    ) -> Option<AccessView> {
        usable_tenant(catalog, tenant, Some(resource)).filter(|_| self.sees(tenant.as_str()))?;
        let policy = catalog.policy(resource).ok()?;
        let entitlement = policy.decide(who, tenant);
        let mut clients = policy.clients_for(who, tenant);
        clients.retain(|_| who.client.is_none());
        let scopes = resource.spec.scopes.iter();
        (!entitlement.is_empty() || !clients.is_empty()).then(|| AccessView {
            id: who.subject.to_owned(),
            name: name.to_owned(),
            kind: SubjectKind::User,
            tenant: tenant.clone(),
            resource_id: resource.id.clone(),
            resource: resource.spec.uri.clone(),
            scopes: scopes
                .filter(|it| entitlement.allows(it))
                .cloned()
                .collect(),
            clients: clients.into_iter().cloned().collect(),
            groups: entitlement.groups().unwrap_or_default().to_vec(),
        })
    }
}

/// Says why a client cannot act for itself at a resource, whatever its `access` says. A service can
/// be given an API key for any resource.
pub(super) fn check_machine(resource: &Resource, client: &Client) -> Result<(), &'static str> {
    let is_listed = client.machine_access.resources.contains(&resource.spec.uri);
    if client.disabled {
        Err("The client is disabled.")
    } else if resource.spec.delegated_only {
        Err("The resource is `delegated_only`, so it takes only credentials that act for a user.")
    } else if !is_listed && *client.origin != Origin::Service {
        Err("The resource is not among the client's `resources`.")
    } else {
        Ok(())
    }
}

/// Returns the scopes to which a machine client is limited. A service's API keys have no such limit.
pub(super) fn machine_ceiling(resource: &Resource, client: &Client) -> Option<Scopes> {
    (*client.origin != Origin::Service).then(|| client.scope_ceiling(&resource.spec))
}

/// Returns the groups and the users that `access` names, or `None` if it lets anyone in.
fn named_in_access(resource: &Resource) -> Option<(Vec<String>, Vec<String>)> {
    let mut groups = std::collections::BTreeSet::new();
    let mut users = std::collections::BTreeSet::new();
    for entry in resource.spec.access.as_ref()? {
        entry.groups.as_ref().or(entry.users.as_ref())?;
        groups.extend(entry.groups.iter().flatten().cloned());
        users.extend(entry.users.iter().flatten().cloned());
    }
    Some((groups.into_iter().collect(), users.into_iter().collect()))
}
