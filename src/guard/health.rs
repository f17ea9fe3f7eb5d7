//! Checks whether an MCP server answers at its upstream URL.

use std::path::Path;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::header::HeaderValue;
use hyper::http::response::Parts;
use hyper::{HeaderMap, Method, StatusCode};
use serde_json::json;

use super::cutoff::Cutoff;
use super::gate::Gate;
use super::options::Limits;
use super::request_body::RequestBody;
use super::sessions::SESSION_HEADER;
use super::spec::{BackendSpec, HttpSpec, ServerSpec};
use super::stdio;
use super::upstream::{Origin, Upstream};
use crate::outbound::tls::Roots;
use crate::startup::StartError;

const TIMEOUT: Duration = Duration::from_secs(8);
/// Anyone can ask for a check, so a result is reused for this long.
const REUSE: Duration = Duration::from_secs(5);

const UNREACHABLE: &str = "cannot be reached; check that it runs, and its address";
const NOT_FOUND: &str =
    "has no MCP endpoint at that path; give its whole URL, such as http://127.0.0.1:3000/mcp";
const UNAUTHORIZED: &str =
    "answers 401, so it wants a credential of its own; give it in `--upstream-header` or `headers`";
const FAILING: &str = "answers with a server error; see its log";

/// Checks a server before it is served. Call it within a `LocalSet`.
pub(crate) async fn check(
    spec: &ServerSpec,
    limits: Limits,
    ca_file: Option<&Path>,
) -> Result<(), StartError> {
    match &spec.backend {
        BackendSpec::Stdio(command) => {
            stdio::check(&spec.name, command, limits)
                .await
                .map_err(|error| {
                    StartError::new(format!(
                        "the MCP server does not answer. {error} Its output is above."
                    ))
                })
        }
        BackendSpec::Http(http) => {
            let upstream = Upstream::new(Origin::new(&http.url, &Roots::load(ca_file)?, TIMEOUT)?);
            match fault_of(&upstream, http, http.url.path()).await {
                Some(fault) => Err(StartError::new(format!(
                    "the MCP server at {}{} {fault}",
                    upstream.origin(),
                    http.url.path()
                ))),
                None => Ok(()),
            }
        }
    }
}

impl Gate {
    /// Says what is wrong with the upstream's endpoint at `path`, if anything.
    pub(super) async fn upstream_fault(
        &self,
        upstream: &Upstream,
        path: &str,
    ) -> Option<&'static str> {
        let mut latest = self.health.lock().await;
        if let Some((_, fault)) = latest.filter(|(at, _)| at.elapsed() < REUSE) {
            return fault;
        }
        // Noted first, in case the caller hangs up.
        *latest = Some((Instant::now(), latest.and_then(|(_, fault)| fault)));
        let fault = fault_of(upstream, self.http()?, path).await;
        // With an exchange, only a caller's request has a credential.
        let fault = fault.filter(|fault| *fault != UNAUTHORIZED || self.exchanges.is_none());
        *latest = Some((Instant::now(), fault));
        fault
    }
}

/// Sends `initialize`, to which a server of either era answers in JSON-RPC.
async fn fault_of(upstream: &Upstream, spec: &HttpSpec, path: &str) -> Option<&'static str> {
    let send = async |method, session: Option<&HeaderValue>, body: Bytes| {
        let mut headers = HeaderMap::new();
        headers.insert(
            "accept",
            HeaderValue::from_static("application/json, text/event-stream"),
        );
        headers.insert("content-type", HeaderValue::from_static("application/json"));
        headers.extend(session.map(|id| {
            (
                hyper::header::HeaderName::from_static(SESSION_HEADER),
                id.clone(),
            )
        }));
        headers.extend(spec.headers.clone());
        let target = spec
            .url
            .query()
            .map_or(path.to_owned(), |query| format!("{path}?{query}"));
        let request = upstream
            .request(&method, &target, headers, RequestBody::Whole(body))
            .ok()?;
        let exchange = async {
            let (response, _connection) =
                upstream.send(request, &Cutoff::unwatched()).await.ok()?;
            let (head, mut body) = response.into_parts();
            let start = match head.status {
                StatusCode::NOT_FOUND => {
                    body.frame().await.and_then(|it| it.ok()?.into_data().ok())
                }
                _ => None,
            };
            Some((head, start.unwrap_or_default()))
        };
        tokio::time::timeout(TIMEOUT, exchange).await.ok()?
    };
    let client = json!({"name": "hallpass", "version": env!("CARGO_PKG_VERSION")});
    let params = json!({"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": client});
    let initialize = json!({"jsonrpc": "2.0", "id": 1, "method": "initialize", "params": params});
    let Some((head, start)) = send(Method::POST, None, initialize.to_string().into()).await else {
        return Some(UNREACHABLE);
    };
    if let Some(session) = head.headers.get(SESSION_HEADER) {
        send(Method::DELETE, Some(session), Bytes::new()).await;
    }
    match head.status.as_u16() {
        404 if String::from_utf8_lossy(&start).contains("jsonrpc") => None,
        // The older SSE transport takes only GET.
        404 | 405 | 501 => match send(Method::GET, None, Bytes::new()).await {
            Some((head, _)) if has_type(&head, "text/event-stream") => None,
            _ => Some(NOT_FOUND),
        },
        200 if has_type(&head, "text/html") => Some(NOT_FOUND),
        401 => Some(UNAUTHORIZED),
        500.. => Some(FAILING),
        _ => None,
    }
}

fn has_type(head: &Parts, media_type: &str) -> bool {
    let own = head.headers.get("content-type");
    own.is_some_and(|own| own.as_bytes().starts_with(media_type.as_bytes()))
}
