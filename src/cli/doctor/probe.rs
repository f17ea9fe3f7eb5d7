//! The doctor's requests. Most carry the `Origin` of a simulated web page, so that the responses
//! show whether CORS is right.

use std::path::Path;
use std::time::Duration;

use reqwest::header::{HeaderMap, ORIGIN};
use reqwest::{Method, RequestBuilder, StatusCode};
use serde_json::Value;

use crate::cli::failure::{Failure, Outcome};
use crate::outbound::tls::Roots;
use crate::startup::with_causes;

/// The origin at which MCP Inspector runs.
const PAGE_ORIGIN: &str = "http://localhost:6274";
const MAX_BYTES: usize = 256 * 1024;

pub(super) struct Probe(reqwest::Client);

pub(super) struct Answer {
    pub(super) status: StatusCode,
    headers: HeaderMap,
    /// `Null` unless the body is JSON.
    pub(super) json: Value,
}

impl Answer {
    /// Returns all values of the header, joined.
    pub(super) fn header(&self, name: &str) -> String {
        self.headers
            .get_all(name)
            .iter()
            .filter_map(|value| value.to_str().ok())
            .collect::<Vec<_>>()
            .join(", ")
    }

    pub(super) fn text(&self, field: &str) -> Option<&str> {
        self.json.get(field)?.as_str()
    }

    pub(super) fn lists(&self, field: &str, value: &str) -> bool {
        self.json
            .get(field)
            .and_then(Value::as_array)
            .is_some_and(|items| items.iter().any(|item| item == value))
    }

    pub(super) fn allows_pages(&self) -> bool {
        matches!(
            self.header("access-control-allow-origin").as_str(),
            "*" | PAGE_ORIGIN
        )
    }

    pub(super) fn names_header(&self, list: &str, name: &str) -> bool {
        self.header(list)
            .split(',')
            .map(str::trim)
            .any(|listed| listed == "*" || listed.eq_ignore_ascii_case(name))
    }
}

impl Probe {
    pub(super) fn new(ca_file: Option<&Path>) -> Outcome<Self> {
        let client = Roots::load(ca_file)?
            .client()
            .timeout(Duration::from_secs(10))
            .build();
        client
            .map(Self)
            .map_err(|error| Failure::refused(with_causes(&error)))
    }

    /// Builds a request without `Origin`, as a desktop client sends it. A server that checks
    /// `Origin` must not refuse it.
    pub(super) fn plain_request(&self, method: Method, url: &str) -> RequestBuilder {
        self.0.request(method, url)
    }

    pub(super) fn request(&self, method: Method, url: &str) -> RequestBuilder {
        self.0.request(method, url).header(ORIGIN, PAGE_ORIGIN)
    }

    pub(super) async fn send(request: RequestBuilder) -> Result<Answer, String> {
        let failed = |error: reqwest::Error| with_causes(&error.without_url());
        let mut response = request.send().await.map_err(failed)?;
        let status = response.status();
        let headers = response.headers().clone();
        let mut body = Vec::new();
        let is_stream = headers
            .get("content-type")
            .is_some_and(|media| media.as_bytes().starts_with(b"text/event-stream"));
        while !is_stream && body.len() < MAX_BYTES {
            let Some(chunk) = response.chunk().await.map_err(failed)? else {
                break;
            };
            body.extend_from_slice(&chunk);
        }
        Ok(Answer {
            status,
            headers,
            json: serde_json::from_slice(&body).unwrap_or_default(),
        })
    }

    /// Returns the first of `urls` that serves a JSON object, or else how each one failed.
    pub(super) async fn first_document(&self, urls: &[String]) -> Result<(String, Answer), String> {
        let mut faults = Vec::new();
        for url in urls {
            faults.push(
                match Self::send(
                    self.request(Method::GET, url)
                        .header("accept", "application/json"),
                )
                .await
                {
                    Ok(answer) if answer.status == StatusCode::OK && answer.json.is_object() => {
                        return Ok((url.clone(), answer));
                    }
                    Ok(answer) if answer.status == StatusCode::OK => {
                        format!("{url} is not a JSON object")
                    }
                    Ok(answer) => format!("{url} answers {}", answer.status),
                    Err(why) => format!("{url} cannot be reached: {why}"),
                },
            );
        }
        Err(faults.join("; "))
    }

    /// Whether the CORS preflight allows a page to send this request.
    pub(super) async fn preflight(&self, method: &str, url: &str, headers: &[&str]) -> bool {
        let request = self
            .request(Method::OPTIONS, url)
            .header("access-control-request-method", method);
        let answer =
            Self::send(request.header("access-control-request-headers", headers.join(","))).await;
        answer.is_ok_and(|answer| {
            answer.status.is_success()
                && answer.allows_pages()
                && headers
                    .iter()
                    .all(|name| answer.names_header("access-control-allow-headers", name))
        })
    }
}
