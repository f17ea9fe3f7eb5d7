//! Verifies the signatures of our own access tokens. Callers check the claims, since they have the
//! clock.

use std::collections::HashMap;

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::de::DeserializeOwned;

use crate::protocol::claims::{ACCESS_TOKEN_TYPE, Claims, Credential};

pub(crate) const MAX_BYTES: usize = 8192;

fn verify<T: DeserializeOwned>(
    token: &str,
    key: &DecodingKey,
    algorithm: Algorithm,
) -> jsonwebtoken::errors::Result<T> {
    let mut signature_only = Validation::new(algorithm);
    signature_only.required_spec_claims.clear();
    signature_only.validate_exp = false;
    signature_only.validate_aud = false;
    jsonwebtoken::decode(token, key, &signature_only).map(|token| token.claims)
}

/// The claims of a JWT of any size, if this P-256 key signed it.
#[cfg(feature = "server")]
pub(crate) fn verify_es256<T: DeserializeOwned>(token: &str, key: &Jwk) -> Option<T> {
    verify(token, &DecodingKey::from_jwk(key).ok()?, Algorithm::ES256).ok()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TokenFault {
    /// The signing key is unknown. Fetching the keys again may fix that.
    UnknownKey,
    Invalid(&'static str),
}

impl TokenFault {
    pub(crate) fn why(self) -> &'static str {
        match self {
            Self::UnknownKey => "it is not signed with a known key",
            Self::Invalid(why) => why,
        }
    }
}

fn read_header(token: &str) -> Result<jsonwebtoken::Header, TokenFault> {
    Some(token)
        .filter(|token| token.len() <= MAX_BYTES)
        .and_then(|token| jsonwebtoken::decode_header(token).ok())
        // RFC 7515 §4.1.11: no critical extension is supported.
        .filter(|header| header.crit.is_none())
        .ok_or(TokenFault::Invalid(
            "it is not a signed JWT of at most 8192 bytes",
        ))
}

pub(super) fn algorithm_of(jwk: &Jwk) -> Option<Algorithm> {
    jwk.common.key_algorithm?.to_string().parse().ok()
}

/// An issuer's public keys, each with the one algorithm that it is for.
#[derive(Default)]
pub(crate) struct KeySet(HashMap<String, (Algorithm, DecodingKey)>);

impl KeySet {
    pub(crate) fn new<'a>(jwks: impl IntoIterator<Item = &'a Jwk>) -> Self {
        let usable = |jwk: &Jwk| {
            let algorithm = algorithm_of(jwk).filter(|algorithm| {
                matches!(
                    algorithm,
                    Algorithm::ES256 | Algorithm::RS256 | Algorithm::EdDSA
                )
            })?;
            Some((
                jwk.common.key_id.clone()?,
                (algorithm, DecodingKey::from_jwk(jwk).ok()?),
            ))
        };
        Self(jwks.into_iter().filter_map(usable).collect())
    }

    #[cfg(feature = "server")]
    pub(crate) fn has_key_of(&self, credential: &Credential) -> bool {
        credential
            .kid
            .as_ref()
            .is_some_and(|kid| self.0.contains_key(kid))
    }

    /// Verifies that `issuer` signed this access token. The caller must check audience, expiry and
    /// revocation.
    pub(crate) fn verify_access_token(
        &self,
        token: &str,
        issuer: &str,
    ) -> Result<Credential, TokenFault> {
        let header = read_header(token)?;
        // RFC 9068 §4
        let typ = header
            .typ
            .as_deref()
            .unwrap_or_default()
            .to_ascii_lowercase();
        if typ.strip_prefix("application/").unwrap_or(&typ) != ACCESS_TOKEN_TYPE {
            return Err(TokenFault::Invalid(
                "it is a JWT of another kind than an access token",
            ));
        }
        let kid = header.kid.ok_or(TokenFault::Invalid("it names no key"))?;
        let (algorithm, key) = self.0.get(&kid).ok_or(TokenFault::UnknownKey)?;
        let claims: Claims = verify(token, key, *algorithm)
            .ok()
            .filter(|claims: &Claims| {
                claims.jti.is_some() && claims.client_id.is_some() && claims.client_stamp.is_some()
            })
            .ok_or(TokenFault::Invalid("its signature or its claims are wrong"))?;
        if claims.iss != issuer {
            return Err(TokenFault::Invalid("it comes from another issuer"));
        }
        Ok(Credential {
            claims,
            kid: Some(kid),
        })
    }
}
