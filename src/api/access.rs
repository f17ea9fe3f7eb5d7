//! The admin API's types for questions about access.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::groups::SubjectKind;
use super::record::Record;
use crate::protocol::id::{ResourceId, TenantId};

/// The call to explain. Without `tool`, `prompt` or `uri`, the question is about `access` alone.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct ExplainQuery {
    /// The id or the name of a user or a service, or the id of a client that acts for itself.
    pub(crate) user: Option<String>,
    pub(crate) tool: Option<String>,
    pub(crate) prompt: Option<String>,
    pub(crate) uri: Option<String>,
    /// The client through which the user calls. Without one, no entry or rule with `clients` matches.
    pub(crate) client: Option<String>,
    /// The call's arguments, as a JSON object. Without them, the answer is whether some call passes.
    pub(crate) args: Option<String>,
    /// Needed for a user in several tenants.
    #[param(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct Explanation {
    pub(crate) allowed: bool,
    /// The resource's scopes that the caller may hold.
    pub(crate) scopes: Vec<String>,
    pub(crate) reason: String,
    /// The caller's groups, of those that the resource mentions.
    pub(crate) groups: Vec<String>,
    /// The numbers of the entries of `access` that match, counted from 1.
    pub(crate) entries: Vec<usize>,
    /// The number of the rule that decides, counted from 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) rule: Option<usize>,
}

/// What one user, service or machine client may hold at one resource.
#[derive(Serialize, ToSchema)]
pub(crate) struct AccessView {
    pub(crate) id: String,
    pub(crate) name: String,
    pub(crate) kind: SubjectKind,
    #[schema(value_type = String)]
    pub(crate) tenant: TenantId,
    #[schema(value_type = String)]
    pub(crate) resource_id: ResourceId,
    /// The resource's URI.
    pub(crate) resource: String,
    /// The scopes that they may hold through any client.
    pub(crate) scopes: Vec<String>,
    /// The clients through which they may hold further scopes.
    pub(crate) clients: Vec<String>,
    pub(crate) groups: Vec<String>,
}

impl Record for AccessView {
    const PATH: &str = "/access";
    const PLURAL: &str = "access";
}
