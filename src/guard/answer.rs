//! Relays the upstream's response to the caller.

use std::io;
use std::task::Poll;

use actix_web::body::{BodyStream, SizedStream};
use actix_web::{HttpResponse, HttpResponseBuilder};
use bytes::{Bytes, BytesMut};
use futures_util::stream::{self, LocalBoxStream};
use futures_util::{StreamExt, TryStreamExt};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::header::HeaderValue;
use hyper::http::response::Parts;
use hyper::{Response, StatusCode};
use tokio::sync::mpsc;

use super::event_filter::{EventFilter, too_large, unfit};
use super::list_filter::{Filtering, ListFilter};
use super::request_body::MAX_BYTES;
use super::result_keys::may_be_list;
use super::tasks::{CallerTasks, EventRewriter, RequestKind, check_oversized};

/// How many of the guard's own answers may wait for a client that does not read its stream.
const MAX_OWN_EVENTS: usize = 16;

pub(super) struct Answer {
    pub(super) head: Parts,
    length: Option<u64>,
    /// The body. An error aborts the connection, so that a truncated response cannot be mistaken
    /// for a complete one.
    chunks: LocalBoxStream<'static, io::Result<Bytes>>,
}

impl Answer {
    pub(super) fn new(response: Response<Incoming>) -> Self {
        let (head, body) = response.into_parts();
        let length = head
            .headers
            .get("content-length")
            .filter(|_| !head.headers.contains_key("transfer-encoding"));
        let length = length.and_then(|length| length.to_str().ok()?.parse().ok());
        Self {
            head,
            length,
            chunks: body
                .into_data_stream()
                .map_err(io::Error::other)
                .boxed_local(),
        }
    }

    /// An answer of the guard's own, with a JSON body or none.
    pub(super) fn whole(status: StatusCode, json: Option<Bytes>) -> Self {
        let mut answer = Self::own(status, json.as_ref().map(|_| "application/json"));
        answer.set_body(json.unwrap_or_default());
        answer
    }

    pub(super) fn events(chunks: LocalBoxStream<'static, io::Result<Bytes>>) -> Self {
        let mut answer = Self {
            chunks,
            ..Self::own(StatusCode::OK, Some("text/event-stream"))
        };
        // nginx would otherwise hold events back in its buffer.
        answer
            .head
            .headers
            .insert("x-accel-buffering", HeaderValue::from_static("no"));
        answer
    }

    fn own(status: StatusCode, media_type: Option<&'static str>) -> Self {
        let (mut head, ()) = Response::new(()).into_parts();
        head.status = status;
        if let Some(media_type) = media_type {
            head.headers
                .insert("content-type", HeaderValue::from_static(media_type));
        }
        Self {
            head,
            length: None,
            chunks: stream::empty().boxed_local(),
        }
    }

    pub(super) fn is_event_stream(&self) -> bool {
        self.has_type("text/event-stream")
    }

    pub(super) fn edit_chunks(&mut self, edit: impl FnMut(Bytes) -> Bytes + 'static) {
        self.chunks = self.take_chunks().map_ok(edit).boxed_local();
    }

    pub(super) fn end_at(&mut self, moment: impl Future<Output = ()> + 'static) {
        self.chunks = self.take_chunks().take_until(moment).boxed_local();
    }

    fn take_chunks(&mut self) -> LocalBoxStream<'static, io::Result<Bytes>> {
        std::mem::replace(&mut self.chunks, stream::empty().boxed_local())
    }

    pub(super) fn has_type(&self, media_type: &str) -> bool {
        let header = self
            .head
            .headers
            .get("content-type")
            .and_then(|value| value.to_str().ok());
        header
            .and_then(|value| value.split(';').next())
            .is_some_and(|own| own.trim().eq_ignore_ascii_case(media_type))
    }

    /// Filters the lists in the answer. For an event stream, it also returns a way to add the
    /// guard's own events.
    pub(super) async fn filter_lists(
        &mut self,
        filtering: Filtering,
        filter: ListFilter,
    ) -> io::Result<Option<mpsc::Sender<Bytes>>> {
        let is_stream = self.is_event_stream();
        if !is_stream && filtering != Filtering::All {
            return Ok(None);
        }
        let mut encodings = self.head.headers.get_all("content-encoding").iter();
        if encodings.any(|encoding| encoding != "identity") {
            return Err(unfit("is compressed"));
        }
        if let Some(directives) = self.head.headers.get_mut("cache-control") {
            *directives = HeaderValue::from_static("no-store, no-transform");
        }
        if is_stream {
            return Ok(Some(self.filter_events(filter)));
        }
        let Some(whole) = self
            .read_whole(|start| match may_be_list(start) {
                true => Err(too_large()),
                false => Ok(()),
            })
            .await?
        else {
            return Ok(None);
        };
        match filter.apply(whole) {
            Some(filtered) => self.set_body(filtered),
            // The status of an error still means something, as a 404 does for a session.
            None if !self.head.status.is_success() => self.set_body(Bytes::new()),
            None => return Err(unfit("is not valid JSON")),
        }
        Ok(None)
    }

    fn filter_events(&mut self, filter: ListFilter) -> mpsc::Sender<Bytes> {
        let (sender, mut own_events) = mpsc::channel(MAX_OWN_EVENTS);
        let mut events = EventFilter::new(move |data| filter.apply(data));
        let mut chunks = self.take_chunks();
        let filtered = stream::poll_fn(move |context| {
            if events.is_between_events()
                && let Poll::Ready(Some(event)) = own_events.poll_recv(context)
            {
                return Poll::Ready(Some(Ok(event)));
            }
            let next = chunks.poll_next_unpin(context);
            next.map(|chunk| Some(chunk?.and_then(|chunk| events.push(&chunk))))
        });
        self.chunks = filtered
            .try_filter(|chunk| std::future::ready(!chunk.is_empty()))
            .boxed_local();
        self.length = None;
        sender
    }

    /// Reads the body. One that is too large stays in place, if `check_start` accepts its start.
    async fn read_whole(
        &mut self,
        check_start: impl Fn(&[u8]) -> io::Result<()>,
    ) -> io::Result<Option<Bytes>> {
        let mut read = BytesMut::new();
        while let Some(chunk) = self.chunks.try_next().await? {
            read.extend_from_slice(&chunk);
            if read.len() > MAX_BYTES {
                check_start(&read)?;
                let rest = self.take_chunks();
                self.chunks = stream::iter([Ok(read.freeze())]).chain(rest).boxed_local();
                return Ok(None);
            }
        }
        Ok(Some(read.freeze()))
    }

    fn set_body(&mut self, whole: Bytes) {
        self.length = Some(whole.len() as u64);
        self.chunks = stream::iter([Ok(whole)]).boxed_local();
    }

    /// Binds the task ids in the response to the caller. JSON of unknown length may be a stream, so
    /// it is buffered only if the request was MCP.
    pub(super) async fn bind_tasks(mut self, tasks: CallerTasks) -> io::Result<Self> {
        let may_name_tasks = match tasks.request {
            RequestKind::Mcp => true,
            RequestKind::Unread => self.length.is_some(),
            RequestKind::Other => false,
        };
        if self.is_event_stream() {
            let mut events = EventRewriter::new(move |message| tasks.bind(message));
            // `None` marks the end, where an incomplete event is forwarded unchanged.
            let chunks = self.chunks.map_ok(Some).chain(stream::iter([Ok(None)]));
            let chunks = chunks.map(move |chunk| match chunk? {
                Some(chunk) => events.push(&chunk),
                None => Ok(events.finish()),
            });
            self.chunks = chunks
                .try_filter(|chunk| std::future::ready(!chunk.is_empty()))
                .boxed_local();
            self.length = None;
        } else if self.has_type("application/json")
            && may_name_tasks
            && let Some(whole) = self.read_whole(check_oversized).await?
        {
            self.set_body(tasks.bind(&whole).apply(whole));
        }
        Ok(self)
    }

    /// Builds the response. `held` is kept alive until the body has been written or dropped.
    pub(super) fn send(
        self,
        mut response: HttpResponseBuilder,

        held: impl Sized + 'static,
    ) -> HttpResponse {
        let chunks = self.chunks.inspect_ok(move |_| {
            let _held = &held;
        });
        match self.length {
            _ if matches!(self.head.status.as_u16(), 204 | 304) => response.finish(),
            Some(length) => response.body(SizedStream::new(length, chunks)),
            None => response.body(BodyStream::new(chunks)),
        }
    }
}
