//! One protected server: its subscription, its upstream, and the state that all workers share.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use actix_web::HttpRequest;
use parking_lot::Mutex;
use strum::VariantArray;
use tokio::sync::{Semaphore, watch};

use super::call_rules::RuleCache;
use super::exchange::Exchanges;
use super::keys::Keyring;
use super::options::Options;
use super::paths::{Site, below};
use super::sessions::{SESSION_HEADER, Sessions};
use super::spec::{BackendSpec, HttpSpec, ServerSpec};
use super::stdio::Bridge;
use super::tasks::Tasks;
use super::upstream::Origin;
use crate::outbound::tls::Roots;
use crate::protocol::feed::Feature;
use crate::startup::StartError;
use crate::verifier::{Resource, Verifier};

pub(super) struct Gate {
    pub(super) spec: ServerSpec,
    pub(super) backend: Backend,
    pub(super) verifier: Verifier,
    pub(super) rules: Arc<RuleCache>,
    pub(super) sessions: Sessions,
    pub(super) tasks: Arc<Tasks>,
    pub(super) exchanges: Option<Exchanges>,
    /// The latest check of the upstream, and when it was made.
    pub(super) health: tokio::sync::Mutex<Option<(std::time::Instant, Option<&'static str>)>>,
    sites: Mutex<Option<Sites>>,
    open_calls: AtomicUsize,
    is_closed: watch::Sender<bool>,
}

pub(super) enum Backend {
    Http(Origin),
    Stdio(Bridge),
}

/// A resource's URIs, parsed.
struct Sites {
    of: Resource,
    all: Vec<Arc<Site>>,
}

/// A call that a drain waits for.
pub(super) struct OpenCall(Arc<Gate>);

impl Drop for OpenCall {
    fn drop(&mut self) {
        self.0.open_calls.fetch_sub(1, Ordering::SeqCst);
    }
}

fn start_verifier(spec: &ServerSpec, options: &Options) -> Result<Verifier, StartError> {
    let mut builder = Verifier::builder(&options.issuer, &spec.client_id, &spec.client_secret)
        .name(&options.name)
        .enforcing(Feature::VARIANTS)
        .clock(options.clock.clone());
    if let Some(url) = &options.server_url {
        builder = builder.server_url(url);
    }
    if let Some(path) = &options.ca_file {
        builder = builder
            .root_certificates(crate::text_file::read(path, 4 << 20).map_err(StartError::new)?);
    }
    builder.start()
}

impl Gate {
    /// `places` limits the children of all of a guard's servers together.
    pub(super) fn start(
        spec: ServerSpec,
        options: &Options,
        places: &Arc<Semaphore>,
    ) -> Result<Self, StartError> {
        let verifier = start_verifier(&spec, options)?;
        let backend = match &spec.backend {
            BackendSpec::Http(http) => {
                let roots = Roots::load(options.ca_file.as_deref())?;
                Backend::Http(Origin::new(
                    &http.url,
                    &roots,
                    options.limits.upstream_timeout,
                )?)
            }
            BackendSpec::Stdio(command) => {
                Backend::Stdio(Bridge::new(&spec.name, command, &verifier, options, places))
            }
        };
        let keys = Arc::new(Keyring::new(&verifier, &spec.client_secret).map_err(StartError::new)?);
        let exchange = options.exchange.clone();
        Ok(Self {
            spec,
            backend,
            verifier,
            rules: Arc::default(),
            sessions: Sessions::new(Arc::clone(&keys)),
            tasks: Arc::new(Tasks::new(keys)),
            exchanges: exchange.map(|resource| Exchanges::new(resource, options.clock.clone())),
            health: Default::default(),
            sites: Mutex::default(),
            open_calls: AtomicUsize::new(0),
            is_closed: watch::Sender::new(false),
        })
    }

    pub(super) fn http(&self) -> Option<&HttpSpec> {
        match &self.spec.backend {
            BackendSpec::Http(http) => Some(http),
            BackendSpec::Stdio(_) => None,
        }
    }

    /// Returns the resource's URI that fits `path` best, or `None` before the first connection.
    /// The host only chooses among the registered URIs, so a forged one is harmless.
    pub(super) fn site(&self, request: &HttpRequest, path: &str) -> Option<Arc<Site>> {
        let resource = self.verifier.resource()?;
        let mut sites = self.sites.lock();
        sites.take_if(|sites| !std::ptr::eq(sites.of.profile(), resource.profile()));
        let sites = sites.get_or_insert_with(|| self.parse_sites(resource));
        match sites.all.as_slice() {
            [only] => Some(Arc::clone(only)),
            several => several
                .iter()
                .max_by_key(|site| fit(site, request, path))
                .cloned(),
        }
    }

    fn parse_sites(&self, resource: Resource) -> Sites {
        let profile = resource.profile();
        // Among equals the last is chosen, which is the resource's own URI.
        let uris = profile.aliases.iter().rev().chain([&profile.uri]);
        let is_served = |site: &Site| self.spec.mount.as_ref().is_none_or(|it| *it == site.path);
        let all = uris
            .filter_map(|uri| Site::new(uri, self.http()))
            .filter(is_served);
        Sites {
            all: all.map(Arc::new).collect(),
            of: resource,
        }
    }

    /// Whether the request belongs to a session that only this gate can continue.
    pub(super) fn holds_session_of(&self, request: &HttpRequest) -> bool {
        let session = request
            .headers()
            .get(SESSION_HEADER)
            .and_then(|id| id.to_str().ok()?.rsplit_once('.'));
        let target = request.uri().path_and_query().map(|it| it.as_str());
        match &self.backend {
            Backend::Stdio(bridge) => session.is_some_and(|(id, _)| bridge.has_session(id)),
            Backend::Http(_) => self
                .sessions
                .legacy
                .read()
                .streams
                .keys()
                .any(|(_, own)| Some(own.as_str()) == target),
        }
    }

    pub(super) fn open_call(self: &Arc<Self>) -> OpenCall {
        self.open_calls.fetch_add(1, Ordering::SeqCst);
        OpenCall(Arc::clone(self))
    }

    pub(super) fn has_open_calls(&self) -> bool {
        self.open_calls.load(Ordering::SeqCst) > 0
    }

    /// Completes once the server is closed.
    pub(super) fn closed(&self) -> impl Future<Output = ()> + use<> {
        let mut is_closed = self.is_closed.subscribe();
        async move { drop(is_closed.wait_for(|is_closed| *is_closed).await) }
    }

    /// Ends the streams that wait for news, and the children.
    pub(super) async fn close(&self) {
        self.is_closed.send_replace(true);
        if let Backend::Stdio(bridge) = &self.backend {
            bridge.close().await;
        }
    }
}

/// Ranks a site for a request: whether it covers the path, whether it has the host, and its length.
pub(super) fn fit(site: &Site, request: &HttpRequest, path: &str) -> (bool, bool, usize) {
    let covers = below(&site.path, path).is_some();
    let has_host = site
        .host
        .eq_ignore_ascii_case(request.connection_info().host());
    (covers, has_host, if covers { site.path.len() } else { 0 })
}
