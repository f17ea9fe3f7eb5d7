//! The interface that providers implement, and the credential that they return.

use async_trait::async_trait;
use jsonwebtoken::jwk::Jwk;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::crypto::secret::{Secret, random_id};
use crate::crypto::signing_key::{PortableKey, SigningKey};
use crate::protocol::error::Result;
use crate::protocol::time::{Seconds, Timestamp};
use crate::store::services::Service;

/// An identity provider that holds services' clients. An error is `BadGateway` only if the provider
/// refused the request, which therefore had no effect.
#[async_trait(?Send)]
pub(crate) trait Provider {
    /// Checks that Hallpass has every permission that the other methods need, or reports what is
    /// missing.
    async fn check(&self) -> Result<()>;

    /// Creates a client that can be found again by the order's id.
    async fn create(&self, order: &Order<'_>) -> Result<Credential>;

    /// Creates a second credential, while `current` keeps working.
    async fn renew(&self, order: &Order<'_>, _current: &Credential) -> Result<Credential> {
        self.create(order).await
    }

    /// Removes what an order created, and leaves `keep` working. `made` is `None` if no response to
    /// the order was stored. This is idempotent.
    async fn withdraw(
        &self,
        order_id: &str,
        made: Option<&Credential>,
        keep: Option<&Credential>,
    ) -> Result<Withdrawn>;
}

pub(crate) struct Order<'a> {
    pub(crate) id: &'a str,
    pub(crate) service: &'a Service,
    pub(crate) own_keys: &'a [Jwk],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Withdrawn {
    Gone,
    /// Nothing created by the order was found.
    NotSeen,
    /// The provider has no way to search.
    CannotLook,
}

/// What the vault keeps for a service.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Credential {
    pub(crate) issuer: String,
    pub(crate) token_endpoint: String,
    pub(crate) client_id: String,
    pub(crate) client_secret: Option<Secret>,
    pub(crate) private_key: Option<PortableKey>,
    pub(crate) public_keys: Vec<Jwk>,
    /// Provider-specific data needed to withdraw the credential.
    pub(crate) handle: std::collections::BTreeMap<String, String>,
}

/// The prefix of the name of an order's client at the provider.
pub(crate) fn label(order_id: &str) -> String {
    format!("Hallpass {order_id}")
}

impl Order<'_> {
    /// The client's name at the provider, at most 100 characters long.
    pub(super) fn client_name(&self) -> String {
        format!(
            "{} {}",
            label(self.id),
            self.service.name.chars().take(50).collect::<String>()
        )
    }
}

impl Credential {
    pub(super) fn handle(&self, name: &str) -> &str {
        self.handle.get(name).map_or("", String::as_str)
    }

    pub(super) fn with_handle<const N: usize>(self, handle: [(&str, &str); N]) -> Self {
        Self {
            handle: handle
                .map(|(name, value)| (name.to_owned(), value.to_owned()))
                .into(),
            ..self
        }
    }

    /// The hash of the secret that the service's client must accept, if Hallpass is the provider.
    pub(crate) fn secret_hash_here(&self) -> Option<&str> {
        self.handle.get(SECRET_HASH).map(String::as_str)
    }

    /// A client assertion (RFC 7523 §2.2), if Hallpass holds the private key.
    pub(crate) fn assertion(&self, now: Timestamp) -> Result<Option<Secret>> {
        let Some(key) = &self.private_key else {
            return Ok(None);
        };
        let claims = json!({"iss": self.client_id, "sub": self.client_id, "aud": self.issuer, "jti": random_id(), "iat": now, "exp": now + Seconds(120)});
        Ok(Some(
            SigningKey::from_portable(key)?.sign("JWT", &claims)?.into(),
        ))
    }
}

pub(super) const SECRET_HASH: &str = "secret_hash";
