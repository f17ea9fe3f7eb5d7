//! Caches the metadata and the keys of other issuers.

use std::num::NonZeroUsize;
use std::sync::Arc;

use jsonwebtoken::jwk::Jwk;
use lru::LruCache;
use parking_lot::Mutex;
use serde::Deserialize;

use crate::protocol::error::{Error, Result};
use crate::protocol::network::ChosenBy;
use crate::protocol::time::Timestamp;

pub(super) const MAX_ISSUERS: NonZeroUsize = NonZeroUsize::new(1000).unwrap();

/// The cached result of a fetch, with its expiry.
pub(super) type Kept<T> = Option<(Result<Arc<T>>, Timestamp)>;

/// The cache for one issuer. An entry is locked during a fetch, so that concurrent callers share
/// the fetch.
#[derive(Default)]
pub(super) struct Known {
    pub(super) metadata: tokio::sync::Mutex<Kept<Metadata>>,
    pub(super) keys: tokio::sync::Mutex<Keys>,
}

#[derive(Default)]
pub(super) struct Keys {
    pub(super) kept: Kept<Vec<Jwk>>,
    /// The earliest time at which an unknown `kid` may trigger another fetch.
    pub(super) next_refetch_at: Timestamp,
    /// Why the last refetch failed. Until one succeeds, an unknown `kid` is reported as an outage
    /// rather than an invalid token.
    pub(super) refetch_failure: Option<Error>,
}

pub(super) struct Cache(pub(super) Mutex<LruCache<(String, ChosenBy), Arc<Known>>>);

impl Default for Cache {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(MAX_ISSUERS)))
    }
}

/// Authorization server metadata (RFC 8414 §2).
#[derive(Deserialize)]
pub(crate) struct Metadata {
    pub(crate) issuer: String,
    pub(crate) authorization_endpoint: Option<String>,
    pub(crate) token_endpoint: String,
    pub(crate) userinfo_endpoint: Option<String>,
    pub(crate) registration_endpoint: Option<String>,
    pub(super) introspection_endpoint: Option<String>,
    pub(super) jwks_uri: Option<String>,
    #[serde(default)]
    pub(crate) client_id_metadata_document_supported: bool,
    #[serde(default)]
    pub(crate) token_endpoint_auth_methods_supported: Vec<String>,
    #[serde(default)]
    pub(crate) authorization_response_iss_parameter_supported: bool,
    #[serde(default)]
    pub(crate) subject_types_supported: Vec<String>,
}
