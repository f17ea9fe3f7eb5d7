//! Background work for services: scheduled credential rotations, withdrawals that are due, and
//! vault cleanup.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};

use crate::app::AppState;
use crate::protocol::error::Result;
use crate::services::{lifecycle, lock, vault, withdraw};

const INTERVAL: Duration = Duration::from_secs(5);
const BATCH: i64 = 200;
/// The number of services processed concurrently, so that one provider that hangs does not block
/// the others.
const AT_ONCE: usize = 8;

pub(crate) async fn run(app: Arc<AppState>) {
    loop {
        let next = app.clock.instant() + INTERVAL;
        // A failed task is logged where it fails, and stays due.
        round(&app).await.ok();
        app.clock.sleep_until(next).await;
    }
}

async fn round(app: &Arc<AppState>) -> Result<()> {
    let (to_rotate, mut to_withdraw, is_untidy) = app
        .read(async |app, db| {
            let is_untidy = !db.secrets_to_discard(app.now(), 1).await?.is_empty()
                || (app.external_vault.is_some() && !db.embedded_secrets(1).await?.is_empty());
            Ok((
                db.services_to_rotate(app.now(), BATCH).await?,
                db.services_with_credentials_due(app.now(), BATCH).await?,
                is_untidy,
            ))
        })
        .await?;
    to_withdraw.sort_unstable();
    to_withdraw.dedup();
    stream::iter(to_withdraw)
        .for_each_concurrent(AT_ONCE, async |id| {
            drop(withdraw::finish(app, &id, withdraw::Which::Due).await)
        })
        .await;
    stream::iter(to_rotate)
        .for_each_concurrent(AT_ONCE, async |service| {
            drop(lifecycle::rotate_on_schedule(app, service).await)
        })
        .await;
    if is_untidy {
        let own_node = Arc::clone(app);
        lock::holding(app, "vault", Duration::ZERO, async move {
            vault::tidy(&own_node).await
        })
        .await?;
    }
    Ok(())
}
