//! Decides whether a caller may have access, and whether access that was granted is still valid.

pub(crate) mod client_policy;
pub(crate) mod downstream;
pub(crate) mod dpop;
pub(crate) mod federation;
pub(crate) mod grants;
pub(crate) mod tokens;
