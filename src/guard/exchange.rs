//! Exchanges each caller's token for one to send upstream, so that the upstream never sees the
//! caller's.

use std::num::NonZeroUsize;

use actix_web::HttpRequest;
use hyper::header::HeaderValue;
use lru::LruCache;
use parking_lot::Mutex;

use crate::clock::Clock;
use crate::crypto::dpop::token_in;
use crate::crypto::secret::sha256;
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::time::{Seconds, Timestamp};
use crate::verifier::Verifier;

const MAX_TOKENS: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();
/// How long an exchanged token is reused. Kept short, so that rule changes apply soon.
const MAX_REUSE_SECONDS: Seconds = Seconds(60);

pub(super) struct Exchanges {
    resource: String,
    clock: Clock,
    /// Exchanged tokens, keyed by the digest of the caller's token, each with its reuse deadline.
    tokens: Mutex<LruCache<[u8; 32], (HeaderValue, Timestamp)>>,
}

fn token_of(request: &HttpRequest) -> Option<&str> {
    let authorization = request
        .headers()
        .get("authorization")
        .and_then(|value| value.to_str().ok());
    token_in("Bearer", authorization).or(token_in("DPoP", authorization))
}

impl Exchanges {
    pub(super) fn new(resource: String, clock: Clock) -> Self {
        Self {
            resource,
            clock,
            tokens: Mutex::new(LruCache::sparse(MAX_TOKENS)),
        }
    }

    /// Drops the request's exchanged token, which the upstream has refused.
    pub(super) fn forget(&self, request: &HttpRequest) {
        if let Some(token) = token_of(request) {
            self.tokens.lock().pop(&sha256(token));
        }
    }

    /// The `Authorization` header for the upstream. The request's own credential must have been
    /// verified.
    pub(super) async fn header_for(
        &self,
        verifier: &Verifier,
        request: &HttpRequest,
    ) -> Result<HeaderValue> {
        let token = token_of(request).ok_or_else(|| {
            Code::AccessDenied.because(
                "This server acts for a user at another, which an API key does not allow. Send \
                     an access token.",
            )
        })?;
        let digest = sha256(token);
        let now = self.clock.timestamp();
        if let Some((header, _)) = self
            .tokens
            .lock()
            .get(&digest)
            .filter(|(_, until)| now < *until)
        {
            return Ok(header.clone());
        }
        let exchanged = verifier
            .exchange(token, &self.resource, None)
            .await
            .map_err(|error| match error.is_temporary() {
                true => Error::unavailable(
                    "The token cannot be exchanged now, because the authorization server cannot be \
                     reached. Try again soon.",
                ),
                false => Code::AccessDenied.because(format!(
                    "The token cannot be exchanged for the next server. {error}"
                )),
            })?;
        let mut header = HeaderValue::try_from(format!("Bearer {}", exchanged.access_token()))
            .map_err(Error::internal)?;
        header.set_sensitive(true);
        let until = now + Seconds(exchanged.expires_in() / 2).min(MAX_REUSE_SECONDS);
        self.tokens.lock().put(digest, (header.clone(), until));
        Ok(header)
    }
}
