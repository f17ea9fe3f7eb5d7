//! A cache of recently verified access tokens.

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use crate::protocol::claims::Credential;
use crate::protocol::time::Timestamp;

pub(crate) const MAX_LIVE_TOKENS: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();

/// Verified tokens, by digest. A hit skips the signature check, and also the revocation query if
/// the revocation log has not grown.
pub(crate) struct LiveTokens(pub(crate) Mutex<LruCache<[u8; 32], Live>>);

#[derive(Clone)]
pub(crate) struct Live {
    pub(crate) credential: Arc<Credential>,
    pub(crate) log_version: u64,
    pub(crate) checked_at: Timestamp,
}

impl Default for LiveTokens {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(MAX_LIVE_TOKENS)))
    }
}
