//! Pooled connections to the server behind the guard. The pool is our own because a revocation must
//! reach the socket that a request is on.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{HOST, HeaderValue};
use hyper::{HeaderMap, Method, Request, Response, Uri};
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::HttpConnector;
use tower_service::Service;
use url::Position;

use super::cutoff::{Cutoff, DRAIN_TIMEOUT, Link, wait_until};
use super::request_body::{Body, RequestBody, UpstreamWait};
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
    pub(super) fn new(
        url: &url::Url,
        roots: &Roots,
        timeout: Duration,
    ) -> Result<Self, StartError> {
        Ok(Self {
            text: url.origin().ascii_serialization(),
            uri: url[..Position::BeforePath]
                .parse()
                .map_err(StartError::new)?,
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

    /// Tries a connection, and sends nothing on it.
    pub(super) async fn warn_if_down(self, server: String) {
        let connected = async {
            let mut connector = self.connector();
            std::future::poll_fn(|context| connector.poll_ready(context)).await?;
            connector.call(self.uri.clone()).await
        };
        if let Ok(Err(error)) = tokio::time::timeout(CONNECT_TIMEOUT * 2, connected).await {
            let cause = with_causes(&*error);
            tracing::warn!(
                server,
                upstream = self.text,
                cause,
                "the upstream cannot be reached; calls get 502 until it runs"
            );
        }
    }

    fn connector(&self) -> HttpsConnector<HttpConnector> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        tcp.set_keepalive(Some(Duration::from_secs(30)));
        HttpsConnector::from((tcp, Arc::clone(&self.tls)))
    }
}

/// A request that is ready to be sent.
pub(super) struct Outgoing(Request<Body>, UpstreamWait);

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
        let pool = Rc::default();
        actix::spawn(close_idle_connections(Rc::downgrade(&pool)));
        Self {
            connector: origin.connector(),
            origin,
            pool,
        }
    }

    pub(super) fn origin(&self) -> &str {
        &self.origin.text
    }

    /// Builds the upstream request. `target` is its path and query, and `Host` is the upstream's own.
    pub(super) fn request(
        &self,
        method: &Method,
        target: &str,
        headers: HeaderMap,
        body: RequestBody,
    ) -> Result<Outgoing> {
        let wait = UpstreamWait::begin();
        let request = Request::builder()
            .method(method)
            .uri(target)
            .body(body.into_body(&wait));
        let mut request = request
            .ok()
            .filter(|_| target.starts_with('/'))
            .ok_or_else(|| Code::InvalidRequest.because("The request's target must be a path."))?;
        *request.headers_mut() = headers;
        request.headers_mut().insert(HOST, self.origin.host.clone());
        Ok(Outgoing(request, wait))
    }

    /// Sends a request. Keep the [`Borrowed`] until the response body has been read or dropped.
    pub(super) async fn send(
        &self,
        Outgoing(request, wait): Outgoing,
        cutoff: &Cutoff,
    ) -> Result<(Response<Incoming>, Borrowed)> {
        tokio::select! {
            biased;
            outcome = self.try_send(request, cutoff) => {
                outcome.map_err(|error| self.failed(&*error, cutoff))
            }
            () = wait.exceeds(self.origin.timeout) => Err(Code::GatewayTimeout.because(format!(
                "The server behind the guard did not answer within {} seconds.",
                self.origin.timeout.as_secs()
            ))),
        }
    }

    fn failed(&self, error: &(dyn std::error::Error + 'static), cutoff: &Cutoff) -> Error {
        if cutoff.check().is_ok() {
            tracing::warn!(
                upstream = self.origin.text,
                cause = with_causes(error),
                "the upstream failed"
            );
        }
        Code::BadGateway.because(
            "The server behind the guard cannot be reached. Check that it runs at the guard's \
             `--upstream` or `url`.",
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
            cutoff.hold_upstream(Link::Socket(connection.socket.clone()))?;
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
