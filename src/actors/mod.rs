//! The actors. Each owns some long-lived state, and none blocks: a handler that must wait returns a
//! future, and the actor takes its next message.

/// Declares `$message` as a message of `$actor`, handled by `async fn $handler(&State, $message) ->
/// Result<$answer>`.
macro_rules! answers {
    ($actor:ty { $($message:ty => $handler:path: $answer:ty,)* }) => {$(
        impl actix::Message for $message {
            type Result = $crate::protocol::error::Result<$answer>;
        }

        impl actix::Handler<$crate::actors::mailbox::Traced<$message>> for $actor {
            type Result = actix::ResponseFuture<$crate::protocol::error::Result<$answer>>;

            fn handle(&mut self, traced: $crate::actors::mailbox::Traced<$message>, _: &mut Self::Context) -> Self::Result {
                let state = self.0.clone();
                Box::pin(tracing::Instrument::instrument(async move { $handler(&state, traced.message).await }, traced.span))
            }
        }
    )*};
}

pub(crate) mod client_registry;
mod mailbox;
pub(crate) mod rate_limiter;
pub(crate) mod revocation_broadcaster;
pub(crate) mod token_issuer;

use std::sync::Arc;

use tokio::sync::Semaphore;

use self::client_registry::ClientRegistry;
pub(crate) use self::mailbox::Mailbox;
use self::rate_limiter::Limits;
use self::revocation_broadcaster::RevocationBroadcaster;
use self::token_issuer::TokenIssuer;
use crate::app::AppState;
use crate::protocol::error::Result;

/// The actors that all HTTP workers share.
#[derive(Clone)]
pub(crate) struct SharedActors {
    app: Arc<AppState>,
    limits: Limits,
    registry: ClientRegistry,
    registry_places: Arc<Semaphore>,
    pub(crate) broadcaster: Mailbox<RevocationBroadcaster>,
}

/// The actors and application state available to one HTTP worker.
#[derive(Clone)]
pub(crate) struct Actors {
    pub(crate) app: Arc<AppState>,
    pub(crate) limits: Limits,
    pub(crate) clients: Mailbox<ClientRegistry>,
    pub(crate) broadcaster: Mailbox<RevocationBroadcaster>,
    pub(crate) tokens: Mailbox<TokenIssuer>,
}

impl SharedActors {
    /// Starts the rate limiter and the broadcaster on the calling thread.
    pub(crate) async fn start(app: Arc<AppState>) -> Result<Self> {
        let limits = Limits::start(Arc::clone(&app));
        let registry = ClientRegistry::new(Arc::clone(&app), limits.clone());
        let broadcaster = RevocationBroadcaster::new(Arc::clone(&app)).await?;
        let size = app.settings.server.mailbox_size;
        let broadcaster = Mailbox::start(broadcaster, size);
        let registry_places = Arc::new(Semaphore::new(size));
        Ok(Self {
            app,
            limits,
            registry,
            registry_places,
            broadcaster,
        })
    }

    /// Starts a client registry and a token issuer on the calling thread, so that a token request
    /// never leaves it.
    pub(crate) fn for_worker(self) -> Actors {
        let Self {
            app,
            limits,
            registry,
            registry_places,
            broadcaster,
        } = self;
        let size = app.settings.server.mailbox_size;
        let clients = Mailbox::start_sharing(registry, size, registry_places);
        let tokens = Mailbox::start(
            TokenIssuer::new(Arc::clone(&app), clients.clone(), limits.clone()),
            size,
        );
        Actors {
            app,
            limits,
            clients,
            broadcaster,
            tokens,
        }
    }
}
