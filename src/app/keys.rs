//! The signing keys. Each algorithm has an active key and a pre-published next key, so that a
//! rotation takes effect at once and verifiers already know the new key.

use jsonwebtoken::jwk::JwkSet;

use crate::crypto::jwt::KeySet;
use crate::crypto::signing_key::SigningKey;
use crate::crypto::vault::Vault;
use crate::protocol::error::{Error, Result};
use crate::protocol::resource::SigningAlg;
use crate::store::keys::StoredKey;

pub(crate) struct KeyRing {
    signing: Vec<(SigningAlg, SigningKey)>,
    /// The active keys, the next keys, and retired keys whose tokens may still be valid.
    pub(crate) published: JwkSet,
    pub(crate) verifying: KeySet,
}

pub(crate) fn owner(kid: &str) -> String {
    format!("signing key {kid}")
}

impl KeyRing {
    pub(super) fn open(stored: &[StoredKey], vault: &Vault) -> Result<Self> {
        let mut signing = Vec::new();
        let mut keys = Vec::new();
        for row in stored {
            let pkcs8 = vault
                .open(&owner(&row.id), &row.sealed)
                .ok_or_else(|| Error::internal("a signing key is damaged"))?;
            let key = SigningKey::from_pkcs8(*row.alg, &pkcs8)?;
            keys.push(key.public.clone());
            if row.is_signing() {
                signing.push((*row.alg, key));
            }
        }
        Ok(Self {
            signing,
            verifying: KeySet::new(&keys),
            published: JwkSet { keys },
        })
    }

    pub(crate) fn signer(&self, alg: SigningAlg) -> Result<&SigningKey> {
        let found = self.signing.iter().find(|(own, _)| *own == alg);
        found
            .map(|(_, key)| key)
            .ok_or_else(|| Error::internal(format!("there is no {alg:?} signing key")))
    }
}
