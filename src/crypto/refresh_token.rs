//! A refresh token is a grant's id, a generation, and a MAC over both and the grant's salt. Nothing
//! is stored per token, and a token's successor can be recomputed.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use super::mac::MacKey;
use super::secret::{Secret, same};
use crate::protocol::id::GrantId;

const PREFIX: &str = "hp_rt_";

pub(crate) fn mint(key: &MacKey, grant_id: &str, generation: i64, salt: &[u8]) -> Secret {
    let tag = key.tag(&[grant_id.as_bytes(), &generation.to_be_bytes(), salt]);
    format!(
        "{PREFIX}{grant_id}_{generation}_{}",
        BASE64_URL_SAFE_NO_PAD.encode(tag)
    )
    .into()
}

pub(crate) struct UnverifiedRefreshToken {
    pub(crate) grant_id: GrantId,
    generation: i64,
    text: Secret,
}

impl UnverifiedRefreshToken {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let mut parts = text.strip_prefix(PREFIX)?.splitn(3, '_');
        let grant_id = parts.next()?.to_owned();
        let generation = parts.next()?.parse().ok()?;
        Some(Self {
            grant_id: grant_id.into(),
            generation,
            text: text.to_owned().into(),
        })
    }

    /// Returns the token's generation if its MAC is valid.
    pub(crate) fn verify(&self, key: &MacKey, salt: &[u8]) -> Option<i64> {
        let genuine = mint(key, &self.grant_id, self.generation, salt);
        same(genuine.expose().as_bytes(), self.text.expose().as_bytes()).then_some(self.generation)
    }
}
