//! The rules, as plain functions and types. Nothing here knows HTTP servers, SQL or the clock.

pub(crate) mod claims;
pub(crate) mod denylist;
pub(crate) mod feed;
pub(crate) mod issuer;
pub(crate) mod scope;
pub(crate) mod stamp;
pub(crate) mod time;

#[cfg(feature = "server")]
pub(crate) mod assertion;
#[cfg(feature = "server")]
pub(crate) mod attempt;
#[cfg(feature = "server")]
pub(crate) mod authorization;
#[cfg(feature = "server")]
pub(crate) mod badge;
#[cfg(feature = "server")]
pub(crate) mod client_auth;
#[cfg(feature = "server")]
pub(crate) mod client_metadata;
#[cfg(feature = "server")]
pub(crate) mod client_update;
#[cfg(feature = "server")]
pub(crate) mod discovery;
#[cfg(feature = "server")]
pub(crate) mod endpoints;
#[cfg(feature = "server")]
pub(crate) mod error;
#[cfg(feature = "server")]
pub(crate) mod guard_command;
#[cfg(feature = "server")]
pub(crate) mod identity_assertion;
#[cfg(feature = "server")]
pub(crate) mod identity_scopes;
#[cfg(feature = "server")]
pub(crate) mod json;
#[cfg(feature = "server")]
pub(crate) mod metadata_document;
#[cfg(feature = "server")]
pub(crate) mod network;
#[cfg(feature = "server")]
pub(crate) mod origin;
#[cfg(feature = "server")]
pub(crate) mod params;
#[cfg(feature = "server")]
pub(crate) mod pattern;
#[cfg(feature = "server")]
pub(crate) mod pkce;
#[cfg(feature = "server")]
pub(crate) mod reason;
#[cfg(feature = "server")]
pub(crate) mod redirect_uri;
#[cfg(feature = "server")]
pub(crate) mod resource;
#[cfg(feature = "server")]
pub(crate) mod resource_index;
#[cfg(feature = "server")]
pub(crate) mod resource_uri;
#[cfg(feature = "server")]
pub(crate) mod scope_policy;
#[cfg(feature = "server")]
pub(crate) mod sign_in_rules;
#[cfg(feature = "server")]
pub(crate) mod signals;
#[cfg(feature = "server")]
pub(crate) mod sso;
#[cfg(feature = "server")]
pub(crate) mod text;
#[cfg(feature = "server")]
mod typed_params;
#[cfg(feature = "server")]
pub(crate) mod user_code;

#[cfg(test)]
#[cfg(feature = "server")]
mod tests;
