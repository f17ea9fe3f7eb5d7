//! Which of a resource's scopes the consent page offers, and which a decision grants.

use std::sync::Arc;

use super::step::Choice;
use crate::access::entitlements::Holder;
use crate::access::entitlements::groups_of;
use crate::access::policy::no_access;
use crate::access::principal::Principal;
use crate::app::{AppState, Catalog};
use crate::protocol::error::Result;
use crate::protocol::resource::ResourceSpec;
use crate::protocol::scope::Scopes;
use crate::protocol::scope_policy;
use crate::store::Db;
use crate::store::clients::Client;
use crate::store::grants::DownstreamAccess;
use crate::store::resources::Resource;
use crate::store::tenants::Tenant;
use crate::store::users::User;

/// The tenants in which a person may let a client use a resource, each with the scopes that the two
/// may hold there.
pub(super) struct Offer<'a> {
    /// `None` for a request of identity scopes alone.
    resource: Option<&'a ResourceSpec>,
    by_tenant: Vec<(&'a Tenant, Scopes)>,
}

impl<'a> Offer<'a> {
    /// Refuses a person who has access in none of `tenants`.
    pub(super) async fn read(
        app: &AppState,
        catalog: &Arc<Catalog>,
        user: &User,
        client: &Arc<Client>,
        resource: Option<&'a Resource>,
        tenants: Vec<&'a Tenant>,
    ) -> Result<Self> {
        let mut by_tenant = Vec::new();
        for tenant in tenants {
            let scopes = match resource {
                Some(resource) => scopes_in(app, catalog, user, client, resource, tenant).await?,
                None => Scopes::default(),
            };
            by_tenant.push((tenant, scopes));
        }
        let resource = resource.map(|resource| &*resource.spec);
        if let Some(resource) = resource {
            by_tenant.retain(|(_, scopes)| !scopes.is_empty());
            if by_tenant.is_empty() {
                return Err(no_access(resource));
            }
        }
        Ok(Self {
            resource,
            by_tenant,
        })
    }

    pub(super) fn retain(&mut self, is_wanted: impl Fn(&Tenant) -> bool) {
        self.by_tenant.retain(|(tenant, _)| is_wanted(tenant));
    }

    pub(super) fn tenants(&self) -> Vec<&'a Tenant> {
        self.by_tenant.iter().map(|(tenant, _)| *tenant).collect()
    }

    /// Returns the scopes that are on offer in any of the tenants. The grant is narrowed to those of
    /// the chosen one.
    pub(super) fn scopes(&self) -> Scopes {
        let lists = self.by_tenant.iter();
        lists.flat_map(|(_, scopes)| scopes.iter()).collect()
    }

    pub(super) fn identity_scopes(&self, asked: &Scopes) -> Scopes {
        asked.keep(|scope| scope_policy::is_identity_at(scope, self.resource))
    }

    /// Returns what is on offer of `asked`. If that has none of the resource's scopes, its default
    /// ones stand in.
    pub(super) fn requested(&self, asked: &Scopes) -> Scopes {
        let offered = self.scopes();
        let mut access = asked.keep(|scope| offered.contains(scope));
        if access.is_empty() {
            let defaults = self.resource.iter().flat_map(|it| &it.default_scopes);
            access = defaults.filter(|scope| offered.contains(scope)).collect();
        }
        self.identity_scopes(asked).union(&access)
    }

    pub(super) fn gives_access(&self, scopes: &Scopes) -> bool {
        self.resource
            .is_none_or(|resource| scopes.iter().any(|scope| resource.has_scope(scope)))
    }

    pub(super) fn choices(&self, asked: &Scopes) -> Vec<Choice> {
        let requested = self.requested(asked);
        let choice = |scope: &str| Choice {
            scope: scope.to_owned(),
            allows: scope_policy::describe(scope, self.resource),
            ticked: requested.contains(scope),
        };
        self.scopes().iter().map(choice).collect()
    }

    /// Returns the scopes of the grant. `ticked` counts only where it is still on offer.
    pub(super) fn granted(&self, requested: &Scopes, ticked: Option<&Scopes>) -> Result<Scopes> {
        let offered = self.scopes();
        let granted = match ticked {
            Some(ticked) => self
                .identity_scopes(requested)
                .union(&ticked.keep(|scope| offered.contains(scope))),
            None => requested.clone(),
        };
        match self.resource {
            Some(resource) if !self.gives_access(&granted) => Err(no_access(resource)),
            _ => Ok(granted),
        }
    }
}

/// Drops the downstream resources to which the user has no access in any of these tenants.
pub(super) async fn keep_accessible(
    app: &AppState,
    catalog: &Catalog,
    user: &User,
    tenants: &[&str],
    downstream: &mut Vec<DownstreamAccess>,
) -> Result<()> {
    if downstream.is_empty() {
        return Ok(());
    }
    let id = user.id.clone();
    let (groups, _) = app
        .store
        .read(async move |db| groups_of(db, &id).await)
        .await?;
    let who = Principal::without_client(&user.id, &groups);
    let open: Vec<&Resource> = catalog.resources_open_to(who, tenants).collect();
    downstream.retain(|further| open.iter().any(|it| it.id == further.resource_id));
    Ok(())
}

async fn scopes_in(
    app: &AppState,
    catalog: &Arc<Catalog>,
    user: &User,
    client: &Arc<Client>,
    resource: &Resource,
    tenant: &Tenant,
) -> Result<Scopes> {
    let catalog = Arc::clone(catalog);
    let client = Arc::clone(client);
    let user = user.row.clone();
    let resource = resource.clone();
    let tenant = tenant.id.clone();
    let read = async move |db: &mut Db| {
        let holder = Holder::user(&user, &tenant, Some(&client.id));
        let entitlement = catalog.entitlement(db, &resource, holder).await?;
        entitlement.check_size()?;
        let spec = &resource.spec;
        let may_hold = |scope: &&String| {
            spec.offers(scope, client.origin.is_trusted()) && entitlement.allows(scope)
        };
        Ok(spec.scopes.iter().filter(may_hold).collect())
    };
    app.store.read(read).await
}
