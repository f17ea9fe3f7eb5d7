//! A set of scopes, serialized as space-separated text (RFC 6749 §3.3).

use std::fmt;

use serde::{Deserialize, Serialize};

/// Scopes without duplicates, in order of first appearance.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "String")]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
pub(crate) struct Scopes(String);

impl Scopes {
    pub(crate) fn parse(text: &str) -> Self {
        // Far above any real request. The limit keeps the search for duplicates cheap.
        const MAX_SCOPES: usize = 256;
        text.split_ascii_whitespace().take(MAX_SCOPES).collect()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.split_ascii_whitespace()
    }

    pub(crate) fn contains(&self, scope: &str) -> bool {
        self.iter().any(|held| held == scope)
    }
}

#[cfg(feature = "server")]
impl Scopes {
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn keep(&self, wanted: impl Fn(&str) -> bool) -> Self {
        self.iter().filter(|scope| wanted(scope)).collect()
    }

    pub(crate) fn union(&self, other: &Self) -> Self {
        self.iter().chain(other.iter()).collect()
    }
}

impl<S: AsRef<str>> FromIterator<S> for Scopes {
    fn from_iter<I: IntoIterator<Item = S>>(scopes: I) -> Self {
        let mut set = Self::default();
        for scope in scopes {
            if !set.contains(scope.as_ref()) {
                set.0
                    .extend([if set.0.is_empty() { "" } else { " " }, scope.as_ref()]);
            }
        }
        set
    }
}

impl From<String> for Scopes {
    fn from(text: String) -> Self {
        Self::parse(&text)
    }
}

impl fmt::Display for Scopes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
