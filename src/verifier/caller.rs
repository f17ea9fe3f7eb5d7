//! The authenticated caller of a request.

use std::sync::Arc;

use super::Refusal;
use crate::protocol::claims::Credential;

/// The holder of a credential that a [`Verifier`](super::Verifier) has accepted.
#[derive(Clone, Debug)]
pub struct Caller(Arc<Credential>);

impl Caller {
    pub(super) fn new(credential: Arc<Credential>) -> Self {
        Self(credential)
    }

    pub(super) fn credential(&self) -> Arc<Credential> {
        Arc::clone(&self.0)
    }

    /// The user's id, or the client's if it acts for itself.
    pub fn subject(&self) -> &str {
        &self.0.claims.sub
    }

    /// Whether [`subject`](Caller::subject) is a user.
    pub fn is_user(&self) -> bool {
        self.0.claims.stamp.is_some()
    }

    /// The client that holds the token. A user's API key has none.
    pub fn client_id(&self) -> Option<&str> {
        self.0.claims.client_id.as_deref()
    }

    /// The resources that have exchanged the token, by their client ids, the latest first.
    pub fn actors(&self) -> impl Iterator<Item = &str> {
        self.0.claims.actors()
    }

    /// The id of the API key, if the credential is one.
    pub fn api_key_id(&self) -> Option<&str> {
        self.0.claims.key_id.as_deref()
    }

    /// The one tenant for which the credential acts.
    pub fn tenant(&self) -> &str {
        &self.0.claims.tenant
    }

    /// The scopes that were granted.
    pub fn scopes(&self) -> impl Iterator<Item = &str> {
        self.0.claims.scope.iter()
    }

    /// Whether `scope` was granted.
    pub fn has_scope(&self, scope: &str) -> bool {
        self.0.claims.scope.contains(scope)
    }

    /// Returns the names of the caller's groups, of those that the resource's `access` or `rules`
    /// mention. A name is `NAME` in the default tenant and `TENANT/NAME` in any other, with `/`,
    /// `%` and spaces percent-encoded.
    pub fn groups(&self) -> impl Iterator<Item = &str> {
        self.0.claims.groups.iter().flatten().map(String::as_str)
    }

    #[cfg(feature = "server")]
    pub(crate) fn claims(&self) -> &crate::protocol::claims::Claims {
        &self.0.claims
    }

    /// Refuses a caller who lacks `scope`.
    ///
    /// # Errors
    ///
    /// [`Refusal::InsufficientScope`], whose challenge makes an MCP client ask its user for the
    /// scope.
    pub fn require_scope(&self, scope: &'static str) -> Result<(), Refusal> {
        if self.has_scope(scope) {
            Ok(())
        } else {
            Err(Refusal::InsufficientScope(scope))
        }
    }

    /// When the credential expires, in Unix seconds.
    pub fn expires_at(&self) -> i64 {
        self.0.claims.exp.0
    }
}
