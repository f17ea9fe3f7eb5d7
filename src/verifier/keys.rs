//! The server's public keys, and token signature verification with them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Refusal;
use super::caches::{Keys, Refetch};
use super::server::Fault;
use super::shared::Shared;
use crate::crypto::jwt::{KeySet, TokenFault};
use crate::crypto::secret::sha256;
use crate::protocol::claims::Credential;

const REFETCH_INTERVAL: Duration = Duration::from_secs(1);

impl Keys {
    pub(super) async fn refresh(&self, shared: &Shared) -> Result<(), Fault> {
        let keys = KeySet::new(&shared.server.keys().await?);
        *self.set.write() = keys;
        Ok(())
    }

    pub(super) async fn verify(
        &self,
        shared: &Shared,
        token: &str,
    ) -> Result<Arc<Credential>, Refusal> {
        let digest = sha256(token);
        if let Some(credential) = self.proved.lock().get(&digest) {
            return Ok(Arc::clone(credential));
        }
        let verify = || {
            self.set
                .read()
                .verify_access_token(token, shared.issuer.as_str())
        };
        let mut verified = verify();
        if matches!(verified, Err(TokenFault::UnknownKey)) {
            // Boxed, so that requests that need no fetch do not carry its state in their futures.
            Box::pin(self.refetch(shared)).await?;
            verified = verify();
        }
        let credential = Arc::new(verified.map_err(|fault| Refusal::Invalid(fault.why()))?);
        self.proved.lock().put(digest, Arc::clone(&credential));
        Ok(credential)
    }

    /// Waits for a key fetch that begins after this call. Bogus key ids therefore cause at most one
    /// fetch a second, and cannot cause a token with a new key to be refused.
    async fn refetch(&self, shared: &Shared) -> Result<(), Refusal> {
        let asked = Instant::now();
        let mut last = self.last_refetch.lock().await;
        if last.as_ref().is_none_or(|last| last.began <= asked) {
            if let Some(last) = &*last {
                shared.clock.sleep_until(last.next_allowed).await;
            }
            // Recorded first, in case the caller hangs up during the fetch.
            let next_allowed = shared.clock.instant() + REFETCH_INTERVAL;
            let began = Instant::now();
            let this = last.insert(Refetch {
                began: asked,
                next_allowed,
                succeeded: false,
            });
            this.succeeded = self.refresh(shared).await.is_ok();
            this.began = began;
        }
        if last.as_ref().is_some_and(|last| last.succeeded) {
            Ok(())
        } else {
            Err(Refusal::Unavailable)
        }
    }
}
