//! Creates API keys, at the request of an admin or of the user who will own the key.

use serde_json::json;

use crate::access::entitlements::Holder;
use crate::access::grants::usable_tenant;
use crate::access::policy::no_access;
use crate::app::{AppState, Catalog};
use crate::crypto::secret::{Purpose, Secret, uuid};
use crate::protocol::error::{Code, Result, require};
use crate::protocol::id::TenantId;
use crate::protocol::json::patched;
use crate::protocol::scope::Scopes;
use crate::protocol::text::{name_key, optional_label, quoted};
use crate::protocol::time::Timestamp;
use crate::store::api_keys::ApiKey;
use crate::store::audit::Author;
use crate::store::clients::Client;
use crate::store::resources::Resource;
use crate::store::services::Service;
use crate::store::users::User;
use crate::store::{Db, Json};

/// The owner of a new key. The user's row, or that of the service's client, must be locked.
pub(crate) enum KeyOwner<'a> {
    User(&'a User),
    Service(&'a Service, &'a Client),
}

pub(crate) struct KeyTerms<'a> {
    pub(crate) name: Option<&'a str>,
    pub(crate) resource: &'a Resource,
    /// Empty means the resource's default scopes.
    pub(crate) scope: Scopes,
    /// Required if the owner belongs to several tenants.
    pub(crate) tenant: Option<&'a str>,
    pub(crate) expires_at: Timestamp,
    /// Whether the user is creating the key on their own account page.
    pub(crate) self_service: bool,
}

pub(crate) async fn issue(
    app: &AppState,
    db: &mut Db,
    (catalog, by): (&Catalog, &Author),
    owner: KeyOwner<'_>,
    KeyTerms {
        name,
        resource,
        scope,
        tenant,
        expires_at,
        self_service,
    }: KeyTerms<'_>,
) -> Result<(ApiKey, Secret)> {
    let (subject, owner_stamp, tenants, user_id, service_id): (_, _, Vec<&str>, _, _) = match owner
    {
        KeyOwner::User(user) => {
            app.check_may_delegate(user)?;
            (
                user.id.as_str(),
                user.stamp,
                user.tenant_ids().map(TenantId::as_str).collect(),
                Some(user.id.clone()),
                None,
            )
        }
        KeyOwner::Service(service, client) => {
            require!(
                !resource.spec.delegated_only,
                InvalidRequest,
                "The resource is `delegated_only`, so it takes only a user's key."
            );
            require!(
                !client.disabled,
                InvalidRequest,
                "The service's client is disabled. Enable it first."
            );
            (
                client.id.as_str(),
                client.stamp,
                vec![&service.tenant_id],
                None,
                Some(service.id.clone()),
            )
        }
    };
    let tenant = match (tenant, tenants.as_slice()) {
        (Some(named), _) if tenants.contains(&named) => named,
        (None, [only]) => only,
        _ => {
            return Err(
                Code::InvalidRequest.because("`tenant` must name one of the owner's tenants.")
            );
        }
    };
    let tenant = usable_tenant(catalog, tenant, Some(resource)).ok_or_else(|| {
        Code::InvalidRequest
            .because("The owner's tenant is disabled, or the resource is not open to it.")
    })?;
    if let Some(unknown) = scope.iter().find(|scope| !resource.spec.has_scope(scope)) {
        let known = resource.spec.scopes.join(" ");
        return Err(Code::InvalidScope.because(format!(
            "{} is no scope of the resource. Use some of `{known}`.",
            quoted(unknown)
        )));
    }
    let scope = match scope.is_empty() {
        true => resource.spec.default_scopes.iter().collect(),
        false => scope,
    };
    let holder = match owner {
        KeyOwner::User(user) => Holder::user(user, &tenant.id, None),
        KeyOwner::Service(_, client) => Holder::machine(client, &tenant.id),
    };
    let entitlement = catalog.entitlement(db, resource, holder).await?;
    // A key with fewer scopes than were asked for would be a surprise.
    if entitlement.narrow(&resource.spec, &scope)? != scope {
        return Err(no_access(&resource.spec));
    }
    let name = optional_label("name", name, 120)?.unwrap_or_else(|| "API key".to_owned());
    let secret = Secret::generate(Purpose::ApiKey);
    let key = ApiKey {
        id: uuid(),
        secret_digest: secret.digest(),
        name_key: name_key(&name),
        name,
        user_id,
        service_id,
        tenant_id: tenant.id.clone(),
        resource_id: resource.id.clone(),
        scope: Json(scope),
        owner_stamp,
        tenant_stamp: tenant.stamp,
        revoked: false,
        created_at: by.now,
        last_used_at: None,
        expires_at,
        self_service,
    };
    db.record_audience(subject, &resource.spec.uri).await?;
    db.insert_api_key(&key).await?;
    let detail = json!({"user_id": key.user_id, "service_id": key.service_id, "resource": resource.spec.uri, "scope": *key.scope});
    let record = patched(
        detail.clone(),
        json!({"name": key.name, "expires_at": expires_at}),
    );
    db.audit(
        by.audit_event("api_key.create", &key.id)
            .in_tenant(tenant.id.as_str())
            .with(detail)
            .creating(&record),
    )
    .await?;
    Ok((key, secret))
}
