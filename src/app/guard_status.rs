//! What the rest of the server needs to know of its built-in guard.

use std::sync::Arc;

use super::AppState;
use crate::protocol::error::Result;

pub(crate) trait GuardStatus: Send + Sync {
    fn is_draining(&self) -> bool;

    /// Whether it serves the resource that has this client.
    fn serves(&self, client_id: &str) -> bool;

    /// Its metrics in the OpenMetrics format, or `None` if it serves nothing.
    fn metrics(&self) -> Option<Result<String>>;
}

impl AppState {
    pub(crate) fn guard(&self) -> Option<&Arc<dyn GuardStatus>> {
        self.built_in_guard.get()
    }
}
