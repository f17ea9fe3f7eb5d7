//! Lists an MCP server's tools and resources over Streamable HTTP, by the stateless protocol or by
//! `initialize`.

use futures_util::{FutureExt, StreamExt, stream};
use reqwest::header::{ACCEPT, CONTENT_TYPE, HeaderMap, HeaderValue};
use reqwest::{Method, RequestBuilder, StatusCode};
use serde_json::{Value, json};

use super::{Answer, FetchError, Outbound};
use crate::crypto::secret::Secret;
use crate::protocol::badge::MAX_CONTENT_BYTES;
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::json::patched;
use crate::protocol::network::ChosenBy;
use crate::protocol::text::quoted;

const STATELESS: &str = "2026-07-28";
const WITH_HANDSHAKE: &str = "2025-11-25";
const MAX_PAGES: usize = 100;
const TIMEOUT: std::time::Duration = std::time::Duration::from_secs(30);

pub(crate) struct Listing {
    pub(crate) tools: Vec<Value>,
    pub(crate) resources: Vec<Value>,
}

struct Conversation<'a> {
    outbound: &'a Outbound,
    url: &'a str,
    chosen_by: ChosenBy,
    token: Option<&'a Secret>,
    /// `None` before `initialize` has been answered.
    version: Option<String>,
    session: Option<String>,
    last_id: u32,
}

impl Outbound {
    /// Lists a server's tools and resources. Fails with `AccessDenied` if the server requires a
    /// token or rejects the one given.
    pub(crate) async fn list_mcp_server(
        &self,
        url: &str,
        chosen_by: ChosenBy,
        token: Option<&Secret>,
    ) -> Result<Listing> {
        let mut talk = Conversation {
            outbound: self,
            url,
            chosen_by,
            token,
            version: Some(STATELESS.to_owned()),
            session: None,
            last_id: 0,
        };
        let list = async {
            let capabilities = talk.open().await?;
            Ok(Listing {
                tools: talk.list("tools", &capabilities).await?,
                resources: talk.list("resources", &capabilities).await?,
            })
        };
        let listing = tokio::time::timeout(TIMEOUT, list)
            .await
            .unwrap_or_else(|_| Err(fault(url, "it took over 30 seconds")));
        if talk.session.is_some() {
            self.send(Method::DELETE, url, chosen_by, 1024, |request| {
                talk.with_headers(request)
            })
            .await
            .ok();
        }
        listing
    }
}

impl Conversation<'_> {
    /// Starts the conversation with the server, and returns its capabilities.
    async fn open(&mut self) -> Result<Value> {
        let (_, discovered) = self.post("server/discover", json!({})).await?;
        let is_stateless = |result: &Value| {
            result
                .get("supportedVersions")
                .and_then(Value::as_array)
                .is_some_and(|all| all.contains(&json!(STATELESS)))
        };
        let greeting = match discovered.filter(is_stateless) {
            Some(discovered) => discovered,
            None => self.initialize().await?,
        };
        Ok(greeting.get("capabilities").cloned().unwrap_or_default())
    }

    async fn initialize(&mut self) -> Result<Value> {
        self.version = None;
        let (answer, result) = self
            .post(
                "initialize",
                json!({"protocolVersion": WITH_HANDSHAKE, "capabilities": {}, "clientInfo": client_info()}),
            )
            .await?;
        let result = result.ok_or_else(|| {
            fault(
                self.url,
                &format!(
                    "it answered {} to `initialize`, and with no result",
                    answer.status.as_u16()
                ),
            )
        })?;
        self.session = answer.header("mcp-session-id").map(str::to_owned);
        self.version = Some(
            result
                .get("protocolVersion")
                .and_then(Value::as_str)
                .unwrap_or(WITH_HANDSHAKE)
                .to_owned(),
        );
        self.post("notifications/initialized", json!({})).await?;
        Ok(result)
    }

    async fn list(&mut self, what: &str, capabilities: &Value) -> Result<Vec<Value>> {
        let mut items = Vec::new();
        let mut params = json!({});
        let mut bytes = 0;
        if capabilities.get(what).is_none() {
            return Ok(items);
        }
        for _ in 0..MAX_PAGES {
            let (answer, result) = self.post(&format!("{what}/list"), params).await?;
            let result = result.unwrap_or_default();
            let page = result
                .get(what)
                .and_then(Value::as_array)
                .ok_or_else(|| fault(self.url, &format!("it did not list its {what}")))?;
            items.extend(page.iter().cloned());
            bytes += answer.body.len();
            match result.get("nextCursor").filter(|cursor| !cursor.is_null()) {
                _ if bytes > MAX_CONTENT_BYTES => break,
                Some(cursor) => params = json!({"cursor": cursor}),
                None => return Ok(items),
            }
        }
        Err(fault(
            self.url,
            &format!("its {what} pass the limit of {MAX_PAGES} pages or {MAX_CONTENT_BYTES} bytes"),
        ))
    }

    /// Sends a JSON-RPC message, and returns the HTTP response with its result, if it has one.
    async fn post(&mut self, method: &str, mut params: Value) -> Result<(Answer, Option<Value>)> {
        let is_stateless = self.version.as_deref() == Some(STATELESS);
        if is_stateless {
            let meta = json!({
                "io.modelcontextprotocol/protocolVersion": STATELESS,
                "io.modelcontextprotocol/clientCapabilities": {},
                "io.modelcontextprotocol/clientInfo": client_info(),
            });
            params = patched(params, json!({"_meta": meta}));
        }
        self.last_id += 1;
        let id = Some(self.last_id).filter(|_| !method.starts_with("notifications/"));
        let message = patched(
            json!({"jsonrpc": "2.0", "method": method, "params": params}),
            json!({"id": id}),
        );
        let complete = |request| {
            let request = self.with_headers(request).json(&message);
            if is_stateless {
                request.header("mcp-method", method)
            } else {
                request
            }
        };
        // A stream may stay open after the response.
        let has_response = |answer: &Answer| {
            answer.body.ends_with(b"\n") && response_in(answer, self.last_id).is_some()
        };
        let answer = self
            .outbound
            .send_until(
                Method::POST,
                self.url,
                self.chosen_by,
                MAX_CONTENT_BYTES,
                complete,
                has_response,
            )
            .await;
        let answer = answer.map_err(|error: FetchError| fault(self.url, &error.to_string()))?;
        match answer.status {
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Err(Code::AccessDenied.because(
                fault(self.url, &format!("it answered {}", answer.status.as_u16())).description,
            )),
            status if status.is_server_error() => {
                Err(fault(self.url, &format!("it answered {}", status.as_u16())))
            }
            _ => {
                let result = response_in(&answer, self.last_id)
                    .and_then(|mut response| Some(response.get_mut("result")?.take()));
                Ok((answer, result))
            }
        }
    }

    fn with_headers(&self, request: RequestBuilder) -> RequestBuilder {
        // `headers` replaces the usual `Accept`, where `header` would add a second.
        let accept = HeaderValue::from_static("application/json, text/event-stream");
        let mut request = request.headers(HeaderMap::from_iter([(ACCEPT, accept)]));
        if let Some(token) = self.token {
            request = request.bearer_auth(token.expose());
        }
        if let Some(version) = &self.version {
            request = request.header("mcp-protocol-version", version);
        }
        if let Some(session) = &self.session {
            request = request.header("mcp-session-id", session);
        }
        request
    }
}

/// Finds the response to request `id`, in a JSON body or an event stream. The server's own requests
/// may have that id too.
fn response_in(answer: &Answer, id: u32) -> Option<Value> {
    let is_response = |message: &Value| {
        message.get("id").is_some_and(|own| own == id) && message.get("method").is_none()
    };
    if !answer
        .header(CONTENT_TYPE.as_str())
        .is_some_and(|kind| kind.starts_with("text/event-stream"))
    {
        return serde_json::from_slice(&answer.body)
            .ok()
            .filter(is_response);
    }
    let body = stream::iter([Ok::<_, std::convert::Infallible>(answer.body.as_slice())]);
    let events: Vec<_> = sse_stream::SseByteStream::new(body)
        .collect()
        .now_or_never()?;
    events
        .into_iter()
        .filter_map(|event| serde_json::from_str(&event.ok()?.data?).ok())
        .find(is_response)
}

fn client_info() -> Value {
    json!({"name": "hallpass", "version": env!("CARGO_PKG_VERSION")})
}

fn fault(url: &str, why: &str) -> Error {
    Code::BadGateway.because(format!(
        "The MCP server at {} cannot be listed: {why}.",
        quoted(url)
    ))
}
