//! Acknowledges what has been applied, which renews the lease, and fails closed when the lease runs
//! out.

use std::sync::Arc;
use std::time::Duration;

use super::feed::Backoff;
use super::server::Fault;
use super::shared::Shared;
use super::state::{Progress, Term};

pub(super) async fn renew(shared: Arc<Shared>) {
    let mut backoff = Backoff::new();
    shared.applied.notified().await;
    loop {
        let sent = shared.clock.instant();
        match acknowledge(&shared).await {
            Ok(lease) => {
                backoff = Backoff::new();
                tokio::select! {
                    () = shared.applied.notified() => {}
                    () = shared.clock.sleep_until(sent + lease / 3) => {}
                }
            }
            Err(fault) => {
                tracing::debug!(%fault, "cannot renew the lease; trying again");
                shared.note_fault(&fault);
                tokio::select! {
                    () = shared.applied.notified() => {}
                    () = backoff.wait(&shared) => {}
                }
            }
        }
    }
}

/// Sends one acknowledgement, and returns the lease duration.
async fn acknowledge(shared: &Shared) -> Result<Duration, Fault> {
    let _turn = shared.acknowledging.lock().await;
    let (position, era) = {
        let state = shared.state.lock();
        (state.position.filter(|_| !state.closed), state.era)
    };
    let position =
        position.ok_or_else(|| Fault::Transient("the verifier is shutting down".to_owned()))?;
    shared.cleanups.finished().await;
    // Measured from before the request, so that the lease ends here no later than at the server.
    let term = Term::starting_now(&shared.clock);
    let answer = shared.server.acknowledge(position).await?;
    let mut state = shared.state.lock();
    state.binding_key = answer.binding_key.map(Into::into);
    state.offer(era, answer.seq, term.lasting(answer.lease), &shared.clock);
    drop(state);
    shared.progress.send_replace(Progress::Working);
    Ok(Duration::from_secs(answer.lease.max(1).into()))
}

pub(super) async fn watch(shared: Arc<Shared>) {
    let mut changes = shared.progress.subscribe();
    loop {
        let lease = shared.state.lock().lease;
        // Check at least once a second, in case the wall clock ends the lease first.
        let next_look = lease.map(|term| {
            term.ends
                .min(shared.clock.instant() + Duration::from_secs(1))
        });
        tokio::select! {
            _ = changes.changed() => {}
            Some(()) = futures_util::future::OptionFuture::from(next_look.map(|at| shared.clock.sleep_until(at))) => {}
        }
        let mut state = shared.state.lock();
        if state.lease.is_some() && !state.holds_lease(&shared.clock) {
            tracing::error!(
                "the lease has run out; refusing every request until the server is reached again"
            );
            state.end_access_if_lapsed(&shared.clock);
        }
    }
}
