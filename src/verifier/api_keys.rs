//! Introspects API keys at the server, and caches the results for a minute. While the server cannot
//! be reached, a valid key's result lasts as long as the lease.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::Refusal;
use super::caches::{Answers, ApiKeys, Digest};
use super::shared::Shared;
use crate::crypto::secret::sha256;
use crate::protocol::claims::{API_KEY_CACHE_SECONDS, API_KEY_PREFIX, Credential};
use crate::protocol::denylist::Denylist;
use crate::protocol::time::{Seconds, Timestamp};

/// The rate limit on calls for keys not known to be valid, so that wrong keys cannot flood the
/// server through this verifier.
const CALLS_PER_SECOND: u32 = 20;
const OUTAGE_RETRY: Seconds = Seconds(10);
const UNKNOWN: Refusal =
    Refusal::Invalid("the API key is not known here, has expired or was revoked");

impl ApiKeys {
    pub(super) async fn look_up(
        &self,
        shared: &Shared,
        key: &str,
    ) -> Result<Arc<Credential>, Refusal> {
        let random = key.strip_prefix(API_KEY_PREFIX).unwrap_or_default();
        if random.len() != 43
            || !random
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_')
        {
            return Err(UNKNOWN);
        }
        let digest = sha256(key);
        let turns = {
            let mut answers = self.0.lock();
            if let Some(answer) = answers.fresh(&digest, shared.clock.timestamp()) {
                return answer;
            }
            answers.turns_for(digest)
        };
        // Concurrent requests with the same key wait here for the first one's result.
        let _turn = turns.lock().await;
        let (asked_at, era, counted) = {
            let mut answers = self.0.lock();
            let now = shared.clock.timestamp();
            if let Some(answer) = answers.fresh(&digest, now) {
                return answer;
            }
            let counted = !answers.good.contains(&digest);
            if counted {
                answers.count_call(shared.clock.instant())?;
            }
            (now, answers.era, counted)
        };
        let answer = shared.server.introspect(key).await;
        let answer = answer.inspect_err(|fault| shared.note_fault(fault));
        let mut answers = self.0.lock();
        let Ok(answer) = answer else {
            return answers.extend(&digest, shared.clock.timestamp());
        };
        let until = if era == answers.era {
            asked_at + API_KEY_CACHE_SECONDS
        } else {
            Timestamp::EPOCH
        };
        let claims = answer.claims.filter(|claims| {
            answer.active && claims.key_id.is_some() && claims.iss == shared.issuer.as_str()
        });
        let Some(claims) = claims else {
            answers.good.pop(&digest);
            answers.wrong.put(digest, until);
            return Err(UNKNOWN);
        };
        if let Some((_, calls)) = answers.window.as_mut().filter(|_| counted) {
            *calls = calls.saturating_sub(1);
        }
        let credential = Arc::new(Credential { claims, kid: None });
        answers.good.put(digest, (Arc::clone(&credential), until));
        Ok(credential)
    }

    pub(super) fn forget_refused(&self, denylist: &Denylist) {
        for (_, (credential, until)) in self.0.lock().good.iter_mut() {
            if *until != Timestamp::EPOCH && denylist.refuses(credential) {
                *until = Timestamp::EPOCH;
            }
        }
    }

    pub(super) fn forget_answers(&self) {
        let mut answers = self.0.lock();
        answers.era += 1;
        answers.wrong.clear();
        answers
            .good
            .iter_mut()
            .for_each(|(_, (_, until))| *until = Timestamp::EPOCH);
    }
}

impl Answers {
    fn fresh(
        &mut self,
        digest: &Digest,
        now: Timestamp,
    ) -> Option<Result<Arc<Credential>, Refusal>> {
        let good = self
            .good
            .get(digest)
            .filter(|(_, until)| now < *until)
            .map(|(credential, _)| Ok(Arc::clone(credential)));
        good.or_else(|| {
            self.wrong
                .get(digest)
                .filter(|until| now < **until)
                .map(|_| Err(UNKNOWN))
        })
    }

    /// Uses an earlier answer for a little longer, unless it was withdrawn. The caller still checks the
    /// lease and the denylist.
    fn extend(&mut self, digest: &Digest, now: Timestamp) -> Result<Arc<Credential>, Refusal> {
        let known = self
            .good
            .get_mut(digest)
            .filter(|(_, until)| *until != Timestamp::EPOCH);
        let (credential, until) = known.ok_or(Refusal::Unavailable)?;
        *until = now + OUTAGE_RETRY;
        Ok(Arc::clone(credential))
    }

    fn turns_for(&mut self, digest: Digest) -> Arc<tokio::sync::Mutex<()>> {
        self.asking.retain(|_, turns| turns.strong_count() > 0);
        let turns = self
            .asking
            .get(&digest)
            .and_then(Weak::upgrade)
            .unwrap_or_default();
        self.asking.insert(digest, Arc::downgrade(&turns));
        turns
    }

    fn count_call(&mut self, now: Instant) -> Result<(), Refusal> {
        self.window
            .take_if(|(began, _)| now >= *began + Duration::from_secs(1));
        let (_, calls) = self.window.get_or_insert((now, 0));
        if *calls >= CALLS_PER_SECOND {
            return Err(Refusal::RateLimited);
        }
        *calls += 1;
        Ok(())
    }
}
