//! Signing keys.

use super::prelude::*;
use super::{Change, Json};
use crate::protocol::resource::SigningAlg;

#[derive(Clone, Queryable, Insertable, AsChangeset)]
#[diesel(table_name = signing_keys, treat_none_as_default_value = false)]
pub(crate) struct StoredKey {
    pub(crate) id: String,
    pub(crate) alg: Json<SigningAlg>,
    pub(crate) sealed: Vec<u8>,
    /// When the key started signing. `None` while it is only published as the next key.
    pub(crate) signing_since: Option<Timestamp>,
    /// When it stopped signing. It stays published until its last token has expired.
    pub(crate) retired_at: Option<Timestamp>,
    pub(crate) created_at: Timestamp,
}

impl StoredKey {
    pub(crate) fn is_signing(&self) -> bool {
        self.signing_since.is_some() && self.retired_at.is_none()
    }
}

impl Db {
    /// Returns the stored keys, with the active signing keys first.
    pub(crate) async fn signing_keys(&mut self) -> Result<Vec<StoredKey>> {
        let all = signing_keys::table.order((signing_keys::created_at.desc(), signing_keys::id));
        let mut keys: Vec<StoredKey> = query!(self, |conn| all.load(conn).await)?;
        keys.sort_by_key(|key| !key.is_signing());
        Ok(keys)
    }

    pub(crate) async fn put_signing_key(&mut self, key: &StoredKey) -> Result<()> {
        self.changed.push(Change::Catalog);
        let insert = diesel::insert_into(signing_keys::table).values(key);
        query!(self, |conn| insert
            .on_conflict(signing_keys::id)
            .do_update()
            .set(key)
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn delete_signing_key(&mut self, id: &str) -> Result<()> {
        self.changed.push(Change::Catalog);
        query!(self, |conn| diesel::delete(signing_keys::table.find(id))
            .execute(conn)
            .await)
        .map(drop)
    }
}
