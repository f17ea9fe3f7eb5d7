//! One request, and where it goes.

use std::sync::Arc;

use actix_web::HttpRequest;

use super::gate::Gate;
use super::gates::Gates;
use super::paths::Site;
use super::upstream::Upstream;

pub(super) struct Route<'a> {
    pub(super) request: &'a HttpRequest,
    pub(super) gates: &'a Gates,
    pub(super) gate: &'a Arc<Gate>,
    pub(super) site: &'a Arc<Site>,
    /// `None` for a stdio server.
    pub(super) upstream: Option<&'a Upstream>,
}
