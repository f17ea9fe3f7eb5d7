//! Replay protection: the ids of used assertions, DPoP proofs and logout tokens.

use super::prelude::*;

impl Db {
    /// Records an assertion as used. Returns false if it had been used before.
    pub(crate) async fn use_assertion(
        &mut self,
        id_digest: &[u8],
        expires_at: Timestamp,
    ) -> Result<bool> {
        let row = (
            used_assertions::id_digest.eq(id_digest),
            used_assertions::expires_at.eq(expires_at),
        );
        let insert = diesel::insert_into(used_assertions::table)
            .values(row)
            .on_conflict_do_nothing();
        Ok(query!(self, |conn| insert.execute(conn).await)? == 1)
    }
}
