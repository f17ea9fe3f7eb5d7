//! A server's children: whose each is, how many there may be, and when one is idle.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OnceCell, OwnedSemaphorePermit, Semaphore};

use super::connection::Connection;

use super::launcher::Launcher;
use super::legacy_server::LegacyServer;
use super::modern_server::ModernServer;
use super::probe;
use super::request::in_time;
use super::routes::Audience;
use crate::clock::Clock;
use crate::guard::options::Limits;
use crate::guard::sessions::owner_of;
use crate::protocol::error::{Code, Error, Result};
use crate::verifier::{AccessEnded, Caller, Verifier};

/// Many clients never end their sessions. At a limit, a caller's child that has been idle for this
/// long makes room for their new one.
const REPLACEABLE_AFTER: Duration = Duration::from_secs(60);

/// What stands between a child and its clients.
pub(super) enum Translation {
    /// They are of the same era.
    None,
    LegacyServer(Arc<LegacyServer>),
    ModernServer(Arc<ModernServer>),
}

pub(super) struct Child {
    pub(super) connection: Arc<Connection>,
    /// Set by the handshake.
    pub(super) translation: OnceCell<Translation>,
    /// The person or the service, whose children are counted together.
    subject: String,
    /// The grant or the API key to which it belongs.
    grant: String,
    /// The latest credential. The child is killed when that one's access ends.
    watched: Mutex<(Caller, AccessEnded)>,
    open_requests: AtomicUsize,
    last_used: Mutex<Instant>,
    clock: Clock,
}

/// A child that is in use, and so not idle.
pub(super) struct Borrowed(pub(super) Arc<Child>);

impl Borrowed {
    fn new(child: &Arc<Child>) -> Self {
        child.open_requests.fetch_add(1, Ordering::SeqCst);
        Self(Arc::clone(child))
    }
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        *self.0.last_used.lock() = self.0.clock.instant();
        self.0.open_requests.fetch_sub(1, Ordering::SeqCst);
    }
}

impl Child {
    fn idle_time(&self) -> Duration {
        match self.open_requests.load(Ordering::SeqCst) {
            0 => self
                .clock
                .instant()
                .saturating_duration_since(*self.last_used.lock()),
            _ => Duration::ZERO,
        }
    }

    async fn idle_for(&self, timeout: Duration) {
        while let Some(left) = timeout
            .checked_sub(self.idle_time())
            .filter(|it| !it.is_zero())
        {
            self.clock.sleep_until(self.clock.instant() + left).await;
        }
    }
}

pub(super) fn grant_of(caller: &Caller) -> String {
    let claims = caller.claims();
    let parts = [&claims.client_id, &claims.sid, &claims.key_id];
    let parts = parts.map(|part| part.as_deref().unwrap_or_default());
    format!("{} {}", owner_of(caller), parts.join(" "))
}

pub(super) struct Children {
    pub(super) launcher: Launcher,
    pub(super) verifier: Verifier,
    pub(super) limits: Limits,
    pub(super) clock: Clock,
    /// A permit for each child of all of the guard's servers.
    pub(super) places: Arc<Semaphore>,
    /// Found when the first modern client calls.
    pub(super) modern_versions: OnceCell<Vec<String>>,
    /// `None` once the server is closed.
    pub(super) by_key: Mutex<Option<HashMap<String, Arc<Child>>>>,
}

impl Children {
    pub(super) async fn modern_versions(&self) -> Result<&Vec<String>> {
        let probe = || Box::pin(probe::modern_versions(&self.launcher));
        in_time(self.limits, self.modern_versions.get_or_try_init(probe)).await
    }

    /// Returns the running child with this key, if it belongs to the caller's grant.
    pub(super) fn find(&self, key: &str, caller: &Caller) -> Option<Borrowed> {
        let child = Borrowed::new(self.by_key.lock().as_ref()?.get(key)?);
        if !child.0.connection.process.is_running() {
            return None;
        }
        let mut watched = child.0.watched.lock();
        if !std::ptr::eq(watched.0.claims(), caller.claims()) {
            if child.0.grant != grant_of(caller) {
                return None;
            }
            let process = Arc::clone(&child.0.connection.process);
            *watched = (caller.clone(), self.verifier.watch(caller, process));
        }
        drop(watched);
        Some(child)
    }

    pub(super) async fn find_or_start(
        self: &Arc<Self>,
        key: &str,
        caller: &Caller,
        audience: Audience,
    ) -> Result<Borrowed> {
        if let Some(child) = self.find(key, caller) {
            return Ok(child);
        }
        let subject = owner_of(caller);
        self.make_room(&subject).await;
        let mut by_key = self.by_key.lock();
        let children = by_key
            .as_mut()
            .ok_or_else(|| Error::unavailable("The server is stopping. Try again."))?;
        let is_running = |child: &&Arc<Child>| child.connection.process.is_running();
        if let Some(started_meanwhile) = children.get(key).filter(is_running) {
            return Ok(Borrowed::new(started_meanwhile));
        }
        let own = children
            .values()
            .filter(is_running)
            .filter(|it| it.subject == subject);
        let place = self.take_place(own.count())?;
        let connection = self.launcher.launch(audience)?;
        let watch = self.verifier.watch(caller, connection.process.clone());
        let child = Arc::new(Child {
            connection,
            translation: OnceCell::new(),
            subject,
            grant: grant_of(caller),
            watched: Mutex::new((caller.clone(), watch)),
            open_requests: AtomicUsize::new(0),
            last_used: Mutex::new(self.clock.instant()),
            clock: self.clock.clone(),
        });
        children.insert(key.to_owned(), Arc::clone(&child));
        let borrowed = Borrowed::new(&child);
        tokio::spawn(Arc::clone(self).keep(key.to_owned(), child, place));
        Ok(borrowed)
    }

    fn take_place(&self, own: usize) -> Result<OwnedSemaphorePermit> {
        let Limits {
            max_children,
            max_children_per_caller,
            ..
        } = self.limits;
        if own >= max_children_per_caller {
            return Err(Code::RateLimited.because(format!(
                "This account has reached the limit of {max_children_per_caller} processes of this \
                 server (`guard.max_children_per_caller`). Close a session, or try again in a minute."
            )));
        }
        Arc::clone(&self.places).try_acquire_owned().map_err(|_| {
            Error::unavailable(format!(
                "The limit of {max_children} server processes (`guard.max_children`) is reached. \
                 Try again later."
            ))
        })
    }

    /// At a limit, ends the subject's child that has been idle for longest.
    async fn make_room(&self, subject: &str) {
        let own: Vec<Arc<Child>> = {
            let by_key = self.by_key.lock();
            let all = by_key.iter().flat_map(HashMap::values);
            all.filter(|it| it.subject == subject && it.connection.process.is_running())
                .cloned()
                .collect()
        };
        if own.len() < self.limits.max_children_per_caller && self.places.available_permits() > 0 {
            return;
        }
        let idlest = own.iter().max_by_key(|child| child.idle_time());
        if let Some(child) = idlest.filter(|child| child.idle_time() >= REPLACEABLE_AFTER) {
            child
                .connection
                .process
                .stop("it was idle, and its caller needed another");
            child.connection.process.gone().await;
            // Its place is free once its task has run.
            tokio::time::timeout(Duration::from_secs(1), self.places.acquire())
                .await
                .ok();
        }
    }

    /// Holds the child's place and its watch until it is gone.
    async fn keep(self: Arc<Self>, key: String, child: Arc<Child>, _place: OwnedSemaphorePermit) {
        let process = &child.connection.process;
        tokio::select! {
            () = process.gone() => {}
            () = child.idle_for(self.limits.idle_timeout) => process.stop("it was idle (`guard.idle_timeout`)"),
        }
        process.gone().await;
        if let Some(children) = self.by_key.lock().as_mut()
            && children.get(&key).is_some_and(|it| Arc::ptr_eq(it, &child))
        {
            children.remove(&key);
        }
    }

    /// Ends every child, and starts no more.
    pub(super) async fn close(&self) {
        let children = self.by_key.lock().take().unwrap_or_default();
        for child in children.values() {
            child.connection.process.stop("the server is stopping");
        }
        for child in children.values() {
            child.connection.process.gone().await;
        }
    }
}
