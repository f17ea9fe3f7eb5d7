//! Issues badges: a provider authenticates a service, and the tenant's key signs a description of
//! the service at that time.

pub(crate) mod content;
pub(crate) mod keys;
mod proof;
pub(crate) mod public;
mod revocation;

pub(crate) use self::revocation::revoke;
use std::collections::HashSet;

use serde_json::json;

use super::urls::home_of;
use crate::actors::Actors;
use crate::api::badges::NewBadge;
use crate::app::AppState;
use crate::crypto::secret::{hex, sha256, uuid};
use crate::protocol::badge::{
    AGENT_BADGE, BadgeClaims, MCP_SERVER_BADGE, STATUS_LIST_LENGTH, TOKEN_TYPE,
};
use crate::protocol::error::{Code, Result, require};
use crate::protocol::id::TenantId;
use crate::protocol::time::Seconds;
use crate::store::Db;
use crate::store::audit::Author;
use crate::store::badges::Badge;
use crate::store::services::{Service, ServiceKind};

/// Half of a status list's length, so that a free index is found quickly.
const MAX_BADGES: usize = STATUS_LIST_LENGTH as usize / 2;

/// Returns the badge and its JWT.
pub(crate) async fn issue(
    actors: &Actors,
    by: Author,
    service: Service,
    new: NewBadge,
) -> Result<(Badge, String)> {
    let app = &actors.app;
    let lasts = new.expires_in.unwrap_or(Seconds::days(90));
    require!(
        (Seconds(1)..=Seconds::days(365)).contains(&lasts),
        InvalidRequest,
        "`expires_in` must be 1 to {} seconds (a year).",
        Seconds::days(365)
    );
    super::own::find(app, service.id.clone().into())
        .await
        .map_err(|error| match error.code {
            Code::NotFound => {
                Code::Conflict.because("The service or its tenant is disabled. Enable it first.")
            }
            _ => error,
        })?;
    let (issuer, client_id) = proof::obtain(actors, &by, &service, new.token).await?;
    let content = content::of(actors, &by, &service, new.document, new.server_token).await?;
    let signer = keys::signer(app, &service.tenant_id).await?;
    app.write(async move |app, db| {
        // The tenant's lock serializes this with key changes and with the tenant's other badges.
        let changed = || {
            Code::Conflict
                .because("The service or the tenant's key was changed just now. Try again.")
        };
        db.lock_tenant(&service.tenant_id).await?;
        db.lock_service(&service.id).await?.ok_or_else(changed)?;
        let mut key = db
            .badge_key(&signer.kid)
            .await?
            .filter(|key| key.retired_at.is_none())
            .ok_or_else(changed)?;
        let badge = Badge {
            id: uuid(),
            status_index: free_index(db, &service.tenant_id).await?,
            service_id: service.id,
            service_name: service.name,
            tenant_id: service.tenant_id,
            // One status list per issuer, since verifiers expect a badge and its list to have the
            // same issuer.
            list_id: hex(&sha256(&issuer)).chars().take(32).collect(),
            issuer,
            revoked: false,
            created_at: by.now,
            expires_at: by.now + lasts,
        };
        let claims = BadgeClaims {
            id: &badge.id,
            badge_type: if *service.kind == ServiceKind::Agent {
                AGENT_BADGE
            } else {
                MCP_SERVER_BADGE
            },
            issuer: &badge.issuer,
            subject: &home_of(&app, &badge.service_id),
            client_id: &client_id,
            tenant: &badge.tenant_id,
            content: &content,
            status_list_url: &list_url(&app, &badge.tenant_id, &badge.list_id),
            status_index: badge.status_index,
            valid_from: badge.created_at,
            valid_until: badge.expires_at,
        };
        let jwt = signer.sign(TOKEN_TYPE, &claims.to_json())?;
        key.needed_until = key.needed_until.max(badge.expires_at);
        db.save_badge_key(&key).await?;
        db.insert_badge(&badge, &jwt).await?;
        let event = by
            .audit_event("badge.create", &badge.id)
            .in_tenant(badge.tenant_id.as_str());
        db.audit(event.with(json!({"service_id": badge.service_id, "issuer": badge.issuer})))
            .await?;
        Ok((badge, jwt))
    })
    .await
}

fn list_url(app: &AppState, tenant: &str, list_id: &str) -> String {
    app.issuer
        .url(&format!("/tenants/{tenant}/status/{list_id}"))
}

/// Picks a free status list index at random, so that it does not reveal when a badge was issued.
async fn free_index(db: &mut Db, tenant: &TenantId) -> Result<i64> {
    let taken: HashSet<i64> = db.taken_status_indexes(tenant).await?.into_iter().collect();
    require!(
        taken.len() < MAX_BADGES,
        Conflict,
        "This tenant has the limit of {MAX_BADGES} badges. Wait for some to expire."
    );
    Ok(
        std::iter::repeat_with(|| rand::random_range(0..STATUS_LIST_LENGTH))
            .find(|index| !taken.contains(index))
            .unwrap_or_default(),
    )
}
