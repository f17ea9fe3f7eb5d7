//! Removes what has expired, a small batch at a time, so that other writers never wait long.

use super::counters::LOG_FLOOR;
use super::prelude::*;
use crate::protocol::authorization::SIGN_IN_TTL;

const BATCH: i64 = 500;
const MAX_QUEUED_SIGNALS: i64 = 10_000;

/// Deletes a batch of the rows whose `$time` is before `$cutoff`, and returns the count.
macro_rules! sweep {
    ($db:ident, $table:ident, $key:ident: $type:ty, $time:ident < $cutoff:expr) => {{
        let expired = || $table::table.filter($table::$time.lt($cutoff));
        let keys: Vec<$type> = query!($db, |conn| expired()
            .select($table::$key)
            .limit(BATCH)
            .load(conn)
            .await)?;
        query!($db, |conn| diesel::delete(
            expired().filter($table::$key.eq_any(keys))
        )
        .execute(conn)
        .await)?
    }};
}

impl Db {
    /// Deletes one batch of expired rows, and returns whether there may be more.
    pub(crate) async fn sweep(
        &mut self,
        now: Timestamp,
        unclaimed_ttl: Seconds,
        audit_retention: Seconds,
    ) -> Result<bool> {
        let counts = [
            sweep!(self, sessions, id: String, expires_at < now),
            sweep!(self, used_assertions, id_digest: Vec<u8>, expires_at < now),
            sweep!(self, account_links, user_id: UserId, expires_at < now),
            sweep!(self, pending_requests, id_digest: Vec<u8>, expires_at < now),
            // Kept for a while after expiry, so that a late poll gets `expired_token`.
            sweep!(self, devices, grant_id: GrantId, expires_at < now - SIGN_IN_TTL),
            sweep!(self, provider_sessions, id_digest: Vec<u8>, expires_at < now),
            sweep!(self, refusals, position: i64, at < now - audit_retention.min(Seconds::days(7))),
            sweep!(self, activity_counters, at: i64, at < now - Seconds::days(90)),
            // A grant outlasts the consent form that created it, so that resubmitting the form
            // cannot create it again.
            sweep!(self, grants, id: String, expires_at < now - SIGN_IN_TTL),
            sweep!(self, api_keys, id: String, expires_at < now - Seconds::days(30)),
            sweep!(self, subscribers, instance: String, lease_expires_at < now),
            sweep!(self, signal_events, position: i64, created_at < now - Seconds::days(7)),
            sweep!(self, audit_events, id: i64, at < now - audit_retention),
            self.delete_unclaimed_clients(now - unclaimed_ttl, now, BATCH)
                .await?,
            sweep!(self, badges, id: String, expires_at < now - Seconds::days(30)),
            sweep!(self, work_locks, name: String, expires_at < now - Seconds::days(1)),
            self.sweep_badge_keys(now).await?,
            self.sweep_log(now).await?,
            self.sweep_deleted_group(BATCH).await?,
        ];
        for stream in self.signal_streams(None).await? {
            let dropped = self.trim_signals(&stream.id, MAX_QUEUED_SIGNALS).await?;
            if dropped > 0 {
                tracing::warn!(
                    stream = stream.id,
                    dropped,
                    "a Shared Signals queue is full; its oldest events were dropped"
                );
            }
        }
        Ok(counts.iter().any(|&count| count as i64 >= BATCH))
    }

    async fn sweep_log(&mut self, now: Timestamp) -> Result<usize> {
        let expired = revocations::table
            .filter(revocations::expires_at.lt(now))
            .select(revocations::seq)
            .limit(BATCH);
        let seqs: Vec<i64> = query!(self, |conn| expired.load(conn).await)?;
        self.raise_counter(LOG_FLOOR, seqs.iter().copied().max().unwrap_or(0))
            .await?;
        query!(self, |conn| diesel::delete(
            revocations::table.filter(revocations::seq.eq_any(seqs))
        )
        .execute(conn)
        .await)
    }
}
