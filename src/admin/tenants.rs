//! Tenants.

use serde_json::Value;

use super::{Admin, Collection, Editable, apply, changed_fields, not_found, resources};
use crate::api::common::{NoOptions, Removal};
use crate::api::tenants::{NewTenant, SsoView, TenantPatch, TenantQuery, TenantView};
use crate::login::sso;
use crate::protocol::error::{Result, require};
use crate::protocol::id::TenantId;
use crate::protocol::reason::Reason;
use crate::protocol::sign_in_rules::SignInRules;
use crate::protocol::text::{is_plain_id, label, name_key, optional_label};
use crate::protocol::time::Seconds;
use crate::revocation::{Revoked, Subject};
use crate::services::badges::keys::{self, Replace};
use crate::store::grants::GrantFilter;
use crate::store::holders::AccessLock;
use crate::store::tenants::{DEFAULT_TENANT, Tenant};
use crate::store::{Page, Paged};

/// The number of tenants is limited because every node holds them all in memory.
const MAX_TENANTS: usize = 10_000;

pub(crate) struct Tenants;

pub(super) fn view(
    admin: &Admin,
    Tenant {
        id,
        name,
        rules,
        disabled,
        created_at,
        ..
    }: Tenant,
) -> TenantView {
    let SignInRules {
        local_passwords,
        require_totp,
        sso,
        vouch_ttl,
        enterprise_grants,
        sso_groups,
        ..
    } = rules.0;
    let sso_redirect_uri = sso::redirect_uri(&admin.app, &id);
    let sso_logout_uri = sso::logout_uri(&admin.app, &id);
    let sso = sso.map(SsoView::from);
    TenantView {
        id,
        name,
        disabled,
        require_totp,
        local_passwords,
        vouch_ttl,
        enterprise_grants,
        sso,
        sso_groups,
        sso_redirect_uri,
        sso_logout_uri,
        created_at,
    }
}

fn patched_rules(tenant: &Tenant, new: &TenantPatch) -> Result<SignInRules> {
    let usual = SignInRules::default();
    let rules = SignInRules {
        require_totp: new.require_totp,
        local_passwords: new.local_passwords.unwrap_or(usual.local_passwords),
        vouch_ttl: new.vouch_ttl.unwrap_or(usual.vouch_ttl),
        enterprise_grants: new.enterprise_grants,
        ..tenant.rules.0.clone()
    };
    require!(
        (Seconds(60)..=Seconds::days(3650)).contains(&rules.vouch_ttl),
        InvalidRequest,
        "`vouch_ttl` must be 60 to {} seconds (ten years).",
        Seconds::days(3650)
    );
    require!(
        rules.local_passwords || rules.sso.is_some(),
        InvalidRequest,
        "Nobody could sign in. Set up single sign-on before you turn `local_passwords` off."
    );
    Ok(rules)
}

pub(super) fn visible(admin: &Admin, tenant: Option<Tenant>, id: &TenantId) -> Result<Tenant> {
    tenant
        .filter(|_| admin.sees(id.as_str()))
        .ok_or_else(|| not_found("tenant", id))
}

impl Collection for Tenants {
    type Id = TenantId;
    type View = TenantView;
    type Query = TenantQuery;
    type Deletion = NoOptions;

    async fn list(admin: Admin, query: TenantQuery, page: Page) -> Result<Paged<TenantView>> {
        let search = query.search.as_deref().map(name_key);
        let catalog = admin.app.catalog().await?;
        let is_wanted = |tenant: &&Tenant| {
            let is_found =
                |part: &String| tenant.id.contains(part) || name_key(&tenant.name).contains(part);
            admin.sees(tenant.id.as_str()) && search.as_ref().is_none_or(is_found)
        };
        let only: Option<Vec<TenantId>> = (admin.tenant.is_some() || search.is_some()).then(|| {
            catalog
                .tenants
                .values()
                .filter(is_wanted)
                .map(|tenant| tenant.id.clone())
                .collect()
        });
        admin
            .read(async move |admin, db| {
                Ok(db
                    .list_tenants(only.as_deref(), &page)
                    .await?
                    .map(|tenant| view(&admin, tenant)))
            })
            .await
    }

    async fn get(admin: Admin, id: TenantId) -> Result<TenantView> {
        admin
            .read(async move |admin, db| {
                Ok(view(&admin, visible(&admin, db.tenant(&id).await?, &id)?))
            })
            .await
    }

    async fn delete(admin: Admin, id: TenantId, _: NoOptions) -> Result<(Removal, Revoked)> {
        admin.require_server()?;
        require!(
            id.as_str() != DEFAULT_TENANT,
            Conflict,
            "The default tenant cannot be deleted. Disable it instead."
        );
        admin
            .change(async move |admin, db| {
                db.lock_access(AccessLock::Exclusive).await?;
                let mut tenant = visible(&admin, db.lock_tenant(&id).await?, &id)?;
                let providers = db.list_idps(Some(&id), &Page::first(1)).await?.items;
                require!(
                    providers.is_empty(),
                    Conflict,
                    "Its services' clients would be left at outside providers. \
                     Delete those services and providers first."
                );
                resources::forget_tenant(&admin, db, &id).await?;
                db.discard_secrets_of(&id, admin.by.now).await?;
                db.delete_grants(&GrantFilter {
                    tenant: Some(id.clone()),
                    ..GrantFilter::default()
                })
                .await?;
                let revoked = admin
                    .revoke(db, Subject::Tenant(&mut tenant), Reason::Deleted)
                    .await?;
                db.delete_tenant(&id).await?;
                db.audit(
                    admin
                        .audit_event("tenant.delete", &id, None)
                        .deleting(&view(&admin, tenant)),
                )
                .await?;
                Ok((Removal::DELETED, revoked))
            })
            .await
    }
}

impl Editable for Tenants {
    type New = NewTenant;
    type Patch = TenantPatch;

    async fn create(
        admin: Admin,
        NewTenant {
            id,
            name,
            require_totp,
        }: NewTenant,
    ) -> Result<(TenantView, Revoked)> {
        admin.require_server()?;
        let is_slug = is_plain_id(&id, 63) && !id.contains(char::is_uppercase);
        require!(
            is_slug,
            InvalidRequest,
            "`id` must be 1 to 63 lower-case letters, digits, `-` or `_`."
        );
        let name =
            optional_label("name", name.as_deref(), 120)?.unwrap_or_else(|| id.clone().into());
        let count = admin.app.catalog().await?.tenants.len();
        require!(
            count < MAX_TENANTS,
            Conflict,
            "The limit of {MAX_TENANTS} tenants is reached. Delete some."
        );
        let app = std::sync::Arc::clone(&admin.app);
        // Flush first, so that no counters of a deleted tenant with this id are still buffered.
        app.flush_statistics().await?;
        let created = admin
            .change(async move |admin, db| {
                let mut tenant = Tenant::new(id, name, db.first_stamp().await?, admin.by.now);
                tenant.rules.require_totp = require_totp;
                require!(
                    db.insert_tenant(&tenant).await?,
                    Conflict,
                    "The tenant `{}` exists. Choose another id.",
                    tenant.id
                );
                resources::forget_tenant(&admin, db, &tenant.id).await?;
                db.rename_tenant_history(
                    &tenant.id,
                    &format!("deleted:{}:{}", tenant.id, tenant.stamp),
                )
                .await?;
                let created = view(&admin, tenant);
                db.audit(
                    admin
                        .audit_event("tenant.create", &created.id, created.id.as_str())
                        .creating(&created),
                )
                .await?;
                Ok(created)
            })
            .await?;
        // If the vault is down, the key is created when it is first needed.
        keys::generate(&app, &created.id, Replace::Nothing)
            .await
            .ok();
        Ok((created, Revoked::default()))
    }

    async fn update(admin: Admin, id: TenantId, patch: Value) -> Result<(TenantView, Revoked)> {
        admin
            .change(async move |admin, db| {
                let mut tenant = visible(&admin, db.lock_tenant(&id).await?, &id)?;
                let before = view(&admin, tenant.clone());
                let current = TenantPatch {
                    name: tenant.name.clone(),
                    disabled: tenant.disabled,
                    require_totp: tenant.rules.require_totp,
                    local_passwords: Some(tenant.rules.local_passwords),
                    vouch_ttl: Some(tenant.rules.vouch_ttl),
                    enterprise_grants: tenant.rules.enterprise_grants,
                };
                let new = apply(&current, &patch)?;
                *tenant.rules = patched_rules(&tenant, &new)?;
                // A tenant admin can name any issuer, and with `enterprise_grants` would capture
                // the assertions that it issues for another tenant.
                if new.disabled != tenant.disabled
                    || (new.enterprise_grants && !current.enterprise_grants)
                {
                    admin.require_server()?;
                }
                let reason = (new.disabled && !tenant.disabled).then_some(Reason::Disabled);
                tenant.name = label("name", &new.name, 120)?;
                tenant.disabled = new.disabled;
                db.save_tenant(&tenant).await?;
                let event = admin
                    .audit_event("tenant.update", &id, id.as_str())
                    .with(changed_fields(&patch));
                db.audit(event.changing(&before, &view(&admin, tenant.clone())))
                    .await?;
                let revoked = admin
                    .revoke(db, Subject::Tenant(&mut tenant), reason)
                    .await?;
                Ok((view(&admin, tenant), revoked))
            })
            .await
    }
}
