//! The background jobs of a running server.

pub(crate) mod heartbeat;
pub(crate) mod refusals;
pub(crate) mod service_rotation;
pub(crate) mod statistics;
pub(crate) mod sweeper;
