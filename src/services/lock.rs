//! A lock that allows one operation at a time on each service, across all nodes.

use std::sync::Arc;
use std::time::Duration;

use crate::app::AppState;
use crate::crypto::secret::random_id;
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::time::Seconds;

/// The lock's lifetime, and so the longest delay before work resumes after a crash.
const HELD_FOR: Seconds = Seconds(40);
/// The timeout for the work. It is shorter than `HELD_FOR`, so that work never outlasts its lock.
const WORK_LIMIT: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_millis(100);

/// Runs `work` under the lock, waiting up to `timeout` to acquire it. The work runs to completion
/// even if the caller disconnects.
pub(crate) async fn holding<T: 'static>(
    app: &Arc<AppState>,
    subject: &str,
    timeout: Duration,
    work: impl Future<Output = Result<T>> + 'static,
) -> Result<T> {
    let app = Arc::clone(app);
    let lock = (format!("services {subject}"), random_id());
    let task = tokio::task::spawn_local(async move {
        let deadline = tokio::time::Instant::now() + timeout;
        while !take(&app, lock.clone()).await? {
            if tokio::time::Instant::now() >= deadline {
                return Err(Code::Conflict
                    .because("Another change to this service is under way. Try again in a minute.")
                    .retry_after(Seconds(5)));
            }
            tokio::time::sleep(RETRY).await;
        }
        let outcome = tokio::time::timeout(WORK_LIMIT, work).await;
        // If this fails, the lock expires on its own.
        app.store
            .write(async move |db| db.release_work_lock(&lock.0, &lock.1).await)
            .await
            .ok();
        outcome.map_err(|_| {
            Error::unavailable(
                "The provider took too long. What was begun will be undone; try again.",
            )
        })?
    });
    task.await.map_err(Error::internal)?
}

async fn take(app: &Arc<AppState>, (name, holder): (String, String)) -> Result<bool> {
    app.write(async move |app, db| {
        db.take_work_lock(&name, &holder, app.now(), app.now() + HELD_FOR)
            .await
    })
    .await
}
