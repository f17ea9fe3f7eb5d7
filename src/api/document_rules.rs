//! The admin API's types for rules about metadata documents.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::record::Record;
use crate::protocol::metadata_document::Verdict;
use crate::protocol::time::Timestamp;

#[derive(Deserialize, ToSchema, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewRule {
    /// A host, or a document's URL.
    pub(crate) pattern: String,
    pub(crate) verdict: Verdict,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct RulePatch {
    pub(crate) verdict: Verdict,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct RuleView {
    pub(crate) id: String,
    pub(crate) pattern: String,
    pub(crate) verdict: Verdict,
    pub(crate) created_at: Timestamp,
}

impl Record for RuleView {
    const PATH: &str = "/document-rules";
    const PLURAL: &str = "document_rules";
}
