//! Which headers cross the guard, in each direction.

use std::borrow::Cow;

use actix_web::http::StatusCode;
use actix_web::{HttpResponse, HttpResponseBuilder};
use base64::prelude::{BASE64_STANDARD, Engine};
use hyper::HeaderMap;
use hyper::header::{HeaderName, HeaderValue};
use percent_encoding::{CONTROLS, utf8_percent_encode};

use super::browser::Exposed;
use super::header_names::HOP_BY_HOP;
use super::options::Placement;
use super::route::Route;
use super::sessions::SESSION_HEADER;
use crate::protocol::error::{Code, Result};
use crate::verifier::Caller;

const NOT_FOR_UPSTREAM: [&str; 11] = [
    "authorization",
    "dpop",
    "x-api-key",
    SESSION_HEADER,
    "expect",
    // An upstream checks these two against its own address. The guard checks `Origin` against the
    // public ones.
    "host",
    "origin",
    // Some frameworks trust these headers for the caller's address or the requested path.
    "forwarded",
    "x-real-ip",
    "x-original-url",
    "x-rewrite-url",
];

const METHOD_OVERRIDES: [&str; 3] = [
    "x-http-method",
    "x-http-method-override",
    "x-method-override",
];

/// The hop-by-hop headers of one message: the fixed ones, and those that its `Connection` header
/// lists.
fn hop_by_hop<'a>(connection: impl Iterator<Item = &'a [u8]>) -> impl Fn(&str) -> bool {
    let listed: Vec<&[u8]> = connection
        .flat_map(|line| line.split(|&b| b == b','))
        .map(<[u8]>::trim_ascii)
        .collect();
    move |name| {
        HOP_BY_HOP.contains(&name)
            || listed
                .iter()
                .any(|listed| listed.eq_ignore_ascii_case(name.as_bytes()))
    }
}

/// A header name as CGI-style servers read it. They treat `_` as `-`, so `X_Hallpass_Subject` could
/// be mistaken for the guard's header.
fn as_cgi_reads(name: &str) -> Cow<'_, str> {
    let is_odd = |c: char| !c.is_ascii_alphanumeric() && c != '-';
    if name.contains(is_odd) {
        name.replace(is_odd, "-").into()
    } else {
        name.into()
    }
}

/// Adds the upstream's own credentials, and removes what could replace them or turn them to another use.
pub(super) fn add_credentials(headers: &mut HeaderMap, own: &HeaderMap) {
    let is_unwanted = |name: &&HeaderName| {
        let name = as_cgi_reads(name.as_str());
        METHOD_OVERRIDES.contains(&&*name) || own.keys().any(|it| as_cgi_reads(it.as_str()) == name)
    };
    let unwanted: Vec<HeaderName> = headers.keys().filter(is_unwanted).cloned().collect();
    for name in unwanted {
        headers.remove(name);
    }
    for (name, value) in own {
        headers.try_insert(name, value.clone()).ok();
    }
}

pub(super) fn client_name(caller: &Caller) -> String {
    caller.client_id().map_or_else(
        || format!("api-key:{}", caller.api_key_id().unwrap_or_default()),
        str::to_owned,
    )
}

/// The headers to send upstream. `session` is the upstream's own id of the caller's MCP session.
pub(super) fn to_upstream(
    route: &Route<'_>,
    caller: Option<&Caller>,
    session: Option<&[u8]>,
) -> Result<HeaderMap> {
    let Route { request, site, .. } = route;
    // Where servers share an origin, its cookies and the URLs of its pages are not theirs to see.
    let shares_origin = route.gates.options.placement != Placement::Single;
    let mut headers = HeaderMap::with_capacity(16);
    let mut add = |name: &str, value: &[u8]| {
        let pair = HeaderName::from_bytes(name.as_bytes())
            .ok()
            .zip(HeaderValue::from_bytes(value).ok());
        let added = pair.and_then(|(name, value)| headers.try_append(name, value).ok());
        added
            .map(drop)
            .ok_or_else(|| Code::InvalidRequest.because("A header of the request is malformed."))
    };
    let incoming = request.headers();
    let is_hop_by_hop = hop_by_hop(incoming.get_all("connection").map(|value| value.as_bytes()));
    let chunked = incoming.contains_key("transfer-encoding");
    for (name, value) in incoming {
        let as_read = as_cgi_reads(name.as_str());
        let is_ours = as_read.starts_with("x-hallpass-")
            || as_read.starts_with("x-forwarded-")
            || NOT_FOR_UPSTREAM.contains(&&*as_read)
            || (name == "cookie" && (shares_origin || caller.is_none()))
            || (name == "referer" && shares_origin);
        let is_framing = as_read == "content-length" && (chunked || name != "content-length");
        let is_disguised = as_read.starts_with("mcp-")
            && as_read != name.as_str()
            && !as_read.starts_with("mcp-param-");
        if !(is_ours || is_framing || is_disguised || is_hop_by_hop(&as_read)) {
            add(name.as_str(), value.as_bytes())?;
        }
    }
    if chunked {
        add("transfer-encoding", b"chunked")?;
    }
    for (name, value) in caller.map(identity).unwrap_or_default() {
        add(name, value.as_bytes())?;
    }
    add("x-forwarded-proto", site.scheme.as_bytes())?;
    add("x-forwarded-host", site.host.as_bytes())?;
    if !site.prefix().is_empty() {
        add("x-forwarded-prefix", site.prefix().as_bytes())?;
    }
    if let Some(session) = session {
        add(SESSION_HEADER, session)?;
    }
    let earlier_hops = incoming
        .get_all("x-forwarded-for")
        .filter_map(|line| line.to_str().ok())
        .map(str::to_owned);
    let hops: Vec<String> = earlier_hops
        .chain(request.peer_addr().map(|peer| peer.ip().to_string()))
        .collect();
    add("x-forwarded-for", hops.join(", ").as_bytes())?;
    Ok(headers)
}

/// The headers that tell the upstream who calls.
fn identity(caller: &Caller) -> Vec<(&'static str, Cow<'_, str>)> {
    let mut headers = Vec::with_capacity(5);
    headers.extend([
        ("x-hallpass-subject", caller.subject().into()),
        ("x-hallpass-client", client_name(caller).into()),
        ("x-hallpass-tenant", caller.tenant().into()),
        ("x-hallpass-scope", caller.claims().scope.as_str().into()),
    ]);
    if let Some(groups) = &caller.claims().groups {
        // Read as Latin-1, as many servers do, some bytes of UTF-8 would be spaces.
        let mut names = groups.join(" ");
        if !names.is_ascii() {
            names = utf8_percent_encode(&names, CONTROLS).to_string();
        }
        headers.push(("x-hallpass-groups", names.into()));
    }
    headers
}

/// Updates the headers to match a body in which task ids were replaced.
pub(super) fn follow_body(headers: &mut HeaderMap, length: usize, replaced: &[(String, String)]) {
    if let Some(header) = headers.get_mut("content-length") {
        *header = length.into();
    }
    let Some(name) = headers.get_mut("mcp-name") else {
        return;
    };
    let Some((_, id)) = replaced.iter().find(|(sent, _)| name == sent) else {
        return;
    };
    // MCP 2026-07-28, "Value Encoding"
    let is_plain = id.bytes().all(|byte| byte.is_ascii_graphic()) && !id.starts_with("=?base64?");
    let text = if is_plain {
        id.clone()
    } else {
        format!("=?base64?{}?=", BASE64_STANDARD.encode(id))
    };
    if let Ok(value) = text.parse() {
        *name = value;
    }
}

pub(super) fn to_client(
    head: &hyper::http::response::Parts,
    route: &Route<'_>,
    bind_session: impl Fn(&[u8]) -> Vec<u8>,
) -> HttpResponseBuilder {
    let mut response = HttpResponse::build(
        StatusCode::from_u16(head.status.as_u16()).unwrap_or(StatusCode::BAD_GATEWAY),
    );
    let is_hop_by_hop = hop_by_hop(
        head.headers
            .get_all("connection")
            .iter()
            .map(HeaderValue::as_bytes),
    );
    let mut exposed = Vec::new();
    for (name, value) in &head.headers {
        let name = name.as_str();
        let value = value.as_bytes();
        match name {
            "access-control-expose-headers" => exposed.extend(value.try_into().ok()),
            // The guard does the body framing and handles CORS itself.
            _ if is_hop_by_hop(name)
                || name == "content-length"
                || name.starts_with("access-control-") => {}
            SESSION_HEADER => drop(response.append_header((name, bind_session(value)))),
            "location" => {
                let known = route.upstream.zip(std::str::from_utf8(value).ok());
                let public =
                    known.and_then(|(upstream, it)| route.site.location(upstream.origin(), it));
                let public = public
                    .as_deref()
                    .map_or(String::from_utf8_lossy(value), Cow::from);
                let shown = route
                    .gate
                    .http()
                    .map(|spec| spec.without_own_query(&public));
                response.append_header((name, shown.as_deref().unwrap_or(&public).as_bytes()));
            }
            // A browser would ask for a password in the name of the shared origin.
            "www-authenticate" if route.gates.options.placement == Placement::BuiltIn => {}
            _ => drop(response.append_header((name, value))),
        }
    }
    if !exposed.is_empty() {
        response.extensions_mut().insert(Exposed(exposed));
    }
    response
}
