//! The guard: a reverse proxy that lets through only what the verifier accepts.

mod admission;
mod answer;
mod call_rules;
mod calls;
mod cutoff;
mod endpoint_watch;
mod event_filter;
mod exchange;
mod gate;
mod handler;
mod headers;
mod json;
mod list_filter;
pub(crate) mod mcp_body;
mod metrics;
pub(crate) mod normalize;
mod own_routes;
mod request_body;
mod result_keys;
pub(crate) mod rules;
mod sessions;
mod socket;
mod tasks;
mod upstream;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use actix_cors::Cors;
use actix_web::{App, HttpServer, web};
use strum::VariantArray;

use self::cutoff::CallerConnection;
use self::exchange::Exchanges;
use self::gate::Gate;
use self::metrics::Metrics;
use self::sessions::Sessions;
use self::tasks::Tasks;
use self::upstream::{Origin, Upstream};
use crate::clock::Clock;
use crate::crypto::secret::Secret;
use crate::listener::{self, DRAIN_SECONDS, Running};
use crate::outbound::tls::Roots;
use crate::protocol::feed::Feature;
use crate::startup::StartError;
use crate::verifier::Verifier;

/// Requests that arrive this soon after the start wait for the first lease, rather than get a 503.
const FIRST_LEASE_TIMEOUT: Duration = Duration::from_secs(2);

/// The settings of a [`Guard`].
#[non_exhaustive]
pub struct GuardSettings {
    /// The Hallpass server's issuer URL.
    pub issuer: String,
    /// Where to reach that server, if not at its issuer URL.
    pub server_url: Option<String>,
    /// The origin of the server to protect, such as `http://127.0.0.1:3000`.
    pub upstream: String,
    /// The address to listen on.
    pub listen: SocketAddr,
    /// How the guard appears in receipts. The default names its address.
    pub name: Option<String>,
    /// Root certificates to trust beside the system's, for the issuer and the upstream, as PEM.
    pub ca_file: Option<PathBuf>,
    /// How long the upstream may take to begin its response. The default is five minutes.
    pub upstream_timeout: Duration,
    /// The URI of a downstream resource. If set, each request to the upstream carries a token for
    /// that resource, for the same user.
    pub exchange: Option<String>,
    /// The clock by which tokens and leases expire.
    pub clock: Clock,
    client_id: String,
    client_secret: Secret,
}

impl GuardSettings {
    /// Creates the default settings. `credentials` are the resource's client id and secret.
    pub fn new(
        issuer: &str,
        credentials: (&str, &str),
        upstream: &str,
        listen: SocketAddr,
    ) -> Self {
        Self {
            issuer: issuer.to_owned(),
            server_url: None,
            upstream: upstream.to_owned(),
            listen,
            name: None,
            ca_file: None,
            upstream_timeout: Duration::from_secs(300),
            exchange: None,
            clock: Clock::system(),
            client_id: credentials.0.to_owned(),
            client_secret: credentials.1.to_owned().into(),
        }
    }

    fn start_verifier(&self, address: SocketAddr) -> Result<Verifier, StartError> {
        let mut builder =
            Verifier::builder(&self.issuer, &self.client_id, self.client_secret.expose())
                .name(
                    self.name
                        .clone()
                        .unwrap_or_else(|| format!("guard on {address}")),
                )
                .enforcing(Feature::VARIANTS)
                .clock(self.clock.clone());
        if let Some(url) = &self.server_url {
            builder = builder.server_url(url);
        }
        if let Some(path) = &self.ca_file {
            builder = builder
                .root_certificates(crate::text_file::read(path, 4 << 20).map_err(StartError::new)?);
        }
        builder.start()
    }
}

/// A running guard. It has threads of its own, and stops when it is dropped.
pub struct Guard {
    address: SocketAddr,
    running: Running,
}

impl Guard {
    /// Returns once the guard answers requests. If the server cannot be reached, it answers 503
    /// until it can. Call it from a tokio runtime.
    ///
    /// # Errors
    ///
    /// If a setting is wrong, the address is taken, or the server refuses the credentials.
    pub async fn start(settings: GuardSettings) -> Result<Self, StartError> {
        let origin = Origin::parse(
            &settings.upstream,
            &Roots::load(settings.ca_file.as_deref())?,
            settings.upstream_timeout,
        )?;
        let (socket, address) = listener::bind(settings.listen)?;
        let running = Running::start((), async move || {
            let verifier = settings.start_verifier(address)?;
            tokio::time::timeout(FIRST_LEASE_TIMEOUT, verifier.ready())
                .await
                .unwrap_or(Ok(()))?;
            let metrics = Metrics::new(&settings.client_id, &settings.client_secret);
            let gate = Arc::new(Gate {
                verifier: verifier.clone(),
                rules: Arc::default(),
                sessions: Sessions::new(&settings.client_secret),
                tasks: Arc::new(Tasks::new(&settings.client_secret).map_err(StartError::new)?),
                exchanges: settings
                    .exchange
                    .clone()
                    .map(|resource| Exchanges::new(resource, settings.clock.clone())),
                metrics,
            });
            let app = move || {
                App::new()
                    .app_data(gate.verifier.clone())
                    .app_data(web::Data::from(Arc::clone(&gate)))
                    .app_data(web::Data::new(Upstream::new(origin.clone())))
                    .wrap(cors())
                    .wrap(actix_web::middleware::from_fn(crate::http::close_if_unread))
                    .configure(own_routes::routes)
                    .default_service(web::to(handler::handle))
            };
            // With half-closed connections disabled, a client's disconnect ends its upstream
            // request at once.
            let server = HttpServer::new(app)
                .on_connect(CallerConnection::attach)
                .disable_signals()
                .shutdown_timeout(DRAIN_SECONDS)
                .tcp_nodelay(true)
                .h1_allow_half_closed(false);
            let server = server.listen(socket).map_err(StartError::new)?.run();
            let handle = server.handle();
            let serving = actix::spawn(server);
            Ok(async move {
                // The lease is kept until the last request has ended.
                handle.stop(true).await;
                serving.await.ok();
                verifier.shutdown().await;
            })
        });
        Ok(Self {
            address,
            running: running.await?,
        })
    }

    /// The address that it listens on, with the port that was chosen if the settings said 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Lets requests in progress finish, for five seconds at most, and releases the lease.
    pub async fn stop(self) {
        self.running.stop().await;
    }
}

fn cors() -> Cors {
    crate::http::open_cors().expose_headers(["mcp-session-id", "mcp-protocol-version"])
}
