//! Starts a child, and tends its pipes until it ends.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::FusedFuture;
use tokio::process::{ChildStdin, ChildStdout};
use tokio::sync::mpsc;

use super::command::Command;
use super::connection::Connection;
use super::process::{Log, Owner, Process, write_lines};
use super::routes::Audience;
use crate::protocol::error::{Code, Error, Result};
use crate::verifier::Cleanups;

/// How long the last output of a child that has exited may take to arrive.
const LAST_WORDS: std::time::Duration = std::time::Duration::from_millis(200);

/// How to start a server's children.
pub(super) struct Launcher {
    pub(super) server: String,
    pub(super) command: Command,
    pub(super) max_line_bytes: usize,
    pub(super) cleanups: Cleanups,
}

impl Launcher {
    pub(super) fn launch(&self, audience: Audience) -> Result<Arc<Connection>> {
        let failed = |error: std::io::Error| {
            Code::BadGateway
                .because("The server's process cannot be started. Hallpass's log says why.")
                .caused_by("cannot start a stdio server", error)
        };
        let mut child = self.command.spawn().map_err(failed)?;
        let pid = child.id().and_then(|pid| pid.try_into().ok());
        let pipes = (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let (Some(pid), (Some(stdin), Some(stdout), Some(stderr))) = (pid, pipes) else {
            return Err(Error::internal("a child has no pipes"));
        };
        let process = Arc::new(Process::new(pid, self.cleanups.clone()));
        let (connection, lines) = Connection::new(Arc::clone(&process), audience);
        let log = Log {
            server: self.server.clone(),
            pid,
            secrets: self.command.secrets.clone(),
        };
        tracing::info!(server = self.server, pid, "started a child");
        tokio::spawn(log.clone().follow(stderr));
        let pipes = Pipes {
            stdin,
            stdout,
            lines,
            max_line_bytes: self.max_line_bytes,
        };
        tokio::spawn(run(
            Arc::clone(&connection),
            Owner { child, process },
            pipes,
            log,
        ));
        Ok(connection)
    }
}

struct Pipes {
    stdin: ChildStdin,
    stdout: ChildStdout,
    lines: mpsc::Receiver<String>,
    max_line_bytes: usize,
}

async fn run(connection: Arc<Connection>, mut owner: Owner, mut pipes: Pipes, log: Log) {
    let mut reading = Box::pin(
        connection
            .read(pipes.stdout, pipes.max_line_bytes, &log)
            .fuse(),
    );
    let told_to_end = tokio::select! {
        why = connection.process.ending() => Some(why),
        () = write_lines(&mut pipes.stdin, &mut pipes.lines) => None,
        () = &mut reading => None,
        _ = owner.child.wait() => None,
    };
    let why = match told_to_end {
        Some(why) => why,
        None => {
            let last_words = async {
                if !reading.is_terminated() {
                    reading.as_mut().await;
                }
                owner.child.wait().await.ok();
            };
            tokio::time::timeout(LAST_WORDS, last_words).await.ok();
            match owner.child.try_wait() {
                Ok(Some(status)) => format!("it exited ({status})"),
                _ => "it closed its input or output".to_owned(),
            }
        }
    };
    connection.process.stop(&why);
    tracing::info!(server = log.server, pid = log.pid, why, "a child ends");
    connection.close(format!("The server's process ended, because {why}."));
    drop(pipes.lines);
    owner.end(pipes.stdin).await;
}
