//! Security stamps.

use serde::{Deserialize, Serialize};

/// A counter that is incremented each time a user, a client or a tenant is revoked. A credential
/// carries the stamp under which it was issued.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Stamp(pub(crate) i64);

impl Stamp {
    pub(crate) const MIN: Self = Self(i64::MIN);
    pub(crate) const MAX: Self = Self(i64::MAX);

    #[cfg(feature = "server")]
    pub(crate) fn raise(&mut self) {
        self.0 += 1;
    }

    /// Returns the stamp that a token carries after this many changes of its subject's access.
    #[cfg(feature = "server")]
    pub(crate) fn after(self, claims_changes: i64) -> Self {
        Self(self.0.saturating_add(claims_changes))
    }
}

impl std::fmt::Display for Stamp {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}
