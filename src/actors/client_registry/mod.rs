//! Registers clients, finds them, and checks their credentials.

mod assertions;
mod authenticate;
mod documents;
mod lookup;
mod manage;
mod register;
pub(crate) mod single_flight;
mod state;

use std::num::NonZeroUsize;
use std::sync::Arc;

use actix::{Actor, Context, Supervised};
use lru::LruCache;
use parking_lot::Mutex;

pub(crate) use self::authenticate::{Authenticate, Authenticated};
pub(crate) use self::lookup::{Found, Lookup};
pub(crate) use self::manage::{Manage, Management, replace_metadata};
pub(crate) use self::register::{Register, find_initial_access_token, use_initial_access_token};
use self::single_flight::SingleFlight;
use self::state::Registry;
use super::rate_limiter::Limits;
use crate::api::clients::ClientInformation;
use crate::app::AppState;
use crate::crypto::mac::MacKey;

const MAX_CLIENTS: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();
/// Larger than `MAX_CLIENTS`, because entries are small and a miss costs a bcrypt verification.
const MAX_SECRETS: NonZeroUsize = NonZeroUsize::new(100_000).unwrap();
const MAX_FETCHED: NonZeroUsize = NonZeroUsize::new(1000).unwrap();

/// The client registry actor. Each HTTP worker runs a clone, since a message to another thread
/// costs several times as much. The clones share all state.
#[derive(Clone)]
pub(crate) struct ClientRegistry(Arc<Registry>);

impl ClientRegistry {
    pub(super) fn new(app: Arc<AppState>, limits: Limits) -> Self {
        Self(Arc::new(Registry {
            app,
            limits,
            rows: Mutex::new(LruCache::sparse(MAX_CLIENTS)),
            verified_secrets: Mutex::new(LruCache::sparse(MAX_SECRETS)),
            digest_key: MacKey::new(&rand::random::<[u8; 32]>()),
            documents: Mutex::new(LruCache::sparse(MAX_FETCHED)),
            key_sets: Mutex::new(LruCache::sparse(MAX_FETCHED)),
            row_reads: SingleFlight::default(),
            secret_checks: SingleFlight::default(),
            document_fetches: SingleFlight::default(),
            key_fetches: SingleFlight::default(),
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
