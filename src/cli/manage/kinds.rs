//! The collections of the admin API, as the commands show them.

use crate::api::access::AccessView;
use crate::api::admin_tokens::AdminTokenView;
use crate::api::api_keys::ApiKeyView;
use crate::api::applications::ApplicationView;
use crate::api::audit::AuditView;
use crate::api::badges::BadgeView;
use crate::api::clients::ClientView;
use crate::api::document_rules::RuleView;
use crate::api::grants::GrantView;
use crate::api::groups::{GroupView, MemberView};
use crate::api::idps::IdpView;
use crate::api::initial_access_tokens::TokenView;
use crate::api::keys::KeyView;
use crate::api::record::Record;
use crate::api::refusals::RefusalView;
use crate::api::resources::ResourceView;
use crate::api::services::ServiceView;
use crate::api::signal_streams::SignalStreamView;
use crate::api::subscribers::SubscriberView;
use crate::api::tenants::TenantView;
use crate::api::users::UserView;

type Query = &'static [(&'static str, &'static str)];

pub(super) struct Kind {
    #[cfg(test)]
    fields: fn() -> Vec<crate::api::record::Field>,
    pub(super) path: &'static str,
    pub(super) plural: &'static str,
    /// The fields that a list shows. The first is the id.
    pub(super) columns: &'static [&'static str],
    /// The field by which a record can be named in place of its id.
    pub(super) name: Option<&'static str>,
    /// The filter that searches the list by name. Without one, the whole list is searched.
    pub(super) filter: Option<&'static str>,
    /// Groups of filters under which a name is looked up. The first group with a match wins.
    pub(super) precedence: &'static [&'static [Query]],
}

const fn kind<R: Record>(columns: &'static [&'static str]) -> Kind {
    Kind {
        #[cfg(test)]
        fields: crate::api::record::fields_of::<R>,
        path: R::PATH,
        plural: R::PLURAL,
        columns,
        name: None,
        filter: None,
        precedence: &[&[&[]]],
    }
}

impl Kind {
    const fn named_by(self, field: &'static str) -> Self {
        Self {
            name: Some(field),
            ..self
        }
    }

    /// Looks a name up among admin-created clients first. Anyone can register under any name, which
    /// must not hide a client that an admin named.
    const fn admins_first(self) -> Self {
        const ADMINS: [Query; 2] = [&[("origin", "admin")], &[("origin", "resource")]];
        const WITH_TOKEN: [Query; 2] = [&[("origin", "service")], &[("origin", "protected")]];
        Self {
            precedence: &[&ADMINS, &WITH_TOKEN, &[&[]]],
            ..self
        }
    }

    /// Also looks a name up among revoked and expired tokens, which a list leaves out.
    const fn or_spent(self) -> Self {
        Self {
            precedence: &[
                &[&[]],
                &[&[("include_revoked", "true"), ("include_expired", "true")]],
            ],
            ..self
        }
    }

    const fn found_by(self, filter: &'static str) -> Self {
        Self {
            filter: Some(filter),
            ..self
        }
    }
}

pub(super) const USERS: Kind = kind::<UserView>(&[
    "id",
    "username",
    "email",
    "tenants",
    "admin",
    "agent_access",
    "disabled",
])
.named_by("username")
.found_by("username");
/// The server finds a group, and an application, by its name.
pub(super) const GROUPS: Kind = kind::<GroupView>(&["id", "name", "tenant", "member_count"]);
pub(super) const MEMBERS: Kind = kind::<MemberView>(&["id", "name", "kind", "source"]);
pub(super) const APPLICATIONS: Kind =
    kind::<ApplicationView>(&["name", "installations", "blocked"]);
pub(super) const ACCESS: Kind = kind::<AccessView>(&[
    "name", "kind", "tenant", "resource", "scopes", "groups", "clients",
]);
pub(super) const RESOURCES: Kind =
    kind::<ResourceView>(&["id", "uri", "name", "scopes", "disabled", "open_to"])
        .named_by("uri")
        .found_by("uri");
pub(super) const CLIENTS: Kind = kind::<ClientView>(&[
    "client_id",
    "client_name",
    "origin",
    "grant_types",
    "claimed",
    "disabled",
])
.admins_first()
.named_by("client_name")
.found_by("search");
pub(super) const TOKENS: Kind = kind::<TokenView>(&[
    "id",
    "description",
    "usage_count",
    "max_uses",
    "expires_at",
    "revoked",
])
.named_by("description")
.or_spent();
pub(super) const API_KEYS: Kind = kind::<ApiKeyView>(&[
    "id",
    "name",
    "owner",
    "resource",
    "scope",
    "active",
    "last_used_at",
    "expires_at",
])
.named_by("name")
.found_by("search");
pub(super) const TENANTS: Kind = kind::<TenantView>(&["id", "name", "disabled"]).named_by("name");
pub(super) const SERVICES: Kind =
    kind::<ServiceView>(&["id", "name", "kind", "tenant", "issuer", "client_id"])
        .named_by("name")
        .found_by("search");
pub(super) const IDPS: Kind =
    kind::<IdpView>(&["id", "name", "kind", "tenant", "url", "unfinished"]).named_by("name");
pub(super) const BADGES: Kind =
    kind::<BadgeView>(&["id", "service_name", "issuer", "revoked", "expires_at"]);
pub(super) const RULES: Kind = kind::<RuleView>(&["id", "pattern", "verdict"]).named_by("pattern");
pub(super) const ADMIN_TOKENS: Kind = kind::<AdminTokenView>(&[
    "id",
    "name",
    "tenant",
    "read_only",
    "created_by_name",
    "expires_at",
])
.named_by("name");
pub(super) const GRANTS: Kind = kind::<GrantView>(&[
    "id",
    "username",
    "client_name",
    "resource",
    "scope",
    "last_used_at",
]);
pub(super) const SIGNAL_STREAMS: Kind =
    kind::<SignalStreamView>(&["id", "resource", "push_url", "status", "created_at"]);
pub(super) const KEYS: Kind = kind::<KeyView>(&["id", "alg", "signing_since", "retired_at"]);
pub(super) const SUBSCRIBERS: Kind = kind::<SubscriberView>(&[
    "id",
    "name",
    "resource",
    "address",
    "lag",
    "lease_expires_at",
]);
pub(super) const AUDIT: Kind = kind::<AuditView>(&[
    "at", "actor", "action", "target", "outcome", "address", "detail",
]);
pub(super) const REFUSALS: Kind = kind::<RefusalView>(&[
    "request_id",
    "at",
    "stage",
    "client_name",
    "error",
    "description",
]);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_names_only_fields_that_its_records_have() {
        for kind in [
            USERS,
            GROUPS,
            MEMBERS,
            APPLICATIONS,
            ACCESS,
            RESOURCES,
            CLIENTS,
            TOKENS,
            API_KEYS,
            TENANTS,
            SERVICES,
            IDPS,
            BADGES,
            RULES,
            ADMIN_TOKENS,
            GRANTS,
            SIGNAL_STREAMS,
            KEYS,
            SUBSCRIBERS,
            AUDIT,
            REFUSALS,
        ] {
            let fields = (kind.fields)();
            for column in kind.columns.iter().chain(&kind.name) {
                assert!(
                    fields.iter().any(|field| field.name == *column),
                    "{}: {column}",
                    kind.path
                );
            }
        }
    }
}
