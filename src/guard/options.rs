//! What all the servers of one guard have in common.

use std::path::PathBuf;
use std::time::Duration;

use crate::clock::Clock;
use crate::settings::GuardSection;

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) upstream_timeout: Duration,
    pub(crate) drain: Duration,
    pub(crate) idle_timeout: Duration,
    pub(crate) max_children: usize,
    pub(crate) max_children_per_caller: usize,
    pub(crate) max_line_bytes: usize,
}

impl From<&GuardSection> for Limits {
    fn from(section: &GuardSection) -> Self {
        Self {
            upstream_timeout: section.upstream_timeout.0.into(),
            drain: section.drain.0.into(),
            idle_timeout: section.idle_timeout.0.into(),
            max_children: section.max_children as usize,
            max_children_per_caller: section.max_children_per_caller as usize,
            max_line_bytes: section.max_line_bytes as usize,
        }
    }
}

/// Where a guard runs, which decides how it finds a request's server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Placement {
    /// It has one server, which gets every request.
    Single,
    /// Each server gets the requests under its resource's URI.
    Several,
    /// It shares the authorization server's listener and origin.
    BuiltIn,
}

pub(crate) struct Options {
    pub(crate) placement: Placement,
    pub(crate) issuer: String,
    pub(crate) server_url: Option<String>,
    /// How the guard appears in receipts.
    pub(crate) name: String,
    pub(crate) ca_file: Option<PathBuf>,
    pub(crate) exchange: Option<String>,
    pub(crate) clock: Clock,
    pub(crate) limits: Limits,
}
