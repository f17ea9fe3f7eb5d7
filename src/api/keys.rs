//! The admin API's types for signing keys.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::record::Record;
use crate::protocol::resource::SigningAlg;
use crate::protocol::time::Timestamp;

#[derive(Serialize, ToSchema)]
pub(crate) struct KeyView {
    /// The `kid`.
    pub(crate) id: String,
    pub(crate) alg: SigningAlg,
    pub(crate) created_at: Timestamp,
    /// When the key started signing. Absent while it is only published as the next key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) signing_since: Option<Timestamp>,
    /// When it stopped signing. It stays published until its last token has expired.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) retired_at: Option<Timestamp>,
}

#[derive(Default, Deserialize, ToSchema, Serialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct KeyRotation {
    /// Immediately withdraws every earlier key, and everything that it signed.
    pub(crate) compromised: bool,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct NewKeys {
    pub(crate) keys: Vec<KeyView>,
}

impl Record for KeyView {
    const PATH: &str = "/keys";
    const PLURAL: &str = "keys";
}
