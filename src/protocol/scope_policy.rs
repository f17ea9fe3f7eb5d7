//! Which scopes a request is given. What a client may not have is dropped (RFC 6749 §3.3).

use super::error::{Result, require};
use super::identity_scopes::{GROUPS, OFFLINE_ACCESS, OPENID, is_identity};
use super::resource::ResourceSpec;
use super::scope::Scopes;

/// Returns the scopes that the user is asked to approve. They are limited by the resource's scopes,
/// not by the client's registered `scope`.
pub(crate) fn for_consent(
    asked: &Scopes,
    resource: Option<&ResourceSpec>,
    may_have_restricted: bool,
) -> Result<Scopes> {
    let identity = asked.keep(|scope| is_identity_at(scope, resource));
    let Some(resource) = resource else {
        return Ok(identity);
    };
    let allowed = |scope: &str| resource.offers(scope, may_have_restricted);
    let mut access = asked.keep(allowed);
    if access.is_empty() {
        access = resource
            .default_scopes
            .iter()
            .filter(|scope| allowed(scope))
            .collect();
    }
    require!(
        !access.is_empty(),
        InvalidScope,
        "This client may have none of the scopes it asked for, and none of the resource's default \
         scopes. Ask an admin to create the client, or for an initial access token."
    );
    Ok(identity.union(&access))
}

/// Whether `scope` is one of OpenID Connect's in a request for this resource, or for none.
pub(crate) fn is_identity_at(scope: &str, resource: Option<&ResourceSpec>) -> bool {
    match resource {
        Some(resource) => resource.leaves_to_identity(scope),
        None => is_identity(scope) || scope == GROUPS,
    }
}

/// Narrows `ceiling` to the requested scopes. If none of the resource's scopes remain, the request
/// gets `fallback`, so that a client may repeat the unknown scopes of its original request. A
/// request only for scopes that exist but exceed `ceiling` is refused.
pub(crate) fn narrow(
    asked: &Scopes,
    ceiling: &Scopes,
    fallback: &Scopes,
    exists: impl Fn(&str) -> bool,
) -> Result<Scopes> {
    if asked.is_empty() {
        return Ok(fallback.clone());
    }
    let is_identity = |scope: &str| is_identity(scope) || (scope == GROUPS && !exists(scope));
    let kept = asked.keep(|scope| ceiling.contains(scope));
    if kept.iter().any(|scope| !is_identity(scope)) {
        return Ok(kept);
    }
    require!(
        !asked.iter().any(&exists),
        InvalidScope,
        "None of the scopes asked for was granted. Ask for some of `{ceiling}`, or leave `scope` \
         out."
    );
    let narrowed = kept.union(&fallback.keep(|scope| !is_identity(scope)));
    Ok(if narrowed.is_empty() {
        fallback.clone()
    } else {
        narrowed
    })
}

/// Describes what a scope allows, for the consent page.
pub(crate) fn describe(scope: &str, resource: Option<&ResourceSpec>) -> String {
    if let Some(description) = resource.and_then(|resource| resource.scope_descriptions.get(scope))
    {
        return description.clone();
    }
    match scope {
        OPENID => "Know which account is yours",
        "profile" => "See your name and username",
        "email" => "See your email address",
        GROUPS if is_identity_at(scope, resource) => "See which groups you are in",
        OFFLINE_ACCESS => "Stay connected while you are away",
        "mcp" => "Use the server's tools and data as you",
        "mcp:full" => "Use all of the server's tools as you, including the sensitive ones",
        "api" => "Call the server's API as you",
        _ => "Do what the server allows under this name",
    }
    .to_owned()
}
