//! The admin API's types for API keys.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::record::Record;
use crate::crypto::secret::Secret;
use crate::protocol::id::{ServiceId, TenantId, UserId};
use crate::protocol::scope::Scopes;
use crate::protocol::time::{Seconds, Timestamp};

/// A request to create an API key. It needs `user_id` or `service_id`.
#[derive(Default, Deserialize, ToSchema, Serialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct NewApiKey {
    pub(crate) name: Option<String>,
    #[schema(value_type = Option<String>)]
    pub(crate) user_id: Option<UserId>,
    #[schema(value_type = Option<String>)]
    pub(crate) service_id: Option<ServiceId>,
    /// The resource's URI. Required if there are several resources.
    pub(crate) resource: Option<String>,
    /// The default is the resource's default scopes.
    pub(crate) scope: Scopes,
    /// Required for a user in several tenants.
    #[schema(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
    /// The lifetime in seconds. The default is 90 days.
    #[schema(value_type = Option<i64>)]
    pub(crate) expires_in: Option<Seconds>,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct ApiKeyView {
    pub(crate) id: String,
    /// Shown once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) key: Option<Secret>,
    pub(crate) name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub(crate) user_id: Option<UserId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub(crate) service_id: Option<ServiceId>,
    /// The name of that user or service.
    pub(crate) owner: String,
    #[schema(value_type = String)]
    pub(crate) tenant: TenantId,
    pub(crate) resource: String,
    pub(crate) scope: Scopes,
    /// False once it has expired, or its owner's access was revoked.
    pub(crate) active: bool,
    pub(crate) created_at: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) last_used_at: Option<Timestamp>,
    pub(crate) expires_at: Timestamp,
}

/// The filters for a list.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct ApiKeyQuery {
    /// A case-insensitive prefix of the name.
    pub(crate) search: Option<String>,
    #[param(value_type = Option<String>)]
    pub(crate) user_id: Option<UserId>,
    #[param(value_type = Option<String>)]
    pub(crate) service_id: Option<ServiceId>,
    #[param(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
}

impl Record for ApiKeyView {
    const PATH: &str = "/api-keys";
    const PLURAL: &str = "api_keys";
}
