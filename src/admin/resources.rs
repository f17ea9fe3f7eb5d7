//! Protected resources, each with credentials for its own server.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::exchange_rules::with_checked_rules;
use super::resource_policy::check_conditions;
use super::{Admin, Collection, Editable, apply, changed_fields, existing_tenant, not_found};
use crate::access::downstream;
use crate::api::common::{NoOptions, Removal};
use crate::api::resources::{ResourcePatch, ResourceQuery, ResourceView};
use crate::app::AppState;
use crate::crypto::secret::{Secret, uuid};
use crate::protocol::client_metadata::ClientMetadata;
use crate::protocol::error::{Error, Result, require};
use crate::protocol::id::{ResourceId, TenantId};
use crate::protocol::reason::Reason;
use crate::protocol::resource::ResourceSpec;
use crate::protocol::text::name_key;
use crate::revocation::access_change::AccessChange;
use crate::revocation::{Revoked, Subject};
use crate::store::audit::Author;
use crate::store::clients::{Client, Origin};
use crate::store::grants::GrantFilter;
use crate::store::holders::AccessLock;
use crate::store::resources::Resource;
use crate::store::{Db, Json, Page, Paged};

/// The number of resources is limited because every node holds them all in memory.
const MAX_RESOURCES: usize = 10_000;

pub(crate) struct Resources;

fn view(
    admin: &Admin,
    Resource {
        id,
        spec: Json(mut spec),
        client_id,
        disabled,
        created_at,
    }: Resource,
) -> ResourceView {
    spec.tenants.retain(|tenant| admin.sees(tenant.as_str()));
    ResourceView {
        open_to: match (spec.access.as_deref(), &spec.rules) {
            (None, None) => "everyone",
            (None, Some(_)) => "everyone, within its rules",
            (Some([]), _) => "nobody",
            (Some(_), _) => "those in its access",
        },
        names: BTreeMap::new(),
        not_enforced: BTreeMap::new(),
        warnings: Vec::new(),
        id,
        spec,
        client_id,
        client_secret: None,
        disabled,
        created_at,
    }
}

impl Admin {
    pub(super) fn sees_resource(&self, resource: &Resource) -> bool {
        self.tenant
            .as_deref()
            .is_none_or(|tenant| resource.spec.serves_tenant(tenant))
    }
}

impl Collection for Resources {
    type Id = ResourceId;
    type View = ResourceView;
    type Query = ResourceQuery;
    type Deletion = NoOptions;

    async fn list(admin: Admin, query: ResourceQuery, page: Page) -> Result<Paged<ResourceView>> {
        let uri = query.uri.as_deref();
        let catalog = admin.app.catalog().await?;
        let search = query.search.as_deref().map(name_key);
        let is_wanted = |resource: &&Resource| {
            let mut names = resource.spec.uris().chain([&resource.spec.name]);
            admin.sees_resource(resource)
                && uri.is_none_or(|uri| resource.spec.uris().any(|own| own == uri))
                && search
                    .as_ref()
                    .is_none_or(|part| names.any(|name| name_key(name).contains(part)))
        };
        let only: Option<Vec<ResourceId>> =
            (admin.tenant.is_some() || uri.is_some() || search.is_some()).then(|| {
                catalog
                    .resources
                    .iter()
                    .filter(is_wanted)
                    .map(|resource| resource.id.clone())
                    .collect()
            });
        admin
            .read(async move |admin, db| {
                Ok(db
                    .list_resources(only.as_deref(), &page)
                    .await?
                    .map(|resource| view(&admin, resource)))
            })
            .await
    }

    async fn get(admin: Admin, id: ResourceId) -> Result<ResourceView> {
        admin
            .read(async move |admin, db| {
                let resource = db
                    .resource(&id)
                    .await?
                    .filter(|resource| admin.sees_resource(resource));
                let resource = resource.ok_or_else(|| not_found("resource", &id))?;
                admin.with_policy_details(db, view(&admin, resource)).await
            })
            .await
    }

    async fn delete(admin: Admin, id: ResourceId, _: NoOptions) -> Result<(Removal, Revoked)> {
        admin.require_server()?;
        admin
            .change(async move |admin, db| {
                db.lock_access(AccessLock::Exclusive).await?;
                let resource = db
                    .lock_resource(&id)
                    .await?
                    .ok_or_else(|| not_found("resource", &id))?;
require!(
    !admin.app.guard().is_some_and(|guard| guard.serves(&resource.client_id)),
    Conflict,
    "This server is configured in `mcp_servers` or by `hallpass protect`. Remove it there first, \
     or disable the resource."
);
db.delete_grants(&GrantFilter {
                    resource_id: Some(id.clone()),
                    ..GrantFilter::default()
                })
                .await?;
                let revoked = withdraw_credentials(&admin, db, &resource, Reason::Deleted).await?;
                db.delete_resource(&id).await?;
                db.delete_client(&resource.client_id).await?;
                db.audit(
                    admin
                        .audit_event("resource.delete", &id, None)
                        .with(json!({"uri": resource.spec.uri}))
                        .deleting(&resource.audited()),
                )
                .await?;
                Ok((Removal::DELETED, revoked))
            })
            .await
    }
}

impl Editable for Resources {
    type New = ResourceSpec;
    type Patch = ResourcePatch;

    async fn create(admin: Admin, spec: ResourceSpec) -> Result<(ResourceView, Revoked)> {
        admin.require_server()?;
        let spec = spec.completed(&admin.app.issuer)?;
        let catalog = admin.app.catalog().await?;
        spec.check_new_rules(&ResourceSpec::default())?;
        check_conditions(Some(&json!(spec.rules))).await?;
        let spec = with_checked_rules(&catalog, spec, &[])?;
        require!(
            catalog.resources.len() < MAX_RESOURCES,
            Conflict,
            "The limit of {MAX_RESOURCES} resources is reached. Delete some."
        );
        let (mut resource, client, client_secret) = new_resource(&admin.app, spec).await?;
        admin
            .change(async move |admin, db| {
                db.lock_access(AccessLock::Exclusive).await?;
                admin
                    .resolve_names(db, &mut resource.spec, &ResourceSpec::default())
                    .await?;
                for tenant in &resource.spec.tenants {
                    existing_tenant(db, &tenant.as_str().into()).await?;
                }
                insert_resource(db, &admin.by, &resource, &client).await?;
                let mut revoked = Revoked::default();
                if resource.spec.access.is_some() || resource.spec.rules.is_some() {
                    let change = AccessChange::of_new_resource(db, &resource).await?;
                    let event = admin.audit_event("access.change", &resource.id, None);
                    revoked = change.finish(&admin.app, db, event).await?;
                }
                let view = ResourceView {
                    client_secret,
                    ..view(&admin, resource)
                };
                Ok((admin.with_policy_details(db, view).await?, revoked))
            })
            .await
    }

    async fn update(
        admin: Admin,
        id: ResourceId,
        mut patch: Value,
    ) -> Result<(ResourceView, Revoked)> {
        admin.require_server()?;
        if let Some(fields) = patch.as_object_mut() {
            fields.retain(|name, _| !ResourceView::DERIVED_FIELDS.contains(&name.as_str()));
        }
        check_conditions(patch.get("rules")).await?;
        let event = admin
            .audit_event("resource.update", &id, None)
            .with(changed_fields(&patch));
        let catalog = admin.app.catalog().await?;
        let disabled = patch
            .as_object_mut()
            .and_then(|fields| fields.remove("disabled"));
        require!(
            disabled.as_ref().is_none_or(Value::is_boolean),
            InvalidRequest,
            "`disabled` must be true or false."
        );
        admin
            .change(async move |admin, db| {
                db.lock_access(AccessLock::Exclusive).await?;
                let before = db
                    .lock_resource(&id)
                    .await?
                    .ok_or_else(|| not_found("resource", &id))?;
                let spec = apply(&*before.spec, &patch)?.completed(&admin.app.issuer)?;
                require!(
                    spec.uri == before.spec.uri,
                    InvalidRequest,
                    "`uri` is the audience of issued tokens and cannot change. Add an alias."
                );
                for tenant in spec
                    .tenants
                    .iter()
                    .filter(|tenant| !before.spec.tenants.contains(tenant))
                {
                    existing_tenant(db, &tenant.as_str().into()).await?;
                }
                spec.check_new_rules(&before.spec)?;
                let mut spec = with_checked_rules(&catalog, spec, &before.spec.may_exchange)?;
                admin.resolve_names(db, &mut spec, &before.spec).await?;
                let change = AccessChange::of_resource(db, &before, &spec).await?;
                let disabled = disabled
                    .and_then(|value| value.as_bool())
                    .unwrap_or(before.disabled);
                let resource = Resource {
                    spec: Json(spec),
                    disabled,
                    ..before.clone()
                };
                db.put_resource(&resource).await?;
                downstream::note_rules(db, &resource).await?;
                db.audit(event.changing(&before.audited(), &resource.audited()))
                    .await?;
                if resource.spec.name != before.spec.name {
                    rename_client(db, &resource).await?;
                }
                // Its client is locked before the log is.
                db.lock_client(&resource.client_id).await?;
                let event = admin.audit_event("access.change", &id, None);
                let mut revoked = change.finish(&admin.app, db, event).await?;
                if disabled && !before.disabled {
                    revoked
                        .add(withdraw_credentials(&admin, db, &resource, Reason::Disabled).await?);
                }
                Ok((
                    admin
                        .with_policy_details(db, view(&admin, resource))
                        .await?,
                    revoked,
                ))
            })
            .await
    }
}

/// Builds a resource with its client, and returns the client's secret too.
pub(super) async fn new_resource(
    app: &AppState,
    spec: ResourceSpec,
) -> Result<(Resource, Client, Option<Secret>)> {
    let metadata = ClientMetadata::for_machine(&spec.name);
    let mut client = Client::new(uuid().into(), Origin::Resource, metadata, app.now());
    let secret = app.fit_secret(&mut client).await?;
    let resource = Resource {
        id: uuid().into(),
        spec: Json(spec),
        client_id: client.id.clone(),
        disabled: false,
        created_at: client.created_at,
    };
    Ok((resource, client, secret))
}

pub(super) async fn insert_resource(
    db: &mut Db,
    by: &Author,
    resource: &Resource,
    client: &Client,
) -> Result<()> {
    db.insert_client(client).await?;
    db.record_audience(&client.id, &resource.spec.uri).await?;
    downstream::note_rules(db, resource).await?;
    db.put_resource(resource).await?;
    let event = by.audit_event("resource.create", &resource.id);
    db.audit(
        event
            .with(json!({"uri": resource.spec.uri}))
            .creating(&resource.audited()),
    )
    .await
}

/// Gives a resource's client the resource's name, by which admins look it up.
async fn rename_client(db: &mut Db, resource: &Resource) -> Result<()> {
    let Some(mut client) = db.lock_client(&resource.client_id).await? else {
        return Ok(());
    };
    client.set_metadata(ClientMetadata::for_machine(&resource.spec.name));
    db.save_client(&client).await
}

/// Removes a deleted tenant's access to resources, so that a later tenant with the same id does not
/// inherit it.
pub(super) async fn forget_tenant(admin: &Admin, db: &mut Db, tenant: &TenantId) -> Result<()> {
    let mut naming = db.all_resources().await?;
    naming.retain(|resource| {
        resource
            .spec
            .tenants
            .iter()
            .any(|named| named == tenant.as_str())
    });
    for Resource { id, .. } in naming {
        let Some(mut resource) = db.lock_resource(&id).await? else {
            continue;
        };
        let before = resource.audited();
        if resource.spec.forget_tenant(tenant) {
            db.put_resource(&resource).await?;
            db.audit(
                admin
                    .audit_event("resource.update", &id, None)
                    .changing(&before, &resource.audited()),
            )
            .await?;
        }
    }
    Ok(())
}

/// Revokes the resource's client. Its verifiers lose the revocation feed, and stop serving.
async fn withdraw_credentials(
    admin: &Admin,
    db: &mut Db,
    resource: &Resource,
    reason: Reason,
) -> Result<Revoked> {
    let mut client = db
        .lock_client(&resource.client_id)
        .await?
        .ok_or_else(|| Error::internal("a resource has no client"))?;
    admin.revoke(db, Subject::Client(&mut client), reason).await
}
