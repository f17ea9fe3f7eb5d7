//! The admin API's types for counts of recent activity.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::protocol::id::TenantId;
use crate::protocol::time::{Seconds, Timestamp};

/// Each list has a count for each step, oldest first: 24 hours, or 30 days.
#[derive(Serialize, ToSchema)]
pub(crate) struct Activity {
    /// When the first step began.
    pub(crate) since: Timestamp,
    /// The length of a step, in seconds.
    #[schema(value_type = i64)]
    pub(crate) step: Seconds,
    pub(crate) sign_ins: Vec<i64>,
    pub(crate) registrations: Vec<i64>,
    pub(crate) tokens: Vec<i64>,
    pub(crate) refusals: Vec<i64>,
    pub(crate) revocations: Vec<i64>,
}

/// The filters for a list.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct ActivityQuery {
    #[param(value_type = Option<String>)]
    pub(crate) step: Option<Step>,
    #[param(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Step {
    Hour,
    Day,
}
