//! bcrypt, run off the async threads in a bounded pool.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use tokio::sync::Semaphore;
use unicode_normalization::UnicodeNormalization;

use super::mac::MacKey;
use super::secret::Secret;
use crate::protocol::error::{Error, Result};

/// bcrypt's minimum cost, which is enough because a generated secret is long and random.
pub(crate) const GENERATED_SECRET_COST: u32 = 4;

/// Pre-hashes a secret, since bcrypt reads only 72 bytes. The digest is keyed so that unsalted
/// digests leaked elsewhere cannot be tried against our hashes.
fn condensed(secret: &Secret) -> String {
    let normalized: String = secret.expose().nfkc().collect();
    BASE64_STANDARD.encode(MacKey::new(b"hallpass bcrypt input").tag(&[normalized.as_bytes()]))
}

/// Hashes on the calling thread, which blocks for a time that depends on `cost`.
pub(crate) fn hash_now(secret: &Secret, cost: u32) -> Result<String> {
    bcrypt::hash(condensed(secret), cost).map_err(Error::internal)
}

pub(crate) fn cost_of(hash: &str) -> Option<u32> {
    hash.parse::<bcrypt::HashParts>()
        .ok()
        .map(|parts| parts.get_cost())
}

pub(crate) struct Hasher {
    cost: u32,
    running: Arc<Semaphore>,
    waiting: Semaphore,
}

impl Hasher {
    pub(crate) fn new(cost: u32, threads: usize, queue: usize) -> Self {
        Self {
            cost,
            running: Arc::new(Semaphore::new(threads)),
            waiting: Semaphore::new(queue),
        }
    }

    pub(crate) async fn hash(&self, secret: &Secret) -> Result<String> {
        let secret = secret.clone();
        let cost = self.cost;
        self.run(move || hash_now(&secret, cost)).await
    }

    /// Checks a secret against its hash. A missing `hash` takes as long as a wrong secret.
    pub(crate) async fn verify(&self, secret: &Secret, hash: Option<&str>) -> Result<bool> {
        let secret = secret.clone();
        let hash = hash.map(str::to_owned);
        let cost = self.cost;
        self.run(move || match hash {
            // The error is dropped because it would quote the hash.
            Some(hash) => bcrypt::verify(condensed(&secret), &hash)
                .map_err(|_| Error::internal("a stored hash is damaged")),
            None => hash_now(&secret, cost).map(|_| false),
        })
        .await
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let busy = || {
            Error::unavailable(
                "Too many credentials are being checked at once. Try again in a moment.",
            )
        };
        let _place = self.waiting.try_acquire().map_err(|_| busy())?;
        let turn = Arc::clone(&self.running)
            .acquire_owned()
            .await
            .map_err(|_| busy())?;
        let task = tokio::task::spawn_blocking(move || {
            // The permit is held inside the task, since hashing continues even if the caller
            // disconnects.
            let _turn = turn;
            work()
        });
        task.await.map_err(Error::internal)?
    }
}
