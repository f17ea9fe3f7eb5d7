//! Checks access tokens and API keys inside a resource server, and learns of revocations within
//! milliseconds.
//!
//! A [`Verifier`] follows the server's revocation feed and holds a lease. It checks tokens locally,
//! and it fails closed: without a lease, every request is [`Refusal::Unavailable`].
//!
//! ```no_run
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! use hallpass::verifier::Verifier;
//!
//! let verifier = Verifier::builder("https://auth.example.com", "CLIENT_ID", "CLIENT_SECRET").start()?;
//! verifier.ready().await?;
//!
//! match verifier.verify_headers(Some("Bearer eyJ..."), None).await {
//!     Ok(caller) => println!("{} may use {:?}", caller.subject(), caller.scopes().collect::<Vec<_>>()),
//!     Err(refusal) => println!("answer {}: {refusal}", refusal.status()),
//! }
//!
//! // Gives the lease back, so that receipts stop waiting for this process.
//! verifier.shutdown().await;
//! # Ok(()) }
//! ```
//!
//! With the feature `actix-web`, a handler can take a [`Caller`] as an argument.

mod access_ended;
#[cfg(feature = "actix-web")]
mod actix;
mod api_keys;
mod builder;
mod caches;
mod caller;
mod cleanups;
mod exchange;
mod feed;
mod keys;
mod lease;
mod proofs;
mod refusal;
mod resource;
mod server;
mod shared;
mod state;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::task::JoinSet;

pub use self::access_ended::AccessEnded;
pub use self::builder::Builder;
pub use self::caller::Caller;
pub use self::exchange::{ExchangeError, Exchanged};
pub use self::refusal::Refusal;
pub use self::resource::Resource;
use self::shared::Shared;
use self::state::Progress;
#[cfg(feature = "server")]
pub(crate) use self::{
    cleanups::{Cleanup, Cleanups},
    resource::METADATA_PATH,
    state::Transfer,
};
use crate::crypto::dpop::{self, Target};
use crate::protocol::claims::{API_KEY_PREFIX, Credential};
use crate::startup::StartError;

/// Checks credentials for one resource. Clones share one subscription, which ends when the last is
/// dropped.
#[derive(Clone)]
pub struct Verifier {
    shared: Arc<Shared>,
    tasks: Arc<Mutex<JoinSet<()>>>,
}

impl Verifier {
    /// Waits until the verifier holds a lease, for as long as the server cannot be reached.
    ///
    /// # Errors
    ///
    /// If the server refuses the credentials or has another issuer, or after
    /// [`Verifier::shutdown`].
    pub async fn ready(&self) -> Result<(), StartError> {
        let mut progress = self.shared.progress.subscribe();
        loop {
            match &*progress.borrow_and_update() {
                Progress::Stopped(why) => return Err(StartError::new(why)),
                _ if self.is_ready() => return Ok(()),
                _ => {}
            }
            progress.changed().await.map_err(StartError::new)?;
        }
    }

    /// Whether the verifier holds a lease now.
    pub fn is_ready(&self) -> bool {
        self.shared.state.lock().holds_lease(&self.shared.clock)
    }

    /// The resource, as the server last described it. `None` before the first connection.
    pub fn resource(&self) -> Option<Resource> {
        self.shared.state.lock().resource.clone()
    }

    /// Checks a request's credential: a bearer token, an API key, or a bound token with its DPoP
    /// proof (RFC 9449). `path` is the one that the client called, without the query.
    ///
    /// # Errors
    ///
    /// The [`Refusal`] says how to answer.
    pub async fn verify_request<'a>(
        &self,
        method: &str,
        path: &str,
        headers: impl IntoIterator<Item = (&'a str, &'a [u8])>,
    ) -> Result<Caller, Refusal> {
        let mut authorization = None;
        let mut api_key = None;
        let mut proofs = Vec::new();
        for (name, value) in headers {
            let is = |own: &str| name.eq_ignore_ascii_case(own);
            let value = std::str::from_utf8(value).unwrap_or_default();
            if is("authorization") {
                authorization = authorization.or(Some(value));
            } else if is("x-api-key") {
                api_key = api_key.or(Some(value));
            } else if is("dpop") {
                proofs.push(value);
            }
        }
        let Some(token) = dpop::token_in("DPoP", authorization) else {
            return self.verify_headers(authorization, api_key).await;
        };
        let resource = self.leased_resource()?;
        let shared = &self.shared;
        let credential = shared.keys.verify(shared, token).await?;
        let key = credential
            .claims
            .cnf
            .as_ref()
            .map(|bound| bound.jkt.clone());
        let key = key.ok_or(Refusal::Invalid(
            "it is bound to no key; send it as `Bearer`",
        ))?;
        let caller = self.admit(&resource, credential)?;
        let profile = resource.profile();
        let sites = profile
            .aliases
            .iter()
            .chain([&profile.uri])
            .map(String::as_str)
            .collect();
        let now = shared.clock.timestamp();
        let proof = dpop::check(
            &proofs,
            &Target {
                method,
                sites,
                path,
                access_token: Some(token),
            },
            now,
        )
        .map_err(Refusal::InvalidProof)?;
        if proof.key != key {
            return Err(Refusal::Invalid(
                "it is bound to another key than that of the proof",
            ));
        }
        shared.proofs.lock().spend(&proof, now).map(|()| caller)
    }

    /// Checks the credential in a request's `Authorization` header or, if that has no Bearer token,
    /// its `X-API-Key`. A token that is bound to a key needs [`Verifier::verify_request`].
    ///
    /// # Errors
    ///
    /// The [`Refusal`] says how to answer.
    pub async fn verify_headers(
        &self,
        authorization: Option<&str>,
        api_key: Option<&str>,
    ) -> Result<Caller, Refusal> {
        self.leased_resource()?;
        match (dpop::token_in("Bearer", authorization), api_key) {
            (Some(token), _) => self.verify(token).await,
            (None, Some(key)) if key.starts_with(API_KEY_PREFIX) => self.verify(key).await,
            (None, Some(_)) => Err(Refusal::Invalid("X-API-Key does not hold an API key")),
            (None, None) => Err(Refusal::Missing),
        }
    }

    /// Checks an access token or an API key.
    ///
    /// # Errors
    ///
    /// The [`Refusal`] says how to answer.
    pub async fn verify(&self, credential: &str) -> Result<Caller, Refusal> {
        let resource = self.leased_resource()?;
        let shared = &self.shared;
        let credential = match credential.starts_with(API_KEY_PREFIX) {
            true => Box::pin(shared.api_keys.look_up(shared, credential)).await?,
            false => shared.keys.verify(shared, credential).await?,
        };
        if credential.claims.cnf.is_some() {
            return Err(Refusal::Invalid(
                "it is bound to a key, and is no bearer token",
            ));
        }
        self.admit(&resource, credential)
    }

    fn admit(&self, resource: &Resource, credential: Arc<Credential>) -> Result<Caller, Refusal> {
        let claims = &credential.claims;
        let shared = &self.shared;
        if let Some(objection) = resource.profile().objection_to(claims) {
            return Err(Refusal::Invalid(objection));
        }
        if shared.clock.timestamp() >= claims.exp {
            return Err(Refusal::Expired);
        }
        // Checked last, after any await, so that a denylist entry acknowledged meanwhile is
        // enforced.
        shared.state.lock().admit(&credential, &shared.clock)?;
        Ok(Caller::new(credential))
    }

    /// Completes when this caller's access is revoked or the lease is lost. A stream that is open
    /// then should be cut. The token's expiry alone does not complete it.
    ///
    /// ```no_run
    /// # async fn run(verifier: hallpass::verifier::Verifier, caller: hallpass::verifier::Caller) {
    /// # async fn send_events() {}
    /// tokio::select! {
    ///     () = send_events() => {}
    ///     why = verifier.access_ended(&caller) => println!("stream cut: {why}"),
    /// }
    /// # }
    /// ```
    pub fn access_ended(&self, caller: &Caller) -> AccessEnded {
        AccessEnded::new(Arc::clone(&self.shared), caller.credential(), None)
    }

    /// Aborts `transfer` if the caller's access ends before the returned value is dropped.
    #[cfg(feature = "server")]
    pub(crate) fn watch(&self, caller: &Caller, transfer: Arc<dyn Transfer>) -> AccessEnded {
        AccessEnded::new(
            Arc::clone(&self.shared),
            caller.credential(),
            Some(transfer),
        )
    }

    #[cfg(feature = "server")]
    pub(crate) fn cleanups(&self) -> Cleanups {
        self.shared.cleanups.clone()
    }

    /// The key that came with the latest lease.
    #[cfg(feature = "server")]
    pub(crate) fn binding_key(&self) -> Option<Arc<str>> {
        self.shared.state.lock().binding_key.clone()
    }

    /// Stops accepting credentials, ends every caller's access, and releases the lease.
    pub async fn shutdown(&self) {
        self.shared.state.lock().close();
        let _after_last_acknowledgement = self.shared.acknowledging.lock().await;
        self.shared.cleanups.finished().await;
        self.tasks.lock().abort_all();
        self.shared
            .progress
            .send_replace(Progress::Stopped("the verifier was shut down".to_owned()));
        if let Err(fault) = self.shared.server.release().await {
            tracing::warn!(%fault, "cannot give the lease back; receipts will list this process \
                until it runs out");
        }
    }

    /// How many subjects the denylist names.
    pub fn denylist_len(&self) -> usize {
        self.shared.state.lock().denylist.len()
    }

    fn leased_resource(&self) -> Result<Resource, Refusal> {
        let state = self.shared.state.lock();
        state
            .resource
            .clone()
            .filter(|_| state.holds_lease(&self.shared.clock))
            .ok_or(Refusal::Unavailable)
    }
}
