//! Forwards a request body to the upstream: buffered if it is small JSON, and streamed otherwise.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use actix_web::http::header;
use actix_web::{HttpRequest, web};
use bytes::{Bytes, BytesMut};
use futures_util::{Stream, StreamExt, stream};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::Frame;
use tokio::time::{Instant, timeout, timeout_at};

use crate::protocol::error::{Code, Result};

const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// How long to wait for a complete body. A slower one may be part of a bidirectional stream, which
/// would stall if it were buffered.
const READ_AHEAD_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) type Body = BoxBody<Bytes, std::io::Error>;

pub(super) enum RequestBody {
    Whole(Bytes),
    Streamed { start: Bytes, rest: web::Payload },
}

/// Since when the guard has waited for the upstream. While it waits for the caller to send more of
/// the body, the upstream is not late.
#[derive(Clone)]
pub(super) struct UpstreamWait(Rc<Cell<Option<Instant>>>);

impl UpstreamWait {
    pub(super) fn begin() -> Self {
        Self(Rc::new(Cell::new(Some(Instant::now()))))
    }

    pub(super) async fn exceeds(&self, limit: Duration) {
        loop {
            let waited = self
                .0
                .get()
                .map(|since| since.elapsed())
                .unwrap_or_default();
            match limit.checked_sub(waited) {
                Some(left) => tokio::time::sleep(left).await,
                None => return,
            }
        }
    }
}

pub(super) fn has_body(request: &HttpRequest) -> bool {
    let headers = request.headers();
    headers.contains_key(header::TRANSFER_ENCODING)
        || headers
            .get(header::CONTENT_LENGTH)
            .is_some_and(|length| length != "0")
}

impl RequestBody {
    pub(super) async fn read_ahead(
        request: &HttpRequest,
        mut payload: web::Payload,
    ) -> Result<Self> {
        if !has_body(request) {
            return Ok(Self::Whole(Bytes::new()));
        }
        let deadline = Instant::now() + READ_AHEAD_TIMEOUT;
        let mut start = BytesMut::new();
        while start.len() <= MAX_BYTES && may_be_json(&start) {
            match timeout_at(deadline, payload.next()).await {
                Ok(Some(Ok(chunk))) => start.extend_from_slice(&chunk),
                Ok(Some(Err(_))) => {
                    return Err(
                        Code::InvalidRequest.because("The body broke off. Send the request again.")
                    );
                }
                Ok(None) => return Ok(Self::Whole(start.freeze())),
                Err(_) => break,
            }
        }
        Ok(Self::Streamed {
            start: start.freeze(),
            rest: payload,
        })
    }

    pub(super) fn streamed(request: &HttpRequest, payload: web::Payload) -> Self {
        match has_body(request) {
            true => Self::Streamed {
                start: Bytes::new(),
                rest: payload,
            },
            false => Self::Whole(Bytes::new()),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        matches!(self, Self::Whole(bytes) if bytes.is_empty())
    }

    pub(super) fn into_body(self, wait: &UpstreamWait) -> Body {
        match self {
            Self::Whole(bytes) => Full::new(bytes).map_err(|never| match never {}).boxed(),
            Self::Streamed { start, rest } => {
                streamed(stream::iter([Ok(start)]).chain(rest), wait.clone())
            }
        }
    }
}

/// Looks at the first kilobyte only, so that a body of spaces is not scanned again for each chunk.
fn may_be_json(start: &[u8]) -> bool {
    start
        .iter()
        .take(1024)
        .find(|byte| !byte.is_ascii_whitespace())
        .is_none_or(|first| b"{[".contains(first))
}

/// Streams the payload to hyper through a channel of capacity one, since actix's payload must stay
/// on its thread.
fn streamed<E>(
    mut payload: impl Stream<Item = Result<Bytes, E>> + Unpin + 'static,
    wait: UpstreamWait,
) -> Body {
    let (sender, mut chunks) = tokio::sync::mpsc::channel(1);
    actix::spawn(async move {
        loop {
            wait.0.set(None);
            let next = timeout(IDLE_TIMEOUT, payload.next()).await;
            wait.0.set(Some(Instant::now()));
            let chunk = match next {
                Ok(None) => return,
                Ok(Some(Ok(chunk))) => Ok(Frame::data(chunk)),
                Ok(Some(Err(_))) | Err(_) => {
                    Err(std::io::Error::other("the caller's body broke off"))
                }
            };
            let failed = chunk.is_err();
            if sender.send(chunk).await.is_err() || failed {
                return;
            }
        }
    });
    BodyExt::boxed(StreamBody::new(stream::poll_fn(move |context| {
        chunks.poll_recv(context)
    })))
}

/// The largest message that the guard reads, in either direction.
pub(super) const MAX_BYTES: usize = 4 << 20;
