//! Ends both directions of a request when its caller's access ends.
//!
//! The verifier resets the two sockets itself, before it acknowledges the revocation. Nothing waits
//! for a worker to poll a stream, which it does not do while a peer fails to read.

use std::any::Any;
use std::cell::RefCell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use actix_tls::accept::rustls_0_23::TlsStream;
use actix_web::HttpRequest;
use actix_web::dev::Extensions;
use parking_lot::Mutex;
use tokio::net::TcpStream;

use super::rules::Access;
use super::socket::Socket;

use crate::protocol::feed::ResourceProfile;
use crate::verifier::{AccessEnded, Caller, Refusal, Transfer, Verifier};

/// How long a peer has to read the rest of a message that the guard has handed to the kernel.
pub(super) const DRAIN_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_UNREAD_ANSWERS: usize = 256;

/// Cuts one request off, for as long as a clone of it lives.
#[derive(Clone)]
pub(super) struct Cutoff {
    request: Arc<Watched>,
    _watch: Option<Arc<AccessEnded>>,
}

/// What carries a request to its server.
pub(super) enum Link {
    Socket(Socket),
    /// Nothing can be taken back from a pipe, so the child is killed.
    Child(Arc<dyn Transfer>),
}

struct Watched {
    access: Option<Access>,
    sockets: Mutex<Sockets>,
}

#[derive(Default)]
struct Sockets {
    ended: Option<Refusal>,
    upstream: Option<Link>,
    caller: Answer,
}

#[derive(Default)]
enum Answer {
    /// The response has not begun, so the caller can still be sent an error.
    #[default]
    NotBegun,
    /// Bytes of the response may be in transit.
    Open(Socket),
    /// The response was written completely, on a connection that is kept alive.
    Written(Socket),
}

impl Cutoff {
    pub(super) fn new(verifier: &Verifier, caller: &Caller, access: Access) -> Self {
        let request = Arc::new(Watched {
            access: Some(access),
            sockets: Mutex::default(),
        });
        Self {
            _watch: Some(Arc::new(verifier.watch(caller, request.clone()))),
            request,
        }
    }

    /// For a request that has no caller.
    pub(super) fn unwatched() -> Self {
        let request = Watched {
            access: None,
            sockets: Mutex::default(),
        };
        Self {
            request: Arc::new(request),
            _watch: None,
        }
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        self.change(|_| {})
    }

    /// Registers the upstream socket. Call it before the first byte is written to `upstream`.
    pub(super) fn hold_upstream(&self, upstream: Link) -> Result<(), Refusal> {
        self.change(|sockets| sockets.upstream = Some(upstream))
    }

    /// Unregisters the upstream socket. After `Ok`, the connection is intact and may carry another
    /// caller's request.
    pub(super) fn release_upstream(&self) -> Result<(), Refusal> {
        self.change(|sockets| sockets.upstream = None)
    }

    /// Registers the caller's socket. Call it before the first byte of the response is written, and
    /// keep the result until the last one is.
    pub(super) fn begin_answer(&self, request: &HttpRequest) -> Result<Answering, Refusal> {
        let connection = request
            .conn_data::<CallerConnection>()
            .ok_or(Refusal::Unavailable)?;
        self.change(|sockets| sockets.caller = Answer::Open(connection.socket.clone()))?;
        connection.remember(self.clone());
        Ok(Answering {
            cutoff: self.clone(),
            socket: connection.socket.clone(),
        })
    }

    fn change(&self, change: impl FnOnce(&mut Sockets)) -> Result<(), Refusal> {
        let mut sockets = self.request.sockets.lock();
        if let Some(why) = sockets.ended {
            return Err(why);
        }
        change(&mut sockets);
        Ok(())
    }
}

impl Transfer for Watched {
    fn is_allowed_by(&self, profile: &ResourceProfile) -> bool {
        self.access
            .as_ref()
            .is_none_or(|access| access.is_allowed_by(profile))
    }

    fn abort(&self, why: Refusal) {
        let mut sockets = self.sockets.lock();
        sockets.ended = Some(why);
        match sockets.upstream.take() {
            Some(Link::Socket(upstream)) => upstream.reset(),
            Some(Link::Child(process)) => process.abort(why),
            None => {}
        }
        let caller = match std::mem::take(&mut sockets.caller) {
            Answer::Open(socket) => socket,
            Answer::Written(socket) if socket.may_have_unsent_bytes() => socket,
            Answer::NotBegun | Answer::Written(_) => return,
        };
        caller.reset();
        tracing::info!(%why, "cut an open stream");
    }
}

/// Marks a response as in progress, for the lifetime of its body.
pub(super) struct Answering {
    cutoff: Cutoff,
    socket: Socket,
}

impl Drop for Answering {
    fn drop(&mut self) {
        self.cutoff
            .change(|sockets| sockets.caller = Answer::Written(self.socket.clone()))
            .ok();
    }
}

/// A caller's connection, with the responses that may still have bytes in the kernel's buffer.
pub(crate) struct CallerConnection {
    socket: Socket,
    answers: RefCell<Vec<Cutoff>>,
}

impl CallerConnection {
    /// The `HttpServer::on_connect` callback. Requests on a connection that the guard would be
    /// unable to reset get 503.
    pub(crate) fn attach(stream: &dyn Any, data: &mut Extensions) {
        let tls = stream
            .downcast_ref::<TlsStream<TcpStream>>()
            .map(|tls| tls.get_ref().0);
        match tls.or(stream.downcast_ref()).map(Socket::of) {
            Some(Ok(socket)) => drop(data.insert(Self {
                socket,
                answers: RefCell::default(),
            })),
            Some(Err(error)) => {
                tracing::error!(%error, "cannot serve a connection; raise the limit of open files")
            }
            None => tracing::error!("cannot serve a connection that is not TCP"),
        }
    }

    /// A connection that was opened before a reload added the first server is not attached.
    pub(super) fn is_attached(request: &HttpRequest) -> bool {
        request.conn_data::<Self>().is_some()
    }

    fn remember(&self, answer: Cutoff) {
        let mut answers = self.answers.borrow_mut();
        if !answers.is_empty() && !self.socket.may_have_unsent_bytes() {
            answers.clear();
        }
        if answers.len() < MAX_UNREAD_ANSWERS {
            answers.push(answer);
        } else {
            self.socket.reset();
        }
    }
}

/// The kernel keeps sending after a close, so the last responses stay watched until it has
/// finished.
impl Drop for CallerConnection {
    fn drop(&mut self) {
        let socket = self.socket.clone();
        let answers = self.answers.take();

        socket.close();
        if answers.is_empty() || !socket.is_connected() {
            return;
        }
        let Ok(runtime) = tokio::runtime::Handle::try_current() else {
            return socket.reset();
        };
        runtime.spawn(async move {
            wait_until(|| !socket.is_connected()).await;
            socket.reset();
            drop(answers);
        });
    }
}

/// Polls `condition` with backoff, for at most `DRAIN_TIMEOUT`. Returns whether it became true.
pub(super) async fn wait_until(condition: impl Fn() -> bool) -> bool {
    let started = Instant::now();
    while !condition() {
        if started.elapsed() > DRAIN_TIMEOUT {
            return false;
        }
        tokio::time::sleep(
            started
                .elapsed()
                .clamp(Duration::from_millis(5), Duration::from_secs(1)),
        )
        .await;
    }
    true
}
