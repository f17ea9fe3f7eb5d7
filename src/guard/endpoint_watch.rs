//! Follows the older SSE transport: records whose each session is, and rewrites the address to which
//! its client is told to post.

use std::sync::Arc;

use actix_web::http::Method;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use tokio::sync::mpsc;
use url::Url;

use super::answer::Answer;
use super::gate::Gate;
use super::paths::Site;
use super::route::Route;
use super::sessions::{LegacyStream, owner_of, parameter_name, path_mark};
use crate::verifier::Caller;

/// How much of a stream is scanned. The `endpoint` event comes first, so this is enough.
const MAX_WATCHED_BYTES: usize = 8192;
/// How many of the upstream's parameter names, and of its paths, are remembered.
const MAX_REMEMBERED: usize = 64;

/// Scans the start of an event stream for the `endpoint` event, and keeps that session registered
/// until it is dropped.
pub(super) struct EndpointWatch {
    gate: Arc<Gate>,
    site: Arc<Site>,
    /// The stream's path at the upstream, against which the endpoint is resolved.
    stream_url: Url,
    owner: String,
    /// The bytes scanned so far, or `None` once scanning has ended.
    seen: Option<Vec<u8>>,
    marks: Vec<String>,
    /// For the guard's own answers, if the stream is filtered.
    own_events: Option<mpsc::Sender<Bytes>>,
    /// The path and the query to which the client posts, and their entry.
    registered: Option<(String, Arc<LegacyStream>)>,
}

impl EndpointWatch {
    pub(super) fn new(
        route: &Route<'_>,
        answer: &Answer,
        caller: &Caller,
        own_events: Option<mpsc::Sender<Bytes>>,
    ) -> Option<Self> {
        if route.request.method() != Method::GET || !answer.is_event_stream() {
            return None;
        }
        let path = route.site.to_upstream(route.request.path()).ok()??;
        Some(Self {
            gate: Arc::clone(route.gate),
            site: Arc::clone(route.site),
            stream_url: Url::parse(&format!("{}{path}", route.upstream?.origin())).ok()?,
            owner: owner_of(caller),
            seen: Some(Vec::new()),
            marks: Vec::new(),
            own_events,
            registered: None,
        })
    }

    /// Returns the chunk to forward. An event's data arrives here in one chunk.
    pub(super) fn read(&mut self, chunk: Bytes) -> Bytes {
        let Some(mut seen) = self.seen.take() else {
            return chunk;
        };
        seen.extend(chunk.iter().take(MAX_WATCHED_BYTES));
        let Some(announced) = endpoint_in(&seen) else {
            self.seen = (seen.len() < MAX_WATCHED_BYTES).then_some(seen);
            return chunk;
        };
        let Ok(endpoint) = self.stream_url.join(&announced) else {
            return chunk;
        };
        let public = self.hold(&endpoint);
        let is_mapped = self.gate.http().is_some_and(|spec| spec.replaces_path);
        if !is_mapped && Url::parse(&announced).is_err() {
            return chunk;
        }
        let position = |prefix: &str| {
            let line = format!("{prefix}{announced}");
            let at = chunk
                .windows(line.len())
                .position(|it| it == line.as_bytes())?;
            Some((
                chunk.get(..at + prefix.len())?,
                chunk.get(at + line.len()..)?,
            ))
        };
        match position("data: ").or_else(|| position("data:")) {
            Some((before, after)) => [before, public.as_bytes(), after].concat().into(),
            None => chunk,
        }
    }

    /// Registers the session, and returns the path and the query under which its client reaches it.
    fn hold(&mut self, endpoint: &Url) -> String {
        let upstream_path = self.site.without_prefix(endpoint.path());
        let path = self.site.make_public(upstream_path);
        let query = endpoint
            .query()
            .map(|it| format!("?{it}"))
            .unwrap_or_default();
        let mut public = format!("{path}{query}");
        if let Some(spec) = self.gate.http() {
            public = spec.without_own_query(&public).into_owned();
        }
        let stream = Arc::new(LegacyStream {
            target: format!("{upstream_path}{query}"),
            own_events: self.own_events.take(),
        });
        let mut legacy = self.gate.sessions.legacy.write();
        legacy
            .streams
            .insert((self.owner.clone(), public.clone()), Arc::clone(&stream));
        self.registered = Some((public.clone(), stream));
        if legacy.endpoint_paths.len() < MAX_REMEMBERED {
            legacy.endpoint_paths.extend(path_mark(upstream_path));
        }
        let shown = public.split_once('?').unwrap_or_default().1;
        for (name, value) in url::form_urlencoded::parse(shown.as_bytes()) {
            let name = parameter_name(&name);
            self.marks.push(format!("{name}={value}"));
            if legacy.parameter_names.len() < MAX_REMEMBERED {
                legacy.parameter_names.insert(name);
            }
        }
        if self.marks.is_empty() {
            self.marks.extend(path_mark(&path));
        }
        for mark in &self.marks {
            legacy
                .marks
                .entry(mark.clone())
                .or_default()
                .push(self.owner.clone());
        }
        public
    }
}

fn endpoint_in(start: &[u8]) -> Option<String> {
    let stream = futures_util::stream::iter([Ok::<_, std::io::Error>(start)]);
    let mut events = std::pin::pin!(sse_stream::SseByteStream::new(stream));
    let mut events = std::iter::from_fn(|| events.next().now_or_never()??.ok());
    events
        .find(|event| event.event.as_deref() == Some("endpoint"))?
        .data
}

impl Drop for EndpointWatch {
    fn drop(&mut self) {
        let Some((public, own)) = self.registered.take() else {
            return;
        };
        let mut legacy = self.gate.sessions.legacy.write();
        let key = (self.owner.clone(), public);
        if legacy
            .streams
            .get(&key)
            .is_some_and(|it| Arc::ptr_eq(it, &own))
        {
            legacy.streams.remove(&key);
        }
        for mark in &self.marks {
            let Some(owners) = legacy.marks.get_mut(mark) else {
                continue;
            };
            if let Some(position) = owners.iter().position(|owner| *owner == self.owner) {
                owners.swap_remove(position);
            }
            if owners.is_empty() {
                legacy.marks.remove(mark);
            }
        }
    }
}
