//! The state shared by a verifier's clones and tasks.

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::caches::{ApiKeys, Keys};
use super::cleanups::Cleanups;
use super::proofs::SpentProofs;
use super::server::{self, Server};
use super::state::{Progress, State};
use crate::clock::Clock;
use crate::protocol::issuer::Issuer;

pub(super) struct Shared {
    pub(super) issuer: Issuer,
    pub(super) server: Server,
    pub(super) clock: Clock,
    pub(super) state: Mutex<State>,
    pub(super) progress: watch::Sender<Progress>,
    /// Notified when there is something new to acknowledge.
    pub(super) applied: Notify,
    /// Held during an acknowledgement, so that the lease is released only after it.
    pub(super) acknowledging: tokio::sync::Mutex<()>,
    pub(super) cleanups: Cleanups,
    pub(super) keys: Keys,
    pub(super) api_keys: ApiKeys,
    pub(super) proofs: Mutex<SpentProofs>,
}

impl Shared {
    /// Ends the lease at once if the verifier is misconfigured: a server that no longer recognizes
    /// it will send it no revocations.
    pub(super) fn note_fault(&self, fault: &server::Fault) {
        if let server::Fault::Misconfigured(why) = fault {
            self.state.lock().forfeit_lease();
            self.progress.send_replace(Progress::Stopped(why.clone()));
        }
    }
}
