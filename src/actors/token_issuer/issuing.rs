//! The state and helpers shared by the token issuer's handlers.

use std::sync::Arc;

use super::request::{ClientForm, Request};
use crate::actors::Mailbox;
use crate::actors::client_registry::{Authenticate, ClientRegistry, Lookup};
use crate::actors::rate_limiter::Limits;
use crate::app::AppState;
use crate::protocol::client_auth::ClientCredentials;
use crate::protocol::error::Result;

pub(super) struct Issuing {
    pub(super) app: Arc<AppState>,
    pub(super) clients: Mailbox<ClientRegistry>,
    pub(super) limits: Limits,
}

impl Issuing {
    pub(super) async fn authenticate(&self, form: ClientForm) -> Result<Request> {
        self.brought_up_to_date(self.authenticate_lightly(form).await?)
            .await
    }

    /// Refreshes the request's cached data. Cached data may accept a request, but a refusal or a
    /// write must take other nodes' changes into account.
    pub(super) async fn brought_up_to_date(&self, mut request: Request) -> Result<Request> {
        if self.app.store.is_shared() {
            request.catalog = self.app.catalog().await?;
            if request.client_version != self.app.store.changes.client_version(&request.client.id) {
                request.client = self
                    .clients
                    .ask(Lookup {
                        unverified_id: request.client.id.clone().into(),
                        caller: request.caller,
                    })
                    .await?
                    .client;
            }
        }
        Ok(request)
    }

    pub(super) async fn authenticate_lightly(
        &self,
        ClientForm {
            params,
            authorization,
            caller,
            ..
        }: ClientForm,
    ) -> Result<Request> {
        let credentials = ClientCredentials::read(authorization.as_deref(), &params)?;
        let client_version = self
            .app
            .store
            .changes
            .client_version(&credentials.unverified_id);
        let client = self
            .clients
            .ask(Authenticate {
                credentials,
                caller,
            })
            .await?
            .client;
        Ok(Request {
            params,
            client,
            client_version,
            dpop_key: None,
            catalog: self.app.recent_catalog().await?,
            caller,
            now: self.app.now(),
        })
    }
}
