//! Validates a DPoP proof (RFC 9449 §4.3). Replay detection is up to the caller, which stores the
//! ids of used proofs.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jsonwebtoken::{Algorithm, DecodingKey};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};
use url::{Position, Url};

use super::jwt::MAX_BYTES;
use super::secret::sha256;
use crate::protocol::time::{Seconds, Timestamp};

pub(crate) const ALGORITHMS: [&str; 5] = ["RS256", "PS256", "ES256", "EdDSA", "Ed25519"];
/// How far `iat` may be from now, on either side.
const WINDOW: Seconds = Seconds(60);
const PRIVATE_FIELDS: [&str; 8] = ["d", "p", "q", "dp", "dq", "qi", "oth", "k"];

/// The request that a proof must be for.
pub(crate) struct Target<'a> {
    pub(crate) method: &'a str,
    /// The URLs whose origins are the server's. Never take them from a `Host` header.
    pub(crate) sites: Vec<&'a str>,
    pub(crate) path: &'a str,
    pub(crate) access_token: Option<&'a str>,
}

pub(crate) struct Proof {
    /// The key's thumbprint (RFC 7638).
    pub(crate) key: String,
    /// The id for replay detection. The caller must reject it again until `last_second`, inclusive.
    pub(crate) id: [u8; 32],
    pub(crate) last_second: Timestamp,
}

#[derive(Deserialize)]
struct Header {
    typ: String,
    alg: String,
    jwk: Map<String, Value>,
    crit: Option<serde::de::IgnoredAny>,
}

#[derive(Deserialize)]
struct Claims {
    jti: String,
    htm: String,
    htu: String,
    iat: f64,
    ath: Option<String>,
}

/// Validates the proof in `headers`, the request's `DPoP` headers. An error's text completes the
/// sentence "The DPoP proof is refused: ".
pub(crate) fn check(
    headers: &[impl AsRef<str>],
    target: &Target,
    now: Timestamp,
) -> Result<Proof, &'static str> {
    let [jwt] = headers else {
        return Err("send exactly one `DPoP` header");
    };
    let (key, claims) = verify(jwt.as_ref())?;
    let rules = [
        (
            (1..=256).contains(&claims.jti.chars().count()),
            "its `jti` must have 1 to 256 characters",
        ),
        (
            claims.htm == target.method,
            "its `htm` is not the request's method",
        ),
        (
            is_url_of(target, &claims.htu),
            "its `htu` is not the request's URL",
        ),
        (
            (claims.iat - now.0 as f64).abs() <= WINDOW.0 as f64,
            "its `iat` is over 60 seconds from now; check the clock",
        ),
        (
            target
                .access_token
                .is_none_or(|token| claims.ath == Some(encoded_digest(token))),
            "its `ath` is not the hash of the access token",
        ),
    ];
    match rules.into_iter().find(|(holds, _)| !holds) {
        Some((_, why)) => Err(why),
        None => Ok(Proof {
            id: sha256(&json!(["dpop", key, claims.jti]).to_string()),
            key,
            last_second: Timestamp::from_claim(claims.iat) + WINDOW,
        }),
    }
}

/// Verifies the proof's signature, and returns the signing key's thumbprint and the claims.
fn verify(jwt: &str) -> Result<(String, Claims), &'static str> {
    let malformed =
        "it must be a JWT of at most 8192 bytes, with `typ` `dpop+jwt`, `alg` and `jwk`";
    let (message, signature) = jwt
        .rsplit_once('.')
        .filter(|_| jwt.len() <= MAX_BYTES)
        .ok_or(malformed)?;
    let (header, claims) = message.split_once('.').ok_or(malformed)?;
    let header =
        decode::<Header>(header).filter(|header| header.typ == "dpop+jwt" && header.crit.is_none());
    let Header { alg, jwk, .. } = header.ok_or(malformed)?;
    if PRIVATE_FIELDS.iter().any(|name| jwk.contains_key(*name)) {
        return Err("its `jwk` holds a private key; replace that key");
    }
    let text = |name: &str| jwk.get(name).and_then(Value::as_str);
    let (algorithm, fields): (_, &[&str]) = match (alg.as_str(), text("kty"), text("crv")) {
        ("RS256", Some("RSA"), _) => (Algorithm::RS256, &["e", "kty", "n"]),
        ("PS256", Some("RSA"), _) => (Algorithm::PS256, &["e", "kty", "n"]),
        ("ES256", Some("EC"), Some("P-256")) => (Algorithm::ES256, &["crv", "kty", "x", "y"]),
        ("EdDSA" | "Ed25519", Some("OKP"), Some("Ed25519")) => {
            (Algorithm::EdDSA, &["crv", "kty", "x"])
        }
        _ => return Err("its `alg` is not offered, or does not fit its `jwk`"),
    };
    // RFC 7638 §3.2: the required fields, in order.
    let required: BTreeMap<_, _> = fields.iter().map(|name| (name, text(name))).collect();
    let canonical = serde_json::to_string(&required).map_err(|_| malformed)?;
    let key = serde_json::from_str(&canonical)
        .ok()
        .and_then(|jwk| DecodingKey::from_jwk(&jwk).ok());
    if !key.is_some_and(|key| {
        jsonwebtoken::crypto::verify(signature, message.as_bytes(), &key, algorithm)
            .unwrap_or(false)
    }) {
        return Err("it is not signed by its `jwk`");
    }
    Ok((
        encoded_digest(&canonical),
        decode(claims).ok_or("it needs `jti`, `htm`, `htu` and `iat`")?,
    ))
}

/// Whether `htu` is the target's URL. Parsing normalizes both (RFC 3986 §6.2.2, §6.2.3).
fn is_url_of(target: &Target, htu: &str) -> bool {
    let Ok(claimed) = Url::parse(htu) else {
        return false;
    };
    // Avoids `join`, which reads a path that begins with `//` as a host.
    let called = |site: &&str| {
        Url::parse(&format!(
            "{}{}",
            &Url::parse(site).ok()?[..Position::BeforePath],
            target.path
        ))
        .ok()
    };
    target.path.starts_with('/')
        && target
            .sites
            .iter()
            .filter_map(called)
            .any(|url| url[..Position::AfterPath] == claimed[..Position::AfterPath])
}

fn decode<T: DeserializeOwned>(part: &str) -> Option<T> {
    let object: Map<String, Value> =
        serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(part).ok()?).ok()?;
    serde_json::from_value(object.into()).ok()
}

fn encoded_digest(text: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(sha256(text))
}

/// Returns the token that follows `scheme` in an `Authorization` header.
pub(crate) fn token_in<'a>(scheme: &str, authorization: Option<&'a str>) -> Option<&'a str> {
    let (used, token) = authorization?.split_once(' ')?;
    used.eq_ignore_ascii_case(scheme).then(|| token.trim())
}
