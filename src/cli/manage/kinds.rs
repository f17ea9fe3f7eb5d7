//! The collections of the admin API, as the commands show them.

type Query = &'static [(&'static str, &'static str)];

pub(super) struct Kind {
    pub(super) path: &'static str,
    pub(super) plural: &'static str,
    /// The first is the id.
    pub(super) columns: &'static [&'static str],
    /// The member by which a record can be named in place of its id.
    pub(super) name: Option<&'static str>,
    /// The filter that narrows the list to a name. Without one, the whole list is searched.
    pub(super) filter: Option<&'static str>,
    /// Groups of filters under which a name is looked for. The first group that has it wins.
    pub(super) precedence: &'static [&'static [Query]],
}

const fn kind(path: &'static str, plural: &'static str, columns: &'static [&'static str]) -> Kind {
    Kind { path, plural, columns, name: None, filter: None, precedence: &[&[&[]]] }
}

impl Kind {
    const fn named_by(self, field: &'static str) -> Self {
        Self { name: Some(field), ..self }
    }

    /// Anyone can register under any name, which must not hide a client that an admin named.
    const fn admins_first(self) -> Self {
        const ADMINS: [Query; 2] = [&[("origin", "admin")], &[("origin", "resource")]];
        const WITH_TOKEN: [Query; 2] = [&[("origin", "service")], &[("origin", "protected")]];
        Self { precedence: &[&ADMINS, &WITH_TOKEN, &[&[]]], ..self }
    }

    /// Also finds a name among the tokens that a list leaves out.
    const fn or_spent(self) -> Self {
        Self { precedence: &[&[&[]], &[&[("include_revoked", "true"), ("include_expired", "true")]]], ..self }
    }

    const fn found_by(self, filter: &'static str) -> Self {
        Self { filter: Some(filter), ..self }
    }
}

pub(super) const USERS: Kind =
    kind("/users", "users", &["id", "username", "email", "tenants", "admin", "agent_access", "disabled"])
        .named_by("username")
        .found_by("username");
pub(super) const RESOURCES: Kind =
    kind("/resources", "resources", &["id", "uri", "name", "scopes", "disabled"])
        .named_by("uri")
        .found_by("uri");
pub(super) const CLIENTS: Kind = kind(
    "/clients",
    "clients",
    &["client_id", "client_name", "origin", "grant_types", "claimed", "disabled"],
)
.admins_first()
.named_by("client_name")
.found_by("search");
pub(super) const TOKENS: Kind =
    kind("/tokens", "tokens", &["id", "description", "usage_count", "max_uses", "expires_at", "revoked"])
        .named_by("description")
        .or_spent();
pub(super) const API_KEYS: Kind = kind(
    "/api-keys",
    "api_keys",
    &["id", "name", "owner", "resource", "scope", "active", "last_used_at", "expires_at"],
)
.named_by("name")
.found_by("search");
pub(super) const TENANTS: Kind = kind("/tenants", "tenants", &["id", "name", "disabled"]).named_by("name");
pub(super) const SERVICES: Kind =
    kind("/services", "services", &["id", "name", "kind", "tenant", "issuer", "client_id"])
        .named_by("name")
        .found_by("search");
pub(super) const IDPS: Kind =
    kind("/idps", "idps", &["id", "name", "kind", "tenant", "url", "unfinished"]).named_by("name");
pub(super) const BADGES: Kind =
    kind("/badges", "badges", &["id", "service_name", "issuer", "revoked", "expires_at"]);
pub(super) const RULES: Kind =
    kind("/document-rules", "document_rules", &["id", "pattern", "verdict"]).named_by("pattern");
pub(super) const ADMIN_TOKENS: Kind = kind(
    "/admin-tokens",
    "admin_tokens",
    &["id", "name", "tenant", "read_only", "created_by_name", "expires_at"],
)
.named_by("name");
pub(super) const GRANTS: Kind =
    kind("/grants", "grants", &["id", "username", "client_name", "resource", "scope", "last_used_at"]);
pub(super) const SIGNAL_STREAMS: Kind =
    kind("/signal-streams", "signal_streams", &["id", "resource", "push_url", "status", "created_at"]);
pub(super) const KEYS: Kind = kind("/keys", "keys", &["id", "alg", "signing_since", "retired_at"]);
pub(super) const SUBSCRIBERS: Kind =
    kind("/subscribers", "subscribers", &["id", "name", "resource", "address", "lag", "lease_expires_at"]);
pub(super) const AUDIT: Kind =
    kind("/audit", "events", &["at", "actor", "action", "target", "outcome", "address", "detail"]);
pub(super) const REFUSALS: Kind =
    kind("/refusals", "refusals", &["request_id", "at", "stage", "client_name", "error", "description"]);
