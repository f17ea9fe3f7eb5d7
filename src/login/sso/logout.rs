//! OpenID Connect Back-Channel Logout 1.0: the provider reports a logout, and the user's access is
//! revoked.

use std::net::IpAddr;
use std::sync::Arc;

use serde_json::json;

use super::{provider_of, remote};
use crate::app::AppState;
use crate::crypto::secret::sha256;
use crate::directory::federation::{session_digest, sub_digest};
use crate::protocol::error::{Code, Result};
use crate::protocol::id::TenantId;
use crate::protocol::reason::Reason;
use crate::protocol::sso::{MAX_AGE, ProviderClaims};
use crate::revocation::Subject;
use crate::store::Db;
use crate::store::audit::Author;
use crate::store::users::User;

/// Handles a logout token. An unknown user or a repeated token is not an error (§2.7).
pub(crate) async fn log_out(
    app: &Arc<AppState>,
    tenant: &TenantId,
    logout_token: &str,
    caller: IpAddr,
) -> Result<()> {
    let catalog = app.catalog().await?;
    let (tenant, provider) = provider_of(&catalog, tenant)?;
    let refused =
        |why: &str| Code::InvalidRequest.because(format!("The logout token is refused: {why}."));
    let (typ, claims) = remote(app, provider)
        .verify::<ProviderClaims>(logout_token)
        .await?
        .map_err(|fault| refused(fault.why()))?;
    claims
        .check_logout_token(typ.as_deref(), provider, app.now())
        .map_err(|error| refused(&error.description))?;
    let tenant = tenant.id.clone();
    let issuer = provider.namespace();
    let is_linked_by_sub = provider.subject_claim.is_none();
    app.write(async move |app, db| {
        let id = match (&claims.sub, &claims.sid) {
            (Some(sub), _) if is_linked_by_sub => {
                db.user_id_by_identity(&tenant, &issuer, sub).await?
            }
            (Some(sub), _) => {
                db.user_id_by_provider_session(&sub_digest(&tenant, &issuer, sub))
                    .await?
            }
            (None, Some(sid)) => {
                let digest = session_digest(&tenant, &issuer, sid);
                db.user_id_by_provider_session(&digest).await?
            }
            (None, None) => None,
        };
        let Some(id) = id else { return Ok(()) };
        let user = db
            .lock_user(&id)
            .await?
            .filter(|user| user.belongs_to(&tenant));
        let Some(mut user) = user else { return Ok(()) };
        let digest = sha256(&json!(["logout", tenant, claims.jti]).to_string());
        if !db.use_assertion(&digest, app.now() + MAX_AGE * 2).await? {
            return Ok(());
        }
        let by = Author::new("sso", &tenant, caller, app.now());
        db.audit(
            by.audit_event("sign_out", &user.id)
                .in_tenant(tenant.as_str()),
        )
        .await?;
        if user.is_one_tenants_own() {
            return app
                .revoke(db, &by, Subject::User(&mut user), Reason::ProviderLogout)
                .await
                .map(drop);
        }
        revoke_within(&app, db, &by, &user, &tenant).await?;
        db.end_provider_sessions(&user.id, &tenant).await
    })
    .await
}

/// Revokes the user's access in this tenant only. A provider has no authority over other tenants.
async fn revoke_within(
    app: &AppState,
    db: &mut Db,
    by: &Author,
    user: &User,
    tenant: &TenantId,
) -> Result<()> {
    let keys = db.lock_api_keys(&user.id, tenant, by.now).await?;
    for grant in db.lock_grants(&user.id, tenant, by.now).await? {
        app.revoke(db, by, Subject::Grant(&grant), Reason::ProviderLogout)
            .await?;
    }
    for key in &keys {
        app.revoke(db, by, Subject::ApiKey(key), Reason::ProviderLogout)
            .await?;
    }
    Ok(())
}
