//! The admin API's types for users.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::record::Record;
use crate::crypto::secret::Secret;
use crate::protocol::id::{TenantId, UserId};
use crate::protocol::time::{Seconds, Timestamp};

/// A new user needs only `username`, and cannot sign in without a password, an invitation or single
/// sign-on.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct UserSpec {
    pub(crate) username: String,
    /// Only when creating.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) password: Option<Secret>,
    /// Only when creating: returns a one-time `link`, at which the user chooses a password.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) invite: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) email: Option<String>,
    /// Only a server admin can set it. Changing `email` clears it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) email_verified: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) name: Option<String>,
    /// Whether the user administers the whole server.
    pub(crate) admin: bool,
    #[schema(value_type = Option<Vec<String>>)]
    pub(crate) tenants: Option<Vec<TenantId>>,
    /// Those of `tenants` that the user administers.
    #[schema(value_type = Vec<String>)]
    pub(crate) admin_of: Vec<TenantId>,
    /// By tenant, the user's subject at its single-sign-on provider. Only a server admin sets one.
    #[schema(value_type = BTreeMap<String, String>)]
    pub(crate) sso_subjects: BTreeMap<TenantId, String>,
    /// True if `sso_subjects` was omitted, so that a link to an earlier provider is kept.
    #[serde(skip)]
    pub(crate) keeps_links: bool,
    /// All of the user's groups, each by its id, its name or `TENANT/NAME`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) groups: Option<Vec<String>>,
    pub(crate) agent_access: Option<bool>,
    pub(crate) disabled: bool,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct UserView {
    #[schema(value_type = String)]
    pub(crate) id: UserId,
    pub(crate) username: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) email: Option<String>,
    /// Present with `email`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) email_verified: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) name: Option<String>,
    pub(crate) admin: bool,
    #[schema(value_type = Vec<String>)]
    pub(crate) tenants: Vec<TenantId>,
    #[schema(value_type = Vec<String>)]
    pub(crate) admin_of: Vec<TenantId>,
    /// The names of the user's groups.
    #[schema(required = false)]
    pub(crate) groups: Vec<String>,
    pub(crate) agent_access: bool,
    pub(crate) disabled: bool,
    pub(crate) has_password: bool,
    pub(crate) has_totp: bool,
    #[schema(value_type = BTreeMap<String, String>)]
    pub(crate) sso_subjects: BTreeMap<TenantId, String>,
    /// The tenants whose provider has changed since `sso_subjects` was set.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    #[schema(value_type = Vec<String>)]
    pub(crate) needs_relinking: Vec<TenantId>,
    /// When a single-sign-on provider last confirmed the user's identity.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) vouched_at: Option<Timestamp>,
    /// Shown once. It works once, and lets its holder choose the password.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) link: Option<Secret>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) link_expires_at: Option<Timestamp>,
    pub(crate) created_at: Timestamp,
}

impl UserView {
    /// Whether the user can connect agents under the default settings.
    pub(crate) fn is_ordinary(&self) -> bool {
        !self.admin && self.admin_of.is_empty() && self.tenants.len() == 1
    }
}

#[derive(Deserialize, ToSchema, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewPassword {
    pub(crate) password: Secret,
}

#[derive(Default, Deserialize, ToSchema, Serialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct NewLink {
    /// The link's lifetime in seconds, up to 30 days. The default is a week for a user without a
    /// password, and otherwise a day.
    #[schema(value_type = Option<i64>)]
    pub(crate) expires_in: Option<Seconds>,
}

/// The filters for a list.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct UserQuery {
    /// A case-insensitive prefix of the name.
    pub(crate) search: Option<String>,
    pub(crate) username: Option<String>,
    /// Only the members of this group.
    pub(crate) group: Option<String>,
    #[param(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
}

impl Record for UserView {
    const PATH: &str = "/users";
    const PLURAL: &str = "users";
}
