//! The badge queries that need no authentication.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::{keys, list_url};
use crate::app::AppState;
use crate::crypto::jwt;
use crate::protocol::badge::{self, TOKEN_TYPE};
use crate::protocol::error::{Code, Result};
use crate::protocol::id::TenantId;
use crate::protocol::time::Timestamp;
use crate::services::own;

const MOST_PUBLISHED: i64 = 10;

#[derive(Deserialize, ToSchema)]
pub(crate) struct Question {
    badge: String,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct BadgeVerdict {
    valid: bool,
    reason: &'static str,
    /// Present if the signature is good.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    credential: Option<Value>,
}

/// A service's newest valid badges, in AGNTCY's envelope.
pub(crate) async fn published(app: &Arc<AppState>, id: String) -> Result<Value> {
    let service = own::find(app, id).await?;
    let jwts = app
        .read(async move |app, db| {
            db.published_badges(&service.id, app.now(), MOST_PUBLISHED)
                .await
        })
        .await?;
    let envelopes: Vec<Value> = jwts
        .into_iter()
        .map(|jwt| json!({"envelopeType": "CREDENTIAL_ENVELOPE_TYPE_JOSE", "value": jwt}))
        .collect();
    Ok(json!({"vcs": envelopes}))
}

/// The status list as a `vc+jwt`, generated for each request.
pub(crate) async fn status_list(
    app: &Arc<AppState>,
    tenant: TenantId,
    list_id: String,
) -> Result<String> {
    let signer = keys::signer(app, &tenant).await?;
    let url = list_url(app, &tenant, &list_id);
    let list = app
        .store
        .read(async move |db| db.status_list(&tenant, &list_id).await)
        .await?;
    let (issuer, revoked) =
        list.ok_or_else(|| Code::NotFound.because("No badge is on that status list."))?;
    signer.sign(
        TOKEN_TYPE,
        &badge::status_list(&url, &issuer, &revoked, app.now())?,
    )
}

pub(crate) async fn verify(
    app: &Arc<AppState>,
    Question { badge: token }: Question,
) -> Result<BadgeVerdict> {
    let refused = |reason, credential| {
        Ok(BadgeVerdict {
            valid: false,
            reason,
            credential,
        })
    };
    let header = jsonwebtoken::decode_header(token.trim())
        .ok()
        .filter(|header| header.typ.as_deref() == Some(TOKEN_TYPE));
    let Some(kid) = header
        .and_then(|header| header.kid)
        .filter(|kid| !kid.contains('\0'))
    else {
        return refused(
            "It is not a badge: a JWT of the type vc+jwt that names its key.",
            None,
        );
    };
    let Some(key) = app
        .store
        .read(async move |db| db.badge_key(&kid).await)
        .await?
    else {
        return refused("It is not signed with a key of any tenant here.", None);
    };
    let Some(credential) = jwt::verify_es256::<Value>(token.trim(), &key.public_key) else {
        return refused("Its signature is wrong: it was altered or forged.", None);
    };
    let Some(id) = badge::id_of(&credential).map(str::to_owned) else {
        return refused("It is a credential of another kind than a badge.", None);
    };
    let stored = app
        .store
        .read(async move |db| db.badge(&id).await)
        .await?
        .filter(|badge| badge.tenant_id == key.tenant_id);
    let objection = match stored {
        Some(badge) if badge.revoked => "It was revoked.",
        _ if credential.get("exp").and_then(Value::as_i64).map(Timestamp) <= Some(app.now()) => {
            "It has expired."
        }
        None => "This server has no record of it.",
        Some(_)
            if app
                .catalog()
                .await?
                .enabled_tenant(&key.tenant_id)
                .is_none() =>
        {
            "Its tenant is disabled."
        }
        Some(_) => {
            let reason = "Its tenant's key signed it, and it has neither expired nor been revoked.";
            return Ok(BadgeVerdict {
                valid: true,
                reason,
                credential: Some(credential),
            });
        }
    };
    refused(objection, Some(credential))
}
