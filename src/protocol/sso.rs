//! What an upstream provider's JWTs must say: ID tokens (OpenID Connect Core §3.1.3.7) and logout tokens
//! (Back-Channel Logout §2.6). Their signatures are checked before.

use serde::Deserialize;
use serde_json::Value;

use super::assertion::{Audience, is_typed};
use super::error::{Result, require};
use super::sign_in_rules::{GOOGLE, SsoProvider};
use super::text::{optional_label, quoted};
use super::time::{Seconds, Timestamp};

const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";
/// Allows for the provider's clock.
const LEEWAY: Seconds = Seconds(60);
/// These tokens are made for the moment. It also bounds how long a `jti` must be remembered.
pub(crate) const MAX_AGE: Seconds = Seconds(600);
/// For this long, a sign-in at a provider stands in for the password at a sensitive step.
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
    /// Returns the subject. `asked_at` is when the person was sent to the provider, if it had to ask them anew.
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

    /// A sign-in of unstated age does not count as recent. Google never states it, so there the sign-in here stands in.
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

/// What a provider says about a person. None of it identifies them, and what is malformed is left out.
#[derive(Default)]
pub(crate) struct Profile {
    pub(crate) username: Option<String>,
    pub(crate) name: Option<String>,
    /// Only if the provider has verified it.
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
