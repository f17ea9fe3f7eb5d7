//! Client assertions for `private_key_jwt` (RFC 7523 §3), and helpers shared by all externally
//! issued JWTs.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jsonwebtoken::Algorithm;
use jsonwebtoken::jwk::{AlgorithmParameters, Jwk};
use serde::Deserialize;
use serde_json::Value;

use super::endpoints::TOKEN_PATHS;
use super::error::{Result, require};
use super::issuer::Issuer;
use super::time::{Seconds, Timestamp};

pub(crate) const TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
pub(crate) const ALGORITHMS: [Algorithm; 4] = [
    Algorithm::RS256,
    Algorithm::PS256,
    Algorithm::ES256,
    Algorithm::EdDSA,
];

/// The allowed clock skew between the signer and this server.
pub(crate) const LEEWAY: Seconds = Seconds(30);
/// Bounds how long each `jti` must be remembered.
const MAX_LIFETIME: Seconds = Seconds::hours(1);

/// `Ed25519` is the newer name of `EdDSA` (RFC 9864).
pub(crate) const ALGORITHM_NAMES: [&str; 5] = ["RS256", "PS256", "ES256", "EdDSA", "Ed25519"];

/// The size limit for one field of a stored JWK, which fits an RSA-4096 modulus. It bounds memory
/// use and the cost of verification.
const MAX_FIELD_BYTES: usize = 700;

pub(crate) fn algorithm(name: &str) -> Option<Algorithm> {
    let algorithm: Algorithm = if name == "Ed25519" {
        Algorithm::EdDSA
    } else {
        name.parse().ok()?
    };
    ALGORITHMS.contains(&algorithm).then_some(algorithm)
}

/// Reduces a JWK to the fields that signature verification needs.
fn bare_key(key: &Value) -> Option<Jwk> {
    let mut bare = serde_json::Map::new();
    for name in ["kty", "kid", "use", "alg", "crv", "x", "y", "n", "e"] {
        if let Some(field) = key.get(name).filter(|field| !field.is_null()) {
            let text = field
                .as_str()
                .filter(|text| text.len() <= MAX_FIELD_BYTES)?;
            bare.insert(
                name.to_owned(),
                if name == "alg" {
                    serde_json::json!(algorithm(text)?)
                } else {
                    text.into()
                },
            );
        }
    }
    serde_json::from_value(bare.into()).ok()
}

/// Returns the keys of a JWK set that can verify a signature. Unknown key types are skipped.
pub(crate) fn public_keys(jwks: &Value) -> Result<Vec<Jwk>> {
    let keys = jwks
        .get("keys")
        .and_then(Value::as_array)
        .map(Vec::as_slice)
        .unwrap_or_default();
    require!(
        (1..=20).contains(&keys.len()),
        InvalidRequest,
        "A JWK set must list 1 to 20 `keys`."
    );
    require!(
        keys.iter()
            .all(|key| key.get("d").is_none() && key.get("k").is_none()),
        InvalidRequest,
        "The JWK set holds a private or shared key. Publish public keys only, and replace that key."
    );
    let usable: Vec<Jwk> = keys
        .iter()
        .filter(|key| key.get("use").is_none_or(|purpose| purpose == "sig"))
        .filter_map(bare_key)
        .filter(|key| {
            use AlgorithmParameters::{EllipticCurve, OctetKeyPair, RSA};
            matches!(key.algorithm, RSA(_) | EllipticCurve(_) | OctetKeyPair(_))
        })
        .collect();
    require!(
        !usable.is_empty(),
        InvalidRequest,
        "The JWK set has no P-256, Ed25519 or RSA key (of at most 4096 bits) for signatures."
    );
    Ok(usable)
}

/// Returns a JWT's `sub` claim without verifying the JWT.
pub(crate) fn unverified_subject(jwt: &str) -> Option<String> {
    #[derive(Deserialize)]
    struct Subject {
        sub: String,
    }
    unverified_part::<Subject>(jwt, 1)
        .map(|claims| claims.sub)
        .filter(|sub| !sub.contains('\0'))
}

/// Decodes the header (`part` 0) or the claims (`part` 1) of a JWT without verifying it.
pub(crate) fn unverified_part<T: serde::de::DeserializeOwned>(jwt: &str, part: usize) -> Option<T> {
    serde_json::from_slice(
        &BASE64_URL_SAFE_NO_PAD
            .decode(jwt.split('.').nth(part)?)
            .ok()?,
    )
    .ok()
}

/// Whether a JWT's `typ` is absent, the generic `JWT`, or `own` (RFC 8725 §3.11).
pub(super) fn is_typed(typ: Option<&str>, own: &str) -> bool {
    let typ = typ.unwrap_or("jwt").to_ascii_lowercase();
    ["jwt", own].contains(&typ.trim_start_matches("application/"))
}

#[derive(Deserialize)]
#[serde(untagged)]
pub(crate) enum Audience {
    One(String),
    Many(Vec<String>),
}

impl Audience {
    pub(crate) fn as_slice(&self) -> &[String] {
        match self {
            Self::One(audience) => std::slice::from_ref(audience),
            Self::Many(audiences) => audiences,
        }
    }
}

#[derive(Deserialize)]
pub(crate) struct AssertionClaims {
    iss: String,
    sub: String,
    aud: Audience,
    // RFC 7519 §2 allows fractions of a second.
    exp: f64,
    nbf: Option<f64>,
    pub(crate) jti: String,
}

pub(crate) struct Expected<'a> {
    pub(crate) client_id: &'a str,
    pub(crate) issuer: &'a Issuer,
    /// Refuse the token endpoint as the audience, as rfc7523bis asks.
    pub(crate) issuer_audience_only: bool,
    pub(crate) now: Timestamp,
}

impl AssertionClaims {
    /// Validates the claims, and returns the time until which the `jti` must be remembered.
    pub(crate) fn check(&self, typ: Option<&str>, expected: &Expected) -> Result<Timestamp> {
        let Expected {
            client_id,
            issuer,
            issuer_audience_only,
            now,
        } = *expected;
        require!(
            is_typed(typ, "client-authentication+jwt"),
            InvalidClient,
            "The assertion's `typ` must be `client-authentication+jwt`, `JWT` or absent."
        );
        require!(
            self.iss == client_id && self.sub == client_id,
            InvalidClient,
            "The assertion's `iss` and `sub` must both be the client id."
        );
        let is_endpoint = |audience: &String| {
            TOKEN_PATHS
                .iter()
                .chain(&["/oauth/par", "/oauth/device"])
                .any(|path| *audience == issuer.url(path))
        };
        let is_us = |audience: &String| {
            audience == issuer.as_str() || (!issuer_audience_only && is_endpoint(audience))
        };
        require!(
            matches!(self.aud.as_slice(), [only] if is_us(only)),
            InvalidClient,
            "The assertion must have exactly one audience, the issuer `{issuer}`."
        );
        let expires_at = Timestamp::from_claim(self.exp) + LEEWAY;
        require!(
            now < expires_at,
            InvalidClient,
            "The assertion has expired. Sign a new one; check your clock."
        );
        require!(
            expires_at <= now + MAX_LIFETIME + LEEWAY * 2,
            InvalidClient,
            "The assertion lasts too long. Set `exp` at most {MAX_LIFETIME} seconds ahead."
        );
        require!(
            self.nbf
                .is_none_or(|nbf| Timestamp::from_claim(nbf) <= now + LEEWAY),
            InvalidClient,
            "The assertion is not valid yet. Check your clock."
        );
        require!(
            !self.jti.is_empty(),
            InvalidClient,
            "The assertion needs a `jti` of its own."
        );
        Ok(expires_at)
    }
}
