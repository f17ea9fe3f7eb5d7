//! The HTTP calls and response handling shared by external providers. An error includes only the
//! status and the error code of a provider's response, since the rest may echo what was sent.

use std::sync::Arc;

use reqwest::{Method, RequestBuilder, StatusCode};
use serde::Deserialize;
use serde_json::Value;

use super::Credential;
use crate::app::AppState;
use crate::outbound::issuers::RemoteIssuer;
use crate::outbound::{Answer, FetchError};
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::network::ChosenBy;
use crate::protocol::text::{label, quoted};
use crate::protocol::time::Seconds;
use crate::store::idps::Idp;

const MAX_BYTES: usize = 2 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct NoSettings {}

pub(super) struct Remote {
    pub(super) app: Arc<AppState>,
    /// The URL as the admin gave it, without a trailing slash.
    pub(super) url: String,
    pub(super) scope: Option<String>,
    chosen_by: ChosenBy,
}

/// Turns an error into an outage once the provider has created something, which must be found and
/// removed even after a refusal.
pub(super) fn after_acting(error: Error) -> Error {
    Error::unavailable(error.description)
}

impl Remote {
    pub(super) fn new(app: &Arc<AppState>, idp: &Idp, scope: Option<String>) -> Self {
        Self {
            app: Arc::clone(app),
            url: idp.url.trim_end_matches('/').to_owned(),
            scope,
            chosen_by: *idp.chosen_by,
        }
    }

    pub(super) fn issuer<'a>(&'a self, url: &'a str) -> RemoteIssuer<'a> {
        self.app
            .outbound
            .issuer(url, self.chosen_by, self.app.now())
    }

    /// Calls the provider. An outage or a 429 is an error, and any other response is returned for
    /// the caller to check.
    pub(super) async fn call(
        &self,
        method: Method,
        url: &str,
        complete: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Answer> {
        match self
            .app
            .outbound
            .send(method, url, self.chosen_by, MAX_BYTES, complete)
            .await
        {
            Err(FetchError::Refused(why)) => Err(self.refusal(&why)),
            Err(FetchError::Unreachable(why)) => Err(self.outage(&why)),
            Ok(answer) if answer.status.is_server_error() => {
                Err(self.outage(&format!("it answered {}", answer.status_and_error())))
            }
            Ok(answer) if answer.status == StatusCode::TOO_MANY_REQUESTS => {
                let wait = answer
                    .header("retry-after")
                    .and_then(|seconds| seconds.parse().ok())
                    .unwrap_or(60);
                Err(self
                    .refusal("it answered 429; try again later")
                    .retry_after(Seconds(wait)))
            }
            Ok(answer) => Ok(answer),
        }
    }

    /// The body of a successful response.
    pub(super) fn body(&self, asked_to: &str, answer: &Answer) -> Result<Value> {
        if answer.status.is_success() {
            return Ok(answer.json());
        }
        Err(self.refusal(&format!(
            "it answered {} when asked to {asked_to}",
            answer.status_and_error()
        )))
    }

    /// Checks the response to a deletion. Something that was already gone counts as deleted.
    pub(super) fn removed(&self, asked_to: &str, answer: &Answer) -> Result<()> {
        if answer.status == StatusCode::NOT_FOUND {
            Ok(())
        } else {
            self.body(asked_to, answer).map(drop)
        }
    }

    /// Checks the response to a probe of `permission`. The provider returns `harmless` only after
    /// its permission check has passed.
    pub(super) fn permitted(
        &self,
        permission: &str,
        harmless: StatusCode,
        answer: &Answer,
    ) -> Result<()> {
        match answer.status {
            status if status == harmless => Ok(()),
            StatusCode::UNAUTHORIZED => Err(self.refusal("it does not accept these credentials")),
            StatusCode::FORBIDDEN => {
                Err(self.refusal(&format!("the permission to {permission} is missing")))
            }
            _ => Err(self.refusal(&format!(
                "it answered {} when asked to {permission}; check the URL",
                answer.status_and_error()
            ))),
        }
    }

    /// A string field of a successful response. The provider has already acted, so a missing field
    /// is not treated as a refusal.
    pub(super) fn text<'a>(&self, body: &'a Value, pointer: &str) -> Result<&'a str> {
        let text = body
            .pointer(pointer)
            .and_then(Value::as_str)
            .filter(|text| label(pointer, text, 2000).is_ok());
        text.ok_or_else(|| self.outage(&format!("its answer has no usable `{pointer}`")))
    }

    /// A partial credential, filled in from the metadata of `issuer`.
    pub(super) async fn credential_at(&self, issuer: &str) -> Result<Credential> {
        let metadata = self.issuer(issuer).metadata().await?;
        Ok(Credential {
            issuer: metadata.issuer.clone(),
            token_endpoint: metadata.token_endpoint.clone(),
            ..Credential::default()
        })
    }

    pub(super) fn refusal(&self, why: &str) -> Error {
        Code::BadGateway.because(format!("The provider {}: {why}.", quoted(&self.url)))
    }

    fn outage(&self, why: &str) -> Error {
        Error::unavailable(self.refusal(why).description)
    }
}
