//! Each tenant's key for badges and status lists. It signs nothing else.

use std::sync::Arc;

use jsonwebtoken::jwk::JwkSet;
use serde_json::json;

use crate::app::AppState;
use crate::crypto::signing_key::{PortableKey, SigningKey};
use crate::protocol::badge::STATUS_LIST_TTL;
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::id::TenantId;
use crate::protocol::time::Timestamp;
use crate::services::vault::Entry;
use crate::store::Json;
use crate::store::audit::Author;
use crate::store::badges::{BadgeFilter, BadgeKey};

pub(crate) enum Replace {
    /// Creates a key only if the tenant has none.
    Nothing,
    /// The old key stays published until its last badge has expired.
    Retired(Author),
    /// Every earlier key is withdrawn, and every badge revoked.
    Compromised(Author),
}

/// Generates a key as `Replace` directs, and returns the current signing key. The private halves of
/// earlier keys are destroyed.
pub(crate) async fn generate(
    app: &Arc<AppState>,
    tenant: &TenantId,
    replace: Replace,
) -> Result<BadgeKey> {
    let private = PortableKey::generate()?;
    let SigningKey { kid, public, .. } = SigningKey::from_portable(&private)?;
    let entry = Entry::badge_key(tenant, &kid);
    entry.write(app, &private).await?;
    let new = BadgeKey {
        id: kid,
        tenant_id: tenant.to_owned(),
        public_key: Json(public),
        retired_at: None,
        needed_until: Timestamp::EPOCH,
    };
    app.write(async move |app, db| {
        let tenant = &new.tenant_id;
        let now = app.now();
        db.lock_tenant(tenant).await?.ok_or_else(no_such_tenant)?;
        let earlier = db.badge_keys_of(tenant).await?;
        let compromised = matches!(replace, Replace::Compromised(_));
        match (
            &replace,
            earlier.iter().find(|key| key.retired_at.is_none()),
        ) {
            (Replace::Nothing, Some(signing)) => {
                return entry.discard(&app, db).await.map(|()| signing.clone());
            }
            (Replace::Nothing, None) => {}
            (Replace::Retired(by) | Replace::Compromised(by), _) => {
                let event = by
                    .audit_event("badge_key.rotate", tenant)
                    .in_tenant(tenant.as_str());
                db.audit(event.with(json!({"kid": new.id, "compromised": compromised})))
                    .await?;
                if compromised {
                    super::revoke(
                        db,
                        by,
                        &BadgeFilter {
                            tenant: Some(tenant.clone()),
                            ..BadgeFilter::default()
                        },
                    )
                    .await?;
                }
            }
        }
        for key in earlier {
            Entry::badge_key(tenant, &key.id).discard(&app, db).await?;
            if compromised {
                db.delete_badge_key(&key.id).await?;
            } else if key.retired_at.is_none() {
                db.save_badge_key(&BadgeKey {
                    retired_at: Some(now),
                    needed_until: key.needed_until.max(now + STATUS_LIST_TTL),
                    ..key
                })
                .await?;
            }
        }
        entry.keep(db).await?;
        db.insert_badge_key(&new).await.map(|()| new)
    })
    .await
}

/// The tenant's keys, signing key first. Creates one if that failed when the tenant was created.
async fn keys_of(app: &Arc<AppState>, tenant: &TenantId) -> Result<Vec<BadgeKey>> {
    app.catalog()
        .await?
        .enabled_tenant(tenant)
        .ok_or_else(no_such_tenant)?;
    let id = tenant.to_owned();
    let mut keys = app
        .store
        .read(async move |db| db.badge_keys_of(&id).await)
        .await?;
    if keys.is_empty() {
        keys.push(generate(app, tenant, Replace::Nothing).await?);
    }
    keys.sort_by_key(|key| key.retired_at);
    Ok(keys)
}

pub(crate) async fn published(app: &Arc<AppState>, tenant: &TenantId) -> Result<JwkSet> {
    Ok(JwkSet {
        keys: keys_of(app, tenant)
            .await?
            .into_iter()
            .map(|key| key.public_key.0)
            .collect(),
    })
}

/// The tenant's signing key. It is cached, since anyone can request a status list, and that must
/// not put load on an external vault.
pub(super) async fn signer(app: &Arc<AppState>, tenant: &TenantId) -> Result<Arc<SigningKey>> {
    let kid = keys_of(app, tenant)
        .await?
        .into_iter()
        .next()
        .ok_or_else(no_such_tenant)?
        .id;
    if let Some(signer) = app.badge_signers.lock().get(&kid) {
        return Ok(Arc::clone(signer));
    }
    let signer = Arc::new(SigningKey::from_portable(
        &Entry::badge_key(tenant, &kid).require(app).await?,
    )?);
    app.badge_signers.lock().put(kid, Arc::clone(&signer));
    Ok(signer)
}

fn no_such_tenant() -> Error {
    Code::NotFound.because("No enabled tenant has that id.")
}
