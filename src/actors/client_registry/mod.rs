//! Registers clients, finds them, and checks their credentials.

mod assertions;
mod authenticate;
mod documents;
mod flights;
mod lookup;
mod manage;
mod register;

use std::num::NonZeroUsize;
use std::sync::Arc;

use actix::{Actor, Context, Supervised};
use lru::LruCache;
use parking_lot::Mutex;

pub(crate) use self::authenticate::{Authenticate, Authenticated};
use self::flights::Flights;
pub(crate) use self::lookup::{Found, Lookup};
pub(crate) use self::manage::{Manage, Management, replace_metadata};
pub(crate) use self::register::{
    ClientInformation, Register, find_initial_access_token, use_initial_access_token,
};
use super::rate_limiter::Limits;
use crate::crypto::mac::MacKey;
use crate::node::Node;
use crate::store::clients::Client;

const MAX_CLIENTS: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();
/// More than of clients: these are small, and a miss costs a bcrypt.
const MAX_SECRETS: NonZeroUsize = NonZeroUsize::new(100_000).unwrap();
const MAX_FETCHED: NonZeroUsize = NonZeroUsize::new(1000).unwrap();

/// Each HTTP worker runs a clone, since a message to another thread costs several times as much. They share all state.
#[derive(Clone)]
pub(crate) struct ClientRegistry(Arc<Registry>);

struct Registry {
    node: Arc<Node>,
    limits: Limits,
    rows: Mutex<LruCache<String, lookup::CachedRow>>,
    /// For each bcrypt hash that a secret has matched, a keyed digest of that secret, which spares bcrypt.
    verified_secrets: Mutex<LruCache<String, [u8; 32]>>,
    digest_key: MacKey,
    documents: Mutex<LruCache<String, documents::Document>>,
    key_sets: Mutex<LruCache<assertions::KeySource, assertions::FetchedKeys>>,
    row_reads: Flights<(String, u64), Option<Arc<Client>>>,
    secret_checks: Flights<[u8; 32], ()>,
    document_fetches: Flights<(String, Option<i64>), documents::Document>,
    key_fetches: Flights<(assertions::KeySource, i64), assertions::FetchedKeys>,
}

impl ClientRegistry {
    pub(super) fn new(node: Arc<Node>, limits: Limits) -> Self {
        Self(Arc::new(Registry {
            node,
            limits,
            rows: Mutex::new(LruCache::sparse(MAX_CLIENTS)),
            verified_secrets: Mutex::new(LruCache::sparse(MAX_SECRETS)),
            digest_key: MacKey::new(&rand::random::<[u8; 32]>()),
            documents: Mutex::new(LruCache::sparse(MAX_FETCHED)),
            key_sets: Mutex::new(LruCache::sparse(MAX_FETCHED)),
            row_reads: Flights::default(),
            secret_checks: Flights::default(),
            document_fetches: Flights::default(),
            key_fetches: Flights::default(),
        }))
    }
}

impl Actor for ClientRegistry {
    type Context = Context<Self>;
}

impl Supervised for ClientRegistry {}

answers!(ClientRegistry {
    Register => Registry::register: ClientInformation,
    Manage => Registry::manage: Option<ClientInformation>,
    Lookup => Registry::lookup: Found,
    Authenticate => Registry::authenticate: Authenticated,
});
