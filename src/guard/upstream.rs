//! Pooled connections to the server behind the guard. The pool is our own because a revocation must
//! reach the socket that a request is on.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::{Duration, Instant};

use actix_web::HttpRequest;
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{HOST, HeaderValue};
use hyper::{HeaderMap, Request, Response, Uri};
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::HttpConnector;
use tower_service::Service;
use url::Position;

use super::cutoff::{Cutoff, DRAIN_TIMEOUT, wait_until};
use super::request_body::Body;
use super::socket::Socket;
use crate::outbound::tls::Roots;
use crate::protocol::error::{Code, Error, Result};
use crate::startup::{StartError, with_causes};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long an idle connection is kept. Node.js and uvicorn close theirs after five seconds, and a
/// request sent just then would be lost.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
const MAX_IDLE: usize = 256;

type Failure = Box<dyn std::error::Error + Send + Sync>;
/// Idle connections, each with the time when it became idle, most recent last.
type Pool = RefCell<Vec<(Connection, Instant)>>;

#[derive(Clone)]
pub(super) struct Origin {
    text: String,
    uri: Uri,
    host: HeaderValue,
    tls: Arc<rustls::ClientConfig>,
    timeout: Duration,
}

impl Origin {
    pub(super) fn parse(text: &str, roots: &Roots, timeout: Duration) -> Result<Self, StartError> {
        let is_origin = |url: &url::Url| {
            matches!(url.scheme(), "http" | "https")
                && format!("{}/", url.origin().ascii_serialization()) == url.as_str()
        };
        let url = url::Url::parse(text)
            .ok()
            .filter(is_origin)
            .ok_or_else(|| {
                StartError::new(
                    "the upstream must be an origin such as http://127.0.0.1:3000, with no path: \
                     each request keeps its own",
                )
            })?;
        Ok(Self {
            text: url.origin().ascii_serialization(),
            uri: url.as_str().parse().map_err(StartError::new)?,
            host: url[Position::BeforeHost..Position::AfterPort]
                .parse()
                .map_err(StartError::new)?,
            tls: Arc::new(
                roots
                    .rustls_config(url.scheme() == "https")
                    .map_err(StartError::new)?,
            ),
            timeout,
        })
    }
}

struct Connection {
    sender: SendRequest<Body>,
    socket: Socket,
}

/// The upstream client. Each worker has its own, so that a connection is driven by the thread that
/// uses it.
pub(super) struct Upstream {
    origin: Origin,
    connector: HttpsConnector<HttpConnector>,
    pool: Rc<Pool>,
}

impl Upstream {
    pub(super) fn new(origin: Origin) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        tcp.set_keepalive(Some(Duration::from_secs(30)));
        let pool = Rc::default();
        actix::spawn(close_idle_connections(Rc::downgrade(&pool)));
        Self {
            connector: HttpsConnector::from((tcp, Arc::clone(&origin.tls))),
            origin,
            pool,
        }
    }

    pub(super) fn origin(&self) -> &str {
        &self.origin.text
    }

    /// Builds the upstream request. The path and query are forwarded verbatim, and `Host` is the
    /// upstream's own.
    pub(super) fn request(
        &self,
        incoming: &HttpRequest,
        headers: HeaderMap,
        body: Body,
    ) -> Result<Request<Body>> {
        let target = incoming
            .uri()
            .path_and_query()
            .map(|target| target.as_str());
        let request = target
            .filter(|target| target.starts_with('/'))
            .and_then(|target| {
                Request::builder()
                    .method(incoming.method().as_str())
                    .uri(target)
                    .body(body)
                    .ok()
            });
        let mut request = request
            .ok_or_else(|| Code::InvalidRequest.because("The request's target must be a path."))?;
        *request.headers_mut() = headers;
        request.headers_mut().insert(HOST, self.origin.host.clone());
        Ok(request)
    }

    /// Sends a request. Keep the [`Borrowed`] until the response body has been read or dropped.
    pub(super) async fn send(
        &self,
        request: Request<Body>,
        cutoff: &Cutoff,
    ) -> Result<(Response<Incoming>, Borrowed)> {
        match tokio::time::timeout(self.origin.timeout, self.try_send(request, cutoff)).await {
            Ok(outcome) => outcome.map_err(|error| self.failed(&*error, cutoff)),
            Err(_) => Err(Code::GatewayTimeout.because(format!(
                "The server behind the guard did not answer within {} seconds.",
                self.origin.timeout.as_secs()
            ))),
        }
    }

    pub(super) fn failed(
        &self,
        error: &(dyn std::error::Error + 'static),
        cutoff: &Cutoff,
    ) -> Error {
        if cutoff.check().is_ok() {
            tracing::warn!(
                upstream = self.origin.text,
                cause = with_causes(error),
                "the upstream failed"
            );
        }
        Code::BadGateway.because(
            "The server behind the guard cannot be reached. Check that it runs at the guard's \
             `--upstream`.",
        )
    }

    async fn try_send(
        &self,
        mut request: Request<Body>,
        cutoff: &Cutoff,
    ) -> Result<(Response<Incoming>, Borrowed), Failure> {
        loop {
            let idle = self.take_idle();
            let is_reused = idle.is_some();
            let mut connection = match idle {
                Some(connection) => connection,
                None => Box::pin(self.connect()).await?,
            };
            cutoff.hold_upstream(connection.socket.clone())?;
            let answer = connection.sender.try_send_request(request);
            let borrowed = Borrowed {
                connection: Some(connection),
                cutoff: cutoff.clone(),
                pool: Rc::downgrade(&self.pool),
            };
            let mut error = match answer.await {
                Ok(response) => return Ok((response, borrowed)),
                Err(error) => error,
            };
            // The upstream had closed the idle connection, and no byte of the request was written.
            request = error
                .take_message()
                .filter(|_| is_reused)
                .ok_or_else(|| error.into_error())?;
        }
    }

    fn take_idle(&self) -> Option<Connection> {
        let mut pool = self.pool.borrow_mut();
        std::iter::from_fn(|| pool.pop())
            .find(|(connection, since)| {
                since.elapsed() < IDLE_TIMEOUT && connection.sender.is_ready()
            })
            .map(|(connection, _)| connection)
    }

    async fn connect(&self) -> Result<Connection, Failure> {
        let mut connector = self.connector.clone();
        std::future::poll_fn(|context| connector.poll_ready(context)).await?;
        let stream = connector.call(self.origin.uri.clone()).await?;
        let socket = Socket::of(match &stream {
            MaybeHttpsStream::Http(plain) => plain.inner(),
            MaybeHttpsStream::Https(tls) => tls.inner().get_ref().0.inner().inner(),
        })?;
        let (mut sender, driver) = http1::handshake(stream).await?;
        actix::spawn(driver);
        sender.ready().await?;
        Ok(Connection { sender, socket })
    }
}

async fn close_idle_connections(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(IDLE_TIMEOUT / 4).await;
        let Some(pool) = pool.upgrade() else { return };
        pool.borrow_mut().retain(|(connection, since)| {
            since.elapsed() < IDLE_TIMEOUT && connection.sender.is_ready()
        });
    }
}

/// A connection that carries a request. It returns to the pool once all of the request has left
/// this machine.
pub(super) struct Borrowed {
    connection: Option<Connection>,
    cutoff: Cutoff,
    pool: Weak<Pool>,
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        let Some(mut connection) = self.connection.take() else {
            return;
        };

        let cutoff = self.cutoff.clone();
        let pool = self.pool.clone();
        // An upstream may answer in full before it has read the request's body.
        actix::spawn(async move {
            let is_written = matches!(
                tokio::time::timeout(DRAIN_TIMEOUT, connection.sender.ready()).await,
                Ok(Ok(()))
            );
            if !is_written {
                connection.socket.close();
                wait_until(|| !connection.socket.is_connected()).await;
            }
            let is_sent =
                is_written && wait_until(|| !connection.socket.may_have_unsent_bytes()).await;
            if !is_sent || cutoff.release_upstream().is_err() {
                connection.socket.reset();
            } else if let Some(pool) = pool.upgrade().filter(|pool| pool.borrow().len() < MAX_IDLE)
            {
                pool.borrow_mut().push((connection, Instant::now()));
            }
        });
    }
}
