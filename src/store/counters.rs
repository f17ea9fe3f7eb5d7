//! Counters that all nodes share.

use super::prelude::*;

/// The `seq` of the latest revocation log entry.
pub(super) const LOG_HEAD: &str = "log_head";
/// The highest `seq` that has been swept. A stream cannot resume from before it.
pub(super) const LOG_FLOOR: &str = "log_floor";
/// The longest access token lifetime so far. It is never lowered, since tokens with an earlier,
/// longer lifetime may still be valid.
const LONGEST_ACCESS_TTL: &str = "longest_access_ttl";
const LOCK: &str = "lock";

impl Db {
    pub(super) async fn counter(&mut self, name: &str) -> Result<i64> {
        query!(self, |conn| counters::table
            .find(name)
            .select(counters::value)
            .first(conn)
            .await)
    }

    /// Increments a counter and locks it until the commit, so that values are assigned in commit
    /// order.
    pub(super) async fn increment(&mut self, name: &str) -> Result<i64> {
        self.increment_by(name, 1).await
    }

    pub(super) async fn increment_by(&mut self, name: &str, count: i64) -> Result<i64> {
        let update = diesel::update(counters::table.find(name))
            .set(counters::value.eq(counters::value + count));
        query!(self, |conn| update
            .returning(counters::value)
            .get_result(conn)
            .await)
    }

    pub(super) async fn raise_counter(&mut self, name: &str, at_least: i64) -> Result<()> {
        let lower = counters::table
            .find(name)
            .filter(counters::value.lt(at_least));
        query!(self, |conn| diesel::update(lower)
            .set(counters::value.eq(at_least))
            .execute(conn)
            .await)
        .map(drop)
    }

    /// Serializes the transactions that call it, for an invariant that spans rows.
    pub(crate) async fn take_global_lock(&mut self) -> Result<()> {
        self.increment(LOCK).await.map(drop)
    }

    pub(crate) async fn longest_access_ttl(&mut self) -> Result<Seconds> {
        self.counter(LONGEST_ACCESS_TTL).await.map(Seconds)
    }

    pub(crate) async fn note_access_ttl(&mut self, seconds: Seconds) -> Result<()> {
        self.raise_counter(LONGEST_ACCESS_TTL, seconds.0).await
    }

    pub(crate) async fn log_head(&mut self) -> Result<i64> {
        self.counter(LOG_HEAD).await
    }

    /// Returns the initial stamp for an id that may have been used before. Every stamp increment
    /// writes a log entry, so no entry for an earlier holder of the id has a higher stamp.
    pub(crate) async fn first_stamp(&mut self) -> Result<Stamp> {
        self.log_head().await.map(Stamp)
    }

    pub(crate) async fn log_floor(&mut self) -> Result<i64> {
        self.counter(LOG_FLOOR).await
    }
}
