//! Grant validation: whether a user may delegate access to an agent, and whether a grant or an API
//! key is still valid.

use super::entitlements::Holder;
use super::policy::{Entitlement, no_access};
use crate::app::{AppState, Catalog};
use crate::protocol::claims::Claims;
use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::identity_scopes::{GROUPS, is_identity};
use crate::protocol::scope::Scopes;
use crate::protocol::scope_policy::is_identity_at;
use crate::protocol::time::Timestamp;
use crate::store::Db;
use crate::store::api_keys::ApiKey;
use crate::store::clients::Client;
use crate::store::grants::Grant;
use crate::store::groups::Group;
use crate::store::resources::Resource;
use crate::store::tenants::Tenant;
use crate::store::users::User;

/// A grant that is still valid, with the records that it depends on.
pub(crate) struct ValidGrant {
    pub(crate) user: User,
    /// The grant's scopes, less any that the resource has since dropped or restricted.
    pub(crate) scope: Scopes,
    /// `None` for a grant without a resource.
    pub(crate) entitlement: Option<Entitlement>,
    /// The names of all the user's groups in the tenant, if the client may know them.
    pub(crate) groups: Option<Vec<String>>,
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
        let spec = resource.map(|resource| &*resource.spec);
        let groups = match grant.terms.shares_groups && is_identity_at(GROUPS, spec) {
            true => Some(group_names(db, &user.id, &grant.tenant_id).await?),
            false => None,
        };
        let Some(resource) = resource else {
            return Ok(ValidGrant {
                user,
                scope: grant.scope.0.clone(),
                entitlement: None,
                groups,
            });
        };
        // `groups` keeps the meaning that it had on the consent page.
        let offered = |scope: &str| {
            resource.spec.offers(scope, client.origin.is_trusted())
                && !(scope == GROUPS && grant.terms.shares_groups)
        };
        if !grant.scope.iter().any(offered) {
            return Err(ended(
                "The resource no longer offers this client any of the granted scopes.",
            ));
        }
        let holder = Holder::user(&user, &grant.tenant_id, Some(&client.id));
        let entitlement = catalog.entitlement(db, resource, holder).await?;
        let may_hold = |scope: &str| offered(scope) && entitlement.allows(scope);
        let refused = |error: Error| error.refusing_as(Code::InvalidGrant);
        if !grant.scope.iter().any(may_hold) {
            return Err(refused(no_access(&resource.spec)));
        }
        entitlement.check_size().map_err(refused)?;
        let scope = grant.scope.keep(|scope| {
            may_hold(scope) || is_identity(scope) || (scope == GROUPS && groups.is_some())
        });
        Ok(ValidGrant {
            user,
            scope,
            entitlement: Some(entitlement),
            groups,
        })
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
        claims.tenant_stamp = key.tenant_stamp.after(tenant.claims_changes);
        if let Some(user_id) = &key.user_id {
            let user = db
                .user(user_id)
                .await?
                .filter(|user| user.stamp == key.owner_stamp && user.belongs_to(&key.tenant_id));
            claims.sub = user_id.to_string();

            let Some(user) = user.filter(|user| self.check_may_delegate(user).is_ok()) else {
                return Ok(None);
            };
            claims.exp = claims
                .exp
                .min(federation_expiry(&user, tenant, key.created_at));
            claims.stamp = Some(user.token_stamp());
            let holder = Holder::user(&user, &key.tenant_id, None);
            let entitlement = catalog.entitlement(db, resource, holder).await?;
            let is_allowed = entitlement.apply(&resource.spec, &mut claims).is_ok();
            return Ok(Some(claims).filter(|claims| is_allowed && self.now() < claims.exp));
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
        let Some(client) = client.filter(|_| !resource.spec.delegated_only) else {
            return Ok(None);
        };
        claims.client_stamp = Some(client.token_stamp());
        let holder = Holder::machine(&client, &key.tenant_id);
        let entitlement = catalog.entitlement(db, resource, holder).await?;
        let is_allowed = entitlement.apply(&resource.spec, &mut claims).is_ok();
        Ok(is_allowed.then_some(claims))
    }
}

/// Returns the names of all of a user's groups in one tenant.
pub(crate) async fn group_names(db: &mut Db, user_id: &str, tenant: &str) -> Result<Vec<String>> {
    let memberships = db.memberships_of(&[user_id]).await?;
    let groups = memberships.iter().map(|(_, group)| group);
    let mut names: Vec<String> = groups
        .filter(|group| *group.tenant_id == *tenant)
        .map(Group::qualified_name)
        .collect();
    names.dedup();
    Ok(names)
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
