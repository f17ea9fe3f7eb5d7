//! The admin API's types for any collection.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

#[derive(Serialize, ToSchema)]
pub(crate) struct Removal {
    pub(crate) success: bool,
    /// `deleted` or `revoked`.
    pub(crate) action: &'static str,
}

impl Removal {
    pub(crate) const DELETED: Self = Self {
        success: true,
        action: "deleted",
    };
    pub(crate) const REVOKED: Self = Self {
        success: true,
        action: "revoked",
    };
}

/// The PATCH body of a record in which only the name can change.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rename {
    pub(crate) name: String,
}

pub(crate) const MAX_WAIT_SECONDS: f64 = 300.0;

/// The options of a call that takes no parameters of its own.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct NoOptions {}
