//! Decides whether a caller may have access, and whether access that was granted is still valid.

pub(crate) mod client_policy;
pub(crate) mod condition;
pub(crate) mod downstream;
pub(crate) mod dpop;
pub(crate) mod entitlements;
pub(crate) mod grants;
pub(crate) mod policy;
pub(crate) mod principal;
pub(crate) mod rules;
pub(crate) mod tokens;
pub(crate) mod tool_scopes;
