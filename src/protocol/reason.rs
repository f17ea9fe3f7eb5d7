//! Revocation reasons, as reported in the feed, the audit log and Shared Signals.

macro_rules! reasons {
    ($($variant:ident = $name:literal: $sentence:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Reason { $($variant,)* }

        impl Reason {
            pub(crate) fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            pub(crate) fn sentence(self) -> &'static str {
                match self { $(Self::$variant => $sentence,)* }
            }
        }
    };
}

reasons! {
    Requested = "revoked": "Access was revoked on request.",
    CodeReplayed = "code_replayed": "An authorization code was used twice.",
    RefreshReplayed = "refresh_token_replayed": "A replaced refresh token was used again.",
    PasswordChanged = "password_changed": "The user's password was changed.",
    SecondFactorRemoved = "second_factor_removed": "An admin removed the user's second factor.",
    ProviderLogout = "provider_logout": "The user's identity provider ended their session.",
    AgentAccessWithdrawn = "agent_access_withdrawn": "The user may no longer authorize agents.",
    LeftTenant = "left_tenant": "The user left a tenant.",
    BecamePrivileged = "became_privileged": "The user became an admin or a member of several \
        tenants.",
    Disabled = "disabled": "The subject was disabled.",
    Deleted = "deleted": "The subject was deleted.",
    Changed = "changed": "What the subject may do, or how it proves itself, was changed.",
    AccessChanged = "access_changed": "The subject's groups, or who may use the resource, changed.",
    Blocked = "blocked": "An admin's rule blocks the client.",
    Restored = "restored": "The server was recovered from a backup.",
    Compromised = "compromised": "A signing key was declared compromised.",
}
