//! Locks for work that spans transactions. A lock expires if its holder dies.

use super::prelude::*;

impl Db {
    /// Acquires a lock. Returns false if another holder has it.
    pub(crate) async fn take_work_lock(
        &mut self,
        name: &str,
        holder: &str,
        now: Timestamp,
        until: Timestamp,
    ) -> Result<bool> {
        let lapsed = work_locks::table.find(name).filter(
            work_locks::expires_at
                .le(now)
                .or(work_locks::holder.eq(holder)),
        );
        query!(self, |conn| diesel::delete(lapsed).execute(conn).await)?;
        let row = (
            work_locks::name.eq(name),
            work_locks::holder.eq(holder),
            work_locks::expires_at.eq(until),
        );
        Ok(query!(self, |conn| diesel::insert_into(work_locks::table)
            .values(row)
            .on_conflict_do_nothing()
            .execute(conn)
            .await)?
            == 1)
    }

    /// Counts the held locks whose names start with `prefix`.
    pub(crate) async fn count_work_locks(&mut self, prefix: &str, now: Timestamp) -> Result<i64> {
        let held = || {
            work_locks::table
                .filter(starts_with!(work_locks::name, prefix).and(work_locks::expires_at.gt(now)))
        };
        query!(self, |conn| held().count().get_result(conn).await)
    }

    pub(crate) async fn release_work_lock(&mut self, name: &str, holder: &str) -> Result<()> {
        let held = work_locks::table
            .find(name)
            .filter(work_locks::holder.eq(holder));
        query!(self, |conn| diesel::delete(held).execute(conn).await).map(drop)
    }
}
