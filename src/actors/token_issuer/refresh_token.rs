//! The `refresh_token` grant, with rotation (RFC 6749 §6, RFC 9700 §4.14.2).

use std::sync::Arc;

use super::grant_params::RefreshTokenRequest;
use super::mint::{self, Outcome, Tokens};
use super::request::Request;
use crate::app::AppState;
use crate::crypto::refresh_token::UnverifiedRefreshToken;
use crate::protocol::error::{Code, Result};
use crate::protocol::reason::Reason;
use crate::protocol::scope_policy;
use crate::store::Db;

pub(super) async fn rotate(
    app: &Arc<AppState>,
    request: Request,
    params: RefreshTokenRequest,
) -> Result<Tokens> {
    app.write(async move |app, db| check_and_rotate(&app, db, request, params).await)
        .await?
        .into_tokens(app)
}

async fn check_and_rotate(
    app: &AppState,
    db: &mut Db,
    request: Request,
    params: RefreshTokenRequest,
) -> Result<Outcome> {
    let unknown = || {
        Code::InvalidGrant.because(
            "The refresh token is not known, has expired, or belongs to another client. Send the \
             user to sign in again.",
        )
    };
    let token = UnverifiedRefreshToken::parse(params.refresh_token.expose()).ok_or_else(unknown)?;
    let grant = db
        .lock_grant(&token.grant_id)
        .await?
        .filter(|grant| grant.client_id == request.client.id);
    let mut grant = grant.ok_or_else(unknown)?;
    let generation = token
        .verify(&app.refresh_key, &grant.salt)
        .ok_or_else(unknown)?;

    let (key, bound_since) = grant.terms.dpop_key.clone().unzip();
    let has_key = mint::check_key(&request, key.as_ref(), "refresh token");
    // Without the key, a copy of a DPoP-bound token cannot even revoke the grant. Replay of a token
    // from before the binding must revoke it, since a thief may have done the binding.
    if bound_since.is_some_and(|first| generation >= first) {
        has_key.clone()?;
    }
    let is_current = generation == grant.generation;
    // Two concurrent refreshes, or a retry after a lost response, get the same successor token.
    let in_grace = has_key.is_ok()
        && generation + 1 == grant.generation
        && request.now < grant.last_used_at + app.settings.tokens.refresh_grace.0;
    if !is_current && !in_grace {
        return mint::replayed(app, db, &request, &grant, Reason::RefreshReplayed).await;
    }
    let mut valid = app
        .validate_grant(db, &request.catalog, &grant, &request.client)
        .await?;
    let resource = mint::check_resource(&request, &grant, &params.resource)?;

    let exists = |scope: &str| resource.is_some_and(|resource| resource.spec.has_scope(scope));
    valid.scope = scope_policy::narrow(&params.scope, &valid.scope, &valid.scope, exists)?;

    if is_current {
        mint::advance(app, db, &request, &mut grant).await?;
    }
    Ok(Outcome::granted(request, grant, valid, None))
}
