//! Admin operations on clients of every origin.

use serde_json::{Value, json};

use super::client_spec::{check_fields, patched_client};
use super::{
    Admin, Collection, Editable, changed_fields, checked_overlap, existing_tenant, not_found,
};
use crate::actors::client_registry::replace_metadata;
use crate::api::clients::{ClientInformation, ClientQuery, ClientSpec, ClientView, Rotation};
use crate::api::common::{NoOptions, Removal};
use crate::crypto::secret::uuid;
use crate::protocol::client_metadata::{AuthMethod, ClientMetadata};
use crate::protocol::error::{Code, Result, require};
use crate::protocol::grant_type::GrantType;
use crate::protocol::id::{ClientId, TenantId};
use crate::protocol::reason::Reason;
use crate::protocol::redirect_uri::host_of;
use crate::protocol::scope::Scopes;
use crate::protocol::text::name_key;
use crate::protocol::time::Seconds;
use crate::protocol::{json, metadata_document};
use crate::revocation::signals::streams;
use crate::revocation::{Revoked, Subject};
use crate::store::clients::{Client, ClientFilter, MachineAccess, Origin};
use crate::store::grants::GrantFilter;
use crate::store::{Db, Json, Page, Paged};

pub(crate) struct Clients;

impl Admin {
    fn visible_client(&self, client: Option<Client>, id: &ClientId) -> Result<Client> {
        client
            .filter(|client| self.sees(client.tenant_id.as_deref()))
            .ok_or_else(|| not_found("client", id))
    }

    pub(super) async fn own_client(&self, db: &mut Db, id: &ClientId) -> Result<Client> {
        self.visible_client(db.lock_client(id).await?, id)
    }

    /// Locks a client and its resource, if it has one. The resource is locked first, as in every
    /// change to a resource.
    async fn own_client_and_resource(&self, db: &mut Db, id: &ClientId) -> Result<Client> {
        db.lock_resource_of_client(id).await?;
        self.own_client(db, id).await
    }

    pub(super) async fn remove_client(&self, db: &mut Db, mut client: Client) -> Result<Revoked> {
        db.delete_grants(&GrantFilter {
            client_id: Some(client.id.clone()),
            ..GrantFilter::default()
        })
        .await?;
        let revoked = self
            .revoke(db, Subject::Client(&mut client), Reason::Deleted)
            .await?;
        db.delete_client(&client.id).await?;
        let event = self.audit_event("client.delete", &client.id, client.tenant_id.as_deref());
        db.audit(
            event
                .with(json!({"client_name": client.name()}))
                .deleting(&client.audited()),
        )
        .await?;
        Ok(revoked)
    }

    /// Revokes a client's access. Whoever had a resource's credentials may have created Shared
    /// Signals streams, so those end too.
    async fn revoke_client(
        &self,
        db: &mut Db,
        client: &mut Client,
        reason: Reason,
    ) -> Result<Revoked> {
        if let Some(resource) = db.lock_resource_of_client(&client.id).await? {
            for stream in db
                .signal_streams(Some(std::slice::from_ref(&resource.spec.uri)))
                .await?
            {
                streams::delete(db, &self.by, &stream).await?;
            }
        }
        self.revoke(db, Subject::Client(client), reason).await
    }
}

impl Collection for Clients {
    type Id = ClientId;
    type View = ClientView;
    type Query = ClientQuery;
    type Deletion = NoOptions;

    async fn list(admin: Admin, query: ClientQuery, page: Page) -> Result<Paged<ClientView>> {
        let filter = ClientFilter {
            tenant: admin.tenant_meant(query.tenant.as_deref())?,
            origin: query.origin,
            search: query.search.as_deref().map(name_key),
            registered_with: query.registered_with,
        };
        let catalog = admin.app.catalog().await?;
        let clients = admin
            .clone()
            .read(async move |_, db| db.list_clients(&filter, &page).await)
            .await?;
        Ok(clients.map(|client| {
            admin.client_view(&catalog, &client, ClientInformation::new(&client, None))
        }))
    }

    async fn get(admin: Admin, id: ClientId) -> Result<ClientView> {
        let catalog = admin.app.catalog().await?;
        let client = admin
            .clone()
            .read(async move |admin, db| admin.visible_client(db.client(&id).await?, &id))
            .await?;
        Ok(admin.client_view(&catalog, &client, ClientInformation::new(&client, None)))
    }

    async fn delete(admin: Admin, id: ClientId, _: NoOptions) -> Result<(Removal, Revoked)> {
        admin
            .change(async move |admin, db| {
                let client = admin.own_client(db, &id).await?;
                require!(
                    *client.origin != Origin::Resource,
                    Conflict,
                    "These are a resource's credentials. Disable them, or delete the resource."
                );
                require!(
                    *client.origin != Origin::Service,
                    Conflict,
                    "This is a service's client. Disable it, or delete the service."
                );
                Ok((Removal::DELETED, admin.remove_client(db, client).await?))
            })
            .await
    }
}

impl Editable for Clients {
    type New = ClientSpec;
    type Patch = ClientSpec;

    async fn create(admin: Admin, spec: ClientSpec) -> Result<(ClientView, Revoked)> {
        let ClientSpec {
            tenant,
            resources,
            disabled,
            mut metadata,
        } = spec;
        let resources = resources.unwrap_or_default();
        let disabled = disabled.unwrap_or(false);
        let catalog = admin.app.catalog().await?;
        let fields = metadata
            .as_object()
            .into_iter()
            .flat_map(|fields| fields.keys());
        check_fields(fields.filter(|field| {
            !matches!(
                field.as_str(),
                "client_id" | "token_endpoint_auth_methods_supported"
            )
        }))?;
        if let Some(url) = metadata
            .get("client_id")
            .and_then(Value::as_str)
            .filter(|id| metadata_document::is_url(id))
        {
            let scope = metadata
                .get("scope")
                .and_then(Value::as_str)
                .map(Scopes::parse);
            let access = admin.machine_access(&catalog, &resources, scope)?;
            let client =
                admit_document(admin.clone(), url.to_owned(), tenant, access, disabled).await?;
            return Ok((
                admin.client_view(&catalog, &client, ClientInformation::new(&client, None)),
                Revoked::default(),
            ));
        }
        // A client with resources and no redirect URI can only be meant to act for itself.
        if let Some(fields) = metadata
            .as_object_mut()
            .filter(|fields| !resources.is_empty() && !fields.contains_key("redirect_uris"))
        {
            fields
                .entry("grant_types")
                .or_insert(json!([GrantType::ClientCredentials]));
        }
        let metadata =
            ClientMetadata::from_json(metadata, &admin.app.client_policy(Origin::Admin, true))?;
        let access = admin.machine_access(&catalog, &resources, metadata.details.scope.clone())?;
        let mut client = Client::new(uuid().into(), Origin::Admin, metadata, admin.by.now);
        client.tenant_id = admin.tenant_meant(tenant.as_deref())?;
        client.machine_access = Json(access);
        client.disabled = disabled;
        let information = admin.app.issue_credentials(&mut client).await?;
        admin
            .change(async move |admin, db| {
                existing_tenant(db, &client.machine_tenant()).await?;
                db.insert_client(&client).await?;
                let detail =
                    json!({"client_name": client.name(), "resources": client.machine_access.resources});
                db.audit(
                    admin
                        .audit_event("client.create", &client.id, client.tenant_id.as_deref())
                        .with(detail)
                        .creating(&client.audited()),
                )
                .await?;
                Ok((admin.client_view(&catalog, &client, information), Revoked::default()))
            })
            .await
    }

    async fn update(admin: Admin, id: ClientId, patch: Value) -> Result<(ClientView, Revoked)> {
        let mut spec = json::convert::<ClientSpec>(patch.clone())?;
        // `null` restores the default, which is none. serde reads it as if the field were absent.
        if patch.get("resources").is_some_and(Value::is_null) {
            spec.resources = Some(Vec::new());
        }
        let catalog = admin.app.catalog().await?;
        admin
            .change(async move |admin, db| {
                let mut client = admin.own_client_and_resource(db, &id).await?;
                let before = client.audited();
                let was_disabled = client.disabled;
                let earlier_access = client.machine_access.clone();
                let metadata = patched_client(&admin, &catalog, &mut client, spec)?;
                let mut changed = client.clone();
                changed.set_metadata(metadata.clone());
                let event = admin.audit_event("client.update", &id, client.tenant_id.as_deref());
                db.audit(
                    event
                        .with(changed_fields(&patch))
                        .changing(&before, &changed.audited()),
                )
                .await?;
                let loses_grant = client
                    .metadata
                    .grant_types
                    .iter()
                    .any(|grant_type| !metadata.has_grant(*grant_type));
                let (secret, mut revoked) =
                    replace_metadata(&admin.app, db, &admin.by, &mut client, metadata).await?;
                let reason = if client.disabled && !was_disabled {
                    Some(Reason::Disabled)
                } else {
                    (loses_grant || client.machine_access.is_narrower_than(&earlier_access))
                        .then_some(Reason::Changed)
                };
                if let Some(reason) = reason {
                    revoked.add(admin.revoke_client(db, &mut client, reason).await?);
                }
                Ok((
                    admin.client_view(&catalog, &client, ClientInformation::new(&client, secret)),
                    revoked,
                ))
            })
            .await
    }
}

/// Lets a client with a metadata document act for itself. Its metadata comes with its first
/// request.
async fn admit_document(
    admin: Admin,
    url: String,
    tenant: Option<TenantId>,
    access: MachineAccess,
    disabled: bool,
) -> Result<Client> {
    admin.require_server()?;
    metadata_document::check_url(&url).map_err(|error| error.refusing_as(Code::InvalidRequest))?;
    require!(
        !access.resources.is_empty(),
        InvalidRequest,
        "Give the `resources` that it may reach. For signing people in it needs no record."
    );
    let mut metadata = ClientMetadata::for_machine(&host_of(&url));
    metadata.token_endpoint_auth_method = AuthMethod::PrivateKeyJwt;
    let mut client = Client::new(url.into(), Origin::Document, metadata, admin.by.now);
    client.tenant_id = tenant;
    client.machine_access = Json(access);
    client.disabled = disabled;
    admin
        .change(async move |admin, db| {
            existing_tenant(db, &client.machine_tenant()).await?;
            client.stamp = db.first_stamp().await?;
            require!(
                db.insert_client(&client).await?,
                Conflict,
                "That client is known here already. Change its `resources`."
            );
            let event = admin.audit_event("client.create", &client.id, client.tenant_id.as_deref());
            db.audit(
                event
                    .with(json!({"resources": client.machine_access.resources}))
                    .creating(&client.audited()),
            )
            .await?;
            Ok(client)
        })
        .await
}

impl Clients {
    pub(crate) async fn revoke(admin: Admin, id: ClientId) -> Result<(Removal, Revoked)> {
        admin
            .change(async move |admin, db| {
                let mut client = admin.own_client_and_resource(db, &id).await?;
                Ok((
                    Removal::REVOKED,
                    admin
                        .revoke_client(db, &mut client, Reason::Requested)
                        .await?,
                ))
            })
            .await
    }

    pub(crate) async fn rotate_secret(
        admin: Admin,
        id: ClientId,
        rotation: Rotation,
    ) -> Result<ClientView> {
        let overlap = checked_overlap(rotation.overlap.unwrap_or(Seconds::days(1)))?;
        let catalog = admin.app.catalog().await?;
        admin
            .change(async move |admin, db| {
                let mut client = admin.own_client(db, &id).await?;
                require!(
                    *client.origin != Origin::Service,
                    Conflict,
                    "This is a service's client. Rotate the service."
                );
                let has_secret = client.metadata.token_endpoint_auth_method.uses_secret();
                // The registration token is issued with the secret, so whoever stole one may have
                // both.
                let replaces_token =
                    overlap == Seconds::ZERO && client.registration_token_digest.is_some();
                require!(
                    has_secret || replaces_token,
                    InvalidRequest,
                    "This client authenticates without a secret, so there is none to rotate. \
                     An `overlap` of 0 replaces its registration token, if it has one."
                );
                let secret = match has_secret {
                    true => Some(admin.app.renew_secret(&mut client, overlap).await?),
                    false => None,
                };
                let information = match replaces_token {
                    true => admin.app.issue_registration_token(&mut client, secret),
                    false => ClientInformation::new(&client, secret),
                };
                db.save_client(&client).await?;
                let event =
                    admin.audit_event("client.rotate_secret", &id, client.tenant_id.as_deref());
                db.audit(
                    event.with(json!({"overlap": overlap, "registration_token": replaces_token})),
                )
                .await?;
                Ok(admin.client_view(&catalog, &client, information))
            })
            .await
    }
}
