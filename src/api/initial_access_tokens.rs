//! The admin API's types for initial access tokens.

use serde::{Deserialize, Serialize};
use strum::{EnumString, VariantNames};
use utoipa::{IntoParams, ToSchema};

use super::record::Record;
use crate::crypto::secret::Secret;
use crate::protocol::id::TenantId;
use crate::protocol::scope::Scopes;
use crate::protocol::time::{Seconds, Timestamp};
use crate::store::clients::MachineAccess;

#[derive(Default, Deserialize, ToSchema, Serialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct NewToken {
    pub(crate) description: Option<String>,
    /// The lifetime in seconds. The default is 30 days.
    #[schema(value_type = Option<i64>)]
    pub(crate) expires_in: Option<Seconds>,
    /// How many times the token can be used. 0 or absent means unlimited.
    pub(crate) max_uses: Option<u32>,
    #[schema(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
    /// The resources that its clients may access by `client_credentials`, within `scope`.
    pub(crate) resources: Vec<String>,
    pub(crate) scope: Option<Scopes>,
    pub(crate) purpose: TokenPurpose,
    /// The provider of the services that it registers. The default is Hallpass itself.
    pub(crate) idp: Option<String>,
}

/// What a token registers: clients at `/admin/register`, or services at `/services/register`.
#[derive(
    Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema, VariantNames, EnumString,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub(crate) enum TokenPurpose {
    #[default]
    Client,
    Service,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct TokenPatch {
    pub(crate) description: Option<String>,
    pub(crate) max_uses: i64,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct TokenView {
    pub(crate) id: String,
    /// Shown once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) token: Option<Secret>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) description: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
    #[serde(flatten)]
    pub(crate) machine_access: MachineAccess,
    pub(crate) purpose: TokenPurpose,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) idp: Option<String>,
    pub(crate) max_uses: i64,
    pub(crate) usage_count: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) last_used_at: Option<Timestamp>,
    pub(crate) revoked: bool,
    pub(crate) created_at: Timestamp,
    pub(crate) expires_at: Timestamp,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct Cleaned {
    pub(crate) success: bool,
    pub(crate) cleaned_count: usize,
}

/// The filters for a list.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct TokenQuery {
    /// A case-insensitive prefix of the name.
    pub(crate) search: Option<String>,
    pub(crate) include_revoked: bool,
    pub(crate) include_expired: bool,
    #[param(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
}

/// The options of a deletion.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct TokenDeletion {
    pub(crate) permanent: bool,
    pub(crate) delete_clients: bool,
}

impl Record for TokenView {
    const PATH: &str = "/tokens";
    const PLURAL: &str = "tokens";
}
