//! Records which caller owns each session of the older SSE transport.

use actix_web::http::Method;
use actix_web::{HttpRequest, web};
use bytes::Bytes;
use tokio::sync::mpsc;
use url::Url;

use super::gate::Gate;
use super::sessions::{owner_of, parameter_name, path_mark};
use crate::verifier::Caller;

/// How much of a stream is scanned. The `endpoint` event comes first, so this is enough.
pub(super) const MAX_WATCHED_BYTES: usize = 8192;

pub(super) const MAX_PARAMETER_NAMES: usize = 64;

/// Scans the start of an event stream for the older transport's `endpoint` event, and keeps that
/// session registered until it is dropped.
pub(super) struct EndpointWatch {
    gate: web::Data<Gate>,
    stream_url: Url,
    owner: String,
    /// The bytes scanned so far, or `None` once scanning has ended.
    seen: Option<Vec<u8>>,
    marks: Vec<String>,
    /// For the guard's own answers, if the stream is filtered.
    own_events: Option<mpsc::Sender<Bytes>>,
    /// The path and the query that the stream announced.
    endpoint: String,
}

impl EndpointWatch {
    pub(super) fn new(
        gate: &web::Data<Gate>,
        request: &HttpRequest,
        head: &hyper::http::response::Parts,
        caller: &Caller,
        own_events: Option<mpsc::Sender<Bytes>>,
    ) -> Option<Self> {
        head.headers.get("content-type").filter(|media| {
            request.method() == Method::GET && media.as_bytes().starts_with(b"text/event-stream")
        })?;
        let stream_url = Url::parse(&format!("http://upstream{}", request.path())).ok()?;
        Some(Self {
            gate: gate.clone(),
            stream_url,
            owner: owner_of(caller),
            seen: Some(Vec::new()),
            marks: Vec::new(),
            own_events,
            endpoint: String::new(),
        })
    }

    /// Scans a chunk. Call it before forwarding the chunk, so that the session is registered before
    /// its id is revealed.
    pub(super) fn read(&mut self, chunk: &[u8]) {
        let Some(mut seen) = self.seen.take() else {
            return;
        };
        seen.extend(chunk.iter().take(MAX_WATCHED_BYTES));
        let stream = futures_util::stream::iter([Ok::<_, std::io::Error>(seen.as_slice())]);
        let mut events = std::pin::pin!(sse_stream::SseByteStream::new(stream));
        let mut events = std::iter::from_fn(|| {
            futures_util::FutureExt::now_or_never(futures_util::StreamExt::next(&mut events))??.ok()
        });
        let endpoint = events
            .find(|event| event.event.as_deref() == Some("endpoint"))
            .and_then(|event| self.stream_url.join(&event.data?).ok());
        match endpoint {
            Some(endpoint) => self.hold(&endpoint),
            None => self.seen = (seen.len() < MAX_WATCHED_BYTES).then(|| seen.clone()),
        }
    }

    fn hold(&mut self, endpoint: &Url) {
        let mut legacy = self.gate.sessions.legacy.write();
        self.endpoint = format!(
            "{}?{}",
            endpoint.path(),
            endpoint.query().unwrap_or_default()
        );
        if let Some(sender) = self.own_events.clone() {
            let key = (self.owner.clone(), self.endpoint.clone());
            legacy.streams.insert(key, sender);
        }
        for (name, value) in endpoint.query_pairs() {
            let name = parameter_name(&name);
            self.marks.push(format!("{name}={value}"));
            if legacy.parameter_names.len() < MAX_PARAMETER_NAMES {
                legacy.parameter_names.insert(name);
            }
        }
        if self.marks.is_empty() {
            self.marks.extend(path_mark(endpoint.path()));
        }
        for mark in &self.marks {
            legacy
                .marks
                .entry(mark.clone())
                .or_default()
                .push(self.owner.clone());
        }
    }
}

impl Drop for EndpointWatch {
    fn drop(&mut self) {
        if let Some(own) = &self.own_events {
            let streams = &mut self.gate.sessions.legacy.write().streams;
            let key = (self.owner.clone(), std::mem::take(&mut self.endpoint));
            if streams.get(&key).is_some_and(|it| it.same_channel(own)) {
                streams.remove(&key);
            }
        }
        for mark in &self.marks {
            let marks = &mut self.gate.sessions.legacy.write().marks;
            let Some(owners) = marks.get_mut(mark) else {
                continue;
            };
            owners
                .iter()
                .position(|owner| *owner == self.owner)
                .map(|position| owners.swap_remove(position));
            if owners.is_empty() {
                marks.remove(mark);
            }
        }
    }
}
