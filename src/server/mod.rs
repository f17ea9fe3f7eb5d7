//! Starts the authorization server: its files, its database, its actors and its HTTP workers.

pub(crate) mod tls;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use actix_web::HttpServer;

use crate::actors::SharedActors;
use crate::actors::revocation_broadcaster::Close;
use crate::admin::first_admin;
use crate::app::AppState;
use crate::app::vaults::{check_master_key, vault_of};
use crate::clock::Clock;
use crate::crypto::secret::{Purpose, Secret};
use crate::crypto::vault;
use crate::data_dir::{self, DataDir};
use crate::http;
use crate::jobs::{heartbeat, statistics, sweeper};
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
    running: Running,
}

impl Server {
    /// Returns once the server answers requests. Call it from a tokio runtime.
    ///
    /// # Errors
    ///
    /// If the address, the data directory, the database or the master key cannot be used.
    pub async fn start(settings: Settings, clock: Clock) -> Result<Self, StartError> {
        settings.issuer_at(settings.server.listen)?;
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
            tls: tls::config(&settings)?,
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
        let (tell_link, link) = tokio::sync::oneshot::channel();
        let running = Running::start((runtime, lock), async move || {
            let store = store_runtime
                .spawn(Store::open(location, Opening::Migrated))
                .await
                .map_err(StartError::new)??;
            let app = open_node(settings, own_issuer, clock, store, address).await?;
            tell_link
                .send(first_admin::link(&app).await.map_err(StartError::new)?)
                .ok();
            serve(app, sockets).await
        });
        Ok(Self {
            issuer,
            address,
            running: running.await?,
            setup_link: link.await.unwrap_or_default(),
        })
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

    /// Ends subscribers' streams, lets requests in progress finish, and closes the database.
    pub async fn stop(self) {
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
    tls: Option<rustls::ServerConfig>,
    metrics: Option<TcpListener>,
}

/// Starts serving, and returns the future that stops the server.
async fn serve(
    app: Arc<AppState>,
    sockets: Sockets,
) -> Result<impl Future<Output = ()>, StartError> {
    let presence = match app.store.is_shared() {
        true => heartbeat::mark(&app)
            .await
            .map(|_| Some(actix::spawn(heartbeat::keep(Arc::clone(&app)))))
            .map_err(StartError::new)?,
        false => None,
    };
    let metrics = sockets.metrics.map(|socket| {
        let app = Arc::clone(&app);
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
        Ok::<_, std::io::Error>((server.handle(), actix::spawn(server)))
    });
    let metrics = metrics.transpose().map_err(StartError::new)?;
    let actors = SharedActors::start(Arc::clone(&app))
        .await
        .map_err(StartError::new)?;
    let broadcaster = actors.broadcaster.clone();
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let workers = app
        .settings
        .server
        .workers
        .map_or(cores, |workers| workers.get().into());
    let server = HttpServer::new(move || http::app(actors.clone().for_worker()))
        .disable_signals()
        .shutdown_timeout(DRAIN_SECONDS)
        .tcp_nodelay(true)
        .workers(workers)
        .on_connect(http::connections::counter(
            app.settings.server.max_connections,
        ))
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
    Ok(async move {
        broadcaster.ask(Close).await.ok();
        handle.stop(true).await;
        serving.await.ok();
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
    })
}
