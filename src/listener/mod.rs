//! The listening socket and the dedicated actix thread, for both the server and the guard.

pub(crate) mod tls;

use std::net::{SocketAddr, TcpListener};

use tokio::sync::oneshot;

use crate::startup::StartError;

/// How long the last requests may take to finish, once the listener is closed.
pub(crate) const DRAIN_SECONDS: u64 = 5;

pub(crate) fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr), StartError> {
    let bind = || {
        let socket = if address.is_ipv4() {
            tokio::net::TcpSocket::new_v4()
        } else {
            tokio::net::TcpSocket::new_v6()
        }?;
        // A restart must not wait for the last run's connections to time out.
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        // After a restart, every subscriber connects at once.
        let listener = socket.listen(4096)?.into_std()?;
        listener.local_addr().map(|bound| (listener, bound))
    };
    bind().map_err(|error: std::io::Error| {
        StartError::new(format!(
            "cannot listen on {address}: {error}; choose another with --listen"
        ))
    })
}

/// A running thread, which is told to stop when this is dropped.
pub(crate) struct Running {
    stop: oneshot::Sender<()>,
    stopped: oneshot::Receiver<()>,
    arbiter: actix::ArbiterHandle,
}

impl Running {
    /// Runs `start` on a new thread. The future that `start` returns is awaited at shutdown, and
    /// `keep` is dropped only after both have finished.
    pub(crate) async fn start<Stop: Future<Output = ()>>(
        keep: impl Send + 'static,
        start: impl AsyncFnOnce() -> Result<Stop, StartError> + Send + 'static,
    ) -> Result<Self, StartError> {
        let (stop, stop_asked) = oneshot::channel();
        let (started, outcome) = oneshot::channel();
        let (finished, stopped) = oneshot::channel();
        let run = move || {
            actix::System::new().block_on(async {
                match start().await {
                    Ok(stopping) => {
                        started.send(Ok(actix::Arbiter::current())).ok();
                        stop_asked.await.ok();
                        stopping.await;
                    }
                    Err(error) => drop(started.send(Err(error))),
                }
            });
            drop(keep);
            finished.send(()).ok();
        };
        std::thread::Builder::new()
            .name("hallpass".to_owned())
            .spawn(run)
            .map_err(StartError::new)?;
        match outcome
            .await
            .unwrap_or_else(|_| Err(StartError::new("the thread ended while starting")))
        {
            Ok(arbiter) => Ok(Self {
                stop,
                stopped,
                arbiter,
            }),
            Err(error) => {
                stopped.await.ok();
                Err(error)
            }
        }
    }

    /// Runs `work` on the thread.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce() -> T + Send + 'static,
    ) -> Result<T, StartError> {
        let (sender, outcome) = oneshot::channel();
        self.arbiter
            .spawn_fn(move || drop(actix::spawn(async move { sender.send(work().await).ok() })));
        outcome
            .await
            .map_err(|_| StartError::new("the thread has ended"))
    }

    pub(crate) async fn stop(self) {
        drop(self.stop);
        self.stopped.await.ok();
    }
}
