//! Poll delivery (RFC 8936). An event is offered until the receiver acknowledges it or reports it
//! in error.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::{Receiver, sign};
use crate::protocol::error::{Result, require};
use crate::protocol::signals::StreamStatus;
use crate::store::Db;

const MAX_EVENTS: usize = 100;
const MAX_ACKNOWLEDGEMENTS: usize = 1000;
/// The long poll timeout, which is below the idle timeouts of common proxies.
const LONG_POLL: Duration = Duration::from_secs(25);

/// A poll request (RFC 8936 §2.2).
#[derive(Default, Deserialize, ToSchema)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Poll {
    max_events: Option<usize>,
    return_immediately: bool,
    ack: Vec<String>,
    #[schema(value_type = Object)]
    set_errs: Map<String, Value>,
}

/// A poll response (RFC 8936 §2.3).
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Polled {
    /// Security Event Tokens by their `jti`, oldest first.
    #[serde(serialize_with = "as_object")]
    #[schema(value_type = Object)]
    sets: Vec<(String, String)>,
    more_available: bool,
}

fn as_object<S: serde::Serializer>(
    fields: &[(String, String)],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_map(fields.iter().map(|(name, value)| (name, value)))
}

impl Receiver {
    pub(crate) async fn poll(self, stream_id: String, poll: Poll) -> Result<Polled> {
        if !poll.set_errs.is_empty() {
            tracing::warn!(
                resource = self.audience,
                count = poll.set_errs.len(),
                "a receiver rejected Shared Signals events"
            );
        }
        let settled: Vec<String> = poll
            .ack
            .into_iter()
            .chain(poll.set_errs.into_iter().map(|(jti, _)| jti))
            .collect();
        require!(
            settled.len() <= MAX_ACKNOWLEDGEMENTS,
            InvalidRequest,
            "Acknowledge at most {MAX_ACKNOWLEDGEMENTS} events at a time."
        );
        if !settled.is_empty() {
            let receiver = self.clone();
            let id = stream_id.clone();
            let settle = async move |db: &mut Db| {
                receiver.own_stream(db, &id).await?;
                db.dequeue_signals(&id, Some(&settled)).await
            };
            self.app.store.write(settle).await?;
        }

        let limit = poll.max_events.unwrap_or(MAX_EVENTS).min(MAX_EVENTS);
        let wait = if poll.return_immediately || limit == 0 {
            Duration::ZERO
        } else {
            LONG_POLL
        };
        let deadline = self.app.clock.instant() + wait;
        let mut changes = self.app.store.changes.signals.subscribe();
        loop {
            let polled = self.waiting_events(stream_id.clone(), limit).await?;
            if !polled.sets.is_empty() || self.app.clock.instant() >= deadline {
                return Ok(polled);
            }
            tokio::select! {
                _ = changes.changed() => {}
                () = self.app.clock.sleep_until(deadline) => {}
            }
        }
    }

    async fn waiting_events(&self, id: String, limit: usize) -> Result<Polled> {
        let receiver = self.clone();
        let read = async move |db: &mut Db| {
            let stream = receiver.own_stream(db, &id).await?;
            require!(
                stream.push_url.is_none(),
                InvalidRequest,
                "This stream is pushed. Change its `delivery` to poll it."
            );
            match *stream.status {
                StreamStatus::Enabled => db.queued_signals(&id, limit + 1).await,
                _ => Ok(Vec::new()),
            }
        };
        let queued = self.app.store.read(read).await?;
        let catalog = self.app.catalog().await?;
        let more_available = queued.len() > limit;
        // A hundred RSA signatures would hold up the worker's other requests.
        let sign_all = move || {
            queued
                .iter()
                .take(limit)
                .map(|signal| Ok((signal.jti.clone(), sign(&catalog, signal)?)))
                .collect::<Result<_>>()
        };
        let sets = tokio::task::spawn_blocking(sign_all)
            .await
            .map_err(crate::protocol::error::Error::internal)??;
        Ok(Polled {
            sets,
            more_available,
        })
    }
}
