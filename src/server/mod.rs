//! Starts the authorization server: its files, its database, its actors and its HTTP workers.

mod built_in_guard;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use actix_web::HttpServer;
use actix_web::dev::{Extensions, ServerHandle};
use tokio::task::JoinHandle;

use self::built_in_guard::BuiltInGuard;
pub(crate) use self::built_in_guard::{configured_servers, url_of};
use crate::actors::SharedActors;
use crate::actors::revocation_broadcaster::Close;
use crate::admin::first_admin;
use crate::app::AppState;
use crate::app::vaults::{check_master_key, vault_of};
use crate::clock::Clock;
use crate::crypto::secret::{Purpose, Secret};
use crate::crypto::vault;
use crate::data_dir::{self, DataDir};
use crate::guard::{CallerConnection, Gates, ServerSpec};
use crate::http;
use crate::jobs::{heartbeat, statistics, sweeper};
use crate::listener::tls::Certificate;
use crate::listener::{self, DRAIN_SECONDS, Running};
use crate::protocol::issuer::Issuer;
use crate::revocation::signals;
use crate::settings::Settings;
use crate::startup::StartError;
use crate::store::{Location, Opening, Store, StoreRuntime};

const MIN_ADMIN_TOKEN_LENGTH: usize = 16;

/// A running authorization server. It has threads of its own, and stops when it is dropped.
///
/// ```no_run
/// # async fn run() -> Result<(), hallpass::StartError> {
/// use hallpass::{Clock, Server, Settings};
///
/// let settings = Settings::from_toml("server.listen = '127.0.0.1:0'")?;
/// let server = Server::start(settings, Clock::system()).await?;
/// println!("{}", server.issuer());
/// server.stop().await;
/// # Ok(()) }
/// ```
pub struct Server {
    issuer: Issuer,
    address: SocketAddr,
    setup_link: Option<Secret>,
    guard: Arc<BuiltInGuard>,
    certificate: Option<Arc<Certificate>>,
    running: Running,
}

impl Server {
    /// Returns once the server answers requests. Call it from a tokio runtime.
    ///
    /// # Errors
    ///
    /// If the address, the data directory, the database or the master key cannot be used.
    pub async fn start(settings: Settings, clock: Clock) -> Result<Self, StartError> {
        let servers = configured_servers(&settings, &settings.issuer_at(settings.server.listen)?)?;
        let certificate = settings.certificate()?;
        let location = Location::parse(
            settings.server.database.as_deref(),
            &settings.server.data_dir,
        )?;
        let (socket, address) = listener::bind(settings.server.listen)?;
        let metrics = settings
            .server
            .metrics_listen
            .map(listener::bind)
            .transpose()?
            .map(|(socket, _)| socket);
        let sockets = Sockets {
            main: socket,
            address,
            tls: certificate.clone().map(Certificate::config).transpose()?,
            metrics,
        };
        let issuer = settings.issuer_at(address)?;
        let lock = match &location {
            Location::File(path) => Some(data_dir::claim_database(path)?),
            _ => None,
        };
        let runtime = StoreRuntime::new()?;
        let store_runtime = runtime.handle.clone();
        let own_issuer = issuer.clone();
        let (tell_started, started) = tokio::sync::oneshot::channel();
        let running = Running::start((runtime, lock), async move || {
            let store = store_runtime
                .spawn(Store::open(location, Opening::Migrated))
                .await
                .map_err(StartError::new)??;
            let app = open_node(settings, own_issuer, clock, store, address).await?;
            let link = first_admin::link(&app, !servers.is_empty())
                .await
                .map_err(StartError::new)?;
            let (guard, stop) = serve(app, sockets, servers).await?;
            tell_started.send((link, guard)).ok();
            Ok(stop)
        });
        let running = running.await?;
        let (setup_link, guard) = started.await.map_err(StartError::new)?;
        Ok(Self {
            issuer,
            address,
            setup_link,
            guard,
            certificate,
            running,
        })
    }

    /// Takes over the `mcp_servers` and the certificate of `settings`, and ignores the rest. Calls to a
    /// server that is unchanged go on.
    ///
    /// # Errors
    ///
    /// If one of them cannot be used. Nothing has changed then.
    pub async fn reload(&self, settings: &Settings) -> Result<(), StartError> {
        let servers = configured_servers(settings, &self.issuer)?;
        let next = settings.certificate()?;
        if next.is_some() != self.certificate.is_some() {
            return Err(StartError::new("turning TLS on or off needs a restart"));
        }
        let guard = Arc::clone(&self.guard);
        self.running
            .run(async move || guard.serve(servers).await)
            .await??;
        if let Some((own, next)) = self.certificate.as_ref().zip(next) {
            own.replace_by(&next);
        }
        Ok(())
    }

    /// If there was no admin at the start, the link that creates the first. It works once, within a
    /// day.
    pub fn setup_link(&self) -> Option<&str> {
        self.setup_link.as_ref().map(Secret::expose)
    }

    /// The issuer identifier, which is the base URL of all routes.
    pub fn issuer(&self) -> &str {
        self.issuer.as_str()
    }

    /// The address that it listens on, with the port that was chosen if the settings said 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Drains the built-in guard, ends subscribers' streams, lets requests in progress finish, and closes the database.
    pub async fn stop(self) {
        // It holds the store, whose threads end only when nothing does.
        drop(self.guard);
        self.running.stop().await;
    }
}

async fn open_node(
    mut settings: Settings,
    issuer: Issuer,
    clock: Clock,
    store: Store,
    address: SocketAddr,
) -> Result<Arc<AppState>, StartError> {
    let files = DataDir::new(&settings.server.data_dir);
    if settings.admin_token.is_none() {
        settings.admin_token = Some(
            files
                .read_or_create(data_dir::ADMIN_TOKEN, || {
                    Secret::generate(Purpose::AdminToken)
                })?
                .0,
        );
    }
    if settings
        .admin_token
        .as_ref()
        .is_some_and(|token| token.expose().len() < MIN_ADMIN_TOKEN_LENGTH)
    {
        let advice = format!(
            "the admin token needs at least {MIN_ADMIN_TOKEN_LENGTH} characters; make it long and \
             random"
        );
        // A short token is allowed on loopback, where it is the developer's own risk.
        if !issuer.is_loopback() || !address.ip().is_loopback() {
            return Err(StartError::new(advice));
        }
        tracing::warn!("{advice}");
    }
    let (master_key, is_new) = match settings.master_key.take() {
        Some(key) => (key, false),
        None => files.read_or_create(data_dir::MASTER_KEY, vault::generate_master_key)?,
    };
    let vault = vault_of(&master_key)?;
    if let Err(error) = check_master_key(&store, &vault).await {
        // A newly generated key must not be mistaken later for the missing one.
        if is_new {
            files.remove(data_dir::MASTER_KEY);
        }
        return Err(error);
    }
    files.note_address(address, &issuer, settings.server.tls_cert.is_some());
    AppState::open(settings, issuer, clock, store, vault).await
}

struct Sockets {
    main: TcpListener,
    address: SocketAddr,
    tls: Option<rustls::ServerConfig>,
    metrics: Option<TcpListener>,
}

/// Starts serving, and returns the built-in guard with the future that stops the server.
async fn serve(
    app: Arc<AppState>,
    sockets: Sockets,
    servers: Vec<ServerSpec>,
) -> Result<(Arc<BuiltInGuard>, impl Future<Output = ()>), StartError> {
    let actors = SharedActors::start(Arc::clone(&app))
        .await
        .map_err(StartError::new)?;
    let guard = BuiltInGuard::new(&app, &actors, sockets.address)?;
    guard.serve(servers).await?;
    let presence = match app.store.is_shared() {
        true => heartbeat::mark(&app)
            .await
            .map(|_| Some(actix::spawn(heartbeat::keep(Arc::clone(&app)))))
            .map_err(StartError::new)?,
        false => None,
    };
    let metrics = sockets.metrics.map(|socket| serve_metrics(&app, socket));
    let metrics = metrics.transpose().map_err(StartError::new)?;
    let broadcaster = actors.broadcaster.clone();
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let workers = app
        .settings
        .server
        .workers
        .map_or(cores, |workers| workers.get().into());
    let gates = Arc::clone(&guard.gates);
    let base = app.issuer.path().to_owned();
    let application = move || {
        let gates = Arc::clone(&gates);
        let base = base.clone();
        http::app(actors.clone().for_worker(), move |routes| {
            crate::guard::mount(&gates, routes, &base)
        })
    };
    let server = HttpServer::new(application)
        // An MCP client cancels a call by disconnecting.
        .h1_allow_half_closed(guard.gates.is_empty())
        .disable_signals()
        .shutdown_timeout(DRAIN_SECONDS)
        .tcp_nodelay(true)
        .workers(workers)
        .on_connect(on_connect(&app, &guard.gates))
        .max_connections(
            (app.settings.server.max_connections + http::connections::SURPLUS).div_ceil(workers),
        );
    let server = match sockets.tls {
        Some(config) => server.listen_rustls_0_23(sockets.main, config),
        None => server.listen(sockets.main),
    };
    let server = server.map_err(StartError::new)?.run();
    let handle = server.handle();
    let serving = actix::spawn(server);
    actix::spawn(sweeper::run(Arc::clone(&app)));
    actix::spawn(statistics::run(Arc::clone(&app)));
    actix::spawn(crate::jobs::service_rotation::run(Arc::clone(&app)));
    actix::spawn(signals::push_worker::run(Arc::clone(&app)));
    Ok((Arc::clone(&guard), async move {
        guard.gates.drain().await;
        broadcaster.ask(Close).await.ok();
        handle.stop(true).await;
        serving.await.ok();
        guard.shutdown().await;
        if let Some((handle, serving)) = metrics {
            handle.stop(false).await;
            serving.await.ok();
        }
        let leave = async {
            let Some(presence) = presence else {
                return Ok(());
            };
            presence.abort();
            tokio::try_join!(heartbeat::leave(&app), sweeper::resign(&app)).map(drop)
        };
        // If this fails, the node's heartbeat and sweeper records expire on their own.
        drop(tokio::join!(app.flush_statistics(), leave));
    }))
}

fn on_connect(
    app: &AppState,
    gates: &Arc<Gates>,
) -> impl Fn(&dyn std::any::Any, &mut Extensions) + Send + Sync + use<> {
    let count = http::connections::counter(app.settings.server.max_connections);
    let gates = Arc::clone(gates);
    move |stream, data| {
        count(stream, data);
        if !gates.is_empty() {
            CallerConnection::attach(stream, data);
        }
    }
}

fn serve_metrics(
    app: &Arc<AppState>,
    socket: TcpListener,
) -> std::io::Result<(ServerHandle, JoinHandle<std::io::Result<()>>)> {
    let app = Arc::clone(app);
    let app = move || {
        actix_web::App::new()
            .wrap(actix_web::middleware::from_fn(http::close_if_unread))
            .route("/metrics", http::metrics_route(Arc::clone(&app)))
    };
    let server = HttpServer::new(app)
        .workers(1)
        .max_connections(64)
        .disable_signals()
        .listen(socket)?
        .run();
    Ok((server.handle(), actix::spawn(server)))
}
