//! A tenant's single-sign-on provider.

use serde_json::json;

use super::tenant_groups::replace_mapping;
use super::tenants::{Tenants, view, visible};
use super::{Admin, Collection};
use crate::api::tenants::{LinkedAccounts, SsoSpec, SsoView, TenantView};
use crate::login::sso::secret_name;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::id::TenantId;
use crate::protocol::redirect_uri::host_of;
use crate::protocol::scope::Scopes;
use crate::protocol::sign_in_rules::{GOOGLE, SsoProvider};
use crate::protocol::text::{label, optional_label};
use crate::revocation::Revoked;
use crate::store::Db;
use crate::store::holders::AccessLock;
use crate::store::vault::Owner;

/// Claims that cannot identify a user: at many providers, users can change them or be given a value
/// that someone else had.
const UNSTABLE_CLAIMS: [&str; 7] = [
    "email",
    "upn",
    "unique_name",
    "preferred_username",
    "name",
    "nickname",
    "phone_number",
];

impl Tenants {
    /// Configures single sign-on. Nothing is stored unless the provider's metadata can be read.
    pub(crate) async fn set_sso(admin: Admin, id: TenantId, spec: SsoSpec) -> Result<TenantView> {
        admin.require_write()?;
        Self::get(admin.clone(), id.clone()).await?;
        admin.require_reauthentication()?;
        let secret = spec
            .client_secret
            .clone()
            .filter(|secret| !secret.expose().is_empty());
        require!(
            secret
                .as_ref()
                .is_none_or(|secret| secret.expose().len() <= 2000),
            InvalidRequest,
            "`client_secret` may have 2000 bytes at most."
        );
        let choice = spec.linked_accounts;
        let (provider, has_public_subjects) = checked(&admin, spec).await?;
        admin
            .change(async move |admin, db| {
                let mut tenant = visible(&admin, db.lock_tenant(&id).await?, &id)?;
                match &secret {
                    Some(secret) => {
                        admin.app.put_secret(db, &secret_name(&id), Owner::Tenant(&id), secret).await?
                    }
                    None => db.delete_sealed(&secret_name(&id)).await?,
                }
                let former = tenant.rules.former_sso.take();
                if let Some(old) = tenant.rules.sso.as_ref().or(former.as_ref()) {
                    let change = ProviderChange { tenant: &id, old, new: &provider, has_public_subjects };
                    change.settle_links(&admin, db, choice).await?;
                }
                let detail = json!({"issuer": provider.issuer, "client_id": provider.client_id, "linked_accounts": choice});
                let before = tenant.rules.sso.clone().map(SsoView::from);
                let event = admin.audit_event("tenant.set_sso", &id, id.as_str()).with(detail);
                db.audit(event.changing(&before, &SsoView::from(provider.clone()))).await?;
                // A server admin allowed enterprise grants for one provider and its required
                // claims, so they are turned off when a tenant admin changes either.
                let is_same = |old: &SsoProvider| {
                    old.namespace() == provider.namespace() && old.required_claims == provider.required_claims
                };
                tenant.rules.enterprise_grants &=
                    admin.tenant.is_none() || tenant.rules.sso.as_ref().is_some_and(is_same);
                tenant.rules.sso = Some(provider);
                db.save_tenant(&tenant).await?;
                Ok(view(&admin, tenant))
            })
            .await
    }

    /// Removes single sign-on and turns passwords back on, since they are then the only way to sign
    /// in.
    pub(crate) async fn remove_sso(admin: Admin, id: TenantId) -> Result<(TenantView, Revoked)> {
        admin
            .change(async move |admin, db| {
                db.lock_access(AccessLock::Exclusive).await?;
                let mut tenant = visible(&admin, db.lock_tenant(&id).await?, &id)?;
                let before = view(&admin, tenant.clone());
                tenant.rules.former_sso =
                    tenant.rules.sso.take().or(tenant.rules.former_sso.take());
                tenant.rules.local_passwords = true;
                db.delete_sealed(&secret_name(&id)).await?;
                let revoked = replace_mapping(&admin, db, &mut tenant, None).await?;
                let after = view(&admin, tenant);
                db.audit(
                    admin
                        .audit_event("tenant.remove_sso", &id, id.as_str())
                        .changing(&before, &after),
                )
                .await?;
                Ok((after, revoked))
            })
            .await
    }
}

struct ProviderChange<'a> {
    tenant: &'a TenantId,
    old: &'a SsoProvider,
    new: &'a SsoProvider,
    /// Whether a user has the same `sub` at every client (OpenID Connect Core §8).
    has_public_subjects: bool,
}

impl ProviderChange<'_> {
    /// Handles linked accounts when the provider changes. Refuses a change that would orphan
    /// accounts, unless the admin has chosen what happens to them.
    async fn settle_links(
        &self,
        admin: &Admin,
        db: &mut Db,
        choice: Option<LinkedAccounts>,
    ) -> Result<()> {
        let Self {
            tenant,
            old,
            new,
            has_public_subjects,
        } = *self;
        let changes_namespace = old.namespace() != new.namespace();
        let changes_sub =
            old.client_id != new.client_id && new.subject_claim.is_none() && !has_public_subjects;
        if !changes_namespace && !changes_sub {
            return Ok(());
        }
        let linked = db.count_linked_users(tenant, &old.namespace()).await?;
        match choice {
            _ if linked == 0 => {}
            Some(LinkedAccounts::Keep) => {
                admin.require_server()?;
                db.move_links(tenant, &old.namespace(), &new.namespace())
                    .await?;
            }
            Some(LinkedAccounts::Relink) if changes_namespace => {}
            Some(LinkedAccounts::Relink) => {
                db.move_links(tenant, &old.namespace(), &old.namespace_of_client())
                    .await?
            }
            None => {
                return Err(Code::Conflict.because(format!(
                    "{linked} account{} linked to the provider as it was, and after this change \
                     their people would get new, empty ones. Set `linked_accounts` \
                     (--linked-accounts) to `keep` if everyone's subject stays the same, or to \
                     `relink` and then set each user's `sso_subjects`.",
                    if linked == 1 { " is" } else { "s are" }
                )));
            }
        }
        // Returning to an earlier client id restores its links.
        db.move_links(tenant, &new.namespace_of_client(), &new.namespace())
            .await
    }
}

/// Validates the provider's settings. Also returns whether the provider gives a user the same `sub`
/// at every client.
async fn checked(
    admin: &Admin,
    SsoSpec {
        issuer,
        client_id,
        name,
        scope,
        required_claims,
        subject_claim,
        ..
    }: SsoSpec,
) -> Result<(SsoProvider, bool)> {
    let subject_claim = optional_label("subject_claim", subject_claim.as_deref(), 200)?
        .filter(|claim| claim != "sub");
    require!(
        subject_claim
            .as_deref()
            .is_none_or(|claim| !UNSTABLE_CLAIMS.contains(&claim) && !claim.contains(' ')),
        InvalidRequest,
        "`subject_claim` must name an id that never changes hands, such as `sub` or `oid`, and not \
         a name or an address."
    );
    let issuer = label("issuer", &issuer, 500)?;
    let client_id = label("client_id", &client_id, 500)?;
    let name = optional_label("name", name.as_deref(), 60)?.unwrap_or_else(|| host_of(&issuer));
    let scope =
        Scopes::parse("openid").union(&scope.unwrap_or_else(|| Scopes::parse("profile email")));
    label("scope", scope.as_str(), 500)?;
    require!(
        required_claims.len() <= 10,
        InvalidRequest,
        "Give at most 10 `required_claims`."
    );
    for text in required_claims
        .iter()
        .flat_map(|(name, value)| [name, value])
    {
        label("required_claims", text, 200)?;
    }
    require!(
        host_of(&issuer) != host_of(GOOGLE) || required_claims.contains_key("hd"),
        InvalidRequest,
        "Anyone with a Google account could sign in. Give your domain as `hd` in `required_claims`."
    );
    let metadata = admin
        .app
        .outbound
        .issuer(&issuer, admin.chosen_by(), admin.by.now)
        .anew()
        .metadata()
        .await;
    let metadata = metadata.map_err(|error| Code::InvalidRequest.because(error.description))?;
    require!(
        metadata.authorization_endpoint.is_some(),
        InvalidRequest,
        "The provider's metadata has no `authorization_endpoint`."
    );
    let provider = SsoProvider {
        name,
        issuer: metadata.issuer.clone(),
        client_id,
        scope,
        required_claims,
        chosen_by: admin.chosen_by(),
        subject_claim,
    };
    Ok((provider, metadata.subject_types_supported == ["public"]))
}
