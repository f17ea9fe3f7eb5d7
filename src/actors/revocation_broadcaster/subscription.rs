//! One subscriber's stream: past entries from the log, then live ones from the broadcaster, with no
//! gap between them.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::mpsc;

use super::{Audience, Broadcast, MAX_SUBSCRIBERS_PER_RESOURCE, Subscriber};
use crate::app::AppState;
use crate::protocol::denylist::Entry;
use crate::protocol::error::{Error, Result, require};
use crate::protocol::feed::{Event, Ready, Snapshot};
use crate::protocol::id::ClientId;
use crate::protocol::time::Timestamp;
use crate::store::Db;

/// A subscriber that falls this many messages behind is dropped.
const BACKLOG: usize = 1024;
const PAGE: usize = 500;

pub(crate) struct Subscribe {
    pub(crate) client_id: ClientId,
    pub(crate) secret_hash: String,

    pub(crate) last_event_id: Option<i64>,
}

/// Reads one page of the denylist snapshot, for a reader that does not use the stream.
pub(crate) struct ReadDenylist {
    pub(crate) audience: String,
    pub(crate) after: i64,
    pub(crate) limit: Option<i64>,
}

#[derive(serde::Serialize, utoipa::ToSchema)]
pub(crate) struct DenylistPage {
    revocations: Vec<Entry>,
    count: usize,
    /// The end of the log.
    seq: i64,
    /// The `after` of the next page, if there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    next: Option<String>,
}

pub(crate) struct Subscription {
    app: Arc<AppState>,
    past: Option<Past>,
    present: mpsc::Receiver<Bytes>,
}

/// The replay of log entries up to `through`. Later entries arrive through the channel.
struct Past {
    client_id: ClientId,
    resumes: bool,
    /// Whether a page has been sent.
    begun: bool,
    after: i64,
    through: i64,
}

fn resource_gone() -> Error {
    Error::unavailable("The resource has just changed. Connect again.")
}

impl Broadcast {
    pub(super) async fn read_denylist(
        &self,
        ReadDenylist {
            audience,
            after,
            limit,
        }: ReadDenylist,
    ) -> Result<DenylistPage> {
        require!(
            limit.is_none_or(|limit| (1..=1000).contains(&limit)),
            InvalidRequest,
            "`limit` must be 1 to 1000."
        );
        let limit = limit.map_or(PAGE, |limit| limit as usize);
        let now = self.app.now();
        (self.app.store)
            .read(async move |db| {
                let seq = db.log_head().await?;
                let mut revocations = db
                    .entries_for(&audience, (after, seq), now, limit + 1)
                    .await?;
                let more = revocations.len() > limit;
                revocations.truncate(limit);
                let next = revocations
                    .last()
                    .filter(|_| more)
                    .map(|entry| entry.seq.to_string());
                Ok(DenylistPage {
                    count: revocations.len(),
                    revocations,
                    seq,
                    next,
                })
            })
            .await
    }

    pub(super) async fn subscribe(&self, request: Subscribe) -> Result<Subscription> {
        let head = self.app.store.read(async |db| db.log_head().await).await?;
        self.catch_up_with(head).await?;
        let catalog = self.app.catalog().await?;
        let resource = catalog.resource_of_client(&request.client_id);
        let resource = resource.ok_or_else(resource_gone)?;
        if self.closed.get() {
            return Err(Error::unavailable("The server is stopping. Connect again."));
        }
        let mut audiences = self.audiences.borrow_mut();
        let new = || Audience {
            profile: resource.spec.profile(&self.app.issuer),
            subscribers: Vec::new(),
            checked_version: None,
        };
        let audience = audiences
            .entry(request.client_id.to_string())
            .or_insert_with(new);
        require!(
            audience.subscribers.len() < MAX_SUBSCRIBERS_PER_RESOURCE,
            RateLimited,
            "This resource has reached the limit of {MAX_SUBSCRIBERS_PER_RESOURCE} open streams. \
             Close some."
        );
        let (events, present) = mpsc::channel(BACKLOG);
        audience.subscribers.push(Subscriber {
            events,
            secret_hash: request.secret_hash,
        });

        let through = self.head();
        // Whether the log still goes back that far is checked for each page.
        let position = request
            .last_event_id
            .filter(|position| (0..=through).contains(position));
        let past = Past {
            client_id: request.client_id,
            resumes: position.is_some(),
            begun: false,
            after: position.unwrap_or(0),
            through,
        };
        self.app.metrics.streams.inc();
        Ok(Subscription {
            app: Arc::clone(&self.app),
            past: Some(past),
            present,
        })
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.app.metrics.streams.dec();
    }
}

impl Subscription {
    /// The next events, as `text/event-stream`. After `None` the subscriber must connect again.
    pub(crate) async fn next(&mut self) -> Option<Bytes> {
        match self.past.take() {
            Some(past) => self.read_page(past).await.ok(),
            // What was still queued for a dropped subscriber would only delay its reconnect.
            None if self.present.is_closed() && self.present.len() >= BACKLOG / 2 => None,
            None => self.present.recv().await,
        }
    }

    async fn read_page(&mut self, mut past: Past) -> Result<Bytes> {
        // A resuming subscriber gets expired entries too, since streams may outlive their tokens.
        let live_at = if past.resumes {
            Timestamp::MIN
        } else {
            self.app.now()
        };
        let client_ids = [past.client_id.to_string()];
        let range = (past.after, past.through);
        // The resource is read now, so that it is no older than any of the entries.
        let read = async move |db: &mut Db| {
            let resource = db.resources_of_clients(&client_ids).await?.pop();
            let spec = resource.ok_or_else(resource_gone)?.spec.0;
            let entries = db.entries_for(&spec.uri, range, live_at, PAGE).await?;
            Ok((spec, entries, db.log_floor().await?))
        };
        let (spec, entries, floor) = self.app.store.read(read).await?;
        let profile = spec.profile(&self.app.issuer);
        if past.resumes && floor > past.after {
            if past.begun {
                return Err(Error::unavailable(
                    "Entries were swept while the stream was resuming.",
                ));
            }
            return Box::pin(self.read_page(Past {
                resumes: false,
                after: 0,
                ..past
            }))
            .await;
        }
        let continues_after = entries
            .last()
            .filter(|_| entries.len() == PAGE)
            .map(|entry| entry.seq);
        let mut events = Vec::new();
        if past.resumes {
            // Each entry may be acknowledged before `ready` arrives.
            if entries.iter().any(Entry::is_access_change) {
                events.push(Event::Resource(profile.clone()));
            }
            events.extend(entries.into_iter().map(Event::Revoked));
        } else {
            events.push(Event::Snapshot(Snapshot { entries }));
        }
        match continues_after {
            Some(seq) => {
                past.after = seq;
                past.begun = true;
                self.past = Some(past);
            }
            None => events.push(Event::Ready(Ready {
                seq: past.through,
                resource: profile,
            })),
        }
        Ok(events
            .iter()
            .map(Event::encode)
            .collect::<Result<Vec<_>>>()?
            .concat()
            .into())
    }
}
