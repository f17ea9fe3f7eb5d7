//! Runs the binary, with nothing of the test's own environment.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use super::*;

pub fn hallpass(dir: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_hallpass"));
    command
        .args(arguments)
        .current_dir(dir)
        .env_clear()
        .kill_on_drop(true);
    command
}

#[derive(Debug)]
pub struct Finished {
    pub code: i32,
    pub out: String,
    pub err: String,
}

pub async fn finish(command: &mut Command, input: &str) -> Finished {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    // A command that needs no input may have ended already.
    child
        .stdin
        .take()
        .unwrap()
        .write_all(input.as_bytes())
        .await
        .ok();
    let output = soon(child.wait_with_output()).await.unwrap();
    Finished {
        code: output.status.code().unwrap(),
        out: String::from_utf8(output.stdout).unwrap(),
        err: String::from_utf8(output.stderr).unwrap(),
    }
}

impl Finished {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{self:?}");
        self.out
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub fn fails(&self, code: i32, says: &str) {
        assert!(
            self.code == code && self.err.contains(says),
            "expected {code} and {says:?}: {self:?}"
        );
    }
}

/// A server or a guard in a process of its own.
pub struct Running {
    pub child: Child,
    log: PathBuf,
}

impl Running {
    pub async fn start(command: &mut Command, dir: &Path) -> Self {
        let log = dir.join(format!("{}.log", rand::random::<u64>()));
        let file = std::fs::File::create(&log).unwrap();
        let mut running = Self {
            child: command
                .stdout(file.try_clone().unwrap())
                .stderr(file)
                .spawn()
                .unwrap(),
            log,
        };
        eventually("it listens", async || {
            assert!(
                running.child.try_wait().unwrap().is_none(),
                "it ended: {}",
                running.output()
            );
            running.output().contains("is listening on")
        })
        .await;
        running
    }

    pub fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.child.id().unwrap());
        assert!(
            std::process::Command::new("sh")
                .args(["-c", &script])
                .status()
                .unwrap()
                .success()
        );
    }

    pub async fn says(&self, text: &str) {
        eventually(&format!("it says {text:?}"), async || {
            self.output().contains(text)
        })
        .await;
    }

    pub fn output(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }
}

impl World {
    /// A command that works on this server's database.
    pub async fn maintain(&self, arguments: &[&str]) -> Finished {
        let place = ["--data-dir", ".", "--database", &self.database];
        finish(hallpass(self.dir.path(), arguments).args(place), "").await
    }
    /// An admin command against this server.
    pub async fn command(&self, arguments: &[&str]) -> Finished {
        finish(
            hallpass(self.dir.path(), arguments)
                .env("HALLPASS_ADMIN_TOKEN", ADMIN_TOKEN)
                .env("HALLPASS_URL", &self.base),
            PASSWORD,
        )
        .await
    }
}
