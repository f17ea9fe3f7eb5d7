//! The `authorization_code` grant (RFC 6749 §4.1.3).

use std::sync::Arc;

use super::grant_params::AuthorizationCodeRequest;
use super::mint::{self, Outcome, Tokens};
use super::request::Request;
use crate::app::AppState;
use crate::crypto::secret::sha256;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::pkce;
use crate::protocol::reason::Reason;
use crate::store::Db;

pub(super) async fn redeem(
    app: &Arc<AppState>,
    request: Request,
    params: AuthorizationCodeRequest,
) -> Result<Tokens> {
    app.write(async move |app, db| check_and_use(&app, db, request, params).await)
        .await?
        .into_tokens(app)
}

async fn check_and_use(
    app: &AppState,
    db: &mut Db,
    request: Request,
    params: AuthorizationCodeRequest,
) -> Result<Outcome> {
    let grant = db
        .lock_grant_by_code(&sha256(params.code.expose()))
        .await?
        .filter(|grant| grant.client_id == request.client.id);
    let with_terms = grant.and_then(|grant| Some((grant.terms.code.clone()?, grant)));
    let (terms, mut grant) = with_terms.ok_or_else(|| {
        Code::InvalidGrant.because(
            "The code is not known, or belongs to another client. Send the user to sign in again.",
        )
    })?;
    pkce::verify(params.code_verifier.expose(), &terms.challenge)?;
    if params
        .redirect_uri
        .is_some_and(|uri| uri != terms.redirect_uri)
    {
        return Err(Code::InvalidGrant
            .because(
                "`redirect_uri` differs from that of the authorization request. Send the same, or \
                 leave it out.",
            )
            .expecting("redirect_uri", &terms.redirect_uri));
    }
    // RFC 9449 §10
    mint::check_key(&request, terms.dpop_key.as_ref(), "code")?;
    // RFC 6749 §4.1.2
    if grant.generation > 0 {
        return mint::replayed(app, db, &request, &grant, Reason::CodeReplayed).await;
    }
    require!(
        request.now < terms.expires_at,
        InvalidGrant,
        "The code has expired: it lasts 60 seconds. Send the user to sign in again."
    );
    let valid = app
        .validate_grant(db, &request.catalog, &grant, &request.client)
        .await?;
    mint::check_resource(&request, &grant, &params.resource)?;

    mint::advance(app, db, &request, &mut grant).await?;
    Ok(Outcome::granted(request, grant, valid, terms.nonce))
}
