//! The admin API's types for clients.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};

use super::record::Record;
use crate::crypto::secret::Secret;
use crate::protocol::client_metadata::ClientMetadata;
use crate::protocol::id::{ClientId, TenantId};
use crate::protocol::scope::Scopes;
use crate::protocol::time::{Seconds, Timestamp};
use crate::store::clients::{AdminDecisions, MachineAccess, Origin, StoredSecret};

/// Client metadata (RFC 7591 §2), plus the fields that only an admin may set.
#[derive(Deserialize, ToSchema, Serialize)]
pub(crate) struct ClientSpec {
    /// The only tenant whose users may use the client. If absent, the client is shared, and belongs
    /// to `default` when it acts for itself.
    #[schema(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
    /// The resources that the client may access without asking a user, within `scope`.
    pub(crate) resources: Option<Vec<String>>,
    pub(crate) disabled: Option<bool>,
    #[serde(flatten)]
    #[schema(value_type = Object)]
    pub(crate) metadata: Value,
}

/// The client information response (RFC 7591 §3.2.1 and RFC 7592 §3).
#[derive(Serialize, ToSchema)]
pub(crate) struct ClientInformation {
    #[schema(value_type = String)]
    pub(crate) client_id: ClientId,
    pub(crate) client_id_issued_at: Timestamp,
    /// Shown once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) client_secret: Option<Secret>,
    /// When the secret expires. 0 means never.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) client_secret_expires_at: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) registration_access_token: Option<Secret>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) registration_client_uri: Option<String>,
    #[serde(flatten)]
    pub(crate) metadata: ClientMetadata,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct ClientView {
    #[serde(flatten)]
    pub(crate) information: ClientInformation,
    pub(crate) origin: Origin,
    #[schema(value_type = String)]
    pub(crate) tenant: TenantId,
    /// Whether users of every tenant may use the client.
    pub(crate) shared: bool,
    pub(crate) resources: Vec<String>,
    /// The maximum scopes that the client gets at each of `resources` without asking a user.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    #[schema(required = false)]
    pub(crate) resource_scopes: BTreeMap<String, Scopes>,
    /// The maximum scopes that a user can approve for the client, over all resources.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) consent_scopes: Option<Scopes>,
    /// The `scope` in the client's own registration, where that does not limit it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) requested_scope: Option<Scopes>,
    /// The name that an admin gave it, if it has since renamed itself.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) original_name: Option<String>,
    /// The id of the initial access token that registered it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) registered_with: Option<String>,
    pub(crate) disabled: bool,
    /// False for an open registration that no user has authorized.
    pub(crate) claimed: bool,
}

#[derive(Default, Deserialize, ToSchema, Serialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Rotation {
    /// How many seconds the old secret keeps working. The default is a day. 0 also replaces the
    /// registration token.
    #[schema(value_type = Option<i64>)]
    pub(crate) overlap: Option<Seconds>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct PortableClient {
    #[schema(value_type = String)]
    pub(crate) client_id: ClientId,
    pub(crate) client_id_issued_at: Option<Timestamp>,
    pub(crate) origin: Origin,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
    #[serde(default)]
    pub(crate) disabled: bool,
    /// Client metadata (RFC 7591 §2).
    #[schema(value_type = Object)]
    pub(crate) metadata: Value,
    #[serde(default)]
    pub(crate) machine_access: MachineAccess,
    #[serde(default)]
    pub(crate) secrets: Vec<StoredSecret>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) registration_token_sha256: Option<Vec<u8>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) admin_decisions: Option<AdminDecisions>,
    /// The id of the initial access token that registered it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) registered_with: Option<String>,
}

#[derive(Deserialize, ToSchema, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Import {
    #[schema(value_type = Vec<PortableClient>)]
    pub(crate) clients: Vec<Value>,
    /// Checks everything and stores nothing.
    #[serde(default)]
    pub(crate) dry_run: bool,
    /// Skips a client whose id is taken, instead of refusing the import.
    #[serde(default)]
    pub(crate) skip_existing: bool,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct Imported {
    pub(crate) imported: usize,
    pub(crate) skipped: usize,
    pub(crate) dry_run: bool,
}

/// The filters for a list.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct ClientQuery {
    /// A case-insensitive prefix of the name.
    pub(crate) search: Option<String>,
    #[param(value_type = Option<String>)]
    pub(crate) origin: Option<Origin>,
    #[param(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
    pub(crate) registered_with: Option<String>,
}

impl Record for ClientView {
    const PATH: &str = "/clients";
    const PLURAL: &str = "clients";
}
