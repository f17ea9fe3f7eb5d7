//! Deterministic encryption: AES-256-GCM-SIV (RFC 8452) with a fixed nonce, which shows only
//! whether two inputs are equal.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

use crate::protocol::error::{Error, Result};

pub(crate) struct SivKey(LessSafeKey);

fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; NONCE_LEN])
}

impl SivKey {
    pub(crate) fn new(key: &[u8; 32]) -> Result<Self> {
        UnboundKey::new(&AES_256_GCM_SIV, key)
            .map(|key| Self(LessSafeKey::new(key)))
            .map_err(Error::internal)
    }

    /// Encrypts `plain`. The result can be decrypted only with the same `context`.
    pub(crate) fn seal(&self, context: &[u8], plain: &[u8]) -> Option<Vec<u8>> {
        let mut sealed = plain.to_vec();
        self.0
            .seal_in_place_append_tag(nonce(), Aad::from(context), &mut sealed)
            .ok()?;
        Some(sealed)
    }

    pub(crate) fn open(&self, context: &[u8], mut sealed: Vec<u8>) -> Option<Vec<u8>> {
        self.0
            .open_in_place(nonce(), Aad::from(context), &mut sealed)
            .ok()
            .map(|plain| plain.to_vec())
    }
}
