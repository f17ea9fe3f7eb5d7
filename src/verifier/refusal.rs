//! The reasons for refusing a request.

/// Why a credential is not accepted. Its text can be shown to the caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The request carries no credential.
    #[error("Send an access token as `Authorization: Bearer TOKEN`, or an API key as `X-API-Key`.")]
    Missing,
    /// The credential is malformed, forged, or not for this resource.
    #[error("The credential is refused: {0}.")]
    Invalid(&'static str),
    /// The DPoP proof is missing, wrong or replayed.
    #[error("The DPoP proof is refused: {0}.")]
    InvalidProof(&'static str),
    /// The credential has expired.
    #[error("The credential has expired. Refresh it, or sign in again.")]
    Expired,
    /// A denylist entry names the credential.
    #[error("The credential was revoked. Sign in again.")]
    Revoked,
    /// The credential lacks this scope.
    #[error("This needs the scope `{0}`. Ask the user for it.")]
    InsufficientScope(&'static str),
    /// Too many unknown API keys have been tried, or too many DPoP proofs must be remembered.
    #[error("Too many unknown API keys or DPoP proofs are arriving. Try again in a second.")]
    RateLimited,
    /// The verifier holds no lease, or cannot reach the server for what it needs.
    #[error(
        "Credentials cannot be checked now, because the authorization server cannot be reached. \
         Try again soon."
    )]
    Unavailable,
}

impl Refusal {
    /// The HTTP status to answer with. An outage is 503 and never 401, which would send users to
    /// sign in again.
    pub fn status(self) -> u16 {
        match self {
            Self::Missing
            | Self::Invalid(_)
            | Self::InvalidProof(_)
            | Self::Expired
            | Self::Revoked => 401,
            Self::InsufficientScope(_) => 403,
            Self::RateLimited => 429,
            Self::Unavailable => 503,
        }
    }

    /// The value of `error` in the answer.
    pub fn code(self) -> &'static str {
        match self {
            Self::Missing => "unauthorized",
            Self::Invalid(_) | Self::Expired | Self::Revoked => "invalid_token",
            Self::InsufficientScope(_) => "insufficient_scope",
            Self::InvalidProof(_) => "invalid_dpop_proof",
            Self::RateLimited => "rate_limited",
            Self::Unavailable => "temporarily_unavailable",
        }
    }

    /// The JSON body to answer with.
    pub fn body(self) -> serde_json::Value {
        serde_json::json!({"error": self.code(), "error_description": self.to_string()})
    }
}
