//! Accounts that come from a provider, and the members of groups.

pub(crate) mod federation;
pub(crate) mod membership;
