//! Client ID Metadata Documents (draft-ietf-oauth-client-id-metadata-document-03).

use serde::{Deserialize, Serialize};
use strum::{EnumString, VariantNames};
use url::Url;
use utoipa::ToSchema;

use super::client_metadata::ClientMetadata;
use super::client_policy::Policy;
use super::error::{Code, Result, require};
use super::issuer::Issuer;
use super::json;
use super::text::quoted;

/// The size limit for a document. The draft suggests 5 KB, but a document with RSA keys needs more.
pub(crate) const MAX_BYTES: usize = 16 * 1024;

/// Whether a client id is a document's URL. No id that the server generates or imports has a colon.
pub(crate) fn is_url(client_id: &str) -> bool {
    client_id.contains("://")
}

/// Validates a client id URL (§3). The URL is compared exactly as written, and never normalized.
pub(crate) fn check_url(client_id: &str) -> Result<Url> {
    let refuse = |fault: &str| {
        Code::InvalidClient.because(format!("The client id {} {fault}.", quoted(client_id)))
    };
    let plain = client_id.len() <= 1000
        && client_id
            .bytes()
            .all(|b| b.is_ascii_graphic() && b != b'\\');
    let (Some(rest), Ok(url), true) = (
        client_id.strip_prefix("https://"),
        Url::parse(client_id),
        plain,
    ) else {
        return Err(refuse(
            "must be an https URL of at most 1000 ASCII characters",
        ));
    };
    let mut segments = rest.split('?').next().unwrap_or_default().split('/');
    if segments
        .next()
        .is_none_or(|authority| authority.is_empty() || authority.contains('@'))
        || rest.contains('#')
    {
        return Err(refuse(
            "must have a host, and no user, password or fragment",
        ));
    }
    if segments.any(|segment| {
        matches!(
            segment.to_ascii_lowercase().replace("%2e", ".").as_str(),
            "." | ".."
        )
    }) {
        return Err(refuse("must have no `.` or `..` in its path"));
    }
    if url.path() == "/" {
        return Err(refuse("must have a path, such as /client.json"));
    }
    Ok(url)
}

/// Prevents a client from impersonating the server (§10.1).
pub(crate) fn check_not_issuer(client_id: &str, issuer: &Issuer) -> Result<()> {
    require!(
        client_id != issuer.as_str(),
        InvalidClient,
        "The client id is this server's issuer. Use another URL."
    );
    Ok(())
}

pub(crate) enum Fault {
    /// The document has changed to describe a different client, so earlier grants must end (§6.1).
    OtherClient,
    Invalid(super::error::Error),
}

/// Parses and validates a metadata document (§4).
pub(crate) fn parse(
    client_id: &str,
    body: &[u8],
    policy: &Policy,
) -> Result<ClientMetadata, Fault> {
    let document = json::without_blanks(json::parse_object(body).map_err(Fault::Invalid)?);
    let invalid = |description| Fault::Invalid(Code::InvalidClient.because(description));
    match document.get("client_id") {
        None => return Err(invalid("It has no `client_id`. Add its own URL as that.")),
        Some(own) if own != client_id => return Err(Fault::OtherClient),
        Some(_) => {}
    }
    if document.get("client_secret").is_some() || document.get("client_secret_expires_at").is_some()
    {
        return Err(invalid(
            "It must not have `client_secret` or `client_secret_expires_at`.",
        ));
    }
    ClientMetadata::from_json(document, policy).map_err(Fault::Invalid)
}

/// What an admin's rule says about documents at a host or a URL.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, VariantNames, EnumString,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Verdict {
    Allow,
    /// Allowed, and shown as verified on the consent page.
    Verify,
    Block,
}

/// Normalizes a rule's pattern to the form that is looked up: a document's URL, or a host.
pub(crate) fn rule_pattern(text: &str) -> Result<String> {
    require!(
        !text.contains('*'),
        InvalidRequest,
        "`pattern` takes no `*`. Give one document's URL, or a host for all of its documents."
    );
    if is_url(text) {
        return check_url(text)
            .map(|url| url_pattern(&url))
            .map_err(|error| error.refusing_as(Code::InvalidRequest));
    }
    let host = url::Host::parse(text.trim().trim_end_matches('.'))
        .ok()
        .filter(|_| text.len() <= 253);
    host.map(|host| host.to_string()).ok_or_else(|| {
        Code::InvalidRequest
            .because("`pattern` must be a host, such as claude.ai, or a document's https URL.")
    })
}

/// Returns the verdict of the most specific rule. A block also covers subdomains and other
/// spellings of the URL, which a blocked client could otherwise move to.
pub(crate) fn verdict(url: &Url, rule: impl Fn(&str) -> Option<Verdict>) -> Option<Verdict> {
    let blocks = |pattern: &str| rule(pattern).filter(|verdict| *verdict == Verdict::Block);
    let host = url.host_str().unwrap_or_default().trim_end_matches('.');
    let exact = url_pattern(url);
    let mut parents = host
        .match_indices('.')
        .filter_map(|(dot, _)| host.get(dot + 1..));
    rule(&exact)
        .or_else(|| blocks(exact.split('?').next().unwrap_or_default()))
        .or_else(|| rule(host))
        .or_else(|| parents.find_map(blocks))
}

fn url_pattern(url: &Url) -> String {
    let mut url = url.clone();
    let host = url
        .host_str()
        .map(|host| host.trim_end_matches('.').to_owned());
    url.set_host(host.as_deref()).ok();
    url.into()
}
