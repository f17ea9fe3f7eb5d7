//! The admin API's types for Shared Signals streams.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::record::Record;
use crate::protocol::id::ResourceId;
use crate::protocol::signals::StreamStatus;
use crate::protocol::time::Timestamp;

/// A stream as admins and the audit log see it.
#[derive(Serialize, ToSchema)]
pub(crate) struct SignalStreamView {
    pub(crate) id: String,
    #[schema(value_type = String)]
    pub(crate) resource_id: ResourceId,
    pub(crate) resource: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) description: Option<String>,
    /// Absent if the stream is polled. Its query, which may hold a secret, is left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) push_url: Option<String>,
    pub(crate) events: Vec<&'static str>,
    pub(crate) status: StreamStatus,
    pub(crate) created_at: Timestamp,
}

/// The filters for a list.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct SignalStreamQuery {
    #[param(value_type = Option<String>)]
    pub(crate) resource_id: Option<ResourceId>,
}

impl Record for SignalStreamView {
    const PATH: &str = "/signal-streams";
    const PLURAL: &str = "signal_streams";
}
