//! The state shared by all of a guard's workers.

use std::sync::Arc;

use super::call_rules::RuleCache;
use super::exchange::Exchanges;
use super::metrics::Metrics;
use super::sessions::Sessions;
use super::tasks::Tasks;
use crate::verifier::Verifier;

/// The state shared by all of a guard's workers.
pub(super) struct Gate {
    pub(super) verifier: Verifier,
    pub(super) rules: Arc<RuleCache>,
    pub(super) sessions: Sessions,
    pub(super) tasks: Arc<Tasks>,
    pub(super) exchanges: Option<Exchanges>,
    pub(super) metrics: Metrics,
}
