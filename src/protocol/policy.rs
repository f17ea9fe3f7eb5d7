//! A resource's `access` and `rules`, as an admin writes them and as they are stored.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::error::{Result, require};
use super::pattern;
use super::text::{label, quoted};

const MAX_ENTRIES: usize = 1000;
pub(crate) const MAX_RULES: usize = 2000;
const MAX_LIST: usize = 1000;

/// Lets some callers hold some scopes. The entries that match a caller add up.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct AccessEntry {
    /// Without `groups` and `users`, the entry matches everyone. Either is enough.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) groups: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) users: Option<Vec<String>>,
    /// Limits the entry to these client ids or metadata document URLs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) clients: Option<Vec<String>>,
    /// Absent means all of the resource's scopes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) scopes: Option<Vec<String>>,
}

/// Decides some calls. The first rule that matches a call decides it, and no match is a denial.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct CallRule {
    /// Patterns with `*`. A rule without `tools`, `prompts` and `uris` covers everything.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) tools: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) prompts: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) uris: Option<Vec<String>>,
    /// Without `groups` and `users`, the rule matches everyone. Either is enough.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) groups: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) users: Option<Vec<String>>,
    /// Limits the rule to these client ids or metadata document URLs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) clients: Option<Vec<String>>,
    /// A CEL expression over `args`, the call's arguments. An error in it denies the call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) when: Option<String>,
    pub(crate) effect: Effect,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Effect {
    Allow,
    Deny,
}

/// The lists by which an entry or a rule names callers.
pub(crate) struct Callers<'a> {
    pub(crate) groups: &'a mut Option<Vec<String>>,
    pub(crate) users: &'a mut Option<Vec<String>>,
    pub(crate) clients: &'a mut Option<Vec<String>>,
}

impl AccessEntry {
    pub(crate) fn callers(&mut self) -> Callers<'_> {
        Callers {
            groups: &mut self.groups,
            users: &mut self.users,
            clients: &mut self.clients,
        }
    }

    fn check(&self, scopes: &[String]) -> Result<()> {
        check_lists(&[
            ("groups", &self.groups),
            ("users", &self.users),
            ("clients", &self.clients),
            ("scopes", &self.scopes),
        ])?;
        for scope in self.scopes.iter().flatten() {
            require!(
                scopes.contains(scope),
                InvalidRequest,
                "{} is not in the resource's `scopes`. Add it there.",
                quoted(scope)
            );
        }
        Ok(())
    }
}

impl CallRule {
    pub(crate) fn callers(&mut self) -> Callers<'_> {
        Callers {
            groups: &mut self.groups,
            users: &mut self.users,
            clients: &mut self.clients,
        }
    }

    pub(crate) fn covers_everything(&self) -> bool {
        self.tools.is_none() && self.prompts.is_none() && self.uris.is_none()
    }

    /// Whether it matches every call of every caller, so that no later rule is reached.
    pub(crate) fn is_final(&self) -> bool {
        self.covers_everything()
            && self.groups.is_none()
            && self.users.is_none()
            && self.clients.is_none()
            && self.when.is_none()
    }

    fn check(&self) -> Result<()> {
        check_lists(&[
            ("tools", &self.tools),
            ("prompts", &self.prompts),
            ("uris", &self.uris),
            ("groups", &self.groups),
            ("users", &self.users),
            ("clients", &self.clients),
        ])?;
        for name in self.tools.iter().chain(&self.prompts).flatten() {
            pattern::check_tool(name)?;
        }
        for uri in self.uris.iter().flatten() {
            require!(
                !uri.contains(['{', '}']),
                InvalidRequest,
                "{} is a template, and would match no URI. Write `*` for each variable.",
                quoted(uri)
            );
        }
        require!(
            self.when.is_none() || self.uris.is_none(),
            InvalidRequest,
            "Reading a URI has no arguments for `when` to test. Give `uris` a rule of their own."
        );
        Ok(())
    }
}

pub(crate) fn check_access(entries: &[AccessEntry], scopes: &[String]) -> Result<()> {
    require!(
        entries.len() <= MAX_ENTRIES,
        InvalidRequest,
        "Give at most {MAX_ENTRIES} entries in `access`."
    );
    for (entry, number) in entries.iter().zip(1..) {
        entry
            .check(scopes)
            .map_err(|error| error.within(format_args!("`access`, entry {number}")))?;
    }
    Ok(())
}

/// Checks everything but the expressions and whether the named callers exist.
pub(crate) fn check_rules(rules: &[CallRule]) -> Result<()> {
    require!(
        rules.len() <= MAX_RULES,
        InvalidRequest,
        "Give at most {MAX_RULES} `rules`."
    );
    for (rule, number) in rules.iter().zip(1..) {
        rule.check()
            .map_err(|error| error.within(format_args!("`rules`, rule {number}")))?;
    }
    Ok(())
}

fn check_lists(lists: &[(&str, &Option<Vec<String>>)]) -> Result<()> {
    for (field, list) in lists {
        let Some(list) = list else { continue };
        require!(
            !list.is_empty(),
            InvalidRequest,
            "`{field}` is empty, and would match nothing. Fill it in, or leave it out to mean all."
        );
        require!(
            list.len() <= MAX_LIST,
            InvalidRequest,
            "Give at most {MAX_LIST} `{field}`."
        );
        for item in list {
            require!(
                label(field, item, 1000)? == *item,
                InvalidRequest,
                "{} in `{field}` starts or ends with a space. Remove it.",
                quoted(item)
            );
        }
    }
    Ok(())
}
