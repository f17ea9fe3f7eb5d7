//! Web origins (RFC 6454), as a resource's `allowed_origins` lists them.

use url::{Position, Url};

use super::error::{Code, Result};
use super::feed::ResourceProfile;
use super::text::quoted;

/// In `allowed_origins`, it stands for every port of the browser's own machine.
pub(crate) const LOOPBACK: &str = "loopback";

/// Normalizes `text` to the form that a browser sends in `Origin`.
pub(crate) fn normalized(text: &str) -> Result<String> {
    if text == LOOPBACK {
        return Ok(text.to_owned());
    }
    let is_origin = |url: &Url| {
        url.has_host()
            && url.username().is_empty()
            && url.password().is_none()
            && matches!(&url[Position::BeforePath..], "" | "/")
    };
    let url = Url::parse(text)
        .ok()
        .filter(|url| is_origin(url) && text.len() <= 300 && !text.contains('*'));
    url.map(|url| url[..Position::BeforePath].to_ascii_lowercase())
        .ok_or_else(|| {
            Code::InvalidRequest.because(format!(
                "{} is not an origin. Write it as https://app.example, with no path or `*`. \
             To allow every origin, set `allowed_origins` to null.",
                quoted(text)
            ))
        })
}

/// Whether `origin` may call the resource. A resource's own origins are always allowed.
pub(crate) fn is_allowed(profile: &ResourceProfile, origin: &[u8]) -> bool {
    let Some(allowed) = &profile.allowed_origins else {
        return true;
    };
    let is_same = |candidate: &str| candidate.as_bytes().eq_ignore_ascii_case(origin);
    let mut own = profile
        .aliases
        .iter()
        .chain([&profile.uri])
        .filter_map(|uri| Url::parse(uri).ok());
    let is_loopback = || {
        let url = std::str::from_utf8(origin)
            .ok()
            .and_then(|text| Url::parse(text).ok());
        url.is_some_and(|url| {
            matches!(url.scheme(), "http" | "https") && super::issuer::is_loopback(&url)
        })
    };
    allowed.iter().any(|listed| {
        if listed == LOOPBACK {
            is_loopback()
        } else {
            is_same(listed)
        }
    }) || own.any(|url| is_same(&url[..Position::BeforePath]))
}
