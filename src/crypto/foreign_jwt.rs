//! Verifies an externally issued JWT against its signer's JWK set.

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, DecodingKey};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::jwt::{MAX_BYTES, TokenFault, algorithm_of};
use crate::protocol::assertion::{algorithm, unverified_part};

/// Bounds the work that one JWT without a `kid` can cause.
const MAX_KEYS_TRIED: usize = 4;

/// A JOSE header. jsonwebtoken's own header type rejects the algorithm name `Ed25519`.
#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
    typ: Option<String>,
    crit: Option<serde::de::IgnoredAny>,
}

/// Verifies the signature, and returns the JWT's `typ` and claims. The header's algorithm must be
/// in `allowed`, and a key that states its algorithm is used for no other.
pub(crate) fn verify<T: DeserializeOwned>(
    jwt: &str,
    keys: &[Jwk],
    allowed: &[Algorithm],
) -> Result<(Option<String>, T), TokenFault> {
    let malformed = TokenFault::Invalid("it is not a signed JWT of at most 8192 bytes");
    let (message, signature) = jwt
        .rsplit_once('.')
        .filter(|_| jwt.len() <= MAX_BYTES && jwt.matches('.').count() == 2)
        .ok_or(malformed)?;
    // RFC 7515 §4.1.11: no critical extension is supported.
    let header = unverified_part::<Header>(jwt, 0)
        .filter(|header| header.crit.is_none())
        .ok_or(malformed)?;
    let algorithm = algorithm(&header.alg)
        .filter(|algorithm| allowed.contains(algorithm))
        .ok_or(TokenFault::Invalid(
            "its `alg` is not one that is offered, or not the one that the client registered",
        ))?;

    let mut candidates = keys
        .iter()
        .filter(|jwk| {
            header.kid.is_none() || jwk.common.key_id.is_none() || jwk.common.key_id == header.kid
        })
        .filter(|jwk| algorithm_of(jwk).is_none_or(|own| own == algorithm))
        .filter_map(|jwk| DecodingKey::from_jwk(jwk).ok())
        .filter(|key| key.family() == algorithm.family())
        .take(MAX_KEYS_TRIED)
        .peekable();
    // Without a `kid`, a failure may also mean that the signer has a new key.
    let names_a_known_key = header.kid.is_some() && candidates.peek().is_some();
    if !candidates.any(|key| {
        jsonwebtoken::crypto::verify(signature, message.as_bytes(), &key, algorithm)
            .unwrap_or(false)
    }) {
        return Err(if names_a_known_key {
            TokenFault::Invalid("its signature is wrong")
        } else {
            TokenFault::UnknownKey
        });
    }
    let claims = unverified_part(jwt, 1).ok_or(TokenFault::Invalid(
        "a required claim is missing or has the wrong type",
    ))?;
    Ok((header.typ, claims))
}
