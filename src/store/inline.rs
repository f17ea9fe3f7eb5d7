//! Runs SQLite calls on the calling thread.
//!
//! diesel-async would hand each query to another thread and back, which costs more than most
//! queries. Here a whole closure runs on a thread that may block.

use diesel::SqliteConnection;
use diesel_async::sync_connection_wrapper::{SpawnBlocking, SyncConnectionWrapper};
use futures_util::future::BoxFuture;

pub(super) type AsyncSqlite = SyncConnectionWrapper<SqliteConnection, Inline>;

pub(super) struct Inline;

impl SpawnBlocking for Inline {
    fn spawn_blocking<'a, R: Send + 'static>(
        &mut self,
        task: impl FnOnce() -> R + Send + 'static,
    ) -> BoxFuture<'a, Result<R, Box<dyn std::error::Error + Send + Sync>>> {
        Box::pin(async move { Ok(task()) })
    }

    fn get_runtime() -> Self {
        Self
    }
}

/// Runs a future that uses an [`AsyncSqlite`].
pub(super) fn spawn(
    runtime: &tokio::runtime::Handle,
    future: impl Future<Output = ()> + Send + 'static,
) {
    let handle = runtime.clone();
    runtime.spawn_blocking(move || handle.block_on(future));
}
