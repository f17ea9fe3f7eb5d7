//! Any server with dynamic registration (RFC 7591) and its management (RFC 7592). Each credential
//! is a client.

use async_trait::async_trait;
use reqwest::{Method, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::remote::Remote;
use super::{Credential, Order, Provider, Withdrawn, label};
use crate::crypto::secret::{Secret, uuid};
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::json::without_blanks;
use crate::protocol::text::quoted;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Settings {
    initial_access_token: Option<Secret>,
}

pub(super) struct Registrar {
    pub(super) remote: Remote,
    pub(super) settings: Settings,
}

#[async_trait(?Send)]
impl Provider for Registrar {
    /// Registers and deletes a test client, since the protocol has no way to query permissions.
    async fn check(&self) -> Result<()> {
        self.remote.issuer(&self.remote.url).anew();
        let name = format!("{} permission check", label(&uuid()));
        let (base, answer) = self
            .register(&name)
            .await
            .map_err(|error| match error.code {
                Code::BadGateway => error,
                _ => Error::unavailable(format!(
                    "{error} If it made the client {} all the same, delete that there.",
                    quoted(&name)
                )),
            })?;
        let left_behind = |why: &str| {
            self.remote
                .refusal(&format!("{why}; delete the client {} there", quoted(&name)))
        };
        let managed = self
            .managed(base, &answer)
            .map_err(|_| left_behind("the permission to delete clients (RFC 7592) is missing"))?;
        if !self
            .delete(&managed)
            .await
            .is_ok_and(|status| status.is_success())
        {
            return Err(left_behind(
                "it did not delete a client when asked (RFC 7592)",
            ));
        }
        let has_grant = answer
            .get("grant_types")
            .and_then(Value::as_array)
            .is_none_or(|all| all.contains(&json!("client_credentials")));
        if !has_grant || answer.get("client_secret").is_none() {
            return Err(self.remote.refusal(
                "the permission to register clients with a secret and `client_credentials` is \
                 missing",
            ));
        }
        Ok(())
    }

    async fn create(&self, order: &Order<'_>) -> Result<Credential> {
        let (base, answer) = self.register(&order.client_name()).await?;
        let client_secret = Some(
            self.remote
                .text(&answer, "/client_secret")?
                .to_owned()
                .into(),
        );
        Ok(Credential {
            client_secret,
            ..self.managed(base, &answer)?
        })
    }

    async fn withdraw(
        &self,
        _: &str,
        made: Option<&Credential>,
        _: Option<&Credential>,
    ) -> Result<Withdrawn> {
        let Some(made) = made else {
            return Ok(Withdrawn::CannotLook);
        };
        match self.delete(made).await? {
            // RFC 7592 §2.3: a client that is gone gets 401.
            status
                if status.is_success()
                    || matches!(status, StatusCode::UNAUTHORIZED | StatusCode::NOT_FOUND) =>
            {
                Ok(Withdrawn::Gone)
            }
            status => Err(self.remote.refusal(&format!(
                "it answered {} when asked to delete a client",
                status.as_u16()
            ))),
        }
    }
}

impl Registrar {
    async fn register(&self, client_name: &str) -> Result<(Credential, Value)> {
        let prepare = async {
            Ok((
                self.remote.credential_at(&self.remote.url).await?,
                self.remote.issuer(&self.remote.url).metadata().await?,
            ))
        };
        // No registration request has been sent yet, so nothing can have been created.
        let (base, metadata) = prepare
            .await
            .map_err(|error: Error| Code::BadGateway.because(error.description))?;
        let url = metadata.registration_endpoint.as_deref().ok_or_else(|| {
            self.remote
                .refusal("its metadata has no `registration_endpoint`")
        })?;
        let body = without_blanks(json!({
            "client_name": client_name,
            "grant_types": ["client_credentials"],
            "response_types": [],
            "token_endpoint_auth_method": "client_secret_basic",
            "scope": self.remote.scope,
        }));
        let complete = |request: reqwest::RequestBuilder| match &self.settings.initial_access_token
        {
            Some(token) => request.json(&body).bearer_auth(token.expose()),
            None => request.json(&body),
        };
        let answer = self.remote.call(Method::POST, url, complete).await?;
        if matches!(
            answer.status,
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN
        ) {
            return Err(self.remote.refusal(
                "the permission to register clients is missing; give an `initial_access_token` \
                 that it accepts",
            ));
        }
        Ok((
            base,
            self.remote
                .body("register a client with `client_credentials`", &answer)?,
        ))
    }

    fn managed(&self, base: Credential, answer: &Value) -> Result<Credential> {
        let text = |pointer| self.remote.text(answer, pointer);
        let handle = [
            ("uri", text("/registration_client_uri")?),
            ("token", text("/registration_access_token")?),
        ];
        Ok(Credential {
            client_id: text("/client_id")?.to_owned(),
            ..base
        }
        .with_handle(handle))
    }

    async fn delete(&self, client: &Credential) -> Result<StatusCode> {
        Ok(self
            .remote
            .call(Method::DELETE, client.handle("uri"), |request| {
                request.bearer_auth(client.handle("token"))
            })
            .await?
            .status)
    }
}
