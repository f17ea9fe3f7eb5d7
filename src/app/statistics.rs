//! The statistics buffer, for events too frequent for a transaction each: token counts and refused
//! requests. They accumulate in memory, and are flushed every few seconds and before they are read.
//! A crash loses those seconds.

use std::collections::HashMap;
use std::net::IpAddr;

use parking_lot::Mutex;

use crate::protocol::attempt::Attempt;
use crate::protocol::error::{Error, RequestId};
use crate::protocol::time::Timestamp;

#[derive(Default)]
pub(crate) struct StatisticsBuffer {
    pub(crate) unwritten: Mutex<Unwritten>,
    pub(crate) writing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
pub(crate) struct Unwritten {
    /// The number of issued tokens, by tenant.
    pub(crate) tokens: HashMap<String, i64>,
    pub(crate) refusals: Vec<Refused>,
    pub(crate) refusals_by_caller: HashMap<String, usize>,
    pub(crate) refusals_left_out: i64,
}

impl StatisticsBuffer {
    pub(crate) fn count_token(&self, tenant: &str) {
        let tokens = &mut self.unwritten.lock().tokens;
        match tokens.get_mut(tenant) {
            Some(count) => *count += 1,
            None => drop(tokens.insert(tenant.to_owned(), 1)),
        }
    }
}

pub(crate) struct Refused {
    pub(crate) id: RequestId,
    pub(crate) at: Timestamp,
    pub(crate) caller: IpAddr,
    pub(crate) attempt: Attempt,
    pub(crate) error: Error,
}
