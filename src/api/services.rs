//! The admin API's types for services.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};

use super::record::Record;
use crate::crypto::secret::Secret;
use crate::protocol::id::{ServiceId, TenantId};
use crate::protocol::scope::Scopes;
use crate::protocol::time::{Seconds, Timestamp};
use crate::store::services::ServiceKind;

#[derive(Deserialize, ToSchema, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewService {
    pub(crate) name: String,
    #[serde(default)]
    pub(crate) kind: ServiceKind,
    #[schema(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
    /// Required for an `mcp_server`.
    pub(crate) url: Option<String>,
    /// The id of the service's provider. The default is Hallpass itself.
    pub(crate) idp: Option<String>,
    /// The resources that its client may access by `client_credentials`, within `scope`, if
    /// Hallpass is its provider.
    #[serde(default)]
    pub(crate) resources: Vec<String>,
    pub(crate) scope: Option<Scopes>,
    /// Seconds between rotations.
    #[schema(value_type = Option<i64>)]
    pub(crate) rotate_every: Option<Seconds>,
    /// Its own public keys, with a `cimd` provider.
    #[schema(value_type = Option<Object>)]
    pub(crate) jwks: Option<Value>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ServicePatch {
    pub(crate) name: String,
    pub(crate) url: Option<String>,
    #[schema(value_type = Option<i64>)]
    pub(crate) rotate_every: Option<Seconds>,
}

#[derive(Default, Deserialize, ToSchema, Serialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ServiceRotation {
    /// How many seconds the old credential keeps working. The default is an hour.
    #[schema(value_type = Option<i64>)]
    pub(crate) overlap: Option<Seconds>,
    /// The new public keys of a service that has its own.
    #[schema(value_type = Option<Object>)]
    pub(crate) jwks: Option<Value>,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct ServiceView {
    #[schema(value_type = String)]
    pub(crate) id: ServiceId,
    pub(crate) name: String,
    pub(crate) kind: ServiceKind,
    #[schema(value_type = String)]
    pub(crate) tenant: TenantId,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) url: Option<String>,
    /// Absent if Hallpass is its provider.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) idp: Option<String>,
    /// The issuer of the service's provider, to which `client_id` also belongs.
    pub(crate) issuer: String,
    pub(crate) client_id: String,
    /// With an external provider: the Hallpass client for which the service's API keys act.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) local_client_id: Option<String>,
    /// Shown when it is created.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) client_secret: Option<Secret>,
    /// Shown once. With it the service fetches its current credential from `credential_uri`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) service_key: Option<Secret>,
    /// Whether, after a rotation, the old credential should have ended but the provider has not yet
    /// withdrawn it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    pub(crate) old_credential_still_works: bool,
    pub(crate) credential_uri: String,
    pub(crate) badges_uri: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<i64>)]
    pub(crate) rotate_every: Option<Seconds>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) next_rotation_at: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) rotated_at: Option<Timestamp>,
    pub(crate) created_at: Timestamp,
}

/// The filters for a list.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct ServiceQuery {
    /// A case-insensitive prefix of the name.
    pub(crate) search: Option<String>,
    pub(crate) idp: Option<String>,
    #[param(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
}

impl Record for ServiceView {
    const PATH: &str = "/services";
    const PLURAL: &str = "services";
}
