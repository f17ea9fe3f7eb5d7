//! The issuer identifier (RFC 8414 §2), in the canonical form that clients compare.

use std::fmt;

use url::{Host, Url};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Issuer {
    text: String,
    url: Url,
}

impl Issuer {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let url = Url::parse(text)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .ok_or_else(|| {
                format!("the issuer `{text}` is not a URL such as https://auth.example.com")
            })?;
        let plain_path = url
            .path()
            .bytes()
            .all(|b| b.is_ascii_alphanumeric() || b"/-_.~".contains(&b));
        let has_user = !url.username().is_empty() || url.password().is_some();
        if has_user || url.query().is_some() || url.fragment().is_some() || !plain_path {
            return Err(
                "the issuer may have a path of letters, digits and `-_.~`, but no query, fragment \
                 or user"
                    .to_owned(),
            );
        }
        if url.scheme() == "http" && !is_loopback(&url) {
            return Err(format!(
                "the issuer `{text}` is plain http and not loopback; give the https URL that \
                 clients use, with --issuer"
            ));
        }
        Ok(Self {
            text: url.as_str().trim_end_matches('/').to_owned(),
            url,
        })
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.text
    }

    /// The URL of a route. `path` starts with a slash.
    pub(crate) fn url(&self, path: &str) -> String {
        format!("{}{path}", self.text)
    }
}

#[cfg(feature = "server")]
impl Issuer {
    /// The issuer's path: empty, or without a trailing slash.
    pub(crate) fn path(&self) -> &str {
        self.url.path().trim_end_matches('/')
    }

    pub(crate) fn is_loopback(&self) -> bool {
        is_loopback(&self.url)
    }

    pub(crate) fn is_https(&self) -> bool {
        self.url.scheme() == "https"
    }

    /// The audience of a token that is good for userinfo only.
    pub(crate) fn userinfo_audience(&self) -> String {
        self.url("/oauth/userinfo")
    }
}

impl fmt::Display for Issuer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

pub(crate) fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}
