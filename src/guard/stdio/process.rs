//! The life of one child process: its pipes, and the ways in which it ends.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStderr, ChildStdin};
use tokio::sync::{mpsc, watch};

use super::process_tree::{ProcessTree, Signal, signal_group};
use crate::protocol::feed::ResourceProfile;
use crate::protocol::text::printable;
use crate::verifier::{Cleanup, Cleanups, Refusal, Transfer};

/// How long a child has to exit after its input is closed, and again after SIGTERM.
const GRACE: Duration = Duration::from_secs(1);
const MAX_LOGGED_BYTES: usize = 2000;

#[derive(Clone, PartialEq, Eq)]
enum Stage {
    Running,
    /// It is asked to exit, for this reason.
    Stopping(String),
    Killed,
    Gone,
}

/// A handle with which any thread can end a child and all that it started.
pub(super) struct Process {
    pub(super) pid: i32,
    stage: watch::Sender<Stage>,
    cleanups: Cleanups,
    /// Keeps the verifier from acknowledging a revocation while the child is being killed.
    cleanup: Mutex<Option<Cleanup>>,
}

impl Process {
    pub(super) fn new(pid: i32, cleanups: Cleanups) -> Self {
        Self {
            pid,
            stage: watch::Sender::new(Stage::Running),
            cleanups,
            cleanup: Mutex::default(),
        }
    }

    /// Ends it gracefully. `why` completes "The server's process ended, because".
    pub(super) fn stop(&self, why: impl Into<String>) {
        self.stage.send_if_modified(|stage| {
            let is_running = *stage == Stage::Running;
            if is_running {
                *stage = Stage::Stopping(why.into());
            }
            is_running
        });
    }

    /// Freezes the process group at once. It is killed when its descendants have been found.
    fn kill(&self) {
        self.stage.send_modify(|stage| {
            if !matches!(stage, Stage::Killed | Stage::Gone) {
                signal_group(self.pid, Signal::Stop);
                *self.cleanup.lock() = Some(self.cleanups.begin());
                *stage = Stage::Killed;
            }
        });
    }

    pub(super) fn is_running(&self) -> bool {
        *self.stage.borrow() == Stage::Running
    }

    /// Waits until it is told to end, and returns the reason.
    pub(super) async fn ending(&self) -> String {
        match self.reaches(|stage| *stage != Stage::Running).await {
            Stage::Stopping(why) => why,
            _ => "its caller's access ended".to_owned(),
        }
    }

    pub(super) async fn gone(&self) {
        self.reaches(|stage| *stage == Stage::Gone).await;
    }

    async fn reaches(&self, is_wanted: impl Fn(&Stage) -> bool) -> Stage {
        let mut stage = self.stage.subscribe();
        let reached = stage.wait_for(is_wanted).await;
        reached.map_or(Stage::Gone, |stage| stage.clone())
    }

    fn mark_gone(&self) {
        self.stage.send_replace(Stage::Gone);
        self.cleanup.lock().take();
    }
}

impl Transfer for Process {
    fn is_allowed_by(&self, _: &ResourceProfile) -> bool {
        true
    }

    fn abort(&self, _: Refusal) {
        self.kill();
    }
}

/// Owns a child, and kills its process group if it is dropped first.
pub(super) struct Owner {
    pub(super) child: Child,
    pub(super) process: Arc<Process>,
}

impl Owner {
    /// Ends the child and its descendants (MCP 2026-07-28, "stdio", "Shutdown").
    pub(super) async fn end(mut self, input: ChildStdin) {
        let mut tree = ProcessTree::new(self.process.pid);
        tree.survey().await;
        drop(input);
        let child = &mut self.child;
        let gracefully = async {
            if tokio::time::timeout(GRACE, child.wait()).await.is_err() {
                signal_group(self.process.pid, Signal::Terminate);
                tokio::time::timeout(GRACE, child.wait()).await.ok();
            }
        };
        tokio::select! {
            biased;
            _ = self.process.reaches(|stage| *stage == Stage::Killed) => {}
            () = gracefully => {}
        }
        tree.kill(&mut self.child).await;
        self.process.mark_gone();
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        if *self.process.stage.borrow() != Stage::Gone {
            signal_group(self.process.pid, Signal::Kill);
            self.process.mark_gone();
        }
    }
}

/// Writes lines until the child closes its input.
pub(super) async fn write_lines(input: &mut ChildStdin, lines: &mut mpsc::Receiver<String>) {
    while let Some(line) = lines.recv().await {
        if input.write_all(line.as_bytes()).await.is_err() {
            return;
        }
    }
}

pub(super) struct Line {
    pub(super) start: Vec<u8>,
    /// Whether it went on past the limit. The rest is discarded.
    pub(super) is_too_long: bool,
}

/// Returns `None` at the end of the stream.
pub(super) async fn read_line(
    reader: &mut (impl AsyncBufRead + Unpin),
    max_bytes: usize,
) -> Option<Line> {
    let mut read = async |into: &mut Vec<u8>, limit: usize| {
        let mut limited = (&mut *reader).take(limit as u64 + 1);
        let length = limited.read_until(b'\n', into).await.unwrap_or(0);
        length > limit && !into.ends_with(b"\n")
    };
    let mut start = Vec::new();
    let is_too_long = read(&mut start, max_bytes).await;
    while is_too_long && read(&mut Vec::new(), 1 << 16).await {}
    (!start.is_empty()).then_some(Line { start, is_too_long })
}

/// Writes what a child prints to the log.
#[derive(Clone)]
pub(super) struct Log {
    pub(super) server: String,
    pub(super) pid: i32,
    pub(super) secrets: Vec<String>,
}

impl Log {
    pub(super) fn write(&self, stream: &str, line: &[u8]) {
        let mut text = String::from_utf8_lossy(line).into_owned();
        for secret in &self.secrets {
            text = text.replace(secret, "[secret]");
        }
        text.truncate(text.floor_char_boundary(MAX_LOGGED_BYTES));
        if !text.trim().is_empty() {
            let line = printable(text.trim_end());
            tracing::info!(server = self.server, pid = self.pid, line, "{stream}");
        }
    }

    pub(super) async fn follow(self, errors: ChildStderr) {
        let mut errors = BufReader::new(errors);
        // More is read than is logged, so that a secret is not cut in two.
        while let Some(line) = read_line(&mut errors, 1 << 16).await {
            self.write("stderr", &line.start);
        }
    }
}
