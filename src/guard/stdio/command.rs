//! The command of a stdio server, and what it may not be given.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use crate::protocol::text::quoted;

/// The variables that a child inherits. None holds a secret.
const INHERITED: [&str; 14] = [
    "HOME",
    "LANG",
    "LC_ALL",
    "LOGNAME",
    "NODE_EXTRA_CA_CERTS",
    "PATH",
    "REQUESTS_CA_BUNDLE",
    "SHELL",
    "SSL_CERT_DIR",
    "SSL_CERT_FILE",
    "TERM",
    "TMPDIR",
    "TZ",
    "USER",
];

#[derive(Clone, PartialEq)]
pub(crate) struct Command {
    pub(crate) program: String,
    pub(crate) arguments: Vec<String>,
    pub(crate) env: BTreeMap<String, String>,
    /// What must be taken out of its output before that is logged.
    pub(crate) secrets: Vec<String>,
}

impl Command {
    /// Refuses a command that cannot run, or whose arguments would give agents one of `private`.
    pub(crate) fn check(&self, private: &[PathBuf]) -> Result<(), String> {
        if cfg!(not(unix)) {
            return Err("stdio servers need Linux or another Unix".to_owned());
        }
        if !self.program_exists() {
            return Err(format!(
                "there is no program {}; install it, or give its whole path. The program and each \
                 argument are separate words",
                quoted(&self.program)
            ));
        }
        if !self.is_shell() && self.arguments.iter().any(|it| it.contains("${")) {
            return Err("`${...}` is not replaced in a command, whose arguments anyone on this machine can read; pass the value in `env`".to_owned());
        }
        let private: Vec<PathBuf> = private.iter().map(|path| resolved(path)).collect();
        for argument in self.words() {
            for named in paths_in(argument) {
                let overlaps = |own: &&PathBuf| {
                    own.starts_with(&named) || (named.starts_with(own) && named.exists())
                };
                if let Some(own) = private.iter().find(overlaps) {
                    return Err(format!(
                        "{} would let agents read {}, which holds Hallpass's secrets; name another \
                         directory, or keep the data directory and the settings elsewhere",
                        quoted(argument),
                        own.display()
                    ));
                }
            }
        }
        Ok(())
    }

    fn is_shell(&self) -> bool {
        matches!(
            self.program.rsplit('/').next(),
            Some("bash" | "dash" | "sh" | "zsh")
        )
    }

    /// The arguments, the words of a shell's script, and the variables that could name a directory to serve.
    fn words(&self) -> Vec<&str> {
        let mut words: Vec<&str> = self.arguments.iter().map(String::as_str).collect();
        for script in self.arguments.iter().filter(|_| self.is_shell()) {
            // A command's first word is its name, which `.` can be.
            let commands = script.split([';', '&', '|', '\n', '(', ')']);
            let arguments = commands.flat_map(|command| command.split_whitespace().skip(1));
            words.extend(arguments.map(|word| word.trim_matches(['"', '\''])));
        }
        let is_for_runtime =
            |name: &str| INHERITED.contains(&name) || ["PYTHONPATH", "NODE_PATH"].contains(&name);
        let variables = self.env.iter().filter(|(name, _)| !is_for_runtime(name));
        words.extend(variables.map(|(_, value)| value.as_str()));
        words
    }

    fn program_exists(&self) -> bool {
        if self.program.contains('/') {
            return Path::new(&self.program).is_file();
        }
        let own = self.env.get("PATH").map(Into::into);
        let path = own.or(std::env::var_os("PATH"));
        let path = path.unwrap_or_else(|| "/bin:/usr/bin".into());
        std::env::split_paths(&path).any(|directory| directory.join(&self.program).is_file())
    }

    /// Starts the command in a process group of its own.
    pub(super) fn spawn(&self) -> std::io::Result<tokio::process::Child> {
        // A child runs as the same user, and could otherwise read this process's environment and
        // memory under /proc.
        #[cfg(target_os = "linux")]
        rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)?;
        let inherited = INHERITED.map(|name| Some((name, std::env::var_os(name)?)));
        let mut command = tokio::process::Command::new(&self.program);
        #[cfg(unix)]
        command.process_group(0);
        command
            .args(&self.arguments)
            .env_clear()
            .envs(inherited.into_iter().flatten())
            .envs(&self.env)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
    }
}

/// The paths that an argument may name: itself, or a part, as in `--root=DIR` or `DIR:/mnt`.
fn paths_in(argument: &str) -> Vec<PathBuf> {
    let mut texts = vec![argument];
    // An argument with spaces may be a script, whose parts mean something else.
    match argument.split_once('=') {
        _ if !argument.contains(char::is_whitespace) => {
            texts.extend(argument.split(['=', ',', ':']))
        }
        Some((flag, value)) if flag.starts_with('-') => texts.push(value),
        _ => {}
    }
    texts.extend(
        argument
            .strip_prefix('-')
            .and_then(|rest| rest.get(1..))
            .filter(|it| it.starts_with(['/', '.', '~'])),
    );
    let texts = texts.into_iter().filter(|text| !text.is_empty());
    texts
        .map(|text| resolved(Path::new(&with_home(text))))
        .collect()
}

/// Replaces a leading `~`, as a shell would.
pub(crate) fn with_home(word: &str) -> String {
    match (word.strip_prefix('~'), std::env::home_dir()) {
        (Some(rest), Some(home)) if rest.is_empty() || rest.starts_with('/') => {
            format!("{}{rest}", home.display())
        }
        _ => word.to_owned(),
    }
}

/// Follows links and `..`, as far as the path exists.
fn resolved(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let existing = absolute.ancestors().find_map(|start| {
        Some(
            start
                .canonicalize()
                .ok()?
                .join(absolute.strip_prefix(start).ok()?),
        )
    });
    existing.unwrap_or(absolute).components().collect()
}
