//! Follows the revocation log, feeds it to subscribers, and keeps their leases.

mod follow;
mod leases;
mod subscription;

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use actix::{Actor, AsyncContext, Context, Supervised, WrapFuture};
use bytes::Bytes;
use tokio::sync::{mpsc, watch};

pub(crate) use self::leases::{Acknowledge, AwaitReceipt, Release};
pub(crate) use self::subscription::{DenylistPage, ReadDenylist, Subscribe, Subscription};
use crate::api::subscribers::Receipt;
use crate::app::AppState;
use crate::protocol::error::{Error, Result};
use crate::protocol::feed::{Lease, ResourceProfile};

const MAX_SUBSCRIBERS_PER_RESOURCE: usize = 20_000;

pub(crate) struct RevocationBroadcaster(Rc<Broadcast>);

struct Broadcast {
    app: Arc<AppState>,
    /// The log position up to which every entry has been sent to the subscribers then connected.
    head: watch::Sender<i64>,
    /// Subscribers, keyed by the id of their resource's own client.
    audiences: RefCell<HashMap<String, Audience>>,
    closed: Cell<bool>,
}

/// The subscribers of one resource.
struct Audience {
    profile: ResourceProfile,
    subscribers: Vec<Subscriber>,
    /// The catalog version at which their credentials were last checked.
    checked_version: Option<u64>,
}

struct Subscriber {
    events: mpsc::Sender<Bytes>,
    secret_hash: String,
}

impl Audience {
    /// Sends `events` to all subscribers, dropping those that have disconnected or stopped reading.
    /// They can resume from the log.
    fn send(&mut self, events: &Bytes) {
        self.subscribers
            .retain(|subscriber| subscriber.events.try_send(events.clone()).is_ok());
    }
}

impl RevocationBroadcaster {
    pub(super) async fn new(app: Arc<AppState>) -> Result<Self> {
        let head = watch::Sender::new(app.store.read(async |db| db.log_head().await).await?);
        Ok(Self(Rc::new(Broadcast {
            app,
            head,
            audiences: RefCell::default(),
            closed: Cell::new(false),
        })))
    }
}

impl Actor for RevocationBroadcaster {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Self::Context) {
        let broadcast = Rc::clone(&self.0);
        context.spawn(async move { broadcast.follow().await }.into_actor(self));
    }
}

impl Supervised for RevocationBroadcaster {}

/// Ends every stream, so that subscribers reconnect and the server can stop.
pub(crate) struct Close;

/// A readiness check. Fails unless the database responds and every log entry has been forwarded.
pub(crate) struct CheckReady;

impl Broadcast {
    fn head(&self) -> i64 {
        *self.head.borrow()
    }

    async fn close(&self, _: Close) -> Result<()> {
        self.closed.set(true);
        let farewell = Bytes::from_static(b"event: reconnect\nretry: 100\ndata: {}\n\n");
        // The built-in guard stays, since it serves until the listener is closed.
        for audience in self.audiences.borrow_mut().values_mut() {
            let is_another = |it: &mut Subscriber| it.secret_hash != crate::app::GUARD_SECRET_HASH;
            for subscriber in audience.subscribers.extract_if(.., is_another) {
                subscriber.events.try_send(farewell.clone()).ok();
            }
        }
        Ok(())
    }

    async fn check_ready(&self, _: CheckReady) -> Result<()> {
        if self.closed.get() {
            return Err(Error::unavailable("The server is stopping."));
        }
        self.catch_up_with(self.app.store.read(async |db| db.log_head().await).await?)
            .await
    }
}

answers!(RevocationBroadcaster {
    Subscribe => Broadcast::subscribe: Subscription,
    ReadDenylist => Broadcast::read_denylist: DenylistPage,
    Acknowledge => Broadcast::acknowledge: Lease,
    Release => Broadcast::release: (),
    AwaitReceipt => Broadcast::await_receipt: Option<Receipt>,
    Close => Broadcast::close: (),
    CheckReady => Broadcast::check_ready: (),
});
