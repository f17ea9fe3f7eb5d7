//! Relays the upstream's response to the caller.

use std::io;

use actix_web::body::{BodyStream, SizedStream};
use actix_web::{HttpResponse, HttpResponseBuilder};
use bytes::{Bytes, BytesMut};
use futures_util::stream::{self, LocalBoxStream};
use futures_util::{StreamExt, TryStreamExt};
use http_body_util::BodyExt;
use hyper::Response;
use hyper::body::Incoming;
use hyper::http::response::Parts;

use super::endpoint_watch::EndpointWatch;
use super::request_body::MAX_BYTES;
use super::tasks::{CallerTasks, EventRewriter, RequestKind, check_oversized};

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

    fn has_type(&self, media_type: &str) -> bool {
        let header = self
            .head
            .headers
            .get("content-type")
            .and_then(|value| value.to_str().ok());
        header
            .and_then(|value| value.split(';').next())
            .is_some_and(|own| own.trim().eq_ignore_ascii_case(media_type))
    }

    /// Binds the task ids in the response to the caller. JSON of unknown length may be a stream, so
    /// it is buffered only if the request was MCP.
    pub(super) async fn bind_tasks(mut self, tasks: CallerTasks) -> io::Result<Self> {
        let may_name_tasks = match tasks.request {
            RequestKind::Mcp => true,
            RequestKind::Unread => self.length.is_some(),
            RequestKind::Other => false,
        };
        if self.has_type("text/event-stream") {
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
        } else if self.has_type("application/json") && may_name_tasks {
            let mut read = BytesMut::new();
            while let Some(chunk) = self.chunks.try_next().await? {
                read.extend_from_slice(&chunk);
                if read.len() > MAX_BYTES {
                    check_oversized(&read)?;
                    self.chunks = stream::iter([Ok(read.freeze())])
                        .chain(self.chunks)
                        .boxed_local();
                    return Ok(self);
                }
            }
            let whole = tasks.bind(&read).apply(read.freeze());
            self.length = Some(whole.len() as u64);
            self.chunks = stream::iter([Ok(whole)]).boxed_local();
        }
        Ok(self)
    }

    /// Builds the response. `held` is kept alive until the body has been written or dropped.
    pub(super) fn send(
        self,
        mut response: HttpResponseBuilder,
        mut watch: Option<EndpointWatch>,
        held: impl Sized + 'static,
    ) -> HttpResponse {
        let chunks = self.chunks.inspect_ok(move |chunk| {
            let _held = &held;
            if let Some(watch) = &mut watch {
                watch.read(chunk);
            }
        });
        match self.length {
            _ if matches!(self.head.status.as_u16(), 204 | 304) => response.finish(),
            Some(length) => response.body(SizedStream::new(length, chunks)),
            None => response.body(BodyStream::new(chunks)),
        }
    }
}
