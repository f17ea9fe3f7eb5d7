//! The admin API's types for subscribers and receipts.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::record::Record;
use crate::protocol::time::Timestamp;

/// Which subscribers enforce a revocation, among all that may be serving an affected resource.
#[derive(Serialize, ToSchema, Deserialize)]
pub(crate) struct Receipt {
    pub(crate) seq: i64,
    /// The subscribers that will refuse the next request.
    pub(crate) confirmed: Vec<Holder>,
    /// The subscribers that may still accept the credential, until `lease_expires_at` at the
    /// latest.
    pub(crate) pending: Vec<Holder>,
}

/// A verifier that holds a lease.
#[derive(Serialize, ToSchema, Deserialize)]
pub(crate) struct Holder {
    pub(crate) id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) name: Option<String>,
    pub(crate) resource: String,
    pub(crate) address: String,
    pub(crate) applied_seq: i64,
    pub(crate) acknowledged_at: Timestamp,
    pub(crate) lease_expires_at: Timestamp,
    /// Which of `rules`, `tool_patterns` and `allowed_origins` it has declared that it enforces.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) enforces: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct SubscriberView {
    #[serde(flatten)]
    pub(crate) holder: Holder,
    /// How many of its resource's feed entries the subscriber has not acknowledged.
    pub(crate) lag: i64,
}

impl Record for SubscriberView {
    const PATH: &str = "/subscribers";
    const PLURAL: &str = "subscribers";
}
