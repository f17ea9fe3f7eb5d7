//! Configures and starts a verifier.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use reqwest::Certificate;
use tokio::task::JoinSet;

use super::caches::{ApiKeys, Keys};
use super::server::{CONNECT_TIMEOUT, Server};
use super::shared::Shared;
use super::state::Progress;
use super::{Verifier, feed, lease};
use crate::clock::Clock;
use crate::crypto::secret::{Secret, random_id};
use crate::protocol::issuer::Issuer;
use crate::startup::{StartError, with_causes};

/// The options of a [`Verifier`], created by [`Verifier::builder`].
#[must_use]
pub struct Builder {
    pub(super) issuer: String,
    pub(super) client_id: String,
    pub(super) client_secret: Secret,
    pub(super) server_url: Option<String>,
    pub(super) name: Option<String>,
    pub(super) roots: Vec<u8>,
    clock: Clock,
    enforces: Vec<String>,
}

impl Builder {
    pub(super) fn new(issuer: String, client_id: String, client_secret: String) -> Self {
        Self {
            issuer,
            client_id,
            client_secret: client_secret.into(),
            server_url: None,
            name: None,
            roots: Vec::new(),
            clock: Clock::system(),
            enforces: Vec::new(),
        }
    }

    /// How this process appears in receipts. At most 120 characters are kept.
    pub fn name(self, name: impl AsRef<str>) -> Self {
        let printable = name
            .as_ref()
            .chars()
            .filter(|c| c.is_ascii_graphic() || c.is_alphanumeric() || *c == ' ');
        Self {
            name: Some(printable.take(120).collect()),
            ..self
        }
    }

    /// Where to reach the server, if not at its issuer URL.
    pub fn server_url(self, url: impl Into<String>) -> Self {
        Self {
            server_url: Some(url.into()),
            ..self
        }
    }

    /// Root certificates to trust beside the system's, as PEM.
    pub fn root_certificates(self, pem: impl Into<Vec<u8>>) -> Self {
        Self {
            roots: pem.into(),
            ..self
        }
    }

    /// The clock by which tokens and leases expire.
    pub fn clock(self, clock: Clock) -> Self {
        Self { clock, ..self }
    }

    /// Declares that the caller enforces these features of the resource.
    #[cfg(feature = "server")]
    pub(crate) fn enforcing(self, features: &[crate::protocol::feed::Feature]) -> Self {
        let enforces = features.iter().map(|it| it.name().to_owned()).collect();
        Self { enforces, ..self }
    }

    /// Starts following the feed, on the current tokio runtime. [`Verifier::ready`] waits for the
    /// first lease.
    ///
    /// # Errors
    ///
    /// If a URL or a certificate is malformed, or there is no runtime.
    pub fn start(self) -> Result<Verifier, StartError> {
        let runtime = tokio::runtime::Handle::try_current().map_err(StartError::new)?;
        let issuer = Issuer::parse(&self.issuer).map_err(StartError::new)?;
        let shared = Arc::new(Shared {
            server: Server::new(&self, &issuer)?,
            issuer,
            clock: self.clock,
            state: Mutex::default(),
            progress: tokio::sync::watch::Sender::new(Progress::Working),
            applied: tokio::sync::Notify::new(),
            acknowledging: tokio::sync::Mutex::default(),
            cleanups: Default::default(),
            keys: Keys::default(),
            proofs: Mutex::default(),
            api_keys: ApiKeys::default(),
        });
        let mut tasks = JoinSet::new();
        tasks.spawn_on(feed::follow(Arc::clone(&shared)), &runtime);
        tasks.spawn_on(lease::renew(Arc::clone(&shared)), &runtime);
        tasks.spawn_on(lease::watch(Arc::clone(&shared)), &runtime);
        Ok(Verifier {
            shared,
            tasks: Arc::new(Mutex::new(tasks)),
        })
    }
}

impl Verifier {
    /// `client_id` and `client_secret` are the resource's, as `hallpass resource add` printed them.
    pub fn builder(
        issuer: impl Into<String>,
        client_id: impl Into<String>,
        client_secret: impl Into<String>,
    ) -> Builder {
        Builder::new(issuer.into(), client_id.into(), client_secret.into())
    }
}

impl Server {
    pub(super) fn new(options: &Builder, issuer: &Issuer) -> Result<Self, StartError> {
        let base = options.server_url.clone().unwrap_or_else(|| issuer.url(""));
        let url = url::Url::parse(&base)
            .map_err(|error| StartError::new(format!("the server's URL is malformed: {error}")))?;
        let mut http = reqwest::Client::builder()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT);
        if url.scheme() == "http" {
            // Load no root certificates, and use no proxy, which would see the secret.
            http = http.tls_certs_only([]).no_proxy();
        } else {
            http = http.tls_certs_merge(
                Certificate::from_pem_bundle(&options.roots).map_err(StartError::new)?,
            );
        }
        Ok(Self {
            // Shorter than the server's keep-alive timeout, so that no request is sent on a
            // connection that it is closing.
            http: http
                .pool_idle_timeout(Duration::from_secs(4))
                .build()
                .map_err(|error| StartError::new(with_causes(&error)))?,
            base: base.trim_end_matches('/').to_owned(),
            client_id: options.client_id.clone(),
            client_secret: options.client_secret.clone(),
            instance: random_id(),
            name: options.name.clone(),
            enforces: options.enforces.clone(),
        })
    }
}
