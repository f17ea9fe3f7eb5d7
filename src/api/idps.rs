//! The admin API's types for services' external identity providers.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};

use super::record::Record;
use crate::protocol::id::TenantId;
use crate::protocol::time::Timestamp;
use crate::store::idps::IdpKind;

/// A request to add a provider. It also carries the settings for its kind, which are never shown
/// again. `okta`: `url`, `client_id`, `private_key`, `key_id`, `authorization_server`. `duo`:
/// `url`, `integration_key`, `secret_key`. `ory`: `url`, `api_key`, `issuer`. `rfc7591`: `issuer`,
/// `initial_access_token`. `cimd`: `issuer`. Any kind takes `scope` and `resource`.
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

/// Changes to a provider: its name, and any settings except its address.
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
    /// How many credentials are overdue for removal from the provider, and are still being
    /// withdrawn.
    pub(crate) unfinished: usize,
    pub(crate) created_at: Timestamp,
}

/// The filters for a list.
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
