//! Tells an open stream that its caller's access has ended.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::sync::oneshot;

use super::Refusal;
use super::shared::Shared;
use super::state::{NO_LONGER_TAKEN, Transfer, Watcher};
use crate::protocol::claims::Credential;

/// The future of [`Verifier::access_ended`](super::Verifier::access_ended). Its output says why
/// access ended.
#[must_use]
pub struct AccessEnded {
    shared: Arc<Shared>,
    id: u64,
    ended: oneshot::Receiver<Refusal>,
    outcome: Option<Refusal>,
}

impl AccessEnded {
    pub(super) fn new(
        shared: Arc<Shared>,
        credential: Arc<Credential>,
        transfer: Option<Arc<dyn Transfer>>,
    ) -> Self {
        let (sender, ended) = oneshot::channel();
        let watcher = Watcher {
            credential,
            transfer,
            since: shared.clock.timestamp(),
            ended: sender,
        };
        let mut state = shared.state.lock();
        state.last_watcher += 1;
        let id = state.last_watcher;
        // The resource may have changed since the credential was checked.
        let is_taken = state
            .resource
            .as_ref()
            .is_none_or(|resource| watcher.is_allowed_by(resource.profile()));
        let outcome = state
            .admit(&watcher.credential, &shared.clock)
            .err()
            .or((!is_taken).then_some(NO_LONGER_TAKEN));
        match outcome {
            Some(why) => watcher.end(why),
            None => drop(state.watchers.insert(id, watcher)),
        }
        drop(state);
        Self {
            shared,
            id,
            ended,
            outcome,
        }
    }
}

impl Future for AccessEnded {
    type Output = Refusal;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Refusal> {
        let outcome = match self.outcome {
            Some(outcome) => outcome,
            None => std::task::ready!(Pin::new(&mut self.ended).poll(context))
                .unwrap_or(Refusal::Unavailable),
        };
        Poll::Ready(*self.outcome.insert(outcome))
    }
}

impl Drop for AccessEnded {
    fn drop(&mut self) {
        self.shared.state.lock().watchers.remove(&self.id);
    }
}
