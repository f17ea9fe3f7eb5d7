//! The admin API's types for the audit log.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};

use super::record::Record;
use crate::protocol::time::Timestamp;

#[derive(Serialize, ToSchema)]
pub(crate) struct AuditView {
    pub(crate) id: i64,
    pub(crate) at: Timestamp,
    pub(crate) actor: String,
    /// The current name of the user, client or admin token. The same applies to `target_name`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) actor_name: Option<String>,
    pub(crate) action: String,
    pub(crate) target: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) target_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) tenant: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) address: Option<String>,
    /// `success` or `refused`.
    pub(crate) outcome: String,
    #[schema(value_type = Object)]
    pub(crate) detail: Value,
}

/// The filters for a list.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct AuditQuery {
    pub(crate) actor: Option<String>,
    pub(crate) action: Option<String>,
    pub(crate) target: Option<String>,
    pub(crate) tenant: Option<String>,
    pub(crate) outcome: Option<String>,
    #[param(value_type = Option<i64>, minimum = 0)]
    pub(crate) since: Option<Timestamp>,
    #[param(value_type = Option<i64>, minimum = 0)]
    pub(crate) until: Option<Timestamp>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct ExportOptions {
    #[param(value_type = Option<String>)]
    pub(crate) format: Option<ExportFormat>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ExportFormat {
    Jsonl,
    Csv,
}

impl Record for AuditView {
    const PATH: &str = "/audit";
    const PLURAL: &str = "events";
}
