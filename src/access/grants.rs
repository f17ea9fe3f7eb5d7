//! Grant validation: whether a user may delegate access to an agent, and whether a grant or an API
//! key is still valid.

use crate::app::{AppState, Catalog};
use crate::protocol::claims::Claims;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::scope::Scopes;
use crate::protocol::time::Timestamp;
use crate::store::Db;
use crate::store::api_keys::ApiKey;
use crate::store::clients::Client;
use crate::store::grants::Grant;
use crate::store::resources::Resource;
use crate::store::tenants::Tenant;
use crate::store::users::User;

/// A grant that is still valid, with the records that it depends on.
pub(crate) struct ValidGrant {
    pub(crate) user: User,
    /// The grant's scopes, less any that the resource has since dropped or restricted.
    pub(crate) scope: Scopes,
}

impl AppState {
    /// Checks that the user may delegate access. It runs when access is granted and at every
    /// renewal. The error's description is written for the user.
    pub(crate) fn check_may_delegate(&self, user: &User) -> Result<()> {
        require!(
            !user.disabled,
            AccessDenied,
            "This account is disabled. Ask an admin."
        );
        require!(
            user.agent_access,
            AccessDenied,
            "An admin has turned off agent access for this account. Ask them to turn it on."
        );
        require!(
            !user.is_privileged() || self.settings.agents.allow_privileged_accounts,
            AccessDenied,
            "This account is {}, so an agent acting as it could do too much. Use an ordinary \
             account, or have an admin set `agents.allow_privileged_accounts`.",
            if user.is_any_admin() {
                "an admin's"
            } else {
                "in several tenants"
            }
        );
        Ok(())
    }

    pub(crate) async fn validate_grant(
        &self,
        db: &mut Db,
        catalog: &Catalog,
        grant: &Grant,
        client: &Client,
    ) -> Result<ValidGrant> {
        let ended = |why: &str| {
            Code::InvalidGrant.because(format!("{why} Send the user to sign in again."))
        };
        if grant.revoked || client.stamp > grant.client_stamp {
            return Err(ended("The authorization was revoked."));
        }
        if self.now() >= grant.expires_at {
            return Err(ended("The authorization has expired."));
        }
        let user = db
            .user(&grant.user_id)
            .await?
            .filter(|user| user.stamp == grant.user_stamp);
        let user =
            user.ok_or_else(|| ended("The user's access was revoked, as by a password change."))?;
        self.check_may_delegate(&user)
            .map_err(|error| error.refusing_as(Code::InvalidGrant))?;
        let resource = grant.resource_id.as_deref().map(|id| {
            catalog
                .resource(id)
                .ok_or_else(|| ended("The resource is gone."))
        });
        let resource = resource.transpose()?;
        let tenant = usable_tenant(catalog, &grant.tenant_id, resource);
        if tenant.is_none_or(|tenant| tenant.stamp > grant.tenant_stamp)
            || !user.belongs_to(&grant.tenant_id)
        {
            return Err(ended(
                "The tenant or the resource is no longer open to this user.",
            ));
        }
        if tenant
            .is_some_and(|tenant| self.now() >= federation_expiry(&user, tenant, grant.created_at))
        {
            return Err(ended(
                "The user has not signed in through their organization's provider for too long.",
            ));
        }
        let Some(resource) = resource else {
            return Ok(ValidGrant {
                user,
                scope: grant.scope.0.clone(),
            });
        };
        let offered = |scope: &str| resource.spec.offers(scope, client.origin.is_trusted());
        if !grant.scope.iter().any(offered) {
            return Err(ended(
                "The resource no longer offers this client any of the granted scopes.",
            ));
        }
        let scope = grant
            .scope
            .keep(|scope| offered(scope) || crate::protocol::identity_scopes::is_identity(scope));
        Ok(ValidGrant { user, scope })
    }

    /// Returns an API key's claims, if the key and its owner still have access.
    pub(crate) async fn api_key_claims(
        &self,
        db: &mut Db,
        catalog: &Catalog,
        key: &ApiKey,
    ) -> Result<Option<Claims>> {
        let Some(resource) = catalog.resource(&key.resource_id) else {
            return Ok(None);
        };
        let mut claims = Claims {
            iss: self.issuer.to_string(),
            aud: resource.spec.uri.clone(),
            scope: key
                .scope
                .keep(|scope| resource.spec.offers(scope, !key.self_service)),
            iat: key.created_at,
            exp: key.expires_at,
            tenant: key.tenant_id.clone().into(),
            tenant_stamp: key.tenant_stamp,
            key_id: Some(key.id.clone()),
            ..Claims::default()
        };
        let tenant = usable_tenant(catalog, &key.tenant_id, Some(resource));
        let lapsed = key.revoked || self.now() >= key.expires_at || claims.scope.is_empty();
        let Some(tenant) = tenant.filter(|tenant| !lapsed && tenant.stamp <= key.tenant_stamp)
        else {
            return Ok(None);
        };
        if let Some(user_id) = &key.user_id {
            let user = db
                .user(user_id)
                .await?
                .filter(|user| user.stamp == key.owner_stamp && user.belongs_to(&key.tenant_id));
            claims.sub = user_id.to_string();
            claims.stamp = Some(key.owner_stamp);
            let Some(user) = user.filter(|user| self.check_may_delegate(user).is_ok()) else {
                return Ok(None);
            };
            claims.exp = claims
                .exp
                .min(federation_expiry(&user, tenant, key.created_at));
            return Ok(Some(claims).filter(|claims| self.now() < claims.exp));
        }
        let Some(service) = db
            .service(&key.service_id.clone().unwrap_or_default())
            .await?
        else {
            return Ok(None);
        };
        let client = db
            .client(&service.client_id)
            .await?
            .filter(|client| !client.disabled && client.stamp == key.owner_stamp);
        claims.sub = service.client_id.to_string();
        claims.client_id = Some(service.client_id.into());
        claims.client_stamp = Some(key.owner_stamp);
        Ok(client
            .filter(|_| !resource.spec.delegated_only)
            .map(|_| claims))
    }
}

/// The tenant, if it and the resource are enabled and the resource serves it.
pub(crate) fn usable_tenant<'a>(
    catalog: &'a Catalog,
    id: &str,
    resource: Option<&Resource>,
) -> Option<&'a Tenant> {
    let served =
        resource.is_none_or(|resource| !resource.disabled && resource.spec.serves_tenant(id));
    catalog.enabled_tenant(id).filter(|_| served)
}

/// Returns when access that the user granted at `given_at` expires, unless the tenant's provider
/// confirms the user again. Without this, a user who was removed at the provider would keep their
/// agents' access forever.
pub(crate) fn federation_expiry(user: &User, tenant: &Tenant, given_at: Timestamp) -> Timestamp {
    let rules = &tenant.rules;
    let vouched_at = user
        .membership(&tenant.id)
        .and_then(|membership| membership.vouched_at);
    match vouched_at.filter(|_| rules.sso.is_some() || user.password_hash.is_none()) {
        Some(vouched_at) => vouched_at + rules.vouch_ttl,
        None if rules.local_passwords => Timestamp::MAX,
        None => given_at + rules.vouch_ttl,
    }
}
