//! A client's key pair, for `private_key_jwt`.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair};
use base64::prelude::{BASE64_STANDARD, Engine};
use hallpass::Clock;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey};

use super::*;

#[derive(Clone)]
pub struct ClientKey {
    pub algorithm: Algorithm,
    pub private: EncodingKey,
    pub kid: String,
    pub clock: Clock,
}

impl ClientKey {
    pub fn new(algorithm: Algorithm, clock: &Clock) -> Self {
        let private = match algorithm {
            Algorithm::ES256 => EncodingKey::from_ec_der(
                EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)
                    .unwrap()
                    .to_pkcs8v1()
                    .unwrap()
                    .as_ref(),
            ),
            Algorithm::EdDSA => EncodingKey::from_ed_der(
                Ed25519KeyPair::generate()
                    .unwrap()
                    .to_pkcs8v1()
                    .unwrap()
                    .as_ref(),
            ),
            _ => {
                let der = aws_lc_rs::rsa::KeyPair::generate(aws_lc_rs::rsa::KeySize::Rsa2048)
                    .unwrap()
                    .as_der()
                    .unwrap();
                let pem = format!(
                    "-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----",
                    BASE64_STANDARD.encode(der.as_ref())
                );
                EncodingKey::from_rsa_pem(pem.as_bytes()).unwrap()
            }
        };
        Self {
            algorithm,
            private,
            kid: format!("key-{}", rand::random::<u32>()),
            clock: clock.clone(),
        }
    }

    pub fn jwks(&self) -> Value {
        json!({"keys": [with(json!(Jwk::from_encoding_key(&self.private, self.algorithm).unwrap()), json!({"kid": self.kid}))]})
    }

    pub fn sign(&self, header: Value, claims: &Value) -> String {
        let header = serde_json::from_value(with(
            json!({"alg": self.algorithm, "kid": self.kid}),
            header,
        ))
        .unwrap();
        jsonwebtoken::encode(&header, claims, &self.private).unwrap()
    }

    /// The form fields of a new assertion.
    pub fn credentials(&self, agent: &Agent, header: Value, claims: Value) -> Value {
        let usual = json!({"iss": agent.id(), "sub": agent.id(), "aud": agent.base, "exp": self.clock.now() + 60, "jti": rand::random::<u64>().to_string()});
        let assertion = self.sign(header, &with(usual, claims));
        json!({"client_assertion_type": "urn:ietf:params:oauth:client-assertion-type:jwt-bearer", "client_assertion": assertion})
    }
}
