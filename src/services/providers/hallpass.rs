//! Hallpass as its own provider. The transaction that activates a credential stores its hash on the
//! service's client, where the old secret expires by itself. So there is never anything to
//! withdraw.

use std::sync::Arc;

use async_trait::async_trait;

use super::contract::SECRET_HASH;
use super::{Credential, Order, Provider, Withdrawn};
use crate::app::AppState;
use crate::crypto::secret::{Purpose, Secret};
use crate::protocol::error::Result;

pub(super) struct Hallpass(pub(super) Arc<AppState>);

#[async_trait(?Send)]
impl Provider for Hallpass {
    async fn check(&self) -> Result<()> {
        Ok(())
    }

    async fn create(&self, order: &Order<'_>) -> Result<Credential> {
        let secret = Secret::generate(Purpose::ClientSecret);
        let hash = self.0.client_secrets.hash(&secret).await?;
        let issuer = self.0.issuer.to_string();
        let client_id = order.service.client_id.clone();
        Ok(Credential {
            issuer,
            client_id: client_id.into(),
            client_secret: Some(secret),
            ..Credential::default()
        }
        .with_handle([(SECRET_HASH, &hash)]))
    }

    async fn withdraw(
        &self,
        _: &str,
        _: Option<&Credential>,
        _: Option<&Credential>,
    ) -> Result<Withdrawn> {
        Ok(Withdrawn::Gone)
    }
}
