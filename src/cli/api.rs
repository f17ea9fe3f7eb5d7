//! The admin API client that the commands use.

use std::path::PathBuf;
use std::time::Duration;

use reqwest::Method;
use serde::Serialize;
use serde_json::Value;

use super::failure::{Failure, Outcome};
use crate::crypto::secret::Secret;
use crate::data_dir::{self, DataDir};
use crate::outbound::tls::Roots;
use crate::protocol::error::ErrorBody;
use crate::protocol::params;
use crate::protocol::text::printable;
use crate::settings::{Flags, Settings};
use crate::startup::with_causes;

#[derive(clap::Args)]
#[command(next_help_heading = "Connection and output")]
pub(super) struct Connection {
    /// The server's URL [default: where the server of this data directory listens]
    #[arg(long, global = true, env = "HALLPASS_URL", visible_alias = "issuer")]
    url: Option<String>,
    /// Where to find the admin token, if HALLPASS_ADMIN_TOKEN is not set [default: data]
    #[arg(long, global = true, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// The server's settings file [default: config.toml, if there is one]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// After revoking, how long to wait for every resource server to confirm
    #[arg(long, global = true, value_name = "SECONDS", default_value_t = 5)]
    wait: u16,
    /// Print the API's response as JSON
    #[arg(long, global = true)]
    pub(super) json: bool,
}

pub(super) struct Api {
    http: reqwest::Client,
    base: String,
    /// The admin token, or why there is none. The error matters only to a command that needs the
    /// token.
    token: Result<Secret, String>,
    pub(super) roots: Roots,
    wait: u16,
}

impl Api {
    pub(super) fn connect(connection: &Connection) -> Outcome<Self> {
        let settings = Settings::load(&Flags {
            config: connection.config.clone(),
            data_dir: connection.data_dir.clone(),
            ..Flags::default()
        })?;
        let directory = settings.server.data_dir.display();
        let files = DataDir::new(&settings.server.data_dir);
        let token = match settings.admin_token.clone() {
            Some(token) => Ok(token),
            None => files.read(data_dir::ADMIN_TOKEN)?.ok_or_else(|| {
                format!(
                    "there is no admin token in {directory}; run this where the server was \
                     started, pass --data-dir, or set HALLPASS_ADMIN_TOKEN"
                )
            }),
        };
        let base = match &connection.url {
            Some(url) => url.clone(),
            None => match files.read(data_dir::SERVER_URL)? {
                Some(url) => url.expose().to_owned(),
                None => settings.issuer_at(settings.server.listen)?.to_string(),
            },
        };
        let roots = Roots::load(settings.outbound.ca_file.as_deref())?;
        let mut http = roots.client().connect_timeout(Duration::from_secs(5));
        if base.starts_with("http:") {
            // Plain HTTP needs no root certificates, and must not expose the token to a proxy.
            http = Roots::default()
                .client()
                .tls_certs_only([])
                .no_proxy()
                .connect_timeout(Duration::from_secs(5));
        }
        let http = http
            .timeout(Duration::from_secs(900))
            .build()
            .map_err(|error| Failure::refused(with_causes(&error)))?;
        Ok(Self {
            http,
            base: base.trim_end_matches('/').to_owned(),
            token,
            roots,
            wait: connection.wait,
        })
    }

    pub(super) fn has_token(&self) -> bool {
        self.token.is_ok()
    }

    pub(super) async fn post_public(&self, path: &str, body: &Value) -> Outcome<Value> {
        let response = self
            .http
            .post(format!("{}{path}", self.base))
            .json(body)
            .send()
            .await;
        self.finish(response.map_err(|error| self.unreachable(error))?)
            .await
    }

    pub(super) async fn get(&self, path: &str) -> Outcome<Value> {
        self.call(self.http.get(format!("{}/admin{path}", self.base)))
            .await
    }

    pub(super) async fn send(
        &self,
        method: Method,
        path: &str,
        body: &impl Serialize,
    ) -> Outcome<Value> {
        self.call(
            self.http
                .request(method, format!("{}/admin{path}", self.base))
                .query(&[("wait", self.wait)])
                .json(body),
        )
        .await
    }

    /// Lists records, following `next` until it has `most` of them.
    pub(super) async fn list(
        &self,
        method: Method,
        path: &str,
        plural: &str,
        most: usize,
    ) -> Outcome<Vec<Value>> {
        let mut records = Vec::new();
        let mut cursor = String::new();
        loop {
            let limit = (most - records.len()).clamp(1, 1000).to_string();
            let path = params::append(path, [("limit", limit.as_str()), ("cursor", &cursor)]);
            let page = self
                .call(
                    self.http
                        .request(method.clone(), format!("{}/admin{path}", self.base)),
                )
                .await?;
            records.extend(
                page.get(plural)
                    .and_then(Value::as_array)
                    .into_iter()
                    .flatten()
                    .cloned(),
            );
            match page.get("next").and_then(Value::as_str) {
                Some(next) if records.len() < most => cursor = next.to_owned(),
                _ => return Ok(records),
            }
        }
    }

    pub(super) async fn issuer(&self) -> Outcome<String> {
        let metadata = self
            .call(self.http.get(format!(
                "{}/.well-known/oauth-authorization-server",
                self.base
            )))
            .await?;
        Ok(metadata
            .get("issuer")
            .and_then(Value::as_str)
            .unwrap_or(&self.base)
            .to_owned())
    }

    /// Streams a response of any size to standard output.
    pub(super) async fn download(&self, path: &str) -> Outcome {
        let mut response = self
            .begin(self.http.get(format!("{}/admin{path}", self.base)))
            .await?;
        if !response.status().is_success() {
            return self.finish(response).await.map(drop);
        }
        let broke_off = |_| {
            Failure::Unreachable(
                "the answer broke off, so the output is incomplete; try again".to_owned(),
            )
        };
        while let Some(chunk) = response.chunk().await.map_err(broke_off)? {
            std::io::Write::write_all(&mut std::io::stdout(), &chunk).map_err(Failure::refused)?;
        }
        Ok(())
    }

    async fn call(&self, request: reqwest::RequestBuilder) -> Outcome<Value> {
        self.finish(self.begin(request).await?).await
    }

    fn unreachable(&self, error: reqwest::Error) -> Failure {
        let cause = with_causes(&error.without_url());
        let remedy = match cause.contains("UnknownIssuer") {
            true => "name its certificate authority's file in `outbound.ca_file`",
            false => "start the server, or pass --url",
        };
        Failure::Unreachable(format!("cannot reach {} ({cause}); {remedy}", self.base))
    }

    async fn begin(&self, request: reqwest::RequestBuilder) -> Outcome<reqwest::Response> {
        request
            .bearer_auth(self.token.as_ref().map_err(Failure::refused)?.expose())
            .send()
            .await
            .map_err(|error| self.unreachable(error))
    }

    async fn finish(&self, response: reqwest::Response) -> Outcome<Value> {
        let status = response.status();
        let body = response
            .bytes()
            .await
            .map_err(|error| self.unreachable(error))?;
        if let Some(answer) = serde_json::from_slice(&body)
            .ok()
            .filter(|_| status.is_success())
        {
            return Ok(answer);
        }
        let why = match serde_json::from_slice::<ErrorBody>(&body) {
            Ok(error) => printable(&error.error_description),
            Err(_) => format!(
                "{} answered {status}, and not as Hallpass does; check --url",
                self.base
            ),
        };
        Err(if status.is_server_error() {
            Failure::Unreachable(why)
        } else {
            Failure::Refused(why)
        })
    }
}
