//! The verifier's caches: the server's keys, verified tokens and API key results.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::{Arc, Weak};
use std::time::Instant;

use lru::LruCache;
use parking_lot::{Mutex, RwLock};

use crate::crypto::jwt::KeySet;
use crate::protocol::claims::Credential;
use crate::protocol::time::Timestamp;

pub(super) const MAX_PROVED: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();

pub(super) struct Keys {
    pub(super) set: RwLock<KeySet>,
    /// Tokens with a verified signature. A hit skips only the signature check: expiry and the
    /// denylist are checked on every request.
    pub(super) proved: Mutex<LruCache<[u8; 32], Arc<Credential>>>,
    pub(super) last_refetch: tokio::sync::Mutex<Option<Refetch>>,
}

pub(super) struct Refetch {
    pub(super) began: Instant,
    /// The earliest time for the next fetch, by the verifier's clock.
    pub(super) next_allowed: Instant,
    pub(super) succeeded: bool,
}

impl Default for Keys {
    fn default() -> Self {
        Self {
            set: RwLock::default(),
            proved: Mutex::new(LruCache::sparse(MAX_PROVED)),
            last_refetch: tokio::sync::Mutex::default(),
        }
    }
}

pub(super) const MAX_KEYS: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();

pub(super) type Digest = [u8; 32];

pub(super) struct ApiKeys(pub(super) Mutex<Answers>);

pub(super) struct Answers {
    /// Valid keys, each with the expiry of its cache entry. A stale entry still shows that the key
    /// was once valid.
    pub(super) good: LruCache<Digest, (Arc<Credential>, Timestamp)>,
    /// Invalid keys. Kept separately, so that they cannot evict entries from `good`.
    pub(super) wrong: LruCache<Digest, Timestamp>,
    pub(super) asking: HashMap<Digest, Weak<tokio::sync::Mutex<()>>>,
    /// The start of the current one-second window, and its count of calls for keys not found valid.
    pub(super) window: Option<(Instant, u32)>,
    /// Incremented when the feed connects or the resource changes, which invalidates earlier
    /// results.
    pub(super) era: u64,
}

impl Default for ApiKeys {
    fn default() -> Self {
        let good = LruCache::sparse(MAX_KEYS);
        let wrong = LruCache::sparse(MAX_KEYS);
        Self(Mutex::new(Answers {
            good,
            wrong,
            asking: HashMap::new(),
            window: None,
            era: 0,
        }))
    }
}
