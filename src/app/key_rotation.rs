//! Creates signing keys, and replaces those that retire.

use futures_util::future::try_join_all;

use super::AppState;
use super::keys::owner;
use crate::crypto::signing_key::{self, ALGORITHMS, SigningKey};
use crate::protocol::error::{Error, Result};
use crate::protocol::resource::SigningAlg;
use crate::store::keys::StoredKey;
use crate::store::{Db, Json};

impl AppState {
    /// Generates the keys that will be needed once those matching `leaving` are gone. Call it
    /// before the transaction, since RSA key generation is slow.
    pub(crate) async fn spare_keys(
        &self,
        leaving: impl Fn(&StoredKey) -> bool,
    ) -> Result<Vec<StoredKey>> {
        let present = self.store.read(async |db| db.signing_keys().await).await?;
        let staying = |alg| {
            present
                .iter()
                .filter(|key| *key.alg == alg && key.retired_at.is_none() && !leaving(key))
                .count()
        };
        let needed = ALGORITHMS
            .into_iter()
            .flat_map(|alg| std::iter::repeat_n(alg, 2_usize.saturating_sub(staying(alg))));
        try_join_all(needed.map(|alg| self.generate_key(alg))).await
    }

    async fn generate_key(&self, alg: SigningAlg) -> Result<StoredKey> {
        let pkcs8 = tokio::task::spawn_blocking(move || signing_key::generate(alg))
            .await
            .map_err(Error::internal)??;
        let id = SigningKey::from_pkcs8(alg, &pkcs8)?.kid;
        let sealed = self.vault.seal(&owner(&id), &pkcs8)?;
        Ok(StoredKey {
            id,
            alg: Json(alg),
            sealed,
            signing_since: None,
            retired_at: None,
            created_at: self.now(),
        })
    }

    /// Retires the signing keys that match `retiring`, and adds keys wherever one is missing. Call
    /// it after [`Db::take_global_lock`].
    pub(crate) async fn rotate_keys(
        &self,
        db: &mut Db,
        retiring: impl Fn(&StoredKey) -> bool,
        spares: Vec<StoredKey>,
    ) -> Result<()> {
        let present = db.signing_keys().await?;
        let now = self.now();
        let (leaving, staying): (Vec<_>, Vec<_>) = present
            .into_iter()
            .filter(|key| key.retired_at.is_none())
            .partition(|key| key.is_signing() && retiring(key));
        for key in leaving {
            db.put_signing_key(&StoredKey {
                retired_at: Some(now),
                ..key
            })
            .await?;
        }
        for alg in ALGORITHMS {
            let is_own = |key: &&StoredKey| *key.alg == alg;
            let had = staying.iter().filter(is_own).count();
            let mut line = staying
                .iter()
                .chain(&spares)
                .filter(is_own)
                .collect::<Vec<_>>()
                .into_iter();
            let first = line
                .next()
                .ok_or_else(|| Error::unavailable("The keys were changed just now. Try again."))?;
            if !first.is_signing() {
                db.put_signing_key(&StoredKey {
                    signing_since: Some(now),
                    ..first.clone()
                })
                .await?;
            }
            if let Some(next) = line.next().filter(|_| had < 2) {
                db.put_signing_key(next).await?;
            }
        }
        Ok(())
    }
}
