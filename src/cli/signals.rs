//! The signals to which a running server or guard responds.

use super::failure::Outcome;
use crate::startup::StartError;

/// The handlers are installed at once, so that a signal during startup is not lost.
pub(super) struct Signals {
    #[cfg(unix)]
    streams: [tokio::signal::unix::Signal; 3],
    #[cfg(unix)]
    had_terminal: bool,
}

enum Received {
    Stop,
    #[cfg_attr(not(unix), expect(dead_code))]
    Reload,
}

#[cfg(unix)]
fn has_terminal() -> bool {
    std::io::IsTerminal::is_terminal(&std::io::stdout())
}

impl Signals {
    #[cfg(unix)]
    pub(super) fn install() -> Outcome<Self> {
        use tokio::signal::unix::{SignalKind, signal};

        let listen = |kind| signal(kind).map_err(super::failure::Failure::refused);
        Ok(Self {
            had_terminal: has_terminal(),
            streams: [
                listen(SignalKind::terminate())?,
                listen(SignalKind::interrupt())?,
                listen(SignalKind::hangup())?,
            ],
        })
    }

    #[cfg(not(unix))]
    pub(super) fn install() -> Outcome<Self> {
        Ok(Self {})
    }

    #[cfg(unix)]
    async fn next(&mut self) -> Received {
        let [terminate, interrupt, hang_up] = &mut self.streams;
        tokio::select! {
            _ = terminate.recv() => Received::Stop,
            _ = interrupt.recv() => Received::Stop,
            // SIGHUP also says that the terminal was closed.
            _ = hang_up.recv() => match self.had_terminal && !has_terminal() {
                true => Received::Stop,
                false => Received::Reload,
            },
        }
    }

    #[cfg(not(unix))]
    async fn next(&mut self) -> Received {
        tokio::signal::ctrl_c().await.ok();
        Received::Stop
    }

    /// Calls `reload` at each SIGHUP, and returns at SIGTERM or SIGINT.
    pub(super) async fn serve(&mut self, reload: impl AsyncFn() -> Result<(), StartError>) {
        while let Received::Reload = self.next().await {
            match reload().await {
                Ok(()) => tracing::info!(
                    "reloaded the MCP servers and the certificate; other settings need a restart"
                ),
                Err(error) => tracing::error!(%error, "cannot reload; nothing has changed"),
            }
        }
    }

    /// Runs `work`, unless SIGTERM or SIGINT comes first.
    pub(super) async fn unless_stopped<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        let stop = async { while let Received::Reload = self.next().await {} };
        tokio::select! {
            outcome = work => Some(outcome),
            () = stop => None,
        }
    }
}
