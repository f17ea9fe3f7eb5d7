//! The state shared by all clones of the registry: its caches and the loads in progress.

use std::sync::Arc;

use jsonwebtoken::jwk::Jwk;
use lru::LruCache;
use parking_lot::Mutex;

use super::single_flight::SingleFlight;
use crate::actors::rate_limiter::Limits;
use crate::app::AppState;
use crate::crypto::mac::MacKey;
use crate::protocol::client_metadata::ClientMetadata;
use crate::protocol::id::ClientId;
use crate::protocol::network::ChosenBy;
use crate::protocol::stamp::Stamp;
use crate::protocol::time::Timestamp;
use crate::store::clients::Client;

pub(super) struct Registry {
    pub(super) app: Arc<AppState>,
    pub(super) limits: Limits,
    pub(super) rows: Mutex<LruCache<String, CachedRow>>,
    /// Maps each bcrypt hash to a keyed digest of the secret that matched it, so that later checks
    /// skip bcrypt.
    pub(super) verified_secrets: Mutex<LruCache<String, [u8; 32]>>,
    pub(super) digest_key: MacKey,
    pub(super) documents: Mutex<LruCache<String, Document>>,
    pub(super) key_sets: Mutex<LruCache<KeySource, FetchedKeys>>,
    pub(super) row_reads: SingleFlight<(String, u64), Option<Arc<Client>>>,
    pub(super) secret_checks: SingleFlight<[u8; 32], ()>,
    pub(super) document_fetches: SingleFlight<(String, Option<Stamp>), Document>,
    pub(super) key_fetches: SingleFlight<(KeySource, Stamp), FetchedKeys>,
}

pub(super) struct CachedRow {
    pub(super) client: Arc<Client>,
    pub(super) version: u64,
    pub(super) read_at: Timestamp,
}

#[derive(Clone)]
pub(super) struct Document {
    pub(super) metadata: Arc<ClientMetadata>,
    /// The stamp of the client's row when this copy was fetched, if it had a row.
    pub(super) client_stamp: Option<Stamp>,
    pub(super) fetched_at: Timestamp,
    pub(super) fresh_until: Timestamp,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Flaw {
    NamesAnotherClient,
    Unusable,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct KeySource {
    pub(super) url: String,
    pub(super) chosen_by: ChosenBy,
    pub(super) client_id: ClientId,
}

#[derive(Clone)]
pub(super) struct FetchedKeys {
    pub(super) keys: Arc<Vec<Jwk>>,
    /// The client's stamp at the fetch. Revoking the client raises its stamp, which invalidates
    /// this copy on every node.
    pub(super) client_stamp: Stamp,
    pub(super) fetched_at: Timestamp,
    pub(super) fresh_until: Timestamp,
    pub(super) next_refetch_at: Timestamp,
    /// Whether the last fetch failed, so that this is an older copy.
    pub(super) unreachable: bool,
}
