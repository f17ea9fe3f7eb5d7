//! Writes the statistics buffer to the database every few seconds.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::app::AppState;
use crate::app::statistics::{Refused, Unwritten};
use crate::protocol::attempt::Attempt;
use crate::protocol::error::{Error, RequestId, Result};
use crate::protocol::network::caller_key;
use crate::store::activity::Counter;

const INTERVAL: Duration = Duration::from_secs(2);

pub(crate) async fn run(app: Arc<AppState>) {
    loop {
        tokio::time::sleep(INTERVAL).await;
        app.flush_statistics().await.ok();
    }
}

impl AppState {
    /// Buffers a refused request, and returns the error with the request id by which admins can
    /// find it.
    pub(crate) fn note_refusal(
        &self,
        id: RequestId,
        caller: IpAddr,
        attempt: Attempt,
        error: Error,
    ) -> Error {
        let unwritten = &mut *self.statistics.unwritten.lock();
        let has_room = unwritten.refusals.len() < MAX_REFUSALS;
        match has_room.then(|| {
            unwritten
                .refusals_by_caller
                .entry(caller_key(caller))
                .or_default()
        }) {
            Some(own) if *own < MAX_REFUSALS_OF_ONE_CALLER => {
                *own += 1;
                unwritten.refusals.push(Refused {
                    id,
                    at: self.now(),
                    caller,
                    attempt,
                    error: error.clone(),
                });
            }
            _ => unwritten.refusals_left_out += 1,
        }
        error.with_request_id(id)
    }

    pub(crate) async fn flush_statistics(self: &Arc<Self>) -> Result<()> {
        // A reader must wait for a flush that is in progress.
        let _turn = self.statistics.writing.lock().await;
        let Unwritten {
            tokens,
            refusals,
            refusals_left_out,
            ..
        } = std::mem::take(&mut *self.statistics.unwritten.lock());
        if tokens.is_empty() && refusals.is_empty() {
            return Ok(());
        }
        let catalog = self.catalog().await?;
        self.write(async move |app, db| {
            // Sorted, so that all nodes lock the counters in the same order.
            let mut refused_by_tenant =
                std::collections::BTreeMap::from([(String::new(), refusals_left_out)]);
            for refused in refusals {
                let client = db
                    .client(
                        &refused
                            .attempt
                            .unverified_client_id
                            .clone()
                            .unwrap_or_default()
                            .into(),
                    )
                    .await?;
                let refusal = app.explain(&catalog, client.as_ref(), refused);
                *refused_by_tenant
                    .entry(refusal.tenant_id.clone().unwrap_or_default())
                    .or_default() += 1;
                db.insert_refusal(&refusal).await?;
            }
            for (kind, counts) in [
                (Counter::Refusals, refused_by_tenant),
                (Counter::Tokens, tokens.into_iter().collect()),
            ] {
                for (tenant, count) in counts.into_iter().filter(|(_, count)| *count > 0) {
                    db.add_to_counter(app.now(), &tenant, kind, count).await?;
                }
            }
            Ok(())
        })
        .await
    }
}

/// The most refusals recorded per flush interval. The rest are only counted, so that one caller's
/// flood does not evict other callers' refusals.
const MAX_REFUSALS: usize = 300;

const MAX_REFUSALS_OF_ONE_CALLER: usize = 30;
