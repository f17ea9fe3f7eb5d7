//! Lets work that a revocation has started finish before the revocation is acknowledged.

use std::time::Duration;

use tokio::sync::watch;

/// Bounds the wait, so that stuck work cannot cost the lease.
const TIMEOUT: Duration = Duration::from_secs(3);

/// Counts the work in progress.
#[derive(Clone, Default)]
pub(crate) struct Cleanups(watch::Sender<usize>);

/// One piece of work. It is finished when this is dropped.
#[cfg(feature = "server")]
pub(crate) struct Cleanup(watch::Sender<usize>);

impl Cleanups {
    #[cfg(feature = "server")]
    pub(crate) fn begin(&self) -> Cleanup {
        self.0.send_modify(|count| *count += 1);
        Cleanup(self.0.clone())
    }

    pub(super) async fn finished(&self) {
        let mut count = self.0.subscribe();
        tokio::time::timeout(TIMEOUT, count.wait_for(|count| *count == 0))
            .await
            .ok();
    }
}

#[cfg(feature = "server")]
impl Drop for Cleanup {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}
