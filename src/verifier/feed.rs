//! Follows the revocation stream, and connects again when it breaks.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use sse_stream::SseByteStream;

use super::server::Fault;
use super::shared::Shared;
use super::state::Progress;
use crate::protocol::denylist::Denylist;
use crate::protocol::feed::{Event, HEARTBEAT, Ready};

const FIRST_BACKOFF: Duration = Duration::from_millis(50);
/// The longest wait before reconnecting. Together with the connect timeout, it means that an
/// attempt begins at least every two seconds.
const LONGEST_BACKOFF: Duration = Duration::from_millis(500);
const MAX_EVENT_BYTES: usize = 8 << 20;
/// The denylist's size limit. Beyond it the verifier stops acknowledging, and so fails closed,
/// rather than drop an entry.
const MAX_DENYLIST: usize = 5_000_000;

/// Doubles the wait after each failure, with jitter so that subscribers do not return all at once.
pub(super) struct Backoff(Duration);

impl Backoff {
    pub(super) fn new() -> Self {
        Self(FIRST_BACKOFF)
    }

    pub(super) async fn wait(&mut self, shared: &Shared) {
        shared
            .clock
            .sleep_until(shared.clock.instant() + self.0.mul_f64(rand::random_range(0.5..1.0)))
            .await;
        self.0 = (self.0 * 2).min(LONGEST_BACKOFF);
    }
}

pub(super) async fn follow(shared: Arc<Shared>) {
    let mut backoff = Backoff::new();
    let mut last_fault = String::new();
    loop {
        let mut was_ready = false;
        let Err(fault) = follow_once(&shared, &mut was_ready).await;
        shared.note_fault(&fault);
        if was_ready {
            backoff = Backoff::new();
        }
        if std::mem::replace(&mut last_fault, fault.to_string()) != last_fault || was_ready {
            tracing::warn!(%fault, "not connected to the revocation feed; trying again");
        }
        backoff.wait(&shared).await;
    }
}

async fn follow_once(
    shared: &Shared,
    was_ready: &mut bool,
) -> Result<std::convert::Infallible, Fault> {
    let position = shared.state.lock().position;
    let response = shared.server.stream(position).await?;
    shared.keys.refresh(shared).await?;

    let unparsed = AtomicUsize::new(0);
    let bytes = response.bytes_stream().map(|chunk| {
        let chunk = chunk.map_err(Fault::transient)?;
        match unparsed.fetch_add(chunk.len(), Ordering::Relaxed) < MAX_EVENT_BYTES {
            true => Ok(chunk),
            false => Err(Fault::Transient("an event is larger than 8 MiB".to_owned())),
        }
    });
    let mut events = std::pin::pin!(SseByteStream::new(bytes));
    let mut snapshot = None;
    loop {
        let next = tokio::time::timeout(HEARTBEAT * 3, events.next()).await;
        let next = next.map_err(|_| Fault::Transient("the stream has gone silent".to_owned()))?;
        let next = next
            .ok_or_else(|| Fault::Transient("the server closed the stream".to_owned()))?
            .map_err(Fault::transient)?;
        unparsed.store(0, Ordering::Relaxed);
        let event = Event::decode(
            next.event.as_deref().unwrap_or_default(),
            next.data.as_deref().unwrap_or_default(),
        );
        if let Some(event) = event.map_err(Fault::transient)? {
            *was_ready |= matches!(event, Event::Ready(_));
            apply(shared, event, &mut snapshot)?;
        }
    }
}

fn apply(shared: &Shared, event: Event, snapshot: &mut Option<Denylist>) -> Result<(), Fault> {
    let mut state = shared.state.lock();
    let now = shared.clock.timestamp();
    // A cached answer can outlast the entry that refuses it, and must not come back when that expires.
    if matches!(event, Event::Heartbeat(_)) || state.denylist.len() > MAX_DENYLIST {
        shared.api_keys.forget_refused(&state.denylist);
    }
    if snapshot.as_ref().unwrap_or(&state.denylist).len() > MAX_DENYLIST {
        state.denylist.forget_expired(now);
        return Err(Fault::Transient(format!(
            "the denylist has more than {MAX_DENYLIST} entries"
        )));
    }
    let (position, is_news) = match event {
        Event::Snapshot(page) => {
            snapshot.get_or_insert_default().extend(page.entries);
            return Ok(());
        }
        Event::Resource(profile) => {
            state.describe(profile);
            shared.api_keys.forget_answers();
            return Ok(());
        }
        Event::Ready(Ready { resource, .. }) if resource.issuer != shared.issuer.as_str() => {
            return Err(Fault::Misconfigured(format!(
                "the server's issuer is {}, not {}; give that one",
                resource.issuer, shared.issuer
            )));
        }
        Event::Ready(Ready { seq, resource }) => {
            if let Some(snapshot) = snapshot.take() {
                state.start_over(snapshot, now);
            }
            shared.api_keys.forget_answers();
            tracing::info!(
                resource = resource.uri,
                seq,
                "following the revocation feed"
            );
            state.describe(resource);
            (seq, true)
        }
        Event::Revoked(entry) => {
            let seq = entry.seq;
            state.apply(entry);
            (seq, true)
        }
        Event::Heartbeat(heartbeat) => {
            state.denylist.forget_expired(now);
            (heartbeat.seq, false)
        }
    };
    let leased = snapshot.is_none() && state.advance(position, &shared.clock);
    drop(state);
    if leased {
        shared.progress.send_replace(Progress::Working);
    }
    if is_news {
        shared.applied.notify_one();
    }
    Ok(())
}
