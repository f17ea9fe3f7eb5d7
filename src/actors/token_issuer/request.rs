//! A request to the token issuer, before and after its client has authenticated.

use std::net::IpAddr;
use std::sync::Arc;

use crate::access::dpop::Proofs;
use crate::actors::Mailbox;
use crate::actors::client_registry::{Authenticate, ClientRegistry, Found, Lookup};
use crate::app::Catalog;
use crate::protocol::client_auth::ClientCredentials;
use crate::protocol::error::Result;
use crate::protocol::params::Params;
use crate::protocol::time::Timestamp;
use crate::store::audit::Author;
use crate::store::clients::Client;

/// A [`ClientForm`] whose client has authenticated.
pub(super) struct Request {
    pub(super) params: Params,
    pub(super) client: Arc<Client>,
    /// The store's version of the client before it was read.
    pub(super) client_version: u64,
    /// The thumbprint of the key that the client proved possession of with DPoP.
    pub(super) dpop_key: Option<String>,
    pub(super) catalog: Arc<Catalog>,
    pub(super) caller: IpAddr,
    pub(super) now: Timestamp,
}

impl Request {
    pub(super) fn author(&self) -> Author {
        Author::new("client", &self.client.id, self.caller, self.now)
    }
}

/// A form that a client posts with its credentials.
pub(crate) struct ClientForm {
    pub(crate) params: Params,
    pub(crate) authorization: Option<String>,
    pub(crate) proofs: Proofs,
    pub(crate) caller: IpAddr,
}

impl ClientForm {
    pub(crate) async fn authenticate(&self, clients: &Mailbox<ClientRegistry>) -> Result<Found> {
        let credentials = ClientCredentials::read(self.authorization.as_deref(), &self.params)?;
        let client = clients
            .ask(Authenticate {
                credentials,
                caller: self.caller,
            })
            .await?
            .client;
        clients
            .ask(Lookup {
                unverified_id: client.id.clone().into(),
                caller: self.caller,
            })
            .await
    }
}
