//! Secrets in the database, each sealed under the master key and bound to its name.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::AppState;
use crate::protocol::error::{Error, Result};
use crate::store::Db;
use crate::store::vault::Owner;

impl AppState {
    pub(crate) async fn secret<T: DeserializeOwned>(
        &self,
        db: &mut Db,
        name: &str,
    ) -> Result<Option<T>> {
        let Some(sealed) = db.sealed(name).await? else {
            return Ok(None);
        };
        // serde's error would quote the secret.
        let value = self
            .vault
            .open(name, &sealed)
            .and_then(|plain| serde_json::from_slice(&plain).ok());
        value
            .map(Some)
            .ok_or_else(|| Error::internal(format!("the sealed `{name}` is damaged")))
    }

    pub(crate) async fn put_secret(
        &self,
        db: &mut Db,
        name: &str,
        owner: Owner<'_>,
        value: &(impl Serialize + Sync),
    ) -> Result<()> {
        let plain = serde_json::to_vec(value).map_err(Error::internal)?;
        db.put_sealed(name, owner, &self.vault.seal(name, &plain)?)
            .await
    }
}
