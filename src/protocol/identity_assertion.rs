//! Validates the claims of an identity assertion grant
//! (draft-ietf-oauth-identity-assertion-authz-grant). The caller checks the issuer and the
//! signature first.

use serde::Deserialize;

use super::assertion::Audience;
use super::claims::Confirmation;
use super::error::{Result, require};
use super::issuer::Issuer;
use super::scope::Scopes;
use super::time::{Seconds, Timestamp};

pub(crate) const PROFILE: &str = "urn:ietf:params:oauth:grant-profile:id-jag";
const TYPE: &str = "oauth-id-jag+jwt";
/// The allowed clock skew between the provider and this server.
const LEEWAY: Seconds = Seconds(30);
const MAX_LIFETIME: Seconds = Seconds::hours(1);

#[derive(Deserialize)]
pub(crate) struct IdentityAssertion {
    aud: Audience,
    client_id: String,
    pub(crate) iat: f64,
    exp: f64,
    nbf: Option<f64>,
    pub(crate) sub: String,
    pub(crate) jti: String,
    pub(crate) resource: Option<Audience>,
    pub(crate) scope: Option<Scopes>,
    pub(crate) auth_time: Option<f64>,
    pub(crate) cnf: Option<Confirmation>,
}

impl IdentityAssertion {
    /// Validates the claims, and returns the time from which the assertion is no longer accepted.
    pub(crate) fn check(
        &self,
        typ: Option<&str>,
        issuer: &Issuer,
        client_id: &str,
        now: Timestamp,
    ) -> Result<Timestamp> {
        let typ = typ.unwrap_or_default().to_ascii_lowercase();
        require!(
            typ.trim_start_matches("application/") == TYPE,
            InvalidGrant,
            "The assertion's `typ` must be `{TYPE}`."
        );
        require!(
            matches!(self.aud.as_slice(), [only] if only == issuer.as_str()),
            InvalidGrant,
            "The assertion must have exactly one audience, the issuer `{issuer}`."
        );
        require!(
            self.client_id == client_id,
            InvalidGrant,
            "The assertion's `client_id` is not this client's."
        );
        require!(
            (1..=255).contains(&self.sub.len()) && !self.sub.contains('\0') && !self.jti.is_empty(),
            InvalidGrant,
            "The assertion needs a `jti`, and a `sub` of 1 to 255 bytes."
        );
        let ends = Timestamp::from_claim(self.exp) + LEEWAY;
        require!(
            now < ends,
            InvalidGrant,
            "The assertion has expired. Get a new one from the provider."
        );
        require!(
            Timestamp::from_claim(self.iat.max(self.nbf.unwrap_or_default())) <= now + LEEWAY,
            InvalidGrant,
            "The assertion is not valid yet. Check the clocks."
        );
        require!(
            self.exp - self.iat <= MAX_LIFETIME.0 as f64,
            InvalidGrant,
            "The assertion lasts longer than the limit of {MAX_LIFETIME} seconds."
        );
        Ok(ends)
    }
}
