//! Protected resources.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::error::{Code, Result, require};
use super::feed::ResourceProfile;
use super::identity_scopes::{GROUPS, is_identity};
use super::issuer::Issuer;
use super::policy::{self, AccessEntry, CallRule};
use super::redirect_uri::host_of;
use super::resource_uri::UriKey;
use super::text::{label, optional_label, quoted};
use super::time::Seconds;
use super::{origin, pattern};

pub(crate) const MAX_ACCESS_TTL: Seconds = Seconds::days(1);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub(crate) enum SigningAlg {
    #[default]
    ES256,
    RS256,
    EdDSA,
}

/// A resource's configuration, as an admin sets it. Only `uri` is required.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ResourceSpec {
    /// The URL that clients call, and the `aud` of its tokens.
    pub(crate) uri: String,
    pub(crate) name: String,
    /// Further URIs of the same resource.
    pub(crate) aliases: Vec<String>,
    pub(crate) scopes: Vec<String>,
    /// Given to a client that asks for none of `scopes`.
    pub(crate) default_scopes: Vec<String>,
    /// Scopes that are granted only to clients that an admin trusts.
    pub(crate) restricted_scopes: Vec<String>,
    /// What each scope allows, for the consent page.
    pub(crate) scope_descriptions: BTreeMap<String, String>,
    /// The scope that the guard requires for a call of each tool. `*` stands for any text; the most
    /// specific rule wins.
    pub(crate) tool_scopes: BTreeMap<String, String>,
    /// The scope that the guard requires for each path and all below it.
    pub(crate) path_scopes: BTreeMap<String, String>,
    /// The web origins, besides the resource's own, from which the guard allows calls. Absent means
    /// all.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) allowed_origins: Option<Vec<String>>,
    /// The tenants that may use it. Empty means all.
    pub(crate) tenants: Vec<String>,
    /// Whether the resource accepts only credentials that act for a user.
    pub(crate) delegated_only: bool,
    /// Whether the resource accepts only tokens that are bound to a key (RFC 9449), and so no API
    /// keys.
    pub(crate) require_dpop: bool,
    /// What its tokens may be exchanged for (RFC 8693).
    pub(crate) may_exchange: Vec<ExchangeRule>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<i64>)]
    pub(crate) access_ttl: Option<Seconds>,
    pub(crate) signing_alg: SigningAlg,
    /// Who may hold which scopes. Absent means everyone, and an empty list nobody.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) access: Option<Vec<AccessEntry>>,
    /// Who may call what, enforced by the guard. Absent means no rules.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) rules: Option<Vec<CallRule>>,
    /// Whom to ask for access, such as a team's address. People who are refused see it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) contact: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ExchangeRule {
    /// The URI of another resource.
    pub(crate) resource: String,
    /// Some of that resource's scopes.
    pub(crate) scopes: Vec<String>,
}

impl ResourceSpec {
    /// Fills in the defaults, and validates the result.
    pub(crate) fn completed(mut self, issuer: &Issuer) -> Result<Self> {
        require!(
            !self.uri.is_empty(),
            InvalidRequest,
            "`uri` is missing. Give the URL that clients call."
        );
        require!(
            self.aliases.len() <= 20,
            InvalidRequest,
            "Give at most 20 `aliases`."
        );
        require!(
            self.tenants.len() <= 1000,
            InvalidRequest,
            "Give at most 1000 `tenants`."
        );
        require!(
            self.may_exchange.len() <= 20,
            InvalidRequest,
            "Give at most 20 rules in `may_exchange`."
        );
        for uri in self.uris() {
            check_uri(uri, issuer)?;
        }
        self.name =
            optional_label("name", Some(&self.name), 120)?.unwrap_or_else(|| host_of(&self.uri));
        if self.scopes.is_empty() {
            self.scopes = ["mcp", "mcp:full", "api"].map(str::to_owned).into();
        }
        if self.default_scopes.is_empty() {
            let open = self.scopes.iter().filter(|scope| !self.restricts(scope));
            let default = open
                .clone()
                .find(|scope| *scope == "mcp")
                .or(open.chain(&self.scopes).next());
            self.default_scopes = default.cloned().into_iter().collect();
        }
        self.check_scopes()?;
        self.contact = optional_label("contact", self.contact.as_deref(), 200)?;
        policy::check_access(self.access.as_deref().unwrap_or_default(), &self.scopes)?;
        policy::check_rules(self.rules.as_deref().unwrap_or_default())?;
        if let Some(origins) = &mut self.allowed_origins {
            require!(
                origins.len() <= 100,
                InvalidRequest,
                "Give at most 100 `allowed_origins`."
            );
            // The resource's own origin is always allowed. Listing it lets a form distinguish an
            // empty list from an absent one.
            if origins.is_empty() {
                origins.extend(
                    url::Url::parse(&self.uri).map(|uri| uri.origin().ascii_serialization()),
                );
            }
            for text in origins {
                *text =
                    origin::normalized(text).map_err(|error| error.within("`allowed_origins`"))?;
            }
        }
        require!(
            self.access_ttl
                .is_none_or(|ttl| (Seconds(1)..=MAX_ACCESS_TTL).contains(&ttl)),
            InvalidRequest,
            "`access_ttl` must be 1 to {MAX_ACCESS_TTL} seconds."
        );
        Ok(self)
    }

    fn check_scopes(&self) -> Result<()> {
        let lists = [&self.scopes, &self.default_scopes, &self.restricted_scopes];
        require!(
            lists.iter().all(|list| list.len() <= 50),
            InvalidRequest,
            "Give at most 50 scopes."
        );
        for scope in &self.scopes {
            // RFC 6749 §3.3
            let token = scope
                .bytes()
                .all(|b| b.is_ascii_graphic() && b != b'"' && b != b'\\');
            require!(
                token && (1..=80).contains(&scope.len()),
                InvalidRequest,
                "The scope {} must be 1 to 80 ASCII characters without spaces, quotes or \
                 backslashes.",
                quoted(scope)
            );
            require!(
                !is_identity(scope) && !scope.starts_with("ssf."),
                InvalidRequest,
                "The scope `{scope}` is Hallpass's own. Choose another name."
            );
        }
        let rules = self.tool_scopes.iter().chain(&self.path_scopes);
        require!(
            rules.clone().count() <= 1000,
            InvalidRequest,
            "Give at most 1000 tool and path rules."
        );
        let used = self
            .default_scopes
            .iter()
            .chain(&self.restricted_scopes)
            .chain(self.scope_descriptions.keys());
        for scope in used.chain(rules.map(|(_, scope)| scope)) {
            require!(
                self.has_scope(scope),
                InvalidRequest,
                "{} is not in `scopes`. Add it there.",
                quoted(scope)
            );
        }
        for description in self.scope_descriptions.values() {
            label("scope_descriptions", description, 200)?;
        }
        for tool in self.tool_scopes.keys() {
            label("tool_scopes", tool, 200)?;
        }
        for path in self.path_scopes.keys() {
            label("path_scopes", path, 200)?;
            require!(
                path.starts_with('/'),
                InvalidRequest,
                "The path {} must start with `/`.",
                quoted(path)
            );
        }
        Ok(())
    }

    /// Validates the tool and path rules that `earlier` lacks. An invalid rule that is already
    /// stored must not block an unrelated change.
    pub(crate) fn check_new_rules(&self, earlier: &Self) -> Result<()> {
        for tool in self
            .tool_scopes
            .keys()
            .filter(|tool| !earlier.tool_scopes.contains_key(*tool))
        {
            pattern::check_tool(tool).map_err(|error| error.within("`tool_scopes`"))?;
        }
        for path in self
            .path_scopes
            .keys()
            .filter(|path| !earlier.path_scopes.contains_key(*path))
        {
            pattern::check_path(path).map_err(|error| error.within("`path_scopes`"))?;
        }
        Ok(())
    }

    /// Removes a deleted tenant from `tenants`, and returns whether it was listed.
    pub(crate) fn forget_tenant(&mut self, id: &str) -> bool {
        let was_named = self.tenants.iter().any(|tenant| tenant == id);
        self.tenants.retain(|tenant| tenant != id);
        if was_named && self.tenants.is_empty() {
            // An empty list would open it to all. No tenant can have this id.
            self.tenants.push(format!("deleted:{id}"));
        }
        was_named
    }

    /// Returns the ids of the groups in `access` and `rules`, perhaps repeated.
    pub(crate) fn mentioned_groups(&self) -> impl Iterator<Item = &String> {
        let in_access = self.access.iter().flatten().map(|entry| &entry.groups);
        let in_rules = self.rules.iter().flatten().map(|rule| &rule.groups);
        in_access.chain(in_rules).flatten().flatten()
    }

    /// Whether `scope` is one of OpenID Connect's here, and not the resource's.
    pub(crate) fn leaves_to_identity(&self, scope: &str) -> bool {
        is_identity(scope) || (scope == GROUPS && !self.has_scope(GROUPS))
    }

    pub(crate) fn uris(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.uri).chain(&self.aliases)
    }

    pub(crate) fn has_scope(&self, scope: &str) -> bool {
        self.scopes.iter().any(|own| own == scope)
    }

    pub(crate) fn restricts(&self, scope: &str) -> bool {
        self.restricted_scopes
            .iter()
            .any(|restricted| restricted == scope)
    }

    /// Whether a client may hold the scope, given whether the client is trusted.
    pub(crate) fn offers(&self, scope: &str, trusted: bool) -> bool {
        self.has_scope(scope) && (trusted || !self.restricts(scope))
    }

    pub(crate) fn serves_tenant(&self, tenant: &str) -> bool {
        self.tenants.is_empty() || self.tenants.iter().any(|served| served == tenant)
    }

    pub(crate) fn profile(&self, issuer: &Issuer) -> ResourceProfile {
        ResourceProfile {
            issuer: issuer.to_string(),
            uri: self.uri.clone(),
            name: self.name.clone(),
            aliases: self.aliases.clone(),
            scopes: self.scopes.clone(),
            default_scopes: self.default_scopes.clone(),
            delegated_only: self.delegated_only,
            require_dpop: self.require_dpop,
            tenants: self.tenants.clone(),
            tool_scopes: self.tool_scopes.clone(),
            path_scopes: self.path_scopes.clone(),
            restricted_scopes: self.restricted_scopes.clone(),
            allowed_origins: self.allowed_origins.clone(),
            rules: self.rules.as_deref().map(Into::into),
            contact: self.contact.clone(),
        }
    }
}

fn check_uri(uri: &str, issuer: &Issuer) -> Result<()> {
    let key = UriKey::parse(uri).map_err(|error| error.refusing_as(Code::InvalidRequest))?;
    let is_ours = [issuer.to_string(), issuer.userinfo_audience()]
        .iter()
        .any(|own| UriKey::parse(own).is_ok_and(|own| own == key));
    require!(
        !is_ours,
        InvalidRequest,
        "{} is Hallpass itself. Give the MCP server's URL.",
        quoted(uri)
    );
    Ok(())
}
