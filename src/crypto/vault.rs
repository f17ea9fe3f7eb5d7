//! Encrypts (seals) secrets that must be read back, with AES-256-GCM. Each ciphertext is bound to
//! the record that owns it.

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::secret::Secret;
use crate::protocol::error::{Error, Result};

pub(crate) struct Vault(RandomizedNonceKey);

pub(crate) fn generate_master_key() -> Secret {
    BASE64_STANDARD.encode(rand::random::<[u8; 32]>()).into()
}

impl Vault {
    pub(crate) fn new(key: &[u8]) -> Option<Self> {
        RandomizedNonceKey::new(&AES_256_GCM, key).ok().map(Self)
    }

    /// Creates a vault. Returns `None` unless the key is 32 bytes in standard or URL-safe base64.
    pub(crate) fn from_master_key(key: &Secret) -> Option<Self> {
        let url_safe = key
            .expose()
            .trim_end_matches('=')
            .replace('+', "-")
            .replace('/', "_");
        Self::new(&BASE64_URL_SAFE_NO_PAD.decode(url_safe).ok()?)
    }

    pub(crate) fn seal(&self, owner: &str, plain: &[u8]) -> Result<Vec<u8>> {
        let mut sealed = plain.to_vec();
        let nonce = self
            .0
            .seal_in_place_append_tag(Aad::from(owner), &mut sealed)
            .map_err(Error::internal)?;
        Ok([nonce.as_ref().as_slice(), &sealed].concat())
    }

    /// Decrypts a value. Returns `None` if it was sealed under another key or for another owner, or
    /// was altered.
    pub(crate) fn open(&self, owner: &str, sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, body) = sealed.split_first_chunk::<NONCE_LEN>()?;
        let mut body = body.to_vec();
        self.0
            .open_in_place(Nonce::from(nonce), Aad::from(owner), &mut body)
            .ok()
            .map(|plain| plain.to_vec())
    }

    /// Seals a value as URL-safe text, for a browser to carry.
    pub(crate) fn seal_value(&self, owner: &str, value: &impl Serialize) -> Result<String> {
        let plain = serde_json::to_vec(value).map_err(Error::internal)?;
        Ok(BASE64_URL_SAFE_NO_PAD.encode(self.seal(owner, &plain)?))
    }

    pub(crate) fn open_value<T: DeserializeOwned>(&self, owner: &str, sealed: &str) -> Option<T> {
        serde_json::from_slice(&self.open(owner, &BASE64_URL_SAFE_NO_PAD.decode(sealed).ok()?)?)
            .ok()
    }
}
