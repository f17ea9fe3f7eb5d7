//! The registration policy and the secrets of a client, depending on its origin.

use crate::app::AppState;
use crate::crypto::secret::{Purpose, Secret};
use crate::protocol::client_policy::Policy;
use crate::protocol::error::Result;
use crate::protocol::grant_type::GrantType;
use crate::protocol::time::{Seconds, Timestamp};
use crate::store::clients::{Client, Origin, StoredSecret};

impl AppState {
    /// What a client of this origin may register.
    pub(crate) fn client_policy(&self, origin: Origin, machine: bool) -> Policy<'_> {
        let mut grant_types = self.settings.grant_types();
        grant_types.retain(|grant_type| match grant_type {
            GrantType::ClientCredentials => machine,
            // A provider's admin refers to clients by id, so the id must be stable.
            GrantType::JwtBearer => origin != Origin::Open,
            // A user approves each grant.
            GrantType::AuthorizationCode | GrantType::DeviceCode | GrantType::RefreshToken => true,
            // Only a resource's own client may exchange tokens, under an admin's rule.
            GrantType::TokenExchange => false,
        });
        Policy {
            native_schemes: &self.settings.registration.native_schemes,
            grant_types,
            secrets: origin != Origin::Document,
            plain_http: !self.settings.outbound.allow_networks.0.is_empty(),
        }
    }

    /// The lifetime of a client secret for this origin. `None` means that it never expires.
    pub(crate) fn secret_ttl(&self, origin: Origin) -> Option<Seconds> {
        match origin {
            Origin::Open => Some(self.settings.registration.open_secret_ttl.0),
            Origin::Protected => Some(self.settings.registration.protected_secret_ttl.0),
            Origin::Document | Origin::Admin | Origin::Resource | Origin::Service => None,
        }
    }

    /// Creates a secret if the client's authentication method needs one and it has none, and
    /// removes secrets that it does not need.
    pub(crate) async fn fit_secret(&self, client: &mut Client) -> Result<Option<Secret>> {
        if !client.metadata.token_endpoint_auth_method.uses_secret() {
            client.secrets.clear();
        } else if client.secrets.is_empty() && *client.origin != Origin::Service {
            return self.renew_secret(client, Seconds::ZERO).await.map(Some);
        }
        Ok(None)
    }

    pub(crate) async fn renew_secret(
        &self,
        client: &mut Client,
        overlap: Seconds,
    ) -> Result<Secret> {
        let secret = Secret::generate(Purpose::ClientSecret);
        let now = self.now();
        let expires_at = self
            .secret_ttl(*client.origin)
            .map_or(Timestamp::EPOCH, |ttl| now + ttl);
        client.replace_secret(
            StoredSecret {
                hash: self.client_secrets.hash(&secret).await?,
                expires_at,
            },
            now,
            overlap,
        );
        Ok(secret)
    }
}
