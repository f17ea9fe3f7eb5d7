//! Requests that are pending while the browser is redirected elsewhere. Each can be taken only
//! once.

use super::prelude::*;

const MAX_PENDING: i64 = 20_000;

impl Db {
    /// Stores a pending request. At the limit, the one that expires first is evicted, since
    /// refusing new requests would block everyone's sign-in.
    pub(crate) async fn hold_request(
        &mut self,
        id_digest: &[u8],
        sealed: &str,
        expires_at: Timestamp,
    ) -> Result<()> {
        let held: i64 = query!(self, |conn| pending_requests::table
            .count()
            .get_result(conn)
            .await)?;
        if held >= MAX_PENDING {
            let oldest = pending_requests::table
                .order(pending_requests::expires_at)
                .select(pending_requests::id_digest);
            let oldest: Vec<Vec<u8>> = query!(self, |conn| oldest
                .limit(held - MAX_PENDING + 1)
                .load(conn)
                .await)?;
            let surplus =
                pending_requests::table.filter(pending_requests::id_digest.eq_any(oldest));
            query!(self, |conn| diesel::delete(surplus).execute(conn).await)?;
        }
        let row = (
            pending_requests::id_digest.eq(id_digest),
            pending_requests::sealed.eq(sealed),
            pending_requests::expires_at.eq(expires_at),
        );
        query!(self, |conn| diesel::insert_into(pending_requests::table)
            .values(row)
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn take_request(
        &mut self,
        id_digest: &[u8],
        now: Timestamp,
    ) -> Result<Option<String>> {
        let live = pending_requests::table
            .find(id_digest)
            .filter(pending_requests::expires_at.gt(now));
        query!(self, |conn| diesel::delete(live)
            .returning(pending_requests::sealed)
            .get_result(conn)
            .await
            .optional())
    }
}
