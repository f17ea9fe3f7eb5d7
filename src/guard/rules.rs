//! Which origins may call, and which scopes a path or a tool needs.
//! Where upstreams differ in how they read a name, every reading must be allowed.

use std::collections::BTreeMap;
use std::sync::Arc;

use actix_web::HttpRequest;
use actix_web::http::header::{HeaderMap, ORIGIN};
use bytes::Bytes;
use serde_json::{Value, json};

use super::call_rules::{Denial, Judgment, RuleCache, judge, rules_of};
use super::mcp_body::{Messages, parse};
use super::normalize::segments;
use super::request_body::RequestBody;
use crate::access::condition::Budget;
use crate::access::tool_scopes::scopes_for_tools;
use crate::protocol::error::{Result, require};
use crate::protocol::feed::ResourceProfile;
use crate::protocol::policy::CallRule;
use crate::protocol::scope::Scopes;
use crate::protocol::{origin, pattern};
use crate::verifier::Caller;

/// A body up to this size is kept while its request is open, in case the rules change.
const MAX_KEPT_BYTES: usize = 64 * 1024;

/// The parts of a request that the rules check. They are kept while the request is open, to be
/// checked again if the rules change.
pub(super) struct Access {
    caller: Caller,
    path: String,
    /// If paths are mapped, what follows the resource's own. It leads to the same place under each of
    /// the resource's URIs.
    subpath: Option<String>,
    origins: Vec<Vec<u8>>,
    /// The names of the tools that the request calls, if its body was read.
    tools: Option<Vec<String>>,
    /// The body, if it is small enough to keep, if need be without its arguments.
    body: Option<Bytes>,
    cache: Arc<RuleCache>,
    /// Whether its method and path are those of MCP.
    is_mcp: bool,
    /// The rules that admitted it.
    admitted_by: Option<Arc<[CallRule]>>,
}

impl Access {
    pub(super) fn new(
        request: &HttpRequest,
        caller: &Caller,
        cache: &Arc<RuleCache>,
        is_mcp: bool,
        body: &RequestBody,
        messages: Option<&Messages>,
    ) -> Self {
        let origins = request.headers().get_all(ORIGIN);
        Self {
            caller: caller.clone(),
            path: request.path().to_owned(),
            subpath: None,
            origins: origins.map(|value| value.as_bytes().to_vec()).collect(),
            tools: messages.map(|messages| messages.tools.clone()),
            body: match body {
                RequestBody::Whole(bytes) if bytes.len() <= MAX_KEPT_BYTES => Some(bytes.clone()),
                _ => messages.and_then(without_arguments),
            },
            cache: Arc::clone(cache),
            is_mcp,
            admitted_by: None,
        }
    }

    pub(super) fn under_every_uri(self, subpath: Option<&str>) -> Self {
        Self {
            subpath: subpath.map(str::to_owned),
            ..self
        }
    }

    /// Returns the denial, if the resource's `rules` deny the request.
    pub(super) fn check_rules(
        &mut self,
        profile: &ResourceProfile,
        messages: &Messages,
    ) -> Result<Option<Denial>> {
        self.admitted_by.clone_from(&profile.rules);
        Ok(match self.judge(profile, messages, Budget::default())? {
            Judgment::Allowed { .. } => None,
            Judgment::Denied(denial) => Some(denial),
        })
    }

    fn judge(
        &self,
        profile: &ResourceProfile,
        messages: &Messages,
        budget: Budget,
    ) -> Result<Judgment> {
        let Some(rules) = &profile.rules else {
            return Ok(Judgment::Allowed { has_list: false });
        };
        let rules = self.cache.compiled(rules);
        let contact = profile.contact.as_deref();
        judge(
            rules_of(&rules, &self.caller).within(budget),
            self.is_mcp,
            messages,
            contact,
        )
    }

    fn is_still_within_rules(&self, profile: &ResourceProfile) -> bool {
        let body = match (&profile.rules, &self.admitted_by, &self.body) {
            (None, ..) => return true,
            (Some(now), Some(then), _) if Arc::ptr_eq(now, then) => return true,
            (_, _, None) => return false,
            // A stream that was opened without rules has no filter for the lists that it may carry.
            (_, None, Some(body)) if body.is_empty() => return false,
            (_, _, Some(body)) => body,
        };
        // A list may already have been filtered by the earlier rules.
        let messages = parse(&HeaderMap::new(), body);
        let judgment = messages.and_then(|it| self.judge(profile, &it, Budget::small()));
        matches!(judgment, Ok(Judgment::Allowed { has_list: false }))
    }

    pub(super) fn needed_scopes(&self, profile: &ResourceProfile) -> Result<Scopes> {
        let rules = &profile.tool_scopes;
        let for_tools = match (&self.tools, &self.body) {
            _ if rules.is_empty() => Scopes::default(),
            (Some(tools), _) => scopes_for_tools(rules, tools),
            (None, Some(body)) => scopes_for_tools(rules, &parse(&HeaderMap::new(), body)?.tools),
            (None, None) => rules.values().collect(),
        };
        let mut needed = scopes_for_path(&profile.path_scopes, &self.path)?.union(&for_tools);
        if let Some(subpath) = self
            .subpath
            .as_ref()
            .filter(|_| !profile.path_scopes.is_empty())
        {
            let uris = profile.aliases.iter().chain([&profile.uri]);
            for url in uris.filter_map(|uri| url::Url::parse(uri).ok()) {
                let path = format!("{}{subpath}", url.path().trim_end_matches('/'));
                needed = needed.union(&scopes_for_path(&profile.path_scopes, &path)?);
            }
        }
        Ok(needed)
    }

    pub(super) fn is_allowed_by(&self, profile: &ResourceProfile) -> bool {
        let holds = |scope: &str| self.caller.has_scope(scope);
        self.origins
            .iter()
            .all(|value| origin::is_allowed(profile, value))
            && self
                .needed_scopes(profile)
                .is_ok_and(|needed| needed.iter().all(holds))
            && self.is_still_within_rules(profile)
    }
}

/// Writes the messages with `false` for their arguments, on which every condition fails.
fn without_arguments(messages: &Messages) -> Option<Bytes> {
    let shorten = |message: &Value| {
        let Some(params) = message.get("params") else {
            return json!({"jsonrpc": "2.0", "id": 0, "result": {}});
        };
        let mut params = params.clone();
        if let Some(arguments) = params.get_mut("arguments") {
            *arguments = false.into();
        }
        json!({"id": message.get("id"), "method": message.get("method"), "params": params})
    };
    let is_call_or_response = |it: &Value| it.get("params").is_some() || it.get("method").is_none();
    if !messages.all.iter().all(is_call_or_response) {
        return None;
    }
    let text = Value::from_iter(messages.all.iter().map(shorten)).to_string();
    (text.len() <= MAX_KEPT_BYTES).then(|| text.into())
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
