//! Notifies caches and watchers of what a transaction changed, before its caller gets the result.
//!
//! A cache records the version before it reads, and trusts the data only while that version is
//! current. So a fill that began before a change is discarded, and a caller that disconnects cannot
//! leave a cache stale.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

/// A node that has not heard from a shared database for this long may have missed changes.
const TRUSTED_FOR: Duration = Duration::from_secs(3);

/// The number of version slots that clients are hashed into. Sharing slots bounds memory, at the
/// cost of an occasional needless read.
const CLIENT_VERSIONS: usize = 4096;

pub(crate) enum Change {
    /// Resources, tenants, signing keys or document rules.
    Catalog,
    Client(String),
    /// A newly created client, which no other node has cached.
    NewClient(String),
    AllClients,
    Log,
    Leases,
    Signals,
}

pub(crate) struct Changes {
    catalog_version: AtomicU64,
    log_version: AtomicU64,
    client_versions: Vec<AtomicU64>,
    hasher: RandomState,
    /// The last seen values of a shared database's counters: catalog, clients and revocation log.
    seen: Mutex<[i64; 3]>,
    /// When the counters were last polled. `None` if the database is not shared.
    confirmed_at: Option<Mutex<Instant>>,
    /// Signals that the revocation log grew or the catalog changed.
    pub(crate) feed: watch::Sender<()>,
    pub(crate) leases: watch::Sender<()>,
    pub(crate) signals: watch::Sender<()>,
}

impl Changes {
    pub(super) fn new(shared: bool) -> Self {
        Self {
            seen: Mutex::default(),
            confirmed_at: shared.then(|| Mutex::new(Instant::now())),
            catalog_version: AtomicU64::new(0),
            log_version: AtomicU64::new(0),
            client_versions: (0..CLIENT_VERSIONS).map(|_| AtomicU64::new(0)).collect(),
            hasher: RandomState::new(),
            feed: watch::Sender::new(()),
            leases: watch::Sender::new(()),
            signals: watch::Sender::new(()),
        }
    }

    /// Whether the versions can be trusted to reflect every change.
    pub(crate) fn is_up_to_date(&self) -> bool {
        self.confirmed_at
            .as_ref()
            .is_none_or(|at| at.lock().elapsed() < TRUSTED_FOR)
    }

    pub(super) fn confirm(&self, asked_at: Instant) {
        if let Some(mut at) = self.confirmed_at.as_ref().map(Mutex::lock) {
            *at = asked_at.max(*at);
        }
    }

    /// Resets the seen counters and invalidates all caches. After a failover the counters may be
    /// lower than before, and their next increments would be ignored as already seen.
    pub(super) fn start_over(&self, update: &PeerUpdate) {
        let mut seen = self.seen.lock();
        *seen = [update.catalog, update.clients, update.log].map(Option::unwrap_or_default);
        self.publish(
            [
                Change::Catalog,
                Change::AllClients,
                Change::Log,
                Change::Signals,
            ]
            .into_iter(),
        );
    }

    /// Applies an update of the shared counters. If an increment was missed, it is unknown which
    /// clients changed, so all are invalidated.
    pub(super) fn learn(&self, update: PeerUpdate) {
        let mut seen = self.seen.lock();
        let [catalog, clients, log] = &mut *seen;
        let steps = |seen: &mut i64, now: Option<i64>| {
            now.filter(|now| now > seen)
                .map_or(0, |now| now - std::mem::replace(seen, now))
        };
        let mut changes = Vec::new();
        if steps(catalog, update.catalog) > 0 {
            changes.push(Change::Catalog);
        }
        match (steps(clients, update.clients), update.client) {
            (0, _) => {}
            (1, Some(id)) => changes.push(Change::Client(id)),
            _ => changes.push(Change::AllClients),
        }
        if steps(log, update.log) > 0 {
            changes.extend([Change::Log, Change::Signals]);
        }
        self.publish(changes.into_iter());
    }

    pub(crate) fn catalog_version(&self) -> u64 {
        self.catalog_version.load(Ordering::SeqCst)
    }

    pub(crate) fn log_version(&self) -> u64 {
        self.log_version.load(Ordering::SeqCst)
    }

    pub(crate) fn client_version(&self, id: &str) -> u64 {
        self.client_slot(id)
            .map_or(0, |version| version.load(Ordering::SeqCst))
    }

    fn client_slot(&self, id: &str) -> Option<&AtomicU64> {
        self.client_versions
            .get(self.hasher.hash_one(id) as usize % CLIENT_VERSIONS)
    }

    pub(super) fn publish(&self, changes: impl Iterator<Item = Change>) {
        let raise = |version: &AtomicU64| {
            version.fetch_add(1, Ordering::SeqCst);
        };
        let mut feed = false;
        let mut leases = false;
        let mut signals = false;
        for change in changes {
            match change {
                Change::Catalog => {
                    raise(&self.catalog_version);
                    feed = true;
                }
                Change::Client(id) | Change::NewClient(id) => {
                    self.client_slot(&id).into_iter().for_each(raise)
                }
                Change::AllClients => self.client_versions.iter().for_each(raise),
                Change::Log => {
                    raise(&self.log_version);
                    feed = true;
                }
                Change::Leases => leases = true,
                Change::Signals => signals = true,
            }
        }
        // Watchers are woken last, so that they see every version already incremented.
        for (changed, followers) in [
            (feed, &self.feed),
            (leases, &self.leases),
            (signals, &self.signals),
        ] {
            followers.send_if_modified(|()| changed);
        }
    }
}

/// The current values of the shared counters. `None` means unchanged.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct PeerUpdate {
    pub(super) catalog: Option<i64>,
    pub(super) clients: Option<i64>,
    /// The single client whose change incremented `clients`.
    pub(super) client: Option<String>,
    pub(super) log: Option<i64>,
}
