//! Signals a child's process group, and on Linux also the descendants that have left it.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

/// A killed process that waits for a disk may take longer, but runs no further code.
const DEATH_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the system gets to remove a dead process from its table.
const REAP_TIMEOUT: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub(super) enum Signal {
    Stop,
    Terminate,
    Kill,
}

pub(super) struct ProcessTree {
    leader: i32,
    /// Every process that has been seen in the tree, with the time when it started, since its id
    /// may be used again.
    seen: BTreeSet<(i32, u64)>,
}

struct Entry {
    pid: i32,
    parent: i32,
    group: i32,
    started: u64,
    is_zombie: bool,
}

impl ProcessTree {
    pub(super) fn new(leader: i32) -> Self {
        Self {
            leader,
            seen: BTreeSet::new(),
        }
    }

    /// Finds the tree's processes. Call it before a parent exits, which orphans its children.
    pub(super) async fn survey(&mut self) {
        self.members().await;
    }

    async fn members(&mut self) -> Vec<Entry> {
        let mut others = tokio::task::spawn_blocking(all_processes)
            .await
            .unwrap_or_default();
        let mut members: Vec<Entry> = Vec::new();
        loop {
            let belongs = |entry: &mut Entry| {
                entry.group == self.leader
                    || self.seen.contains(&(entry.pid, entry.started))
                    || members
                        .iter()
                        .any(|it| it.pid == entry.parent || it.pid == entry.group)
            };
            let found: Vec<Entry> = others.extract_if(.., belongs).collect();
            if found.is_empty() {
                self.seen
                    .extend(members.iter().map(|it| (it.pid, it.started)));
                return members;
            }
            members.extend(found);
        }
    }

    /// Kills every process, and returns once none is left.
    pub(super) async fn kill(&mut self, leader: &mut tokio::process::Child) {
        let began = Instant::now();
        let mut members = self.members().await;
        signal_group(self.leader, Signal::Kill);
        loop {
            for member in members.iter().filter(|it| !it.is_zombie) {
                signal(member.pid, Signal::Kill);
            }
            tokio::time::timeout(REAP_TIMEOUT, leader.wait()).await.ok();
            for member in members.iter().filter(|it| it.pid != self.leader) {
                reap(member.pid);
            }
            members = self.members().await;
            let timeout = match members.iter().all(|it| it.is_zombie) {
                true => REAP_TIMEOUT,
                false => DEATH_TIMEOUT,
            };
            if members.is_empty() || began.elapsed() > timeout {
                return;
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}

/// Reads `/proc`. Without it, the list is empty.
fn all_processes() -> Vec<Entry> {
    let read = |directory: std::fs::DirEntry| {
        let pid = directory.file_name().to_str()?.parse().ok()?;
        let stat = std::fs::read(directory.path().join("stat")).ok()?;
        let stat = String::from_utf8_lossy(&stat);
        // The name, in parentheses, may hold anything. See proc_pid_stat(5).
        let fields: Vec<&str> = stat.rsplit_once(')')?.1.split_whitespace().collect();
        Some(Entry {
            pid,
            is_zombie: *fields.first()? == "Z",
            parent: fields.get(1)?.parse().ok()?,
            group: fields.get(2)?.parse().ok()?,
            started: fields.get(19)?.parse().ok()?,
        })
    };
    let directories = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    directories.filter_map(read).collect()
}

#[cfg(unix)]
mod system {
    use rustix::process::{self, Pid, WaitOptions};

    use super::Signal;

    fn number(signal: Signal) -> process::Signal {
        match signal {
            Signal::Stop => process::Signal::STOP,
            Signal::Terminate => process::Signal::TERM,
            Signal::Kill => process::Signal::KILL,
        }
    }

    /// It fails only if the group is gone.
    pub(in super::super) fn signal_group(leader: i32, signal: Signal) {
        Pid::from_raw(leader).map(|pid| process::kill_process_group(pid, number(signal)));
    }

    pub(super) fn signal(pid: i32, signal: Signal) {
        Pid::from_raw(pid).map(|pid| process::kill_process(pid, number(signal)));
    }

    /// As the first process of a container, Hallpass inherits orphans and must reap them.
    pub(super) fn reap(pid: i32) {
        Pid::from_raw(pid).map(|pid| process::waitpid(Some(pid), WaitOptions::NOHANG));
    }
}

/// No child is ever started here, since [`Command::check`](super::Command::check) refuses it.
#[cfg(not(unix))]
mod system {
    pub(in super::super) fn signal_group(_: i32, _: super::Signal) {}
    pub(super) fn signal(_: i32, _: super::Signal) {}
    pub(super) fn reap(_: i32) {}
}

pub(super) use self::system::signal_group;
use self::system::{reap, signal};
