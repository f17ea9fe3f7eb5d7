//! The admin API's types for admin tokens.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::record::Record;
use crate::crypto::secret::Secret;
use crate::protocol::id::{TenantId, UserId};
use crate::protocol::time::{Seconds, Timestamp};

#[derive(Deserialize, ToSchema, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewAdminToken {
    pub(crate) name: String,
    /// The one tenant that the token administers. If absent, it administers the whole server.
    #[schema(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
    #[serde(default)]
    pub(crate) read_only: bool,
    /// The lifetime in seconds. The default is 90 days. The token cannot outlast a named token that
    /// creates it.
    #[schema(value_type = Option<i64>)]
    pub(crate) expires_in: Option<Seconds>,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct AdminTokenView {
    pub(crate) id: String,
    /// Shown once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) token: Option<Secret>,
    pub(crate) name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
    pub(crate) read_only: bool,
    /// `user:ID` or `admin-token:ID`, as in the audit log.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) created_by: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) created_by_name: Option<String>,
    /// Whether its creator has since been deleted, disabled or demoted.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    pub(crate) orphaned: bool,
    pub(crate) created_at: Timestamp,
    pub(crate) expires_at: Timestamp,
}

/// The admin tokens that were revoked, including the tokens that they created.
#[derive(Serialize, ToSchema)]
pub(crate) struct RevokedAdminTokens {
    pub(crate) count: usize,
}

/// The filters for a list.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct AdminTokenQuery {
    #[param(value_type = Option<String>)]
    pub(crate) user_id: Option<UserId>,
}

impl Record for AdminTokenView {
    const PATH: &str = "/admin-tokens";
    const PLURAL: &str = "admin_tokens";
}
