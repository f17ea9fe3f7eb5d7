//! Token revocation (RFC 7009). An unknown token is no error (§2.2); a failed write is.

use super::issuing::Issuing;
use super::request::{ClientForm, Request};
use crate::actors::rate_limiter::Rule;
use crate::crypto::refresh_token::UnverifiedRefreshToken;
use crate::protocol::claims::API_KEY_PREFIX;
use crate::protocol::error::{Result, require};
use crate::protocol::reason::Reason;
use crate::revocation::Subject;

impl Issuing {
    pub(super) async fn revoke_token(&self, RevokeToken(form): RevokeToken) -> Result<()> {
        let request = self.authenticate(form).await?;
        let token = request.params.required("token")?;
        if let Some(token) = UnverifiedRefreshToken::parse(token) {
            return self.revoke_grant(request, token).await;
        }
        require!(
            !token.starts_with(API_KEY_PREFIX),
            UnsupportedTokenType,
            "Revoke an API key at /account, or with `hallpass api-key revoke`."
        );
        // An expired token counts too: a stream that was opened with it may still be open.
        let Ok(credential) = request
            .catalog
            .keys
            .verifying
            .verify_access_token(token, self.app.issuer.as_str())
        else {
            return Ok(());
        };
        check_holder(&request, credential.claims.client_id.as_deref())?;
        if !request.client.origin.is_trusted() {
            // Rate-limited, since every verifier must acknowledge each entry. Revoking the whole
            // grant is never limited.
            let bucket = Rule::ClientChanges
                .keyed(&format!("{} {}", request.client.id, credential.claims.sub));
            self.limits
                .take(request.caller, request.now, &[bucket])
                .await?;
        }
        (self.app)
            .write(async move |app, db| {
                if !db.is_revoked(&credential).await? {
                    app.revoke(
                        db,
                        &request.author(),
                        Subject::Token(&credential.claims),
                        Reason::Requested,
                    )
                    .await?;
                }
                Ok(())
            })
            .await
    }

    /// Revokes a refresh token together with its grant's access tokens (RFC 7009 §2.1).
    async fn revoke_grant(&self, request: Request, token: UnverifiedRefreshToken) -> Result<()> {
        (self.app)
            .write(async move |app, db| {
                let grant = db.lock_grant(&token.grant_id).await?;
                let Some(grant) = grant.filter(|grant| {
                    !grant.revoked && token.verify(&app.refresh_key, &grant.salt).is_some()
                }) else {
                    return Ok(());
                };
                check_holder(&request, Some(&grant.client_id))?;
                app.revoke(
                    db,
                    &request.author(),
                    Subject::Grant(&grant),
                    Reason::Requested,
                )
                .await
                .map(drop)
            })
            .await
    }
}

fn check_holder(request: &Request, holder: Option<&str>) -> Result<()> {
    require!(
        holder == Some(&request.client.id),
        UnauthorizedClient,
        "This token was issued to another client. Only that client or an admin can revoke it."
    );
    Ok(())
}

pub(crate) struct RevokeToken(pub(crate) ClientForm);
