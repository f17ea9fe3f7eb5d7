//! Identities for an organization's own agents and MCP servers: their credentials at a provider,
//! and their badges.

pub(crate) mod badges;
mod credentials;
pub(crate) mod lifecycle;
pub(crate) mod lock;
pub(crate) mod own;
pub(crate) mod providers;
mod provision;
pub(crate) mod urls;
pub(crate) mod vault;
pub(crate) mod withdraw;
