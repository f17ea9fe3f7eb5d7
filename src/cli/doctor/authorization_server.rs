//! The second half of the discovery chain: the authorization server's metadata (RFC 8414), and
//! registration.

use reqwest::{Method, StatusCode};
use serde_json::json;
use url::Url;

use super::findings::Doctor;
use super::probe::{Answer, Probe};
use crate::protocol::issuer::is_loopback;
use crate::protocol::text::quoted;

impl Doctor {
    pub(super) async fn examine_authorization_server(
        &mut self,
        issuer: &str,
        register: bool,
    ) -> Option<()> {
        let metadata = self.server_metadata(issuer).await?;
        match metadata.text("issuer") {
            Some(own) if own == issuer => {
                self.ok("issuer", format!("both documents spell it {issuer}"))
            }
            own => self.broken(
                "issuer",
                format!(
                    "the issuer is spelled two ways: the resource says {}, and the server says {}",
                    quoted(issuer),
                    quoted(own.unwrap_or_default())
                ),
                "Make `authorization_servers` and `issuer` the same string, down to a trailing \
                 slash. Clients compare them exactly.",
            ),
        }
        self.check_endpoints(&metadata);
        if metadata.lists("code_challenge_methods_supported", "S256") {
            self.ok("PKCE", "S256 is offered");
        } else {
            self.broken(
                "PKCE",
                "S256 is not advertised, so MCP clients must refuse to go on",
                "List S256 in `code_challenge_methods_supported`.",
            );
        }
        self.check_ways_in(&metadata);
        self.check_server_cors(&metadata).await;
        self.check_clock("authorization server", &metadata);
        if register {
            self.try_registration(metadata.text("registration_endpoint"))
                .await;
        }
        Some(())
    }

    async fn server_metadata(&mut self, issuer: &str) -> Option<Answer> {
        const CHECK: &str = "server metadata";
        let Ok(url) = Url::parse(issuer) else {
            self.broken(
                CHECK,
                format!("the issuer {} is not a URL", quoted(issuer)),
                "List its whole URL in `authorization_servers`.",
            );
            return None;
        };
        let origin = url.origin().ascii_serialization();
        let path = url.path().trim_end_matches('/');
        let mut urls = vec![
            format!("{origin}/.well-known/oauth-authorization-server{path}"),
            format!("{origin}/.well-known/openid-configuration{path}"),
            format!("{origin}{path}/.well-known/openid-configuration"),
        ];
        urls.dedup();
        let fix = format!(
            "Serve the metadata at {}, or fix `authorization_servers`.",
            urls.first()?
        );
        let (url, answer) = self
            .probe
            .first_document(&urls)
            .await
            .map_err(|faults| self.broken(CHECK, faults, fix))
            .ok()?;
        self.ok(CHECK, format!("found at {url}"));
        Some(answer)
    }

    fn check_endpoints(&mut self, metadata: &Answer) {
        let is_secure = |field: &&str| {
            metadata
                .text(field)
                .and_then(|url| Url::parse(url).ok())
                .is_some_and(|url| url.scheme() == "https" || is_loopback(&url))
        };
        if let Some(field) = ["authorization_endpoint", "token_endpoint"]
            .into_iter()
            .find(|field| !is_secure(field))
        {
            self.broken(
                "endpoints",
                format!("`{field}` is missing, or is not https"),
                "Give its public https URL. Behind a proxy, set the issuer to the URL that clients \
                 use.",
            );
        } else if !metadata.lists("response_types_supported", "code") {
            self.broken(
                "endpoints",
                "the code flow is not advertised",
                "List `code` in `response_types_supported`.",
            );
        } else {
            self.ok("endpoints", "the code flow is offered");
        }
    }

    fn check_ways_in(&mut self, metadata: &Answer) {
        const CHECK: &str = "registration";
        let documents =
            metadata.json.get("client_id_metadata_document_supported") == Some(&json!(true));
        match (documents, metadata.text("registration_endpoint").is_some()) {
            (true, true) => self.ok(
                CHECK,
                "metadata documents and dynamic registration are offered",
            ),
            (false, true) => self.ok(CHECK, "dynamic registration is offered"),
            (true, false) => self.warn(
                CHECK,
                "only metadata documents are offered",
                "Offer a `registration_endpoint` for the clients that have no document.",
            ),
            (false, false) => self.warn(
                CHECK,
                "no client can register itself",
                "Offer a `registration_endpoint`, or hand each user a client id.",
            ),
        }
        if documents && !metadata.lists("token_endpoint_auth_methods_supported", "none") {
            self.warn(
                CHECK,
                "some clients use their metadata document only if `none` is advertised",
                "List it in `token_endpoint_auth_methods_supported`.",
            );
        }
    }

    async fn check_server_cors(&mut self, metadata: &Answer) {
        let mut closed = Vec::from_iter((!metadata.allows_pages()).then_some("the metadata"));
        for field in ["registration_endpoint", "token_endpoint"] {
            if let Some(url) = metadata.text(field)
                && !self
                    .probe
                    .preflight("POST", url, &["content-type", "mcp-protocol-version"])
                    .await
            {
                closed.push(field);
            }
        }
        if closed.is_empty() {
            self.ok(
                "CORS",
                "a client in a browser page can reach the authorization server",
            );
        } else {
            let fix = "Send Access-Control-Allow-Origin there, and allow the headers Content-Type \
                and MCP-Protocol-Version.";
            self.warn(
                "CORS",
                format!(
                    "a client in a browser page cannot reach {}",
                    closed.join(", ")
                ),
                fix,
            );
        }
    }

    async fn try_registration(&mut self, endpoint: Option<&str>) {
        const CHECK: &str = "trial registration";
        let Some(endpoint) = endpoint else {
            return self.broken(
                CHECK,
                "there is no `registration_endpoint`",
                "Turn dynamic registration on.",
            );
        };
        let body = json!({
            "client_name": "hallpass doctor",
            "redirect_uris": ["http://127.0.0.1:8976/callback"],
            "grant_types": ["authorization_code", "refresh_token"],
            "response_types": ["code"],
            "token_endpoint_auth_method": "none",
            "application_type": "native",
        });
        let answer = match Probe::send(self.probe.request(Method::POST, endpoint).json(&body)).await
        {
            Ok(answer) if answer.status.is_success() && answer.text("client_id").is_some() => {
                answer
            }
            Ok(answer) => {
                let detail = format!(
                    "it answers {} {}",
                    answer.status,
                    quoted(
                        answer
                            .text("error_description")
                            .or(answer.text("error"))
                            .unwrap_or_default()
                    )
                );
                return self.broken(
                    CHECK,
                    detail,
                    "Accept a public client with a loopback redirect URI, as most desktop clients \
                     are.",
                );
            }
            Err(why) => {
                return self.broken(
                    CHECK,
                    format!("{endpoint} cannot be reached: {why}"),
                    "Mend `registration_endpoint`.",
                );
            }
        };
        let has_blanks = answer
            .json
            .as_object()
            .is_some_and(|fields| fields.values().any(|value| value.is_null() || value == ""));
        if has_blanks || answer.json.get("redirect_uris").is_none() {
            self.warn(
                CHECK,
                "the answer has null or empty members, or no `redirect_uris`",
                "Leave unset members out and echo the rest; some clients fail otherwise.",
            );
        }
        let mut fate = "it offers no way to delete it again";
        if let (Some(url), Some(token)) = (
            answer.text("registration_client_uri"),
            answer.text("registration_access_token"),
        ) {
            let deletion =
                Probe::send(self.probe.request(Method::DELETE, url).bearer_auth(token)).await;
            fate = if deletion.is_ok_and(|answer| answer.status == StatusCode::NO_CONTENT) {
                "it is deleted again"
            } else {
                "deleting it again failed"
            };
        }
        self.ok(
            CHECK,
            format!(
                "registered {}; {fate}",
                quoted(answer.text("client_id").unwrap_or_default())
            ),
        );
    }
}
