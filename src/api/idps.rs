//! The admin API's types for services' outside providers.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};

use super::record::Record;
use crate::protocol::id::TenantId;
use crate::protocol::time::Timestamp;
use crate::store::idps::IdpKind;

/// Beside these come the kind's settings, which are never shown again. `okta`: `url`, `client_id`, `private_key`,
/// `key_id`, `authorization_server`. `duo`: `url`, `integration_key`, `secret_key`. `ory`: `url`, `api_key`, `issuer`.
/// `rfc7591`: `issuer`, `initial_access_token`. `cimd`: `issuer`. Any kind takes `scope` and `resource`.
#[derive(Deserialize, ToSchema, Serialize)]
pub(crate) struct NewIdp {
    pub(crate) kind: IdpKind,
    #[schema(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
    pub(crate) name: Option<String>,
    #[serde(flatten)]
    #[schema(value_type = Object)]
    pub(crate) settings: Value,
}

/// Its name, and any settings but its address.
#[derive(Deserialize, ToSchema)]
pub(crate) struct IdpPatch {
    pub(crate) name: Option<String>,
    #[serde(flatten)]
    #[schema(value_type = Object)]
    pub(crate) settings: Value,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct IdpView {
    pub(crate) id: String,
    pub(crate) name: String,
    pub(crate) kind: IdpKind,
    #[schema(value_type = String)]
    pub(crate) tenant: TenantId,
    pub(crate) url: String,
    /// How many credentials should be gone from it by now, and are still being withdrawn.
    pub(crate) unfinished: usize,
    pub(crate) created_at: Timestamp,
}

/// Narrows a list.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct IdpQuery {
    #[param(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
}

/// The options of a deletion.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct IdpDeletion {
    pub(crate) abandon: bool,
}

impl Record for IdpView {
    const PATH: &str = "/idps";
    const PLURAL: &str = "idps";
}
