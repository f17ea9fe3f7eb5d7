//! Prometheus metrics. No label value comes from a request, so cardinality is bounded.

use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::protocol::error::{Error, Result};

pub(crate) const MEDIA_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

#[derive(Clone, Debug, PartialEq, Eq, Hash, prometheus_client::encoding::EncodeLabelSet)]
struct Answered {
    route: String,
    status: u16,
}

pub(crate) struct Metrics {
    registry: Registry,
    requests: Family<Answered, Histogram, fn() -> Histogram>,
    pub(crate) tokens: Counter,
    pub(crate) streams: Gauge,
    pub(crate) revocation_seq: Gauge,
    pub(crate) up_to_date: Gauge,
    pub(crate) limits_shared: Gauge,
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("hallpass");
        let requests = Family::new_with_constructor(
            (|| Histogram::new(exponential_buckets(0.000_25, 4.0, 8))) as fn() -> Histogram,
        );
        registry.register(
            "request_duration_seconds",
            "Time to the start of an answer",
            requests.clone(),
        );
        let tokens = Counter::default();
        registry.register("tokens", "Access tokens issued", tokens.clone());
        let [streams, revocation_seq, up_to_date, limits_shared] = [
            ("feed_streams", "Open revocation streams"),
            (
                "revocation_seq",
                "The last entry that this node has handed on",
            ),
            ("up_to_date", "1 while this node can trust its caches"),
            ("limits_shared", "1 while Redis answers"),
        ]
        .map(|(name, help)| {
            let gauge = Gauge::default();
            registry.register(name, help, gauge.clone());
            gauge
        });
        Self {
            registry,
            requests,
            tokens,
            streams,
            revocation_seq,
            up_to_date,
            limits_shared,
        }
    }
}

impl Metrics {
    /// Records one request. `route` is a pattern from the route table.
    pub(crate) fn count_request(&self, route: &str, status: u16, took: Duration) {
        self.requests
            .get_or_create(&Answered {
                route: route.to_owned(),
                status,
            })
            .observe(took.as_secs_f64());
    }

    pub(crate) fn encode(&self) -> Result<String> {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry)
            .map_err(Error::internal)?;
        Ok(text)
    }
}
