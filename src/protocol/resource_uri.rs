//! How a `resource` parameter names a resource (RFC 8707).

use url::Url;

use super::error::{Code, Result};
use super::text::quoted;

/// A resource URI, normalized for comparison. It ignores the case of scheme and host, a default
/// port and a trailing slash, on which clients differ.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct UriKey {
    pub(super) origin: String,
    pub(super) rest: String,
}

impl UriKey {
    pub(crate) fn parse(uri: &str) -> Result<Self> {
        let plain = uri.len() <= 1000
            && uri
                .bytes()
                .all(|b| b.is_ascii_graphic() && !b"\\\"<>#".contains(&b));
        let url = Url::parse(uri).ok().filter(|url| {
            let anonymous = url.username().is_empty() && url.password().is_none();
            plain && anonymous && matches!(url.scheme(), "http" | "https") && uri.contains("://")
        });
        let url = url.ok_or_else(|| {
            Code::InvalidTarget.because(format!(
                "The resource {} must be an http or https URL of at most 1000 bytes, without a \
                 fragment or user.",
                quoted(uri)
            ))
        })?;
        let query = url
            .query()
            .map(|query| format!("?{query}"))
            .unwrap_or_default();
        let rest = format!("{}{query}", url.path().trim_end_matches('/'));
        Ok(Self {
            origin: url.origin().ascii_serialization(),
            rest,
        })
    }

    pub(crate) fn text(&self) -> String {
        format!("{}{}", self.origin, self.rest)
    }
}
