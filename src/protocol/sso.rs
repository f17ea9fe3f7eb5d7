//! Validates the claims of an upstream provider's JWTs: ID tokens (OpenID Connect Core §3.1.3.7)
//! and logout tokens (Back-Channel Logout §2.6). The caller checks their signatures first.

use serde::Deserialize;
use serde_json::Value;

use super::assertion::{Audience, is_typed};
use super::error::{Result, require};
use super::sign_in_rules::{GOOGLE, SsoProvider};
use super::text::{optional_label, quoted};
use super::time::{Seconds, Timestamp};

const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";
/// The allowed clock skew between the provider and this server.
const LEEWAY: Seconds = Seconds(60);
/// The maximum age of these tokens, which are issued for immediate use. It also bounds how long a
/// `jti` must be remembered.
pub(crate) const MAX_AGE: Seconds = Seconds(600);
/// How long a sign-in at a provider can substitute for the password in a sensitive operation.
pub(crate) const RECENT: Seconds = Seconds(600);

#[derive(Deserialize)]
pub(crate) struct ProviderClaims {
    iss: String,
    aud: Audience,
    azp: Option<String>,
    iat: f64,
    exp: Option<f64>,
    nbf: Option<f64>,
    nonce: Option<String>,
    events: Option<Value>,
    auth_time: Option<f64>,
    pub(crate) sub: Option<String>,
    pub(crate) sid: Option<String>,
    pub(crate) jti: Option<String>,
}

impl ProviderClaims {
    /// Validates an ID token, and returns its subject. `asked_at` is when the user was redirected
    /// to the provider, if reauthentication was required.
    pub(crate) fn check_id_token(
        &self,
        typ: Option<&str>,
        provider: &SsoProvider,
        nonce: &str,
        asked_at: Option<Timestamp>,
        now: Timestamp,
    ) -> Result<&str> {
        require!(
            is_typed(typ, "id_token+jwt") && self.events.is_none(),
            InvalidRequest,
            "it is a JWT of another kind"
        );
        require!(self.exp.is_some(), InvalidRequest, "it has no `exp`");
        self.check_origin(provider, now)?;
        require!(
            self.nonce.as_deref() == Some(nonce),
            InvalidRequest,
            "its `nonce` is not this sign-in's"
        );
        require!(
            asked_at.is_none_or(|asked_at| self.auth_time(provider, now)
                >= (asked_at - LEEWAY).max(now - RECENT + Seconds(1))),
            InvalidRequest,
            "the provider was told to ask you anew, and did not"
        );
        let subject = self.sub.as_deref().unwrap_or_default();
        require!(!subject.is_empty(), InvalidRequest, "it has no `sub`");
        Ok(subject)
    }

    pub(crate) fn check_logout_token(
        &self,
        typ: Option<&str>,
        provider: &SsoProvider,
        now: Timestamp,
    ) -> Result<()> {
        let is_logout = self
            .events
            .as_ref()
            .and_then(|events| events.get(LOGOUT_EVENT))
            .is_some_and(Value::is_object);
        require!(
            is_typed(typ, "logout+jwt") && is_logout && self.nonce.is_none(),
            InvalidRequest,
            "it must have the logout event, and no `nonce`"
        );
        self.check_origin(provider, now)?;
        require!(
            self.jti.is_some() && (self.sub.is_some() || self.sid.is_some()),
            InvalidRequest,
            "it needs a `jti`, and a `sub` or a `sid`"
        );
        Ok(())
    }

    /// Returns when the user authenticated. Without an `auth_time` claim, the sign-in does not
    /// count as recent. Google never sends the claim, so for Google `now` is used.
    pub(crate) fn auth_time(&self, provider: &SsoProvider, now: Timestamp) -> Timestamp {
        let unstated = if provider.issuer == GOOGLE {
            now
        } else {
            now - RECENT
        };
        self.auth_time.map_or(unstated, |at| {
            Timestamp::from_claim(at).clamp(Timestamp::EPOCH, now)
        })
    }

    fn check_origin(&self, provider: &SsoProvider, now: Timestamp) -> Result<()> {
        // Google documents both spellings of its issuer.
        let is_google = provider.issuer == GOOGLE && self.iss == "accounts.google.com";
        require!(
            self.iss == provider.issuer || is_google,
            InvalidRequest,
            "its `iss` is {}, not {}",
            quoted(&self.iss),
            quoted(&provider.issuer)
        );
        let audiences = self.aud.as_slice();
        require!(
            audiences.contains(&provider.client_id)
                && self
                    .azp
                    .as_ref()
                    .map_or(audiences.len() == 1, |azp| *azp == provider.client_id),
            InvalidRequest,
            "it is for another client"
        );
        let issued_at = Timestamp::from_claim(self.iat);
        require!(
            self.exp
                .is_none_or(|exp| now - LEEWAY < Timestamp::from_claim(exp))
                && issued_at > now - MAX_AGE,
            InvalidRequest,
            "it has expired; check the clocks"
        );
        require!(
            issued_at.max(Timestamp::from_claim(self.nbf.unwrap_or_default())) <= now + LEEWAY,
            InvalidRequest,
            "it is not valid yet; check the clocks"
        );
        require!(
            self.sub
                .as_ref()
                .is_none_or(|sub| sub.len() <= 255 && !sub.contains('\0')),
            InvalidRequest,
            "its `sub` is not text of at most 255 bytes"
        );
        Ok(())
    }
}

/// A user's profile claims from a provider. They are never used to identify the user, and malformed
/// values are dropped.
#[derive(Default)]
pub(crate) struct Profile {
    pub(crate) username: Option<String>,
    pub(crate) name: Option<String>,
    /// The email address, only if the provider has verified it.
    pub(crate) email: Option<String>,
}

impl Profile {
    pub(crate) fn read(claims: &Value) -> Self {
        let text = |field: &str, max_chars| {
            optional_label(field, claims.get(field)?.as_str(), max_chars).ok()?
        };
        let verified = claims
            .get("email_verified")
            .is_some_and(|flag| flag == true || flag == "true");
        let email = text("email", 254).filter(|email| verified && email.contains('@'));
        let username = text("preferred_username", 100)
            .or_else(|| email.clone().filter(|email| email.len() <= 100));
        Self {
            username,
            name: text("name", 120),
            email,
        }
    }
}
