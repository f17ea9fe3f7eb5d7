//! The guard's Prometheus metrics.

use std::time::Duration;

use actix_web::HttpRequest;
use actix_web::http::StatusCode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::spec::ServerSpec;
use crate::crypto::secret::{same, sha256};
use crate::protocol::client_auth::{ClientCredentials, Proof};
use crate::protocol::params::Params;

pub(super) struct Metrics {
    pub(super) registry: Registry,
    pub(super) requests: Family<[(&'static str, u16); 1], Counter>,
    pub(super) latency: Histogram,
    pub(super) open_answers: Gauge,
    pub(super) leased: Gauge,
    pub(super) denylist: Gauge,
    pub(super) children: Gauge,
}

/// Counts one open response in the gauge until it is dropped.
pub(super) struct OpenAnswer(Gauge);

impl Drop for OpenAnswer {
    fn drop(&mut self) {
        self.0.dec();
    }
}

impl Metrics {
    pub(super) fn new() -> Self {
        let mut metrics = Self {
            registry: Registry::with_prefix("hallpass_guard"),
            requests: Family::default(),
            latency: Histogram::new(exponential_buckets(0.001, 4.0, 9)),
            open_answers: Gauge::default(),
            leased: Gauge::default(),
            denylist: Gauge::default(),
            children: Gauge::default(),
        };
        let registry = &mut metrics.registry;
        registry.register(
            "requests",
            "Requests, by the status of their answer",
            metrics.requests.clone(),
        );
        registry.register(
            "answer_seconds",
            "Time until an answer begins",
            metrics.latency.clone(),
        );
        registry.register(
            "open_answers",
            "Answers that are still streaming",
            metrics.open_answers.clone(),
        );
        registry.register(
            "leased",
            "1 while the guard holds a lease for each of its servers",
            metrics.leased.clone(),
        );
        registry.register(
            "denylist_entries",
            "Subjects on the denylist",
            metrics.denylist.clone(),
        );
        registry.register(
            "children",
            "Running processes of stdio servers",
            metrics.children.clone(),
        );
        metrics
    }

    pub(super) fn count(&self, status: StatusCode, latency: Duration) {
        self.requests
            .get_or_create(&[("status", status.as_u16())])
            .inc();
        self.latency.observe(latency.as_secs_f64());
    }

    pub(super) fn open_answer(&self) -> OpenAnswer {
        self.open_answers.inc();
        OpenAnswer(self.open_answers.clone())
    }
}

/// Whether the request has the credentials of the server's resource, which let it read the metrics.
pub(super) fn has_credentials_of(spec: &ServerSpec, request: &HttpRequest) -> bool {
    let own = sha256(&format!("{}:{}", spec.client_id, spec.client_secret));
    let header = request
        .headers()
        .get("authorization")
        .and_then(|value| value.to_str().ok());
    match ClientCredentials::read(header, &Params::default()) {
        Ok(ClientCredentials {
            unverified_id,
            proof: Proof::Secret(readings),
        }) => readings
            .iter()
            .any(|secret| same(&sha256(&format!("{unverified_id}:{secret}")), &own)),
        _ => false,
    }
}
