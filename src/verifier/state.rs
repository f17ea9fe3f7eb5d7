//! The verifier's state. It is under one lock, so that a denylist entry is enforced, and open
//! streams are notified, before the entry is acknowledged.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::{Refusal, Resource};
use crate::clock::Clock;
use crate::protocol::claims::{API_KEY_CACHE_SECONDS, Credential};
use crate::protocol::denylist::{Denylist, Entry};
use crate::protocol::feed::ResourceProfile;
use crate::protocol::time::{Seconds, Timestamp};

/// The verifier's status, published whenever the lease changes.
pub(super) enum Progress {
    Working,
    /// Stopped for this reason, until someone fixes it.
    Stopped(String),
}

/// A lease's term. It ends when either the monotonic or the wall clock says so, since the monotonic
/// clock stops while a machine sleeps.
#[derive(Clone, Copy)]
pub(super) struct Term {
    pub(super) ends: Instant,
    ends_at: Timestamp,
}

impl Term {
    pub(super) fn starting_now(clock: &Clock) -> Self {
        Self {
            ends: clock.instant(),
            ends_at: clock.timestamp() + Seconds(1),
        }
    }

    pub(super) fn lasting(self, seconds: u32) -> Self {
        Self {
            ends: self.ends + Duration::from_secs(seconds.into()),
            ends_at: self.ends_at + Seconds(seconds.into()),
        }
    }
}

/// A data transfer in progress for a caller. Its methods run under the verifier's lock, so they
/// must not block or call back into the verifier.
pub(crate) trait Transfer: Send + Sync {
    fn is_allowed_by(&self, profile: &ResourceProfile) -> bool;

    /// Aborts the transfer. No more bytes pass after this returns.
    fn abort(&self, why: Refusal);
}

pub(super) const NO_LONGER_TAKEN: Refusal = Refusal::Invalid("the resource no longer takes it");

pub(super) struct Watcher {
    pub(super) credential: Arc<Credential>,
    pub(super) transfer: Option<Arc<dyn Transfer>>,
    pub(super) since: Timestamp,
    pub(super) ended: oneshot::Sender<Refusal>,
}

impl Watcher {
    pub(super) fn is_allowed_by(&self, profile: &ResourceProfile) -> bool {
        profile.objection_to(&self.credential.claims).is_none()
            && self
                .transfer
                .as_ref()
                .is_none_or(|transfer| transfer.is_allowed_by(profile))
    }

    pub(super) fn end(self, why: Refusal) {
        if let Some(transfer) = self.transfer {
            transfer.abort(why);
        }
        self.ended.send(why).ok();
    }
}

#[derive(Default)]
pub(super) struct State {
    pub(super) resource: Option<Resource>,
    pub(super) denylist: Denylist,
    /// The last event id that has been applied.
    pub(super) position: Option<i64>,
    pub(super) lease: Option<Term>,
    /// A lease that takes effect once `position` has reached its `seq`.
    offered: Option<(i64, Term)>,
    /// Incremented when the lease is forfeited, so that a response still in flight cannot restore
    /// it.
    pub(super) era: u64,
    pub(super) closed: bool,
    pub(super) binding_key: Option<Arc<str>>,
    pub(super) watchers: HashMap<u64, Watcher>,
    pub(super) last_watcher: u64,
}

impl State {
    pub(super) fn holds_lease(&self, clock: &Clock) -> bool {
        self.lease
            .is_some_and(|term| clock.instant() < term.ends && clock.timestamp() < term.ends_at)
    }

    pub(super) fn admit(&self, credential: &Credential, clock: &Clock) -> Result<(), Refusal> {
        if !self.holds_lease(clock) {
            return Err(Refusal::Unavailable);
        }
        if self.denylist.refuses(credential) {
            Err(Refusal::Revoked)
        } else {
            Ok(())
        }
    }

    pub(super) fn apply(&mut self, entry: Entry) {
        self.denylist.insert(entry);
        let denylist = &self.denylist;
        end_access(&mut self.watchers, Refusal::Revoked, |watcher| {
            denylist.refuses(&watcher.credential)
        });
    }

    pub(super) fn describe(&mut self, profile: ResourceProfile) {
        if (self.resource.as_ref()).is_some_and(|resource| *resource.profile() == profile) {
            return;
        }
        // Open requests are judged again only if the rules are others than those that admitted them.
        #[cfg(feature = "server")]
        let profile = match self.resource.as_ref().map(Resource::profile) {
            Some(earlier) if earlier.rules == profile.rules => ResourceProfile {
                rules: earlier.rules.clone(),
                ..profile
            },
            _ => profile,
        };
        let earlier = self
            .resource
            .as_ref()
            .map(|resource| &resource.profile().restricted_scopes);
        let is_new = |scope: &&String| earlier.is_some_and(|earlier| !earlier.contains(scope));
        let newly_restricted: Vec<&String> =
            profile.restricted_scopes.iter().filter(is_new).collect();
        end_access(&mut self.watchers, NO_LONGER_TAKEN, |watcher| {
            // An API key does not expire as a token does, and only the server knows whether it
            // keeps a newly restricted scope.
            let claims = &watcher.credential.claims;
            let must_ask_again = claims.key_id.is_some()
                && newly_restricted
                    .iter()
                    .any(|scope| claims.scope.contains(scope));
            must_ask_again || !watcher.is_allowed_by(&profile)
        });
        self.resource = Some(Resource::new(profile));
    }

    /// Replaces the denylist with a snapshot. A snapshot omits expired entries, so callers that
    /// those could have matched must authenticate again.
    pub(super) fn start_over(&mut self, snapshot: Denylist, now: Timestamp) {
        end_access(&mut self.watchers, Refusal::Revoked, |watcher| {
            snapshot.refuses(&watcher.credential)
        });
        end_access(
            &mut self.watchers,
            Refusal::Expired,
            |Watcher {
                 credential, since, ..
             }| {
                now >= credential.claims.exp
                    || (credential.claims.key_id.is_some() && now >= *since + API_KEY_CACHE_SECONDS)
            },
        );
        self.denylist = snapshot;
    }

    /// Records the applied position. Returns whether a lease took effect as a result.
    pub(super) fn advance(&mut self, position: i64, clock: &Clock) -> bool {
        self.position = Some(position);
        let Some((_, term)) = self.offered.take_if(|(seq, _)| position >= *seq) else {
            return false;
        };
        self.end_access_if_lapsed(clock);
        self.lease = Some(term);
        true
    }

    pub(super) fn offer(&mut self, era: u64, seq: i64, term: Term, clock: &Clock) {
        if era == self.era && !self.closed {
            self.offered = Some((seq, term));
            self.position.map(|position| self.advance(position, clock));
        }
    }

    pub(super) fn end_access_if_lapsed(&mut self, clock: &Clock) {
        if !self.holds_lease(clock) {
            self.lease = None;
            end_access(&mut self.watchers, Refusal::Unavailable, |_| true);
        }
    }

    pub(super) fn forfeit_lease(&mut self) {
        self.lease = None;
        self.offered = None;
        self.era += 1;
        end_access(&mut self.watchers, Refusal::Unavailable, |_| true);
    }

    pub(super) fn close(&mut self) {
        self.closed = true;
        self.forfeit_lease();
    }
}

fn end_access(
    watchers: &mut HashMap<u64, Watcher>,
    why: Refusal,
    applies: impl Fn(&Watcher) -> bool,
) {
    for (_, watcher) in watchers.extract_if(|_, watcher| applies(watcher)) {
        watcher.end(why);
    }
}
