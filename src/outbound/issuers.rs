//! Other authorization servers: their metadata, their keys and their token endpoints.

use std::sync::Arc;

use jsonwebtoken::jwk::Jwk;
use reqwest::Method;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::issuer_cache::{Kept, Keys, Known, Metadata};
use super::{FetchError, Outbound};
use crate::crypto::foreign_jwt;
use crate::crypto::jwt::TokenFault;
use crate::crypto::secret::Secret;
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::network::ChosenBy;
use crate::protocol::text::quoted;
use crate::protocol::time::{Seconds, Timestamp};
use crate::protocol::{assertion, json, params};

const MAX_BYTES: usize = 256 * 1024;

const KEPT_FOR: Seconds = Seconds(300);
/// A failure or an unknown `kid` causes another fetch, but not more often than this.
const REFETCH_INTERVAL: Seconds = Seconds(10);

/// A handle for calling one remote issuer at a given time. Its errors are 502 if the issuer
/// responded, and 503 if it did not.
#[derive(Clone, Copy)]
pub(crate) struct RemoteIssuer<'a> {
    outbound: &'a Outbound,
    url: &'a str,
    chosen_by: ChosenBy,
    now: Timestamp,
}

/// How Hallpass authenticates as a client at a remote token endpoint.
pub(crate) enum ClientProof<'a> {
    None,
    Secret(&'a Secret),
    Assertion(&'a Secret),
}

impl Outbound {
    pub(crate) fn issuer<'a>(
        &'a self,
        url: &'a str,
        chosen_by: ChosenBy,
        now: Timestamp,
    ) -> RemoteIssuer<'a> {
        RemoteIssuer {
            outbound: self,
            url,
            chosen_by,
            now,
        }
    }
}

impl RemoteIssuer<'_> {
    /// Drops the cached data, for an admin who has just fixed something at the issuer.
    pub(crate) fn anew(self) -> Self {
        self.outbound
            .issuers
            .0
            .lock()
            .pop(&(self.url.to_owned(), self.chosen_by));
        self
    }

    pub(crate) async fn metadata(self) -> Result<Arc<Metadata>> {
        self.kept(&mut *self.known().metadata.lock().await, self.discover())
            .await
    }

    /// Verifies a JWT's signature, and returns its `typ` and claims. The outer error is a failure
    /// of the remote server, and the inner one an invalid token.
    pub(crate) async fn verify<T: DeserializeOwned>(
        self,
        jwt: &str,
    ) -> Result<Result<(Option<String>, T), TokenFault>> {
        let known = self.known();
        let Keys {
            kept: keys,
            next_refetch_at,
            refetch_failure,
        } = &mut *known.keys.lock().await;
        let verify = |keys: &[Jwk]| foreign_jwt::verify(jwt, keys, &assertion::ALGORITHMS);
        match verify(&self.kept(keys, self.fetch_keys()).await?) {
            Err(TokenFault::UnknownKey) if self.now >= *next_refetch_at => {
                *next_refetch_at = self.now + REFETCH_INTERVAL
            }
            Err(TokenFault::UnknownKey) => {
                return refetch_failure
                    .clone()
                    .map_or(Ok(Err(TokenFault::UnknownKey)), Err);
            }
            verified => return Ok(verified),
        }
        // If this fails, the previous keys stay cached.
        let fetched = self.fetch_keys().await;
        *refetch_failure = fetched.as_ref().err().cloned();
        let fetched = Arc::new(fetched?);
        *keys = Some((Ok(Arc::clone(&fetched)), self.now + KEPT_FOR));
        Ok(verify(&fetched))
    }

    /// Sends a token request (RFC 6749 §3.2), and returns the fields of a successful response.
    pub(crate) async fn request_tokens(
        self,
        client_id: &str,
        proof: ClientProof<'_>,
        form: &[(&str, &str)],
    ) -> Result<Value> {
        let metadata = self.metadata().await?;
        self.post_as_client(
            "token endpoint",
            &metadata.token_endpoint,
            client_id,
            proof,
            form,
        )
        .await
    }

    /// Introspects a token (RFC 7662 §2). Returns `None` if the server does not offer
    /// introspection.
    pub(crate) async fn introspect(
        self,
        client_id: &str,
        proof: ClientProof<'_>,
        token: &Secret,
    ) -> Result<Option<Value>> {
        let Some(url) = &self.metadata().await?.introspection_endpoint else {
            return Ok(None);
        };
        self.post_as_client(
            "introspection endpoint",
            url,
            client_id,
            proof,
            &[("token", token.expose())],
        )
        .await
        .map(Some)
    }

    async fn post_as_client(
        self,
        what: &str,
        url: &str,
        client_id: &str,
        proof: ClientProof<'_>,
        form: &[(&str, &str)],
    ) -> Result<Value> {
        let metadata = self.metadata().await?;
        let offers = |method: &str| {
            metadata
                .token_endpoint_auth_methods_supported
                .iter()
                .any(|own| own == method)
        };
        let mut form = form.to_vec();
        let mut basic = None;
        match proof {
            ClientProof::Secret(secret)
                if offers("client_secret_basic") || !offers("client_secret_post") =>
            {
                basic = Some(secret)
            }
            ClientProof::Secret(secret) => {
                form.extend([("client_id", client_id), ("client_secret", secret.expose())])
            }
            ClientProof::Assertion(jwt) => {
                form.extend([
                    ("client_id", client_id),
                    ("client_assertion_type", assertion::TYPE),
                    ("client_assertion", jwt.expose()),
                ]);
            }
            ClientProof::None => form.push(("client_id", client_id)),
        }
        let complete = |request: reqwest::RequestBuilder| match basic {
            // RFC 6749 §2.3.1
            Some(secret) => request.form(&form).basic_auth(
                params::encode(client_id),
                Some(params::encode(secret.expose())),
            ),
            None => request.form(&form),
        };
        let answer = self
            .outbound
            .send(Method::POST, url, self.chosen_by, MAX_BYTES, complete)
            .await;
        let answer = answer.map_err(|error| self.failed(what, &error))?;
        match json::parse_object(&answer.body) {
            Ok(fields) if answer.status.is_success() => Ok(fields),
            _ => Err(self.fault(&format!(
                "its {what} answered {}",
                answer.status_and_error()
            ))),
        }
    }

    fn known(self) -> Arc<Known> {
        Arc::clone(
            self.outbound
                .issuers
                .0
                .lock()
                .get_or_insert((self.url.to_owned(), self.chosen_by), Arc::default),
        )
    }

    async fn kept<T>(
        self,
        kept: &mut Kept<T>,
        fetch: impl Future<Output = Result<T>>,
    ) -> Result<Arc<T>> {
        if let Some((outcome, _)) = kept.as_ref().filter(|(_, until)| self.now < *until) {
            return outcome.clone();
        }
        let outcome = fetch.await.map(Arc::new);
        *kept = Some((
            outcome.clone(),
            self.now
                + if outcome.is_ok() {
                    KEPT_FOR
                } else {
                    REFETCH_INTERVAL
                },
        ));
        outcome
    }

    /// Fetches the metadata by OpenID Connect Discovery §4, falling back to RFC 8414 §3.
    async fn discover(self) -> Result<Metadata> {
        let url = self
            .outbound
            .check(self.url, self.chosen_by)
            .map_err(|error| self.failed("address", &error))?;
        let origin = url.origin().ascii_serialization();
        let path = url.path().trim_end_matches('/');
        let get = async |url: String| self.outbound.get(&url, self.chosen_by, MAX_BYTES).await;
        let answer = match get(format!("{origin}{path}/.well-known/openid-configuration")).await {
            Err(FetchError::Refused(_)) => {
                get(format!(
                    "{origin}/.well-known/oauth-authorization-server{path}"
                ))
                .await
            }
            answer => answer,
        };
        let answer = answer.map_err(|error| self.failed("metadata", &error))?;
        let metadata: Metadata = json::parse(&answer.body)
            .map_err(|error| self.fault(&format!("its metadata: {error}")))?;
        // Admins enter an issuer with or without a trailing slash. Callers keep the server's own
        // spelling.
        if metadata.issuer.trim_end_matches('/') != self.url.trim_end_matches('/') {
            return Err(self.fault(&format!(
                "its metadata names another issuer, {}",
                quoted(&metadata.issuer)
            )));
        }
        Ok(metadata)
    }

    async fn fetch_keys(self) -> Result<Vec<Jwk>> {
        let url = self
            .metadata()
            .await?
            .jwks_uri
            .clone()
            .ok_or_else(|| self.fault("its metadata has no `jwks_uri`"))?;
        let answer = self
            .outbound
            .get(&url, self.chosen_by, MAX_BYTES)
            .await
            .map_err(|error| self.failed("key set", &error))?;
        json::parse_object(&answer.body)
            .and_then(|jwks| assertion::public_keys(&jwks))
            .map_err(|error| self.fault(&error.description))
    }

    fn failed(self, what: &str, error: &FetchError) -> Error {
        let fault = self.fault(&format!("its {what} cannot be used: {error}"));
        if matches!(error, FetchError::Unreachable(_)) {
            Error::unavailable(fault.description)
        } else {
            fault
        }
    }

    fn fault(self, why: &str) -> Error {
        Code::BadGateway.because(format!(
            "The provider {}: {}.",
            quoted(self.url),
            why.trim_end_matches('.')
        ))
    }
}
