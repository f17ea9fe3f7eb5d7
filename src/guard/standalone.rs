//! A guard with a listener of its own.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use actix_web::middleware::from_fn;
use actix_web::{App, HttpServer, web};

use super::cutoff::CallerConnection;
use super::gates::Gates;
use super::options::{Limits, Options, Placement};
use super::spec::ServerSpec;
use super::upstreams::Upstreams;
use super::{browser, handler, own_routes};
use crate::clock::Clock;
use crate::crypto::secret::Secret;
use crate::listener::tls::Certificate;
use crate::listener::{self, DRAIN_SECONDS, Running};
use crate::settings::{GuardSection, McpServer};
use crate::startup::StartError;

/// The settings of a [`Guard`].
#[non_exhaustive]
pub struct GuardSettings {
    /// The Hallpass server's issuer URL.
    pub issuer: String,
    /// Where to reach that server, if not at its issuer URL.
    pub server_url: Option<String>,
    /// The server to protect. With an origin such as `http://127.0.0.1:3000`, each request keeps its
    /// path. A URL's own path replaces the resource's.
    pub upstream: String,
    /// The address to listen on.
    pub listen: SocketAddr,
    /// How the guard appears in receipts. The default names its address.
    pub name: Option<String>,
    /// Root certificates to trust beside the system's, for the issuer and the upstream, as PEM.
    pub ca_file: Option<PathBuf>,
    /// How long the upstream may take to begin its response. The default is five minutes.
    pub upstream_timeout: Duration,
    /// How long open calls may take to finish when the guard stops. The default is 30 seconds.
    pub drain: Duration,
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
        let limits = Limits::from(&GuardSection::default());
        Self {
            issuer: issuer.to_owned(),
            server_url: None,
            upstream: upstream.to_owned(),
            listen,
            name: None,
            ca_file: None,
            upstream_timeout: limits.upstream_timeout,
            drain: limits.drain,
            exchange: None,
            clock: Clock::system(),
            client_id: credentials.0.to_owned(),
            client_secret: credentials.1.to_owned().into(),
        }
    }
}

/// A running guard. It has threads of its own, and stops when it is dropped.
pub struct Guard {
    address: SocketAddr,
    pub(crate) gates: Arc<Gates>,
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
        let table = McpServer {
            url: Some(settings.upstream),
            ..McpServer::default()
        };
        let credentials = (&*settings.client_id, settings.client_secret.expose());
        let specs = ServerSpec::single(table, credentials, &[])?;
        let options = Options {
            placement: Placement::Single,
            issuer: settings.issuer,
            server_url: settings.server_url,
            name: settings.name.unwrap_or_default(),
            ca_file: settings.ca_file,
            exchange: settings.exchange,
            clock: settings.clock,
            limits: Limits {
                upstream_timeout: settings.upstream_timeout,
                drain: settings.drain,
                ..Limits::from(&GuardSection::default())
            },
        };
        Self::start_with(options, specs, settings.listen, None).await
    }

    /// Without a name in `options`, the guard is named by its address.
    pub(crate) async fn start_with(
        mut options: Options,
        specs: Vec<ServerSpec>,
        listen: SocketAddr,
        certificate: Option<Arc<Certificate>>,
    ) -> Result<Self, StartError> {
        let (socket, address) = listener::bind(listen)?;
        if options.name.is_empty() {
            options.name = format!("guard on {address}");
        }
        let gates = Gates::new(options);
        let own = Arc::clone(&gates);
        let running = Running::start((), async move || {
            own.replace(specs).await?;
            let shared = web::Data::from(Arc::clone(&own));
            let app = move || {
                App::new()
                    .app_data(shared.clone())
                    .app_data(web::Data::new(Upstreams::default()))
                    .wrap(browser::cors())
                    .wrap(from_fn(browser::finish))
                    .wrap(from_fn(crate::http::close_if_unread))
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
            let server = match certificate {
                Some(certificate) => server.listen_rustls_0_23(socket, certificate.config()?),
                None => server.listen(socket),
            };
            let server = server.map_err(StartError::new)?.run();
            let handle = server.handle();
            let serving = actix::spawn(server);
            Ok(async move {
                own.drain().await;
                // The lease is kept until the last request has ended.
                handle.stop(true).await;
                serving.await.ok();
                own.shutdown().await;
            })
        });
        Ok(Self {
            address,
            gates,
            running: running.await?,
        })
    }

    /// The address that it listens on, with the port that was chosen if the settings said 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub(crate) async fn reload(&self, specs: Vec<ServerSpec>) -> Result<(), StartError> {
        let gates = Arc::clone(&self.gates);
        self.running
            .run(async move || gates.replace(specs).await)
            .await?
    }

    /// Lets open calls finish, for the drain time at most, and releases the lease.
    pub async fn stop(self) {
        self.running.stop().await;
    }
}
