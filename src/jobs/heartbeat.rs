//! Each node records a heartbeat in a shared database, so that commands which require all nodes to
//! be stopped can detect a running one.

use std::sync::Arc;
use std::time::Duration;

use crate::app::AppState;
use crate::protocol::error::Result;
use crate::protocol::time::{Seconds, Timestamp};
use crate::store::Db;

const PREFIX: &str = "node ";
const RENEWED_EVERY: Duration = Duration::from_secs(5);
pub(crate) const LAPSES_AFTER: Seconds = Seconds(15);

pub(crate) async fn mark(app: &Arc<AppState>) -> Result<bool> {
    app.write(async |app, db| {
        db.take_work_lock(
            &format!("{PREFIX}{}", app.id),
            &app.id,
            app.now(),
            app.now() + LAPSES_AFTER,
        )
        .await
    })
    .await
}

pub(crate) async fn keep(app: Arc<AppState>) {
    loop {
        tokio::time::sleep(RENEWED_EVERY).await;
        mark(&app).await.ok();
    }
}

pub(crate) async fn leave(app: &Arc<AppState>) -> Result<()> {
    app.write(async |app, db| {
        db.release_work_lock(&format!("{PREFIX}{}", app.id), &app.id)
            .await
    })
    .await
}

pub(crate) async fn running_nodes(db: &mut Db, now: Timestamp) -> Result<i64> {
    db.count_work_locks(PREFIX, now).await
}
