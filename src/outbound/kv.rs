//! HashiCorp Vault or OpenBao, KV version 2.

use reqwest::{Method, StatusCode};
use serde_json::{Value, json};
use tokio::sync::Mutex;

use super::{Answer, Outbound};
use crate::crypto::secret::Secret;
use crate::protocol::error::{Error, Result};
use crate::protocol::network::ChosenBy;

const MAX_BYTES: usize = 256 * 1024;

pub(crate) struct KeyValueStore {
    pub(crate) url: String,
    pub(crate) mount: String,
    pub(crate) prefix: String,
    pub(crate) namespace: Option<String>,
    pub(crate) login: Login,
}

pub(crate) enum Login {
    Token(Secret),
    AppRole {
        mount: String,
        role_id: String,
        secret_id: Option<Secret>,
        token: Mutex<Option<Secret>>,
    },
}

impl KeyValueStore {
    pub(crate) async fn read(&self, outbound: &Outbound, name: &str) -> Result<Option<Value>> {
        let answer = self.call(outbound, Method::GET, "data", name, None).await?;
        let mut body = answer.json();
        // A wrong mount or namespace is a 404 too, but one with errors in it.
        let is_absent = body.get("data").is_some()
            || body
                .get("errors")
                .and_then(Value::as_array)
                .is_some_and(Vec::is_empty);
        match (answer.status, body.pointer_mut("/data/data")) {
            (StatusCode::OK, Some(data)) => Ok(Some(data.take())),
            (StatusCode::NOT_FOUND, _) if is_absent => Ok(None),
            _ => Err(refusal(&answer)),
        }
    }

    pub(crate) async fn write(&self, outbound: &Outbound, name: &str, data: &Value) -> Result<()> {
        succeeded(
            self.call(
                outbound,
                Method::POST,
                "data",
                name,
                Some(&json!({"data": data})),
            )
            .await?,
        )
        .map(drop)
    }

    /// Deletes every version of a secret.
    pub(crate) async fn delete(&self, outbound: &Outbound, name: &str) -> Result<()> {
        succeeded(
            self.call(outbound, Method::DELETE, "metadata", name, None)
                .await?,
        )
        .map(drop)
    }

    async fn call(
        &self,
        outbound: &Outbound,
        method: Method,
        part: &str,
        name: &str,
        body: Option<&Value>,
    ) -> Result<Answer> {
        let path = format!("{}/{part}/{}/{name}", self.mount, self.prefix);
        let token = self.token(outbound, None).await?;
        let answer = self
            .send(outbound, method.clone(), &path, Some(&token), body)
            .await?;
        // An expired token gets the same response as a policy denial.
        if answer.status == StatusCode::FORBIDDEN && matches!(self.login, Login::AppRole { .. }) {
            return self
                .send(
                    outbound,
                    method,
                    &path,
                    Some(&self.token(outbound, Some(&token)).await?),
                    body,
                )
                .await;
        }
        Ok(answer)
    }

    async fn token(&self, outbound: &Outbound, refused: Option<&Secret>) -> Result<Secret> {
        let (mount, role_id, secret_id, token) = match &self.login {
            Login::Token(token) => return Ok(token.clone()),
            Login::AppRole {
                mount,
                role_id,
                secret_id,
                token,
            } => (mount, role_id, secret_id, token),
        };
        let mut token = token.lock().await;
        if let Some(held) = token
            .as_ref()
            .filter(|held| refused.is_none_or(|refused| refused.expose() != held.expose()))
        {
            return Ok(held.clone());
        }
        let login = crate::protocol::json::without_blanks(
            json!({"role_id": role_id, "secret_id": secret_id}),
        );
        let answer = self
            .send(
                outbound,
                Method::POST,
                &format!("auth/{mount}/login"),
                None,
                Some(&login),
            )
            .await?;
        let body = answer.json();
        let new = body.pointer("/auth/client_token").and_then(Value::as_str);
        let new = new.ok_or_else(|| {
            unavailable(&format!(
                "it answered {} to the AppRole login",
                answer.status.as_u16()
            ))
        })?;
        Ok(token.insert(new.to_owned().into()).clone())
    }

    async fn send(
        &self,
        outbound: &Outbound,
        method: Method,
        path: &str,
        token: Option<&Secret>,
        body: Option<&Value>,
    ) -> Result<Answer> {
        let complete = |mut request: reqwest::RequestBuilder| {
            if let Some(token) = token {
                request = request.header("x-vault-token", token.expose());
            }
            if let Some(namespace) = &self.namespace {
                request = request.header("x-vault-namespace", namespace);
            }
            if let Some(body) = body {
                request = request.json(body);
            }
            request
        };
        let url = format!("{}/v1/{path}", self.url.trim_end_matches('/'));
        outbound
            .send(method, &url, ChosenBy::ServerAdmin, MAX_BYTES, complete)
            .await
            .map_err(|error| unavailable(&error.to_string()))
    }
}

fn succeeded(answer: Answer) -> Result<Answer> {
    if answer.status.is_success() {
        Ok(answer)
    } else {
        Err(refusal(&answer))
    }
}

fn refusal(answer: &Answer) -> Error {
    unavailable(&match answer.status.as_u16() {
        403 => {
            "it denies permission; Hallpass needs create, read and update on data/, and delete on \
             metadata/"
                .to_owned()
        }
        404 => "`vault.mount` or `vault.namespace` names no KV version 2 engine".to_owned(),
        503 => "it is sealed or down".to_owned(),
        status => format!("it answered {status}"),
    })
}

fn unavailable(why: &str) -> Error {
    tracing::warn!(why, "the external vault failed");
    Error::unavailable(format!("The external vault cannot be used: {why}."))
}
