//! Which redirect URIs may be registered, and which match (RFC 9700 §2.1, RFC 8252 §7).

use std::net::Ipv4Addr;

use url::Url;

use super::error::{Code, Result};
use super::network::{is_special_use, literal_address};
use super::text::quoted;

const MAX_LENGTH: usize = 2000;

/// Validates a redirect URI by its form alone, regardless of `application_type`.
pub(crate) fn validate(uri: &str, native_schemes: &[String]) -> Result<()> {
    fault(uri, native_schemes).map_or(Ok(()), |fault| {
        Err(Code::InvalidRedirectUri.because(format!("The redirect URI {} {fault}.", quoted(uri))))
    })
}

fn fault(uri: &str, native_schemes: &[String]) -> Option<&'static str> {
    if uri.len() > MAX_LENGTH {
        return Some("is longer than 2000 bytes");
    }
    // Parsers disagree about these characters, and browsers drop some of them.
    if !uri
        .bytes()
        .all(|b| b.is_ascii_graphic() && !b"\\\"<>".contains(&b))
    {
        return Some("has a space, a backslash or another character that must be percent-encoded");
    }
    if uri.contains(['#', '*']) {
        return Some("has a fragment or a wildcard; register each exact URI");
    }
    let Ok(url) = Url::parse(uri) else {
        return Some("is not an absolute URI");
    };
    let authority = split(uri).map(|(_, authority, _)| authority);
    if authority.is_some_and(|authority| authority.contains('@')) {
        return Some("has a user name or password; remove it");
    }
    match url.scheme() {
        _ if is_loopback(uri) => None,
        "https" if authority.is_none_or(str::is_empty) => {
            Some("must start with https:// and a host")
        }
        "https" if literal_address(&url).is_some_and(is_special_use) => {
            Some("names a private or special address; use a host name, or loopback")
        }
        "https" => None,
        "http" => Some("is plain http; use https, or http on 127.0.0.1, [::1] or localhost"),
        scheme if native_schemes.iter().any(|native| native == scheme) => None,
        _ => Some(
            "has a scheme that is not in `registration.native_schemes`; use https or loopback http",
        ),
    }
}

/// Compares redirect URIs exactly, except for the port of a loopback URI (RFC 8252 §7.3).
pub(crate) fn matches(registered: &str, requested: &str) -> bool {
    registered == requested
        || without_loopback_port(registered)
            .is_some_and(|parts| Some(parts) == without_loopback_port(requested))
}

pub(crate) fn is_loopback(uri: &str) -> bool {
    without_loopback_port(uri).is_some()
}

/// Splits a URI into its scheme, its authority and the rest, without normalizing them.
fn split(uri: &str) -> Option<(&str, &str, &str)> {
    let (scheme, rest) = uri.split_once("://")?;
    let (authority, rest) = rest.split_at_checked(rest.find(['/', '?']).unwrap_or(rest.len()))?;
    Some((scheme, authority, rest))
}

fn without_loopback_port(uri: &str) -> Option<(&str, &str, &str)> {
    let (scheme, authority, rest) = split(uri)?;
    let is_port = |text: &str| {
        text.bytes().all(|b| b.is_ascii_digit()) && text.len() <= 5 && text.parse::<u16>().is_ok()
    };
    let host = authority
        .rsplit_once(':')
        .filter(|(_, port)| is_port(port))
        .map_or(authority, |(host, _)| host);
    let loopback = matches!(host, "localhost" | "[::1]")
        || host.parse().is_ok_and(|ip: Ipv4Addr| ip.is_loopback());
    (loopback && matches!(scheme, "http" | "https")).then_some((scheme, host, rest))
}

/// Where a redirect leads, as the consent page describes it.
pub(crate) enum Destination {
    ThisComputer,
    App { scheme: String },
    Site { host: String },
}

pub(crate) fn destination(uri: &str) -> Destination {
    match Url::parse(uri) {
        _ if is_loopback(uri) => Destination::ThisComputer,
        Ok(url) if url.scheme() != "https" => Destination::App {
            scheme: url.scheme().to_owned(),
        },
        _ => Destination::Site { host: host_of(uri) },
    }
}

/// The host, with its port if it has one, as a browser would read it.
pub(crate) fn host_of(uri: &str) -> String {
    let host = |url: Url| {
        Some(format!(
            "{}{}",
            url.host_str()?,
            url.port().map(|p| format!(":{p}")).unwrap_or_default()
        ))
    };
    Url::parse(uri)
        .ok()
        .and_then(host)
        .unwrap_or_else(|| uri.to_owned())
}
