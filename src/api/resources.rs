//! The admin API's types for resources.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::record::Record;
use crate::crypto::secret::Secret;
use crate::protocol::id::{ClientId, ResourceId};
use crate::protocol::resource::ResourceSpec;
use crate::protocol::time::Timestamp;

#[derive(Serialize, ToSchema)]
pub(crate) struct ResourceView {
    #[schema(value_type = String)]
    pub(crate) id: ResourceId,
    #[serde(flatten)]
    #[schema(inline)]
    pub(crate) spec: ResourceSpec,
    /// The resource server's client id. With `client_secret`, it forms the server's credentials.
    #[schema(value_type = String)]
    pub(crate) client_id: ClientId,
    /// Shown once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) client_secret: Option<Secret>,
    pub(crate) disabled: bool,
    pub(crate) created_at: Timestamp,
    /// Who can use it, in words.
    #[schema(required = false)]
    pub(crate) open_to: &'static str,
    /// The names of the groups and users in `access` and `rules`, by id. Not in a list.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    #[schema(required = false)]
    pub(crate) names: BTreeMap<String, String>,
    /// For each of `rules`, `tool_patterns` and `allowed_origins`, up to ten running subscribers
    /// that would not enforce it. Not in a list.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    #[schema(required = false)]
    pub(crate) not_enforced: BTreeMap<String, Vec<String>>,
    /// What will not work as the settings suggest. Not in a list.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub(crate) warnings: Vec<String>,
}

impl ResourceView {
    /// A PATCH ignores these, so that a program can send back the settings that it has read.
    pub(crate) const DERIVED_FIELDS: [&str; 4] = ["open_to", "names", "not_enforced", "warnings"];
}

/// Changes to a resource: `disabled`, and any of its fields except `uri`.
#[derive(Serialize, ToSchema)]
pub(crate) struct ResourcePatch {
    #[serde(flatten)]
    #[schema(value_type = Object)]
    pub(crate) spec: ResourceSpec,
    pub(crate) disabled: Option<bool>,
}

/// The filters for a list.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct ResourceQuery {
    /// A case-insensitive prefix of the name.
    pub(crate) search: Option<String>,
    pub(crate) uri: Option<String>,
}

impl Record for ResourceView {
    const PATH: &str = "/resources";
    const PLURAL: &str = "resources";
}
