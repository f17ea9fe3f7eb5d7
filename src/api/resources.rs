//! The admin API's types for resources.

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
