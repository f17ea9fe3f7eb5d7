//! The admin API's types for badges.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};

use super::record::Record;
use crate::crypto::secret::Secret;
use crate::protocol::id::{ServiceId, TenantId};
use crate::protocol::time::{Seconds, Timestamp};

#[derive(Serialize, ToSchema)]
pub(crate) struct BadgeView {
    pub(crate) id: String,
    /// The JWT. Lists leave it out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) badge: Option<String>,
    #[schema(value_type = String)]
    pub(crate) service_id: ServiceId,
    pub(crate) service_name: String,
    #[schema(value_type = String)]
    pub(crate) tenant: TenantId,
    pub(crate) issuer: String,
    pub(crate) revoked: bool,
    pub(crate) created_at: Timestamp,
    pub(crate) expires_at: Timestamp,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct LiveCheck {
    /// A token for an MCP server that requires one and is not a registered resource.
    pub(crate) server_token: Option<Secret>,
}

#[derive(Default, Deserialize, ToSchema, Serialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct NewBadge {
    /// The lifetime in seconds, up to a year. The default is 90 days.
    #[schema(value_type = Option<i64>)]
    pub(crate) expires_in: Option<Seconds>,
    /// For an agent: a document to use in place of its A2A card.
    #[schema(value_type = Option<Object>)]
    pub(crate) document: Option<Value>,
    /// For a service with its own keys: an access token that it got from its provider.
    pub(crate) token: Option<Secret>,
    /// A token for listing the tools of an MCP server that requires one and is not a registered
    /// resource. It is not stored.
    pub(crate) server_token: Option<Secret>,
}

/// The filters for a list.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct BadgeQuery {
    #[param(value_type = Option<String>)]
    pub(crate) service_id: Option<ServiceId>,
    #[param(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
}

impl Record for BadgeView {
    const PATH: &str = "/badges";
    const PLURAL: &str = "badges";
}
