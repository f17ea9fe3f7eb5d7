//! The store's threads.

use std::time::Duration;

use crate::listener::DRAIN_SECONDS;
use crate::startup::StartError;

/// The store's Tokio runtime. Unlike a bare runtime, it may be dropped from async code.
pub(crate) struct StoreRuntime {
    runtime: Option<tokio::runtime::Runtime>,
    pub(crate) handle: tokio::runtime::Handle,
}

impl StoreRuntime {
    pub(crate) fn new() -> Result<Self, StartError> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder
            .worker_threads(2)
            .thread_name("hallpass-store")
            .enable_all()
            .build()
            .map_err(StartError::new)?;
        Ok(Self {
            handle: runtime.handle().clone(),
            runtime: Some(runtime),
        })
    }
}

impl Drop for StoreRuntime {
    fn drop(&mut self) {
        match self.runtime.take() {
            Some(runtime) if tokio::runtime::Handle::try_current().is_ok() => {
                runtime.shutdown_background()
            }
            Some(runtime) => runtime.shutdown_timeout(Duration::from_secs(DRAIN_SECONDS)),
            None => {}
        }
    }
}
