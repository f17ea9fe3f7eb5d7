//! The admin API's types for groups.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::record::Record;
use crate::protocol::id::{GroupId, TenantId};
use crate::protocol::time::Timestamp;
use crate::store::groups::MemberSource;

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewGroup {
    pub(crate) name: String,
    /// The default is the admin's own tenant, or `default`.
    #[schema(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct GroupView {
    #[schema(value_type = String)]
    pub(crate) id: GroupId,
    pub(crate) name: String,
    #[schema(value_type = String)]
    pub(crate) tenant: TenantId,
    /// How to write the group in `access` and `rules`, and how tokens name it.
    pub(crate) qualified_name: String,
    pub(crate) member_count: i64,
    /// The names of the services among its newest 1000 members. Not in a list of groups.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub(crate) services: Vec<String>,
    /// The URIs of the resources whose `access` or `rules` name it. Not in a list of groups.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub(crate) resources: Vec<String>,
    pub(crate) created_at: Timestamp,
}

#[derive(Clone, Copy, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SubjectKind {
    User,
    Service,
    /// A client that acts for itself, and belongs to no service.
    Client,
}

/// One membership. A member has one for each source.
#[derive(Serialize, ToSchema)]
pub(crate) struct MemberView {
    /// The id of the user or the service.
    pub(crate) id: String,
    pub(crate) name: String,
    pub(crate) kind: SubjectKind,
    pub(crate) source: MemberSource,
    pub(crate) created_at: Timestamp,
}

/// A membership after a change.
#[derive(Serialize, ToSchema)]
pub(crate) struct Membership {
    pub(crate) group: String,
    pub(crate) name: String,
    /// It stays true after a removal if another source also made them a member.
    pub(crate) is_member: bool,
    pub(crate) sources: Vec<MemberSource>,
}

/// The filters for a list.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct GroupQuery {
    /// The start of a name, in any case.
    pub(crate) search: Option<String>,
    #[param(value_type = Option<String>)]
    pub(crate) tenant: Option<TenantId>,
    /// The id or the name of a user or a service.
    pub(crate) member: Option<String>,
}

impl Record for GroupView {
    const PATH: &str = "/groups";
    const PLURAL: &str = "groups";
}

impl Record for MemberView {
    const PATH: &str = "/members";
    const PLURAL: &str = "members";
}
