//! Once a minute, on one node: removes what has expired, and rotates the signing keys when they are
//! due.

use std::sync::Arc;
use std::time::Duration;

use crate::app::AppState;
use crate::protocol::error::Result;
use crate::protocol::time::Seconds;
use crate::revocation::entry_retention;
use crate::store::audit::Author;
use crate::store::keys::StoredKey;

const INTERVAL: Seconds = Seconds(60);
const SWEEP_LOCK: &str = "sweep";

pub(crate) async fn run(app: Arc<AppState>) {
    loop {
        let next = app.clock.instant() + Duration::from(INTERVAL);
        // After a failure, the next round tries again.
        round(&app).await.ok();
        app.clock.sleep_until(next).await;
    }
}

/// Releases the sweeper's lock, so that another node can take over at once.
pub(crate) async fn resign(app: &Arc<AppState>) -> Result<()> {
    app.write(async |app, db| db.release_work_lock(SWEEP_LOCK, &app.id).await)
        .await
}

async fn round(app: &Arc<AppState>) -> Result<()> {
    loop {
        match sweep_batch(app).await? {
            Swept::AnotherNodesTurn => return Ok(()),
            Swept::Part => {}
            Swept::All => break,
        }
    }
    let most = app.settings.audit.max_anonymous_events.into();
    if let Some(newest) = app
        .store
        .read(async move |db| db.newest_surplus_anonymous_event(most).await)
        .await?
    {
        while app
            .store
            .write(async move |db| db.delete_anonymous_events(newest).await)
            .await?
        {}
    }
    rotate_keys(app).await
}

enum Swept {
    All,
    Part,
    AnotherNodesTurn,
}

async fn sweep_batch(app: &Arc<AppState>) -> Result<Swept> {
    app.write(async |app, db| {
        let now = app.now();
        let settings = &app.settings;
        if app.store.is_shared()
            && !db
                .take_work_lock(SWEEP_LOCK, &app.id, now, now + INTERVAL + Seconds(10))
                .await?
        {
            return Ok(Swept::AnotherNodesTurn);
        }
        let unneeded_by = now - entry_retention(db).await?;
        for key in db.signing_keys().await? {
            if key
                .retired_at
                .is_some_and(|retired_at| retired_at < unneeded_by)
            {
                db.delete_signing_key(&key.id).await?;
            }
        }
        let has_more = db
            .sweep(
                now,
                settings.registration.unclaimed_ttl.0,
                settings.audit.retention.0,
            )
            .await?;
        Ok(if has_more { Swept::Part } else { Swept::All })
    })
    .await
}

async fn rotate_keys(app: &Arc<AppState>) -> Result<()> {
    let every = app.settings.keys.rotate_every.0;
    let now = app.now();
    let is_due = move |key: &StoredKey| {
        every > Seconds::ZERO
            && key.is_signing()
            && key.signing_since.is_some_and(|since| now >= since + every)
    };
    let spares = app.spare_keys(is_due).await?;
    if spares.is_empty() {
        return Ok(());
    }
    app.write(async move |app, db| {
        db.take_global_lock().await?;
        if db.signing_keys().await?.iter().any(is_due) {
            db.audit(Author::system(now).audit_event("key.rotate", "keys"))
                .await?;
        }
        app.rotate_keys(db, is_due, spares).await
    })
    .await
}
