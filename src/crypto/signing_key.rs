//! The keys that sign tokens.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::error::{KeyRejected, Unspecified};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{self, KeySize};
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair, RSA_PKCS1_SHA256,
};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use jsonwebtoken::jwk::{Jwk, PublicKeyUse, ThumbprintHash};
use jsonwebtoken::{Algorithm, EncodingKey};
use serde::Serialize;

use crate::protocol::error::{Error, Result};
use crate::protocol::resource::SigningAlg;

pub(crate) const ALGORITHMS: [SigningAlg; 3] =
    [SigningAlg::ES256, SigningAlg::RS256, SigningAlg::EdDSA];

const USUAL_JWT_BYTES: usize = 1000;

/// Generates a private key as PKCS#8. RSA takes a few tenths of a second.
pub(crate) fn generate(alg: SigningAlg) -> Result<Vec<u8>> {
    let generate = || match alg {
        SigningAlg::ES256 => Ok(EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)?
            .to_pkcs8v1()?
            .as_ref()
            .to_vec()),
        SigningAlg::RS256 => Ok(rsa::KeyPair::generate(KeySize::Rsa2048)?
            .as_der()?
            .as_ref()
            .to_vec()),
        SigningAlg::EdDSA => Ok(Ed25519KeyPair::generate()?.to_pkcs8v1()?.as_ref().to_vec()),
    };
    generate().map_err(|error: Unspecified| Error::internal(error))
}

/// An ES256 private key as text, for the vault.
#[derive(Clone, Serialize, serde::Deserialize)]
pub(crate) struct PortableKey {
    pkcs8: super::secret::Secret,
}

impl PortableKey {
    pub(crate) fn generate() -> Result<Self> {
        Ok(Self {
            pkcs8: BASE64_STANDARD.encode(generate(SigningAlg::ES256)?).into(),
        })
    }
}

pub(crate) struct SigningKey {
    /// The key's thumbprint (RFC 7638).
    pub(crate) kid: String,
    pub(crate) public: Jwk,
    alg: SigningAlg,
    private: PrivateKey,
}

/// A private key that is parsed once. jsonwebtoken would parse it for each signature, which takes
/// as long as the signing.
enum PrivateKey {
    Ecdsa(EcdsaKeyPair),
    Rsa(rsa::KeyPair),
    Ed25519(Ed25519KeyPair),
}

impl PrivateKey {
    fn parse(alg: SigningAlg, pkcs8: &[u8]) -> Result<Self, KeyRejected> {
        match alg {
            SigningAlg::ES256 => {
                EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, pkcs8).map(Self::Ecdsa)
            }
            SigningAlg::RS256 => rsa::KeyPair::from_pkcs8(pkcs8).map(Self::Rsa),
            SigningAlg::EdDSA => Ed25519KeyPair::from_pkcs8(pkcs8).map(Self::Ed25519),
        }
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Unspecified> {
        match self {
            Self::Ecdsa(key) => Ok(key.sign(&SystemRandom::new(), message)?.as_ref().to_vec()),
            Self::Rsa(key) => {
                let mut signature = vec![0; key.public_modulus_len()];
                key.sign(
                    &RSA_PKCS1_SHA256,
                    &SystemRandom::new(),
                    message,
                    &mut signature,
                )?;
                Ok(signature)
            }
            Self::Ed25519(key) => Ok(key.try_sign(message)?.as_ref().to_vec()),
        }
    }
}

#[derive(Serialize)]
struct Header<'a> {
    typ: &'a str,
    alg: SigningAlg,
    kid: &'a str,
}

impl SigningKey {
    pub(crate) fn from_portable(key: &PortableKey) -> Result<Self> {
        let pkcs8 = BASE64_STANDARD
            .decode(key.pkcs8.expose())
            .map_err(|_| Error::internal("a private key is damaged"))?;
        Self::from_pkcs8(SigningAlg::ES256, &pkcs8)
    }

    pub(crate) fn from_pkcs8(alg: SigningAlg, pkcs8: &[u8]) -> Result<Self> {
        let (algorithm, private) = match alg {
            SigningAlg::ES256 => (Algorithm::ES256, EncodingKey::from_ec_der(pkcs8)),
            SigningAlg::EdDSA => (Algorithm::EdDSA, EncodingKey::from_ed_der(pkcs8)),
            SigningAlg::RS256 => {
                // `from_rsa_der` wants PKCS#1; only the PEM reader unwraps PKCS#8.
                let body = BASE64_STANDARD.encode(pkcs8);
                let pem =
                    format!("-----BEGIN PRIVATE KEY-----\n{body}\n-----END PRIVATE KEY-----\n");
                (
                    Algorithm::RS256,
                    EncodingKey::from_rsa_pem(pem.as_bytes()).map_err(Error::internal)?,
                )
            }
        };
        let mut public = Jwk::from_encoding_key(&private, algorithm).map_err(Error::internal)?;
        let kid = public
            .thumbprint(ThumbprintHash::SHA256)
            .map_err(Error::internal)?;
        public.common.key_id = Some(kid.clone());
        public.common.public_key_use = Some(PublicKeyUse::Signature);
        Ok(Self {
            kid,
            public,
            alg,
            private: PrivateKey::parse(alg, pkcs8).map_err(Error::internal)?,
        })
    }

    /// Signs `claims` as a compact JWS (RFC 7515 §7.1). `typ` prevents one kind of JWT from being
    /// used as another (RFC 8725 §3.11).
    pub(crate) fn sign(&self, typ: &str, claims: &impl Serialize) -> Result<String> {
        let mut jws = String::with_capacity(USUAL_JWT_BYTES);
        append_json(
            &mut jws,
            &Header {
                typ,
                alg: self.alg,
                kid: &self.kid,
            },
        )?;
        jws.push('.');
        append_json(&mut jws, claims)?;
        let signature = self.private.sign(jws.as_bytes()).map_err(Error::internal)?;
        jws.push('.');
        BASE64_URL_SAFE_NO_PAD.encode_string(signature, &mut jws);
        Ok(jws)
    }
}

fn append_json(jws: &mut String, part: &impl Serialize) -> Result<()> {
    let mut json = Vec::with_capacity(USUAL_JWT_BYTES);
    serde_json::to_writer(&mut json, part).map_err(Error::internal)?;
    BASE64_URL_SAFE_NO_PAD.encode_string(json, jws);
    Ok(())
}
