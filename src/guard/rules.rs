//! Which origins may call, and which scopes a path or a tool needs.
//! Where upstreams differ in how they read a name, every reading must be allowed.

use std::collections::{BTreeMap, BTreeSet};

use actix_web::HttpRequest;
use actix_web::http::header::ORIGIN;
use percent_encoding::percent_decode_str;
use unicode_normalization::UnicodeNormalization;

use crate::protocol::error::{Code, Result, require};
use crate::protocol::feed::ResourceProfile;
use crate::protocol::scope::Scopes;
use crate::protocol::{origin, pattern};
use crate::verifier::Caller;

/// A name less all that some upstream ignores. Going through upper case also joins `ſ` with `s`, as Go's JSON does.
pub(super) fn folded(name: &str) -> String {
    name.trim().nfkc().flat_map(char::to_uppercase).flat_map(char::to_lowercase).collect()
}

/// What the rules look at in a request. It is kept while the request is open, to be judged again by new rules.
pub(super) struct Access {
    caller: Caller,
    path: String,
    origins: Vec<Vec<u8>>,
    /// `None` if there is a body that was not searched for them.
    tools: Option<Vec<String>>,
}

impl Access {
    pub(super) fn new(request: &HttpRequest, caller: &Caller, tools: Option<Vec<String>>) -> Self {
        let origins = request.headers().get_all(ORIGIN).map(|value| value.as_bytes().to_vec()).collect();
        Self { caller: caller.clone(), path: request.path().to_owned(), origins, tools }
    }

    pub(super) fn needed_scopes(&self, profile: &ResourceProfile) -> Result<Scopes> {
        let for_tools = scopes_for_tools(&profile.tool_scopes, self.tools.as_deref().unwrap_or_default());
        Ok(scopes_for_path(&profile.path_scopes, &self.path)?.union(&for_tools))
    }

    pub(super) fn is_allowed_by(&self, profile: &ResourceProfile) -> bool {
        let holds = |scope: &str| self.caller.has_scope(scope);
        self.origins.iter().all(|value| origin::is_allowed(profile, value))
            && self.needed_scopes(profile).is_ok_and(|needed| needed.iter().all(holds))
            && (self.tools.is_some() || profile.tool_scopes.values().all(|scope| holds(scope)))
    }
}

/// MCP requires this check of a server. The upstream cannot make it, since it does not get the header.
pub(super) fn check_origin(profile: &ResourceProfile, request: &HttpRequest) -> Result<()> {
    require!(
        request.headers().get_all(ORIGIN).all(|value| origin::is_allowed(profile, value.as_bytes())),
        AccessDenied,
        "Pages of this origin may not call this server. An admin can add it to the resource's `allowed_origins`."
    );
    Ok(())
}

/// For each tool the most specific rule decides, both for its name as it is spelled and as it is folded.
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
    rules.values().enumerate().filter(|(index, _)| deciding.contains(index)).map(|(_, scope)| scope).collect()
}

/// The positions of the most specific patterns that match. There are several only if they are equally specific.
fn most_specific(patterns: &[String], tool: &str) -> Vec<usize> {
    let matching = patterns.iter().enumerate().filter(|(_, own)| pattern::matches(own, tool));
    let ranked: Vec<_> = matching.map(|(index, own)| (index, pattern::specificity(own))).collect();
    let highest = ranked.iter().map(|(_, rank)| *rank).max();
    ranked.into_iter().filter(|(_, rank)| Some(*rank) == highest).map(|(index, _)| index).collect()
}

/// A rule covers its path and all below it, and every rule that covers a path applies.
fn scopes_for_path(rules: &BTreeMap<String, String>, path: &str) -> Result<Scopes> {
    if rules.is_empty() {
        return Ok(Scopes::default());
    }
    let asked = segments(path)?;
    // A rule that cannot be read covers everything, rather than nothing.
    let covers = |rule: &str| {
        let patterns = segments(rule).unwrap_or_default();
        patterns.len() <= asked.len()
            && patterns.iter().zip(&asked).all(|(own, segment)| pattern::matches(own, segment))
    };
    Ok(rules.iter().filter(|(rule, _)| covers(rule)).map(|(_, scope)| scope).collect())
}

pub(crate) fn segments(path: &str) -> Result<Vec<String>> {
    let ambiguous = || {
        Code::InvalidRequest.because("Servers read this path in different ways. Send it plainly, without `.`, `..` or control characters.")
    };
    let decode =
        |text: &str| percent_decode_str(text).decode_utf8().map(String::from).map_err(|_| ambiguous());
    // Twice, for an upstream behind another proxy that decodes too.
    let decoded = folded(&decode(&decode(path)?)?).replace('\\', "/");
    require!(
        !decoded.starts_with("//"),
        InvalidRequest,
        "A path that starts with `//` can be read as a host. Send one slash."
    );
    // Servlet containers ignore what follows a `;`, and a second parser would end the path at a decoded `?` or `#`.
    let segments: Vec<&str> = decoded
        .split('/')
        .map(|segment| segment.split([';', '?', '#']).next().unwrap_or_default().trim())
        .collect();
    // One upstream drops a `;` parameter before it decodes, with any slash in it, and another after.
    let hides_a_slash = decoded.contains(';') && decoded.matches('/').count() != path.matches('/').count();
    if segments.iter().any(|segment| matches!(*segment, "." | ".."))
        || decoded.contains(char::is_control)
        || hides_a_slash
    {
        return Err(ambiguous());
    }
    Ok(segments.into_iter().filter(|segment| !segment.is_empty()).map(str::to_owned).collect())
}
