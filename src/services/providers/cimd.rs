//! The provider for any server that accepts Client ID Metadata Documents. Nothing is sent to it: it
//! fetches the document and the keys that Hallpass publishes from the credential records, so
//! removing a record withdraws its key.

use async_trait::async_trait;

use super::remote::Remote;
use super::{Credential, Order, Provider, Withdrawn};
use crate::crypto::signing_key::{PortableKey, SigningKey};
use crate::protocol::error::Result;
use crate::services::urls::home_of;

pub(super) struct DocumentReader {
    pub(super) remote: Remote,
}

#[async_trait(?Send)]
impl Provider for DocumentReader {
    async fn check(&self) -> Result<()> {
        let metadata = self
            .remote
            .issuer(&self.remote.url)
            .anew()
            .metadata()
            .await?;
        if !metadata.client_id_metadata_document_supported {
            return Err(self
                .remote
                .refusal("its metadata lacks `client_id_metadata_document_supported`"));
        }
        if !metadata
            .token_endpoint_auth_methods_supported
            .iter()
            .any(|method| method == "private_key_jwt")
        {
            return Err(self
                .remote
                .refusal("its metadata does not offer `private_key_jwt`"));
        }
        Ok(())
    }

    async fn create(&self, order: &Order<'_>) -> Result<Credential> {
        let private_key = order
            .own_keys
            .is_empty()
            .then(PortableKey::generate)
            .transpose()?;
        let public_keys = match &private_key {
            Some(key) => vec![SigningKey::from_portable(key)?.public],
            None => order.own_keys.to_vec(),
        };
        let client_id = format!(
            "{}/client.json",
            home_of(&self.remote.app, &order.service.id)
        );
        Ok(Credential {
            client_id,
            private_key,
            public_keys,
            ..self.remote.credential_at(&self.remote.url).await?
        })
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
