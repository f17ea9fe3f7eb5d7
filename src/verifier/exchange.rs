//! Exchanges a caller's token for one at a downstream resource (RFC 8693).

use serde::Deserialize;

use super::Verifier;
use crate::crypto::secret::Secret;
use crate::protocol::claims::ACCESS_TOKEN_URN;

/// A token with which this resource calls another as the same user.
#[derive(Clone, Debug, Deserialize)]
pub struct Exchanged {
    access_token: Secret,
    expires_in: i64,
    scope: String,
}

impl Exchanged {
    /// The access token. Send it as `Authorization: Bearer TOKEN`.
    pub fn access_token(&self) -> &str {
        self.access_token.expose()
    }

    /// The token's lifetime in seconds, from when it was issued.
    pub fn expires_in(&self) -> i64 {
        self.expires_in
    }

    /// The token's scopes.
    pub fn scopes(&self) -> impl Iterator<Item = &str> {
        self.scope.split_ascii_whitespace()
    }
}

/// Why a token was not exchanged.
#[derive(Clone, Debug, Deserialize, thiserror::Error)]
#[error("{description}")]
#[non_exhaustive]
pub struct ExchangeError {
    /// The server's `error`, such as `invalid_target`. An outage is `temporarily_unavailable`.
    #[serde(rename = "error")]
    pub code: String,
    /// What is wrong, and how to fix it.
    #[serde(rename = "error_description", default)]
    pub description: String,
}

const OUTAGE: &str = "temporarily_unavailable";

impl ExchangeError {
    /// Whether the same call may succeed later.
    pub fn is_temporary(&self) -> bool {
        self.code == OUTAGE
    }
}

impl Verifier {
    /// Gets a token for `resource` in exchange for one that a caller sent here. An admin must have
    /// allowed it with `may_exchange`. Without `scope`, it has all that the rule and the user's
    /// consent allow.
    ///
    /// # Errors
    ///
    /// If the server refuses or cannot be reached.
    pub async fn exchange(
        &self,
        token: &str,
        resource: &str,
        scope: Option<&str>,
    ) -> Result<Exchanged, ExchangeError> {
        let form = [
            (
                "grant_type",
                "urn:ietf:params:oauth:grant-type:token-exchange",
            ),
            ("subject_token", token),
            ("subject_token_type", ACCESS_TOKEN_URN),
            ("resource", resource),
            ("scope", scope.unwrap_or_default()),
        ];
        let answer = self.shared.server.request_token(&form).await;
        answer.unwrap_or_else(|fault| {
            Err(ExchangeError {
                code: OUTAGE.to_owned(),
                description: fault.to_string(),
            })
        })
    }
}
