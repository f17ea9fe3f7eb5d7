//! The guard within the server, for `[mcp_servers]` and `hallpass protect`.
//!
//! It subscribes like any other guard, but at a loopback listener of its own. That one needs no
//! certificate, does not share the limit on connections, and outlasts the drain.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;

use actix_web::HttpServer;
use actix_web::dev::ServerHandle;
use parking_lot::Mutex;

use crate::actors::SharedActors;
use crate::admin::configured_resources;
use crate::app::AppState;
use crate::guard::{self, Gates, Limits, Options, Placement, ServerSpec};
use crate::protocol::issuer::Issuer;
use crate::settings::Settings;
use crate::startup::StartError;
use crate::{http, listener};

pub(super) struct BuiltInGuard {
    pub(super) gates: Arc<Gates>,
    app: Arc<AppState>,
    actors: SharedActors,
    feed: Mutex<Option<FeedListener>>,
    /// Held during a reload.
    reloading: tokio::sync::Mutex<()>,
}

enum FeedListener {
    /// Bound, and served once there is a server to protect.
    Waiting(TcpListener),
    Serving(ServerHandle),
}

/// Reads the servers in the settings, each with the path at which it is served.
pub(crate) fn configured_servers(
    settings: &Settings,
    issuer: &Issuer,
) -> Result<Vec<ServerSpec>, StartError> {
    let mut tables = settings.mcp_servers.clone();
    tables.extend(
        settings
            .protected
            .clone()
            .map(|table| (String::new(), table)),
    );
    let mut specs = guard::read_tables(&tables, &settings.private_paths())?;
    for spec in &mut specs {
        if !spec.client_id.is_empty() || !spec.client_secret.is_empty() {
            return Err(StartError::new(format!(
                "`mcp_servers.{}`: only a standalone guard needs `client_id` and `client_secret`; leave them out",
                spec.name
            )));
        }
        let mount = format!("{}/mcp/{}", issuer.path(), spec.name);
        spec.mount = Some(mount.trim_end_matches('/').to_owned());
        if spec.name.is_empty() {
            spec.name.clone_from(&settings.protected_name);
        }
    }
    Ok(specs)
}

/// The URL that clients call, which is also the URI of the server's resource.
pub(crate) fn url_of(spec: &ServerSpec, issuer: &Issuer) -> String {
    let mount = spec.mount.as_deref().unwrap_or_default();
    issuer.url(mount.strip_prefix(issuer.path()).unwrap_or(mount))
}

impl BuiltInGuard {
    pub(super) fn new(
        app: &Arc<AppState>,
        actors: &SharedActors,
        address: SocketAddr,
    ) -> Result<Arc<Self>, StartError> {
        let (socket, feed_address) = listener::bind((Ipv4Addr::LOCALHOST, 0).into())?;
        let gates = Gates::new(Options {
            placement: Placement::BuiltIn,
            issuer: app.issuer.to_string(),
            server_url: Some(format!("http://{feed_address}")),
            name: format!("built-in guard on {address}"),
            ca_file: app.settings.outbound.ca_file.clone(),
            exchange: None,
            clock: app.clock.clone(),
            limits: Limits::from(&app.settings.guard),
        });
        app.built_in_guard.set(gates.clone()).ok();
        Ok(Arc::new(Self {
            gates,
            app: Arc::clone(app),
            actors: actors.clone(),
            feed: Mutex::new(Some(FeedListener::Waiting(socket))),
            reloading: tokio::sync::Mutex::default(),
        }))
    }

    /// Serves these servers from now on, and creates the resources that they lack. Call it on the
    /// server's own thread.
    pub(super) async fn serve(&self, mut specs: Vec<ServerSpec>) -> Result<(), StartError> {
        let _one_at_a_time = self.reloading.lock().await;

        for spec in &mut specs {
            self.serve_feed()?;
            let url = url_of(spec, &self.app.issuer);
            let found = configured_resources::find_or_create(&self.app, &url, &spec.name).await;
            let client_id = found.map_err(|error| {
                StartError::new(format!("cannot create the resource {url}: {error}"))
            })?;
            spec.client_id = client_id.to_string();
            self.app
                .guard_secret
                .expose()
                .clone_into(&mut spec.client_secret);
        }
        self.gates.replace(specs).await?;
        self.gates.warn_of_upstreams();

        Ok(())
    }

    fn serve_feed(&self) -> Result<(), StartError> {
        let mut feed = self.feed.lock();
        if let Some(FeedListener::Waiting(socket)) =
            feed.take_if(|it| matches!(it, FeedListener::Waiting(_)))
        {
            let actors = self.actors.clone();
            let server = HttpServer::new(move || http::feed_app(actors.clone().for_worker()))
                .workers(1)
                .disable_signals()
                .tcp_nodelay(true)
                .listen(socket)
                .map_err(StartError::new)?
                .run();
            *feed = Some(FeedListener::Serving(server.handle()));
            actix::spawn(server);
        }
        Ok(())
    }

    pub(super) async fn shutdown(&self) {
        self.gates.shutdown().await;
        let feed = self.feed.lock().take();
        if let Some(FeedListener::Serving(handle)) = feed {
            handle.stop(false).await;
        }
    }
}
