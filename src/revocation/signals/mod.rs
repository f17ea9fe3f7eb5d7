//! The OpenID Shared Signals transmitter, for receivers that do not speak the revocation feed.

pub(crate) mod poll;
pub(crate) mod push_worker;
pub(crate) mod streams;

use std::net::IpAddr;
use std::sync::Arc;

use crate::app::{AppState, Catalog};
use crate::protocol::claims::Credential;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::id::ResourceId;
use crate::protocol::resource::SigningAlg;
use crate::protocol::signals::{MANAGE_SCOPE, READ_SCOPE, TOKEN_TYPE};
use crate::store::Db;
use crate::store::audit::Author;
use crate::store::signals::{QueuedSignal, SignalStream};

/// A resource server that has authenticated with a Shared Signals access token.
#[derive(Clone)]
pub(crate) struct Receiver {
    app: Arc<AppState>,
    resource_id: ResourceId,
    audience: String,
    credential: Arc<Credential>,
    by: Author,
}

impl Receiver {
    pub(crate) async fn authenticate(
        app: &Arc<AppState>,
        token: &str,
        writes: bool,
        caller: IpAddr,
    ) -> Result<Self> {
        let credential = app.live_credential(token).await?;
        let claims = &credential.claims;
        // RFC 9449 §7.2
        require!(
            claims.cnf.is_none(),
            InvalidToken,
            "This token is bound to a key, and Shared Signals takes only Bearer tokens. Get one \
             without a `DPoP` header."
        );
        let catalog = app.catalog().await?;
        let resource = catalog
            .resource_of_client(&claims.sub.as_str().into())
            .filter(|_| claims.aud == app.issuer.as_str());
        let resource = resource.ok_or_else(|| {
            Code::InvalidToken.because(
                "Get a `client_credentials` token of scope `ssf.manage` with the resource's \
                 credentials.",
            )
        })?;
        require!(
            claims.scope.contains(MANAGE_SCOPE) || (!writes && claims.scope.contains(READ_SCOPE)),
            InsufficientScope,
            "This needs the scope `{MANAGE_SCOPE}`."
        );
        Ok(Self {
            app: Arc::clone(app),
            resource_id: resource.id.clone(),
            audience: resource.spec.uri.clone(),
            by: Author::new("client", &claims.sub, caller, app.now()),
            credential,
        })
    }

    /// Checks the token again, since reading a request body or a long poll can outlast it.
    async fn check_not_revoked(&self, db: &mut Db) -> Result<()> {
        require!(
            !db.is_revoked(&self.credential).await?,
            InvalidToken,
            "The access token was revoked. Get a new one."
        );
        Ok(())
    }

    async fn own_stream(&self, db: &mut Db, id: &str) -> Result<SignalStream> {
        self.check_not_revoked(db).await?;
        let stream = db
            .signal_stream(id)
            .await?
            .filter(|stream| stream.resource_id == self.resource_id);
        stream.ok_or_else(|| {
            Code::NotFound.because("This receiver has no stream with that `stream_id`.")
        })
    }
}

/// Signs an event. This happens at delivery, so that an event is never signed with a key that has
/// since been withdrawn.
fn sign(catalog: &Catalog, signal: &QueuedSignal) -> Result<String> {
    catalog
        .keys
        .signer(SigningAlg::RS256)?
        .sign(TOKEN_TYPE, &*signal.claims)
}

pub(crate) fn authorization_owner(stream_id: &str) -> String {
    format!("signal stream {stream_id}")
}
