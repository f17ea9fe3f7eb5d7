//! Counts attempts in sliding windows. An attempt is counted in advance, so that concurrent
//! attempts cannot exceed the limit together, and is refunded if it turns out not to count.

mod rules;
mod shared;

pub(crate) use self::rules::{Bucket, Charge, Rule};
use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::rc::Rc;
use std::sync::Arc;

use actix::{Actor, Context, Supervised};
use lru::LruCache;

use self::rules::Terms;
use super::Mailbox;
use crate::app::AppState;
use crate::protocol::error::{Code, Result};
use crate::protocol::network::is_listed;
use crate::protocol::time::{Seconds, Timestamp};
use crate::settings::RateLimitSettings;

/// The bucket limit per rule, so that filling one rule's buckets cannot evict another's.
const MAX_BUCKETS: NonZeroUsize = NonZeroUsize::new(50_000).unwrap();

/// The handle through which other modules use the rate limiter.
#[derive(Clone)]
pub(crate) struct Limits {
    app: Arc<AppState>,
    limiter: Mailbox<RateLimiter>,
}

impl Limits {
    pub(super) fn start(app: Arc<AppState>) -> Self {
        let redis = app.settings.redis().ok().flatten();
        let shared = redis.map(|client| shared::SharedBuckets::new(Arc::clone(&app), client));
        let state = Rc::new(Buckets {
            settings: app.settings.rate_limit.clone(),
            attempts: RefCell::default(),
            shared,
        });
        let probe = Rc::clone(&state);
        // Probe Redis at startup, so that the log reports at once if it is unusable.
        actix::spawn(async move {
            probe
                .refund(Refund(Charge {
                    buckets: Vec::new(),
                    at: Timestamp::EPOCH,
                }))
                .await
        });
        Self {
            limiter: Mailbox::start(RateLimiter(state), app.settings.server.mailbox_size),
            app,
        }
    }

    /// Counts an attempt at `at` in all of the buckets, or refuses it and counts it in none.
    pub(crate) async fn take(
        &self,
        caller: IpAddr,
        at: Timestamp,
        buckets: &[Bucket],
    ) -> Result<Charge> {
        let exempt = is_listed(&self.app.exempt_networks, caller);
        let buckets = buckets
            .iter()
            .copied()
            .filter(|bucket| !exempt || bucket.rule.guards_an_account())
            .collect();
        let charge = Charge { buckets, at };
        if !charge.buckets.is_empty() {
            self.limiter
                .ask(Take {
                    charge: charge.clone(),
                    caller,
                })
                .await?;
        }
        Ok(charge)
    }

    pub(crate) async fn refund(&self, charge: Charge) {
        if !charge.buckets.is_empty() {
            // If this fails, the attempt stays counted until its window has passed.
            self.limiter.ask(Refund(charge)).await.ok();
        }
    }
}

struct RateLimiter(Rc<Buckets>);

impl Actor for RateLimiter {
    type Context = Context<Self>;
}

impl Supervised for RateLimiter {}

struct Take {
    charge: Charge,
    caller: IpAddr,
}

struct Refund(Charge);

answers!(RateLimiter {
    Take => Buckets::take: (),
    Refund => Buckets::refund: (),
});

type Attempts = LruCache<[u8; 32], VecDeque<Timestamp>>;

struct Buckets {
    settings: RateLimitSettings,
    attempts: RefCell<HashMap<Rule, Attempts>>,
    shared: Option<shared::SharedBuckets>,
}

impl Buckets {
    async fn take(&self, Take { charge, caller }: Take) -> Result<()> {
        let by_all = match &self.shared {
            Some(shared) => shared.take(&charge).await,
            None => None,
        };
        let Some((wait, rule)) = by_all.unwrap_or_else(|| self.take_here(charge)) else {
            return Ok(());
        };
        let Terms { setting, what, .. } = rule.terms(&self.settings);
        let remedy = if rule.guards_an_account() {
            ""
        } else {
            "; to let this address through, add it to rate_limit.exempt"
        };
        tracing::warn!(%caller, "refused by rate_limit.{setting}{remedy}");
        Err(Code::RateLimited
            .because(format!("Too many {what}. Try again in {wait} seconds."))
            .retry_after(wait))
    }

    /// Counts the attempt in this node's memory. If it is refused, returns the time to wait and the
    /// rule that refused it.
    fn take_here(&self, charge: Charge) -> Option<(Seconds, Rule)> {
        let mut rules = self.attempts.borrow_mut();
        let mut longest_wait: Option<(Seconds, Rule)> = None;
        for Bucket { rule, key } in &charge.buckets {
            let Terms { limit, window, .. } = rule.terms(&self.settings);
            let Some(times) = rules
                .get_mut(rule)
                .and_then(|attempts| attempts.get_mut(key))
            else {
                continue;
            };
            times.retain(|time| *time + window > charge.at);
            let wait = times
                .front()
                .filter(|_| times.len() >= limit)
                .map(|oldest| (*oldest + window - charge.at, *rule));
            longest_wait = longest_wait
                .into_iter()
                .chain(wait)
                .max_by_key(|(wait, _)| *wait);
        }
        if longest_wait.is_some() {
            return longest_wait;
        }
        for Bucket { rule, key } in charge.buckets {
            let attempts = rules
                .entry(rule)
                .or_insert_with(|| LruCache::sparse(MAX_BUCKETS));
            attempts
                .get_or_insert_mut(key, VecDeque::new)
                .push_back(charge.at);
        }
        None
    }

    async fn refund(&self, Refund(charge): Refund) -> Result<()> {
        if let Some(shared) = &self.shared {
            shared.refund(&charge).await;
        }
        let mut rules = self.attempts.borrow_mut();
        for Bucket { rule, key } in &charge.buckets {
            if let Some(times) = rules
                .get_mut(rule)
                .and_then(|attempts| attempts.peek_mut(key))
                && let Some(position) = times.iter().position(|time| *time == charge.at)
            {
                times.remove(position);
            }
        }
        Ok(())
    }
}
