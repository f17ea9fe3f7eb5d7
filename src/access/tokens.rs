//! Validates the access tokens that this server issued.

use std::sync::Arc;

use crate::app::token_cache::Live;
use crate::app::{AppState, CACHE_STALENESS};
use crate::crypto::secret::sha256;
use crate::protocol::claims::{Claims, Credential};
use crate::protocol::error::{Code, Error, Result};

fn refused(why: &str) -> Error {
    Code::InvalidToken.because(format!(
        "The access token is refused: {why}. Get a new one."
    ))
}

impl AppState {
    /// Returns the claims of one of our access tokens, if it has neither expired nor been revoked.
    /// The caller must check the audience.
    pub(crate) async fn live_access_token(&self, token: &str) -> Result<Claims> {
        Ok(self.live_credential(token).await?.claims.clone())
    }

    pub(crate) async fn live_credential(&self, token: &str) -> Result<Arc<Credential>> {
        // This also brings the log's version up to date with other nodes.
        let keys = &self.catalog().await?.keys.verifying;
        let digest = sha256(token);
        let log_version = self.store.changes.log_version();
        let now = self.now();
        let known = self.live_tokens.0.lock().get(&digest).cloned();
        let known = known.filter(|live| keys.has_key_of(&live.credential));
        let credential = match &known {
            Some(live) => Arc::clone(&live.credential),
            None => Arc::new(
                keys.verify_access_token(token, self.issuer.as_str())
                    .map_err(|fault| refused(fault.why()))?,
            ),
        };
        if now >= credential.claims.exp {
            return Err(refused("it has expired"));
        }
        if known.is_some_and(|live| {
            live.log_version == log_version && now < live.checked_at + CACHE_STALENESS
        }) {
            return Ok(credential);
        }
        let asked = Arc::clone(&credential);
        if self
            .store
            .read(async move |db| db.is_revoked(&asked).await)
            .await?
        {
            return Err(refused("it was revoked"));
        }
        let live = Live {
            credential: Arc::clone(&credential),
            log_version,
            checked_at: now,
        };
        self.live_tokens.0.lock().put(digest, live);
        Ok(credential)
    }
}
