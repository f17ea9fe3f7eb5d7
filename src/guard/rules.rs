//! Which origins may call, and which scopes a path or a tool needs.
//! Where upstreams differ in how they read a name, every reading must be allowed.

use std::collections::{BTreeMap, BTreeSet};

use actix_web::HttpRequest;
use actix_web::http::header::{HeaderMap, ORIGIN};
use bytes::Bytes;

use super::mcp_body::called_tools;
use super::normalize::{folded, segments};
use crate::protocol::error::{Result, require};
use crate::protocol::feed::ResourceProfile;
use crate::protocol::scope::Scopes;
use crate::protocol::{origin, pattern};
use crate::verifier::Caller;

/// The parts of a request that the rules check. They are kept while the request is open, to be
/// checked again if the rules change.
pub(super) struct Access {
    caller: Caller,
    path: String,
    origins: Vec<Vec<u8>>,
    tools: Tools,
}

/// The tools that a request calls.
pub(super) enum Tools {
    Known(Vec<String>),
    /// The unparsed body, which no rule has needed so far.
    In(Bytes),
    Unknown,
}

impl Access {
    pub(super) fn new(request: &HttpRequest, caller: &Caller, tools: Tools) -> Self {
        let origins = request
            .headers()
            .get_all(ORIGIN)
            .map(|value| value.as_bytes().to_vec())
            .collect();
        Self {
            caller: caller.clone(),
            path: request.path().to_owned(),
            origins,
            tools,
        }
    }

    pub(super) fn needed_scopes(&self, profile: &ResourceProfile) -> Result<Scopes> {
        let rules = &profile.tool_scopes;
        let for_tools = match &self.tools {
            Tools::Known(tools) => scopes_for_tools(rules, tools),
            Tools::In(body) if !rules.is_empty() => {
                scopes_for_tools(rules, &called_tools(&HeaderMap::new(), body)?)
            }
            Tools::In(_) | Tools::Unknown => rules.values().collect(),
        };
        Ok(scopes_for_path(&profile.path_scopes, &self.path)?.union(&for_tools))
    }

    pub(super) fn is_allowed_by(&self, profile: &ResourceProfile) -> bool {
        let holds = |scope: &str| self.caller.has_scope(scope);
        self.origins
            .iter()
            .all(|value| origin::is_allowed(profile, value))
            && self
                .needed_scopes(profile)
                .is_ok_and(|needed| needed.iter().all(holds))
    }
}

/// Checks the `Origin` header, as MCP requires of a server. The upstream cannot, since it does not
/// get the header.
pub(super) fn check_origin(profile: &ResourceProfile, request: &HttpRequest) -> Result<()> {
    require!(
        request
            .headers()
            .get_all(ORIGIN)
            .all(|value| origin::is_allowed(profile, value.as_bytes())),
        AccessDenied,
        "Pages of this origin may not call this server. An admin can add it to the resource's \
         `allowed_origins`."
    );
    Ok(())
}

/// The scopes that `tools` need. For each tool the most specific rule applies, both for its exact
/// name and for its folded name.
fn scopes_for_tools(rules: &BTreeMap<String, String>, tools: &[String]) -> Scopes {
    if tools.is_empty() {
        return Scopes::default();
    }
    let as_spelled: Vec<String> = rules.keys().cloned().collect();
    let as_folded: Vec<String> = rules.keys().map(|pattern| folded(pattern)).collect();
    let mut deciding = BTreeSet::new();
    for tool in tools.iter().collect::<BTreeSet<_>>() {
        deciding.extend(most_specific(&as_spelled, tool));
        deciding.extend(most_specific(&as_folded, &folded(tool)));
    }
    rules
        .values()
        .enumerate()
        .filter(|(index, _)| deciding.contains(index))
        .map(|(_, scope)| scope)
        .collect()
}

/// The positions of the most specific patterns that match. There are several only if they are
/// equally specific.
fn most_specific(patterns: &[String], tool: &str) -> Vec<usize> {
    let matching = patterns
        .iter()
        .enumerate()
        .filter(|(_, own)| pattern::matches(own, tool));
    let ranked: Vec<_> = matching
        .map(|(index, own)| (index, pattern::specificity(own)))
        .collect();
    let highest = ranked.iter().map(|(_, rank)| *rank).max();
    ranked
        .into_iter()
        .filter(|(_, rank)| Some(*rank) == highest)
        .map(|(index, _)| index)
        .collect()
}

/// The scopes that `path` needs. A rule covers its path and everything below it, and every rule
/// that covers a path applies.
fn scopes_for_path(rules: &BTreeMap<String, String>, path: &str) -> Result<Scopes> {
    if rules.is_empty() {
        return Ok(Scopes::default());
    }
    // Some routers split a path before they decode it, and so take an encoded slash for part of a
    // segment.
    let unsplit = ["%2f", "%252f", "%5c", "%255c", "\\"]
        .iter()
        .fold(path.to_lowercase(), |path, slash| path.replace(slash, "_"));
    let readings = [segments(path)?, segments(&unsplit)?];
    // Fail closed: a rule that cannot be parsed covers every path.
    let covers = |rule: &str| {
        let patterns = segments(rule).unwrap_or_default();
        readings.iter().any(|asked| {
            patterns.len() <= asked.len()
                && patterns
                    .iter()
                    .zip(asked)
                    .all(|(own, segment)| pattern::matches(own, segment))
        })
    };
    Ok(rules
        .iter()
        .filter(|(rule, _)| covers(rule))
        .map(|(_, scope)| scope)
        .collect())
}
