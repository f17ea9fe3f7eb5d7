//! The one source of time.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use tokio::sync::watch;

use crate::protocol::time::Timestamp;

/// The source of the current time. Tests pass a [manual](Clock::manual) clock, and advance it
/// instead of sleeping.
#[derive(Clone, Debug, Default)]
pub struct Clock {
    manual: Option<Arc<Manual>>,
}

#[derive(Debug)]
struct Manual {
    start: i64,
    skipped: watch::Sender<Duration>,
}

impl Clock {
    /// The system's clock.
    pub fn system() -> Self {
        Self::default()
    }

    /// A clock that stays at `start`, in Unix seconds, until it is [advanced](Clock::advance).
    pub fn manual(start: i64) -> Self {
        Self {
            manual: Some(Arc::new(Manual {
                start,
                skipped: watch::Sender::new(Duration::ZERO),
            })),
        }
    }

    /// Moves a manual clock and all its clones forward, and fires the timers that fall due.
    /// The system's clock does not move.
    pub fn advance(&self, by: Duration) {
        if let Some(manual) = &self.manual {
            manual.skipped.send_modify(|skipped| *skipped += by);
        }
    }

    /// The time in Unix seconds.
    #[expect(clippy::disallowed_methods, reason = "this is the clock")]
    pub fn now(&self) -> i64 {
        match &self.manual {
            Some(manual) => manual.start + manual.skipped.borrow().as_secs().cast_signed(),
            None => SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default()
                .as_secs()
                .cast_signed(),
        }
    }

    pub(crate) fn timestamp(&self) -> Timestamp {
        Timestamp(self.now())
    }

    /// Monotonic time, for durations that must not grow when the system's clock is set back.
    pub(crate) fn instant(&self) -> Instant {
        Instant::now()
            + self
                .manual
                .as_ref()
                .map_or(Duration::ZERO, |manual| *manual.skipped.borrow())
    }

    /// Waits until `deadline`, a value of [`Clock::instant`].
    pub(crate) async fn sleep_until(&self, deadline: Instant) {
        let Some(manual) = &self.manual else {
            return tokio::time::sleep_until(deadline.into()).await;
        };
        let mut skipped = manual.skipped.subscribe();
        while let Some(left) = deadline.checked_duration_since(self.instant()) {
            if tokio::time::timeout(left, skipped.changed()).await.is_err() {
                return;
            }
        }
    }
}
