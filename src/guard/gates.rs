//! All the servers of one guard: finds a request's, replaces them, and drains them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use actix_web::HttpRequest;
use futures_util::future::join_all;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Semaphore;

use super::gate::{Backend, Gate, fit};
use super::metrics::Metrics;
use super::options::{Options, Placement};
use super::paths::below;
use super::spec::ServerSpec;
use crate::app::GuardStatus;
use crate::protocol::error::{Code, Error, Result};
use crate::startup::StartError;

/// Requests that arrive this soon after the start wait for the first lease, rather than get a 503.
const FIRST_LEASE_TIMEOUT: Duration = Duration::from_secs(2);
const DRAIN_POLL: Duration = Duration::from_millis(20);

pub(crate) struct Gates {
    pub(super) options: Options,
    pub(super) metrics: Metrics,
    current: RwLock<Arc<[Arc<Gate>]>>,
    /// Those that a reload has replaced, while their calls finish.
    retiring: Mutex<Vec<Arc<Gate>>>,
    places: Arc<Semaphore>,
    is_draining: AtomicBool,
}

impl Gates {
    pub(crate) fn new(options: Options) -> Arc<Self> {
        Arc::new(Self {
            metrics: Metrics::new(),
            current: RwLock::default(),
            retiring: Mutex::default(),
            places: Arc::new(Semaphore::new(options.limits.max_children)),
            is_draining: AtomicBool::new(false),
            options,
        })
    }

    pub(super) fn all(&self) -> Arc<[Arc<Gate>]> {
        Arc::clone(&self.current.read())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.current.read().is_empty()
    }

    /// Returns the server at `path`.
    pub(super) fn find(&self, request: &HttpRequest, path: &str) -> Result<Arc<Gate>> {
        // An open call may need its client's answer to finish.
        if let Some(gate) = self
            .retiring
            .lock()
            .iter()
            .find(|it| it.holds_session_of(request))
        {
            return Ok(Arc::clone(gate));
        }
        let all = self.all();
        let found = match self.options.placement {
            Placement::Single => all.first(),
            Placement::BuiltIn => {
                let covers = |mount: &&String| below(mount, path).is_some();
                let mounted = all
                    .iter()
                    .filter_map(|it| Some((it, it.spec.mount.as_ref().filter(covers)?)));
                mounted
                    .max_by_key(|(_, mount)| mount.len())
                    .map(|(gate, _)| gate)
            }
            Placement::Several => {
                let mut ranked = Vec::new();
                for gate in all.iter() {
                    ranked.extend(
                        gate.site(request, path)
                            .map(|site| (gate, fit(&site, request, path))),
                    );
                }
                let is_complete = ranked.len() == all.len();
                ranked.retain(|(_, (covers, ..))| *covers);
                if ranked.is_empty() && !is_complete {
                    return Err(Error::unavailable(
                        "The guard has not heard from the authorization server yet. Try again soon.",
                    ));
                }
                ranked
                    .into_iter()
                    .max_by_key(|(_, fit)| *fit)
                    .map(|(gate, _)| gate)
            }
        };
        found.cloned().ok_or_else(no_server)
    }

    /// Serves these servers from now on. One that is unchanged carries on undisturbed, and the
    /// others get the drain time for their calls. After an error, nothing has changed.
    pub(crate) async fn replace(
        self: &Arc<Self>,
        specs: Vec<ServerSpec>,
    ) -> Result<(), StartError> {
        let before = self.all();
        let mut kept = Vec::new();
        let mut new = Vec::new();
        for spec in specs {
            match before.iter().find(|gate| gate.spec == spec) {
                Some(gate) => kept.push(Arc::clone(gate)),
                None => new.push(Arc::new(Gate::start(spec, &self.options, &self.places)?)),
            }
        }
        let leases = join_all(new.iter().map(|gate| self.first_lease(gate))).await;
        if let Some(error) = leases.into_iter().find_map(Result::err) {
            join_all(new.iter().map(|gate| gate.verifier.shutdown())).await;
            return Err(error);
        }
        for gate in before
            .iter()
            .filter(|gate| !kept.iter().any(|it| Arc::ptr_eq(it, gate)))
        {
            self.retiring.lock().push(Arc::clone(gate));
            tokio::spawn(Arc::clone(self).retire(Arc::clone(gate)));
        }

        *self.current.write() = kept.into_iter().chain(new).collect();
        Ok(())
    }

    /// Logs each upstream that cannot be reached, in the background.
    pub(crate) fn warn_of_upstreams(&self) {
        for gate in self.all().iter() {
            if let Backend::Http(origin) = &gate.backend {
                tokio::spawn(origin.clone().warn_if_down(gate.spec.name.clone()));
            }
        }
    }

    async fn first_lease(&self, gate: &Gate) -> Result<(), StartError> {
        let lease = tokio::time::timeout(FIRST_LEASE_TIMEOUT, gate.verifier.ready()).await;
        match (lease, self.options.placement) {
            (Ok(Err(error)), Placement::Single) => Err(error),
            (Ok(Err(error)), Placement::Several) => Err(StartError::new(format!(
                "`mcp_servers.{}`: {error}",
                gate.spec.name
            ))),
            // The built-in guard is refused only while its resource is disabled.
            _ => Ok(()),
        }
    }

    async fn retire(self: Arc<Self>, gate: Arc<Gate>) {
        self.wait_for_calls(std::slice::from_ref(&gate)).await;
        gate.close().await;
        // The last answers may still be on their way, and the end of the lease would cut them.
        tokio::time::sleep(Duration::from_secs(1)).await;
        gate.verifier.shutdown().await;
        self.retiring.lock().retain(|it| !Arc::ptr_eq(it, &gate));
    }

    async fn wait_for_calls(&self, gates: &[Arc<Gate>]) {
        let finished = async {
            while gates.iter().any(|gate| gate.has_open_calls()) {
                tokio::time::sleep(DRAIN_POLL).await;
            }
        };
        if tokio::time::timeout(self.options.limits.drain, finished)
            .await
            .is_err()
        {
            tracing::warn!("some calls did not finish within the drain time, and are cut");
        }
    }

    fn with_retiring(&self) -> Vec<Arc<Gate>> {
        [&self.all(), self.retiring.lock().as_slice()].concat()
    }

    /// Reports that the guard is not ready, waits for the open calls, and then ends the children.
    pub(crate) async fn drain(&self) {
        self.is_draining.store(true, Ordering::Relaxed);
        let gates = self.with_retiring();
        self.wait_for_calls(&gates).await;
        join_all(gates.iter().map(|gate| gate.close())).await;
    }

    /// Cuts what is left, and gives the leases back.
    pub(crate) async fn shutdown(&self) {
        let gates = self.with_retiring();
        join_all(gates.iter().map(|gate| gate.verifier.shutdown())).await;
    }

    /// The metrics, in the OpenMetrics format.
    pub(super) fn encode_metrics(&self) -> Result<String> {
        let gates = self.all();
        let metrics = &self.metrics;
        let children = self.options.limits.max_children - self.places.available_permits();
        let entries: usize = gates.iter().map(|gate| gate.verifier.denylist_len()).sum();
        metrics
            .leased
            .set(gates.iter().all(|gate| gate.verifier.is_ready()).into());
        metrics.denylist.set(entries as i64);
        metrics.children.set(children as i64);
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &metrics.registry)
            .map_err(Error::internal)?;
        Ok(text)
    }
}

impl GuardStatus for Gates {
    fn is_draining(&self) -> bool {
        self.is_draining.load(Ordering::Relaxed)
    }

    fn serves(&self, client_id: &str) -> bool {
        self.all()
            .iter()
            .any(|gate| gate.spec.client_id == client_id)
    }

    fn metrics(&self) -> Option<Result<String>> {
        (!self.is_empty()).then(|| self.encode_metrics())
    }
}

pub(super) fn no_server() -> Error {
    Code::NotFound.because("There is no MCP server at this path. Check the URL.")
}
