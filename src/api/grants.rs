//! The admin API's types for grants.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::record::Record;
use crate::protocol::id::{ClientId, GrantId, ResourceId, TenantId, UserId};
use crate::protocol::scope::Scopes;
use crate::protocol::time::Timestamp;

#[derive(Serialize, ToSchema)]
pub(crate) struct GrantView {
    /// The `sid` of its tokens.
    #[schema(value_type = String)]
    pub(crate) id: GrantId,
    #[schema(value_type = String)]
    pub(crate) user_id: UserId,
    pub(crate) username: String,
    #[schema(value_type = String)]
    pub(crate) client_id: ClientId,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) client_name: Option<String>,
    #[schema(value_type = String)]
    pub(crate) tenant: TenantId,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) resource: Option<String>,
    pub(crate) scope: Scopes,
    /// The downstream resources that its tokens may be exchanged for, with the scopes at each.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    #[serde(rename = "onward")]
    pub(crate) downstream: BTreeMap<String, Scopes>,
    pub(crate) created_at: Timestamp,
    /// When a token was last issued under the grant.
    pub(crate) last_used_at: Timestamp,
    pub(crate) expires_at: Timestamp,
}

/// The filters for a list.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct GrantQuery {
    /// A case-insensitive prefix of the name.
    pub(crate) search: Option<String>,
    #[param(value_type = Option<String>)]
    pub(crate) user_id: Option<UserId>,
    #[param(value_type = Option<String>)]
    pub(crate) client_id: Option<ClientId>,
    #[param(value_type = Option<String>)]
    pub(crate) resource_id: Option<ResourceId>,
    #[param(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
}

impl Record for GrantView {
    const PATH: &str = "/grants";
    const PLURAL: &str = "grants";
}
