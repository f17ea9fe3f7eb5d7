//! The admin API's types for refused requests.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::record::Record;
use crate::protocol::attempt::{Comparison, Stage};
use crate::protocol::time::Timestamp;

#[derive(Serialize, ToSchema)]
pub(crate) struct RefusalView {
    pub(crate) request_id: String,
    pub(crate) at: Timestamp,
    pub(crate) stage: Stage,
    /// The client id as the request gave it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) client_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) client_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) tenant: Option<String>,
    pub(crate) address: String,
    pub(crate) error: String,
    pub(crate) description: String,
    pub(crate) comparison: Vec<Comparison>,
}

/// The filters for a list.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct RefusalQuery {
    pub(crate) request_id: Option<String>,
    pub(crate) client_id: Option<String>,
    #[param(value_type = Option<String>)]
    pub(crate) stage: Option<Stage>,
    pub(crate) tenant: Option<String>,
}

impl Record for RefusalView {
    const PATH: &str = "/refusals";
    const PLURAL: &str = "refusals";
}
