//! Lets simultaneous misses for one key share one fetch.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::protocol::error::Result;

type Flight<V> = Arc<OnceCell<Result<V>>>;

/// The fetches in progress, by key. The mailbox capacity bounds their number.
pub(super) struct SingleFlight<K, V>(Mutex<HashMap<K, Flight<V>>>);

impl<K, V> Default for SingleFlight<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Clone + Eq + Hash, V: Clone> SingleFlight<K, V> {
    /// Runs `fetch`, or waits for the result of one already in progress for this key.
    pub(super) async fn share(&self, key: K, fetch: impl Future<Output = Result<V>>) -> Result<V> {
        let flight = Arc::clone(self.0.lock().entry(key.clone()).or_default());
        let land = async || {
            let outcome = fetch.await;
            self.0.lock().remove(&key);
            outcome
        };
        flight.get_or_init(land).await.clone()
    }
}
