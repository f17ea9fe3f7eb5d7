//! Shared Signals streams, and the queue of events that each has not delivered.

use serde_json::Value;

use super::prelude::*;
use super::{Change, Json, Page, Paged};
use crate::protocol::signals::StreamStatus;
use crate::protocol::signals::events_delivered;

#[derive(Clone, Queryable, Insertable, AsChangeset)]
#[diesel(table_name = signal_streams, treat_none_as_null = true, treat_none_as_default_value = false)]
pub(crate) struct SignalStream {
    pub(crate) id: String,
    pub(crate) resource_id: ResourceId,
    /// The resource's URI.
    pub(crate) audience: String,
    pub(crate) description: Option<String>,
    pub(crate) events_requested: Json<Option<Vec<String>>>,
    /// `None` for a stream that is polled.
    pub(crate) push_url: Option<String>,
    pub(crate) sealed_authorization: Option<Vec<u8>>,
    pub(crate) status: Json<StreamStatus>,
    pub(crate) status_reason: Option<String>,
    pub(crate) verified_at: Timestamp,
    /// The number of consecutive failed pushes.
    pub(crate) failures: i64,
    pub(crate) next_push_at: Timestamp,
    pub(crate) created_at: Timestamp,
}

impl SignalStream {
    pub(crate) fn wants(&self, event_type: &str) -> bool {
        *self.status != StreamStatus::Disabled
            && events_delivered(self.events_requested.as_deref()).contains(&event_type)
    }
}

#[derive(Queryable)]
pub(crate) struct QueuedSignal {
    pub(crate) jti: String,
    pub(crate) claims: Json<Value>,
}

impl Db {
    pub(crate) async fn signal_stream(&mut self, id: &str) -> Result<Option<SignalStream>> {
        query!(self, |conn| signal_streams::table
            .find(id)
            .first(conn)
            .await
            .optional())
    }

    /// The streams of these resources, or of all.
    pub(crate) async fn signal_streams(
        &mut self,
        audiences: Option<&[String]>,
    ) -> Result<Vec<SignalStream>> {
        query!(self, |conn| {
            let query = filtered!(signal_streams::table.into_boxed(), audiences, |uris| {
                signal_streams::audience.eq_any(uris)
            });
            query
                .order((signal_streams::created_at, signal_streams::id))
                .load(conn)
                .await
        })
    }

    pub(crate) async fn list_signal_streams(
        &mut self,
        resource_id: Option<&ResourceId>,
        page: &Page,
    ) -> Result<Paged<SignalStream>> {
        let rows = query!(self, |conn| {
            let query = signal_streams::table.into_boxed();
            let query = filtered!(query, resource_id, |id| signal_streams::resource_id.eq(id));
            paged!(query, signal_streams, page).load(conn).await
        })?;
        Ok(page.cut(rows, |stream: &SignalStream| {
            (stream.created_at.0, &stream.id)
        }))
    }

    pub(crate) async fn put_signal_stream(&mut self, stream: &SignalStream) -> Result<()> {
        self.changed.push(Change::Signals);
        let insert = diesel::insert_into(signal_streams::table).values(stream);
        query!(self, |conn| insert
            .on_conflict(signal_streams::id)
            .do_update()
            .set(stream)
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn delete_signal_stream(&mut self, id: &str) -> Result<()> {
        query!(self, |conn| diesel::delete(signal_streams::table.find(id))
            .execute(conn)
            .await)
        .map(drop)
    }

    /// The enabled push streams that have events waiting.
    pub(crate) async fn streams_to_push(&mut self) -> Result<Vec<SignalStream>> {
        let waiting = signal_events::table.filter(signal_events::stream_id.eq(signal_streams::id));
        let streams = signal_streams::table
            .filter(signal_streams::push_url.is_not_null())
            .filter(signal_streams::status.eq(Json(StreamStatus::Enabled)))
            .filter(diesel::dsl::exists(waiting))
            .order(signal_streams::next_push_at);
        query!(self, |conn| streams.load(conn).await)
    }

    /// Claims a stream that is due for a push, until `until`. Returns false if it is not due, as
    /// when another node has claimed it.
    pub(crate) async fn claim_push(
        &mut self,
        id: &str,
        now: Timestamp,
        until: Timestamp,
    ) -> Result<bool> {
        let due = signal_streams::table
            .find(id)
            .filter(signal_streams::next_push_at.le(now));
        Ok(query!(self, |conn| diesel::update(due)
            .set(signal_streams::next_push_at.eq(until))
            .execute(conn)
            .await)?
            == 1)
    }

    pub(crate) async fn schedule_push(
        &mut self,
        id: &str,
        failures: i64,
        at: Timestamp,
    ) -> Result<()> {
        self.changed.push(Change::Signals);
        let next = (
            signal_streams::failures.eq(failures),
            signal_streams::next_push_at.eq(at),
        );
        query!(self, |conn| diesel::update(signal_streams::table.find(id))
            .set(next)
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn enqueue_signal(
        &mut self,
        stream_id: &str,
        jti: &str,
        claims: &Value,
        now: Timestamp,
    ) -> Result<()> {
        self.changed.push(Change::Signals);
        let row = (
            signal_events::stream_id.eq(stream_id),
            signal_events::jti.eq(jti),
            signal_events::claims.eq(Json(claims)),
            signal_events::created_at.eq(now),
        );
        query!(self, |conn| diesel::insert_into(signal_events::table)
            .values(row)
            .execute(conn)
            .await)
        .map(drop)
    }

    /// Returns a stream's queued events, oldest first.
    pub(crate) async fn queued_signals(
        &mut self,
        stream_id: &str,
        limit: usize,
    ) -> Result<Vec<QueuedSignal>> {
        let queue = signal_events::table
            .filter(signal_events::stream_id.eq(stream_id))
            .order(signal_events::position);
        query!(self, |conn| queue
            .select((signal_events::jti, signal_events::claims))
            .limit(limit as i64)
            .load(conn)
            .await)
    }

    /// Removes these events of a stream, or all.
    pub(crate) async fn dequeue_signals(
        &mut self,
        stream_id: &str,
        jtis: Option<&[String]>,
    ) -> Result<()> {
        let queue = signal_events::table.filter(signal_events::stream_id.eq(stream_id));
        query!(self, |conn| {
            filtered!(diesel::delete(queue).into_boxed(), jtis, |jtis| {
                signal_events::jti.eq_any(jtis)
            })
            .execute(conn)
            .await
        })
        .map(drop)
    }

    /// Drops a stream's oldest events beyond `keep`, and returns the count.
    pub(super) async fn trim_signals(&mut self, stream_id: &str, keep: i64) -> Result<usize> {
        let queue = || signal_events::table.filter(signal_events::stream_id.eq(stream_id));
        let surplus = queue()
            .order(signal_events::position.desc())
            .offset(keep)
            .select(signal_events::position);
        let Some(newest): Option<i64> = query!(self, |conn| surplus.first(conn).await.optional())?
        else {
            return Ok(0);
        };
        query!(self, |conn| diesel::delete(
            queue().filter(signal_events::position.le(newest))
        )
        .execute(conn)
        .await)
    }
}
