//! The scopes of OpenID Connect, which belong to no resource.

pub(crate) const OPENID: &str = "openid";

pub(crate) const OFFLINE_ACCESS: &str = "offline_access";

/// Puts a person's groups into the ID token, unless the resource has a scope of this name.
pub(crate) const GROUPS: &str = "groups";

pub(crate) const IDENTITY_SCOPES: [&str; 4] = [OPENID, "profile", "email", OFFLINE_ACCESS];

pub(crate) fn is_identity(scope: &str) -> bool {
    IDENTITY_SCOPES.contains(&scope)
}
