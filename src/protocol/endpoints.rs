//! The paths of the OAuth endpoints, with their aliases.

// The first path is advertised. Clients that skip discovery guess the others.
pub(crate) const REGISTER_PATHS: [&str; 4] = [
    "/oauth/register",
    "/register",
    "/connect/register",
    "/api/register",
];

pub(crate) const AUTHORIZE_PATHS: [&str; 4] = [
    "/oauth/authorize",
    "/authorize",
    "/connect/authorize",
    "/api/oauth/authorize",
];

pub(crate) const TOKEN_PATHS: [&str; 4] = [
    "/oauth/token",
    "/token",
    "/connect/token",
    "/api/oauth/token",
];
