//! The calls that a verifier makes to the server.

use std::time::Duration;

use jsonwebtoken::jwk::Jwk;
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::crypto::secret::Secret;
use crate::protocol::claims::Introspection;
use crate::protocol::feed::{Acknowledgement, Lease};
use crate::startup::with_causes;

/// Kept short, so that an unreachable server is retried within two seconds.
pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_millis(1500);
const CALL_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    /// Calls will fail until someone fixes the credentials or the URL.
    #[error("{0}")]
    Misconfigured(String),
    #[error("{0}")]
    Transient(String),
}

impl Fault {
    pub(super) fn transient(error: impl std::error::Error + 'static) -> Self {
        Self::Transient(with_causes(&error))
    }
}

pub(super) struct Server {
    pub(super) http: reqwest::Client,
    pub(super) base: String,
    pub(super) client_id: String,
    pub(super) client_secret: Secret,
    pub(super) instance: String,
    pub(super) name: Option<String>,
    pub(super) enforces: Vec<String>,
}

impl Server {
    pub(super) async fn stream(&self, position: Option<i64>) -> Result<Response, Fault> {
        let request = self
            .request(Method::GET, "/revocations/stream")
            .header("accept", "text/event-stream");
        let request = position
            .into_iter()
            .fold(request, |request, seq| request.header("last-event-id", seq));
        tokio::time::timeout(CALL_TIMEOUT, send(request))
            .await
            .map_err(Fault::transient)?
    }

    pub(super) async fn acknowledge(&self, seq: i64) -> Result<Lease, Fault> {
        let body = Acknowledgement {
            instance: self.instance.clone(),
            name: self.name.clone(),
            enforces: self.enforces.clone(),
            seq,
        };
        call(self.request(Method::POST, "/revocations/ack").json(&body)).await
    }

    pub(super) async fn release(&self) -> Result<(), Fault> {
        send(
            self.request(
                Method::DELETE,
                &format!("/revocations/ack/{}", self.instance),
            )
            .timeout(CALL_TIMEOUT),
        )
        .await
        .map(drop)
    }

    pub(super) async fn introspect(&self, token: &str) -> Result<Introspection, Fault> {
        call(
            self.request(Method::POST, "/oauth/introspect")
                .form(&[("token", token)]),
        )
        .await
    }

    /// Calls the token endpoint. The inner error is the server's refusal, which does not affect the
    /// lease even if it is a 401.
    pub(super) async fn request_token<T: DeserializeOwned, E: DeserializeOwned>(
        &self,
        form: &[(&str, &str)],
    ) -> Result<Result<T, E>, Fault> {
        let request = self
            .request(Method::POST, "/oauth/token")
            .form(form)
            .timeout(CALL_TIMEOUT);
        let response = request.send().await.map_err(Fault::transient)?;
        match response.status() {
            StatusCode::OK => read_json(response).await.map(Ok),
            StatusCode::BAD_REQUEST | StatusCode::UNAUTHORIZED => {
                read_json(response).await.map(Err)
            }
            status => Err(Fault::Transient(format!(
                "{} answered {status}",
                response.url()
            ))),
        }
    }

    /// Fetches the server's public keys, skipping key types that this version does not know.
    pub(super) async fn keys(&self) -> Result<Vec<Jwk>, Fault> {
        #[derive(Deserialize)]
        struct Listed {
            keys: Vec<serde_json::Value>,
        }
        let listed: Listed = call(self.http.get(format!("{}/oauth/jwks", self.base))).await?;
        Ok(listed
            .keys
            .into_iter()
            .filter_map(|key| serde_json::from_value(key).ok())
            .collect())
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http
            .request(method, format!("{}{path}", self.base))
            .basic_auth(&self.client_id, Some(self.client_secret.expose()))
    }
}

async fn send(request: RequestBuilder) -> Result<Response, Fault> {
    let response = request.send().await.map_err(Fault::transient)?;
    match response.status() {
        status if status.is_success() => Ok(response),
        StatusCode::UNAUTHORIZED => Err(Fault::Misconfigured(why_unauthorized(response).await)),
        status => Err(Fault::Transient(format!(
            "{} answered {status}",
            response.url()
        ))),
    }
}

async fn why_unauthorized(response: Response) -> String {
    #[derive(Deserialize)]
    struct Refused {
        error: String,
        error_description: String,
    }
    match read_json::<Refused>(response).await {
        Ok(refused) if refused.error == "unsupported_subscriber" => {
            refused.error_description.replace(char::is_control, " ")
        }
        _ => "the server refuses the resource's credentials; unless the resource is disabled, use \
              the client id and secret that `hallpass resource add` printed"
            .to_owned(),
    }
}

async fn call<T: DeserializeOwned>(request: RequestBuilder) -> Result<T, Fault> {
    read_json(send(request.timeout(CALL_TIMEOUT)).await?).await
}

async fn read_json<T: DeserializeOwned>(mut response: Response) -> Result<T, Fault> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(Fault::transient)? {
        body.extend_from_slice(&chunk);
        if body.len() > MAX_ANSWER_BYTES {
            return Err(Fault::Transient(
                "the server's answer is larger than 1 MiB".to_owned(),
            ));
        }
    }
    serde_json::from_slice(&body).map_err(Fault::transient)
}
