//! The first half of the discovery chain: the MCP server's challenge, and its metadata (RFC 9728).

use reqwest::{Method, StatusCode};
use serde_json::{Value, json};
use url::{Position, Url};

use super::findings::Doctor;
use super::probe::{Answer, Probe};
use crate::guard::UPSTREAM_CHECK_PATH;
use crate::protocol::resource_uri::UriKey;
use crate::protocol::text::quoted;

const WELL_KNOWN: &str = "/.well-known/oauth-protected-resource";

impl Doctor {
    /// Returns the issuer that the resource names.
    pub(super) async fn examine_resource(&mut self, url: &Url) -> Option<String> {
        let challenge = self.challenge(url).await?;
        let advertised =
            challenge_parameter(&challenge.header("www-authenticate"), "resource_metadata");
        self.check_challenge(&challenge, advertised.is_some());
        self.check_clock("MCP server", &challenge);
        let metadata = self.resource_metadata(url, advertised).await?;
        self.check_resource_name(url, metadata.text("resource"));
        self.check_upstream(url).await;

        let preflight = self
            .probe
            .preflight(
                "POST",
                url.as_str(),
                &["authorization", "content-type", "mcp-protocol-version"],
            )
            .await;
        let challenge_is_readable = challenge.allows_pages()
            && challenge.names_header("access-control-expose-headers", "www-authenticate");
        if preflight && challenge_is_readable && metadata.allows_pages() {
            self.ok(
                "CORS",
                "a client in a browser page can call the MCP server and read its challenge",
            );
        } else {
            self.warn(
                "CORS",
                "a client in a browser page cannot call the MCP server, or cannot read its \
                 challenge or metadata",
                "Answer OPTIONS without a token, allow the headers Authorization, Content-Type and \
                 MCP-Protocol-Version, expose WWW-Authenticate, and send \
                 Access-Control-Allow-Origin on the 401 and the metadata.",
            );
        }
        let issuer = metadata
            .json
            .pointer("/authorization_servers/0")
            .and_then(Value::as_str);
        if issuer.is_none() {
            self.broken(
                "resource metadata",
                "it names no authorization server",
                "List the issuer's URL in `authorization_servers`.",
            );
        }
        issuer.map(str::to_owned)
    }

    /// Asks a Hallpass guard, if there is one, whether the server behind it answers.
    async fn check_upstream(&mut self, url: &Url) {
        let check = format!(
            "{}{UPSTREAM_CHECK_PATH}{}",
            url.origin().ascii_serialization(),
            url.path()
        );
        let Ok(answer) = Probe::send(self.probe.plain_request(Method::GET, &check)).await else {
            return;
        };
        match answer.text("upstream") {
            Some("ok") => self.ok("upstream", "the server behind the guard answers"),
            Some("broken") => self.broken(
                "upstream",
                format!(
                    "the server behind the guard {}",
                    answer.text("detail").unwrap_or_default()
                ),
                "Start the MCP server, or correct the guard's `--upstream` or `url`.",
            ),
            _ => {}
        }
    }

    /// Requests a challenge with a ping, which changes nothing even if the server needs no token.
    async fn challenge(&mut self, url: &Url) -> Option<Answer> {
        let ping = json!({"jsonrpc": "2.0", "id": 1, "method": "ping"});
        let send = |request: reqwest::RequestBuilder| {
            Probe::send(request.header("accept", "application/json, text/event-stream"))
        };
        let mut answer = send(self.probe.request(Method::POST, url.as_str()).json(&ping)).await;
        match answer.as_ref().map(|answer| answer.status.as_u16()) {
            Ok(403) => {
                answer = send(
                    self.probe
                        .plain_request(Method::POST, url.as_str())
                        .json(&ping),
                )
                .await
            }
            // The older SSE transport takes only GET.
            Ok(404 | 405) => answer = send(self.probe.request(Method::GET, url.as_str())).await,
            _ => {}
        }
        let fix =
            "Check the URL, that the server runs, and that this machine trusts its certificate.";
        answer
            .map_err(|why| {
                self.broken("connection", format!("{url} cannot be reached: {why}"), fix)
            })
            .ok()
    }

    fn check_challenge(&mut self, answer: &Answer, names_metadata: bool) {
        let status = answer.status;
        let header = answer.header("www-authenticate");
        if status.is_redirection() {
            let detail = format!(
                "the server redirects to {}",
                quoted(&answer.header("location"))
            );
            self.broken(
                "challenge",
                detail,
                "Give clients the final URL, or answer 401 here. Many drop their token at a \
                 redirect.",
            );
        } else if status != StatusCode::UNAUTHORIZED {
            let detail = format!("a request without a token gets {status}, and no 401 challenge");
            self.broken(
                "challenge",
                detail,
                "Check the URL's path. Answer 401 with WWW-Authenticate, as `hallpass guard` does; \
                 only that makes a client sign in.",
            );
        } else if !header.to_ascii_lowercase().contains("bearer") {
            let fix = format!(
                r#"Send `WWW-Authenticate: Bearer resource_metadata="https://HOST{WELL_KNOWN}/PATH"`."#
            );
            self.broken(
                "challenge",
                "the 401 has no Bearer challenge in WWW-Authenticate",
                fix,
            );
        } else if !names_metadata {
            self.warn(
                "challenge",
                "the challenge has no `resource_metadata`, so clients must guess",
                "Add that parameter to WWW-Authenticate.",
            );
        } else {
            self.ok(
                "challenge",
                "a request without a token gets 401, which names the resource metadata",
            );
        }
    }

    async fn resource_metadata(&mut self, url: &Url, advertised: Option<String>) -> Option<Answer> {
        let root = format!("{}{WELL_KNOWN}", url.origin().ascii_serialization());
        let mut well_known = vec![format!("{root}{}", url.path().trim_end_matches('/')), root];
        well_known.dedup();
        let fix = format!(
            "Serve it at {}, without a token, and name that URL in the challenge's \
             `resource_metadata`.",
            well_known.first()?
        );
        // A client follows the challenge's URL, and does not fall back to well-known paths if it
        // fails.
        let guessed = self.probe.first_document(&well_known).await;
        let found = match advertised {
            Some(advertised) => self.probe.first_document(&[advertised]).await,
            None => return self.report_metadata(guessed, fix),
        };
        if found.is_ok() && guessed.is_err() {
            self.warn(
                "resource metadata",
                "it is not at a well-known path, where some clients look without reading the \
                 challenge",
                &fix,
            );
        }
        self.report_metadata(found, fix)
            .or(guessed.ok().map(|(_, answer)| answer))
    }

    fn report_metadata(
        &mut self,
        found: Result<(String, Answer), String>,
        fix: String,
    ) -> Option<Answer> {
        let (url, answer) = found
            .map_err(|faults| self.broken("resource metadata", faults, fix))
            .ok()?;
        self.ok("resource metadata", format!("found at {url}"));
        Some(answer)
    }

    fn check_resource_name(&mut self, url: &Url, named: Option<&str>) {
        let called = &url[..Position::AfterPath];
        let fix = format!("Make `resource` exactly {called}, or give clients the URL that it has.");
        let Some(named) = named else {
            return self.broken("resource", "the metadata has no `resource`", fix);
        };
        let keys = UriKey::parse(named)
            .ok()
            .zip(UriKey::parse(called).ok())
            .map(|(named, called)| (named.text(), called.text()));
        let two_ways = format!(
            "the resource is spelled two ways: the metadata says {}, and clients call {called}",
            quoted(named)
        );
        match keys {
            _ if named == called
                || (url.path() == "/" && named == called.trim_end_matches('/')) =>
            {
                self.ok("resource", "the metadata names the URL that clients call");
            }
            Some((named, called)) if called.starts_with(&format!("{named}/")) => {
                self.warn(
                    "resource",
                    format!("{two_ways}; MCP's SDKs accept a prefix, and RFC 9728 does not"),
                    fix,
                );
            }
            _ => self.broken("resource", two_ways, fix),
        }
    }
}

/// A parameter of a `WWW-Authenticate` header, quoted or not.
fn challenge_parameter(header: &str, name: &str) -> Option<String> {
    let start = header.to_ascii_lowercase().find(&format!("{name}="))? + name.len() + 1;
    let rest = header.get(start..)?;
    match rest.strip_prefix('"') {
        Some(quoted) => quoted.split('"').next(),
        None => rest.split([',', ' ']).next(),
    }
    .map(str::to_owned)
}
