//! The revocation log, and the audiences at which each subject has had access.

use super::counters::LOG_HEAD;
use super::db::{Link, failure};
use super::prelude::*;
use super::{Change, Json};
use crate::protocol::claims::Credential;
use crate::protocol::denylist::{self, Denylist, Entry};

/// The audience of an entry that concerns every resource.
pub(crate) const EVERYONE: &str = "*";

const ROWS_PER_INSERT: usize = 500;

/// An entry, as it is addressed to one audience.
#[derive(Queryable)]
pub(crate) struct Addressed {
    pub(crate) audience: String,
    pub(crate) entry: Json<Entry>,
}

impl Addressed {
    pub(crate) fn is_access_change(&self) -> bool {
        self.entry.is_access_change()
    }
}

impl Db {
    /// Allocates the next `seq`. Call it after the transaction's other locks are taken, since it
    /// holds the log's lock until the commit.
    pub(crate) async fn next_seq(&mut self) -> Result<i64> {
        self.increment(LOG_HEAD).await
    }

    /// Like [`Db::next_seq`], for `count` entries. Returns the first `seq`.
    pub(crate) async fn next_seqs(&mut self, count: i64) -> Result<i64> {
        Ok(self.increment_by(LOG_HEAD, count).await? - count + 1)
    }

    pub(crate) async fn append_entry(&mut self, entry: &Entry, audiences: &[String]) -> Result<()> {
        self.append_entries(&[(entry, audiences)]).await
    }

    /// Appends each entry for its audiences.
    pub(crate) async fn append_entries(&mut self, entries: &[(&Entry, &[String])]) -> Result<()> {
        self.changed.push(Change::Log);
        let mut rows = Vec::new();
        for &(entry, audiences) in entries {
            rows.extend(audiences.iter().map(|audience| {
                (
                    revocations::seq.eq(entry.seq),
                    revocations::audience.eq(audience),
                    revocations::subject.eq(&entry.id),
                    revocations::entry.eq(Json(entry)),
                    revocations::expires_at.eq(entry.expires_at.unwrap_or(Timestamp::MAX)),
                )
            }));
        }
        // Only PostgreSQL, where each statement is a round trip, takes many rows in one.
        if let Link::Postgres(conn) = &mut self.link {
            for some in rows.chunks(ROWS_PER_INSERT) {
                let insert = diesel::insert_into(revocations::table).values(some);
                insert.execute(&mut ***conn).await.map_err(failure)?;
            }
            return Ok(());
        }
        for row in &rows {
            let insert = diesel::insert_into(revocations::table).values(row);
            query!(self, |conn| insert.execute(conn).await)?;
        }
        Ok(())
    }

    /// The entries of every audience with `after < seq <= through`, in order.
    pub(crate) async fn log_between(&mut self, after: i64, through: i64) -> Result<Vec<Addressed>> {
        let rows = revocations::table
            .filter(revocations::seq.between(after + 1, through))
            .order(revocations::seq);
        query!(self, |conn| rows
            .select((revocations::audience, revocations::entry))
            .load(conn)
            .await)
    }

    /// The first `limit` of one resource's entries with `after < seq <= through` that expire after
    /// `live_at`.
    pub(crate) async fn entries_for(
        &mut self,
        audience: &str,
        (after, through): (i64, i64),
        live_at: Timestamp,
        limit: usize,
    ) -> Result<Vec<Entry>> {
        let rows = revocations::table
            .filter(revocations::seq.gt(after).and(revocations::seq.le(through)))
            .filter(revocations::audience.eq_any([audience, EVERYONE]))
            .filter(revocations::expires_at.ge(live_at))
            .order(revocations::seq)
            .select(revocations::entry)
            .limit(limit as i64);
        let entries: Vec<Json<Entry>> = query!(self, |conn| rows.load(conn).await)?;
        Ok(entries.into_iter().map(|entry| entry.0).collect())
    }

    /// The `seq` of the latest entry that concerns a resource, or 0.
    pub(crate) async fn latest_seq_for(&mut self, audience: &str) -> Result<i64> {
        // As separate queries, each is a single index lookup.
        let latest = |audience| {
            let own = revocations::table.filter(revocations::audience.eq(audience));
            own.order(revocations::seq.desc())
                .select(revocations::seq)
                .single_value()
        };
        let both = diesel::select((latest(audience), latest(EVERYONE)));
        let (own, shared): (Option<i64>, Option<i64>) =
            query!(self, |conn| both.get_result(conn).await)?;
        Ok(own.max(shared).unwrap_or(0))
    }

    /// How many of a resource's entries come after `seq`.
    pub(crate) async fn count_entries_after(&mut self, audience: &str, seq: i64) -> Result<i64> {
        let later = revocations::table
            .filter(revocations::seq.gt(seq))
            .filter(revocations::audience.eq_any([audience, EVERYONE]));
        query!(self, |conn| later.count().get_result(conn).await)
    }

    /// Whether a credential is revoked, by the same rules that a verifier applies.
    pub(crate) async fn is_revoked(&mut self, credential: &Credential) -> Result<bool> {
        let ids: Vec<&str> = denylist::names(credential).map(|(_, id, _)| id).collect();
        let naming = revocations::table
            .filter(revocations::subject.eq_any(ids))
            .select((revocations::audience, revocations::entry));
        let mut rows: Vec<Addressed> = query!(self, |conn| naming.load(conn).await)?;
        // A change of access leaves the subject's tokens for other resources as they are.
        rows.retain(|row| !row.is_access_change() || row.audience == credential.claims.aud);
        let mut denylist = Denylist::default();
        denylist.extend(rows.into_iter().map(|row| row.entry.0));
        Ok(denylist.refuses(credential))
    }

    /// Records that a user or a client has access at a resource. Its row must be locked.
    pub(crate) async fn record_audience(&mut self, subject: &str, audience: &str) -> Result<()> {
        let insert = diesel::insert_into(subject_audiences::table).values((
            subject_audiences::subject.eq(subject),
            subject_audiences::audience.eq(audience),
        ));
        query!(self, |conn| insert
            .on_conflict_do_nothing()
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn audiences(&mut self, subject: &str) -> Result<Vec<String>> {
        query!(self, |conn| subject_audiences::table
            .filter(subject_audiences::subject.eq(subject))
            .select(subject_audiences::audience)
            .load(conn)
            .await)
    }

    pub(super) async fn forget_audiences(&mut self, subject: &str) -> Result<()> {
        query!(self, |conn| diesel::delete(
            subject_audiences::table.filter(subject_audiences::subject.eq(subject))
        )
        .execute(conn)
        .await)
        .map(drop)
    }
}
