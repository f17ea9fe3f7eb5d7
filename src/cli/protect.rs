//! `hallpass protect`: the server and a guard in one process, for one MCP server.

use serde_json::json;

use super::failure::{Failure, Outcome};
use super::output::note;
use super::run::{serve_with, start_logging};
use super::signals::Signals;
use super::upstream_flags::UpstreamFlags;
use crate::crypto::secret::{hex, sha256};
use crate::data_dir::DataDir;
use crate::guard::{self, Limits};
use crate::protocol::text::is_plain_id;
use crate::server::configured_servers;
use crate::settings::{Flags, Settings};
use crate::startup::StartError;

/// The programs that fetch or interpret a server, and those of their words that take no value.
const LAUNCHER_WORDS: [&str; 15] = [
    "--yes", "-m", "-y", "bun", "bunx", "deno", "node", "npx", "pipx", "python", "python3", "run",
    "sh", "uv", "uvx",
];
const GENERIC_NAMES: [&str; 6] = ["bash", "docker", "env", "index", "main", "server"];
/// The file in the data directory with a digest of the latest command or URL.
const PROTECTED: &str = "protected";

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).args(["url", "command"]))]
#[command(
    override_usage = "hallpass protect [OPTIONS] URL\n       hallpass protect [OPTIONS] -- COMMAND..."
)]
pub(super) struct ProtectFlags {
    /// The MCP server's URL, such as http://127.0.0.1:3000/mcp. A bare origin means its /mcp
    url: Option<String>,
    #[command(flatten)]
    server: UpstreamFlags,
    #[command(flatten)]
    serve: Flags,
}

impl ProtectFlags {
    fn load(&self) -> Result<Settings, StartError> {
        let with_path = |url: &String| match url.matches('/').count() == 2 && !url.contains('?') {
            true => format!("{url}/mcp"),
            false => url.clone(),
        };
        let mut settings = Settings::load(&self.serve)?;
        settings.protected = Some(self.server.table(self.url.as_ref().map(with_path))?);
        settings.protected_name = name_of(&self.server.command).unwrap_or("mcp").to_owned();
        Ok(settings)
    }
}

/// Finds a name such as `server-filesystem` in a command. The name is public, so it is never taken
/// from what could be a flag's value or the server's own argument.
fn name_of(command: &[String]) -> Option<&str> {
    let mut names = command
        .iter()
        .filter_map(|word| word.rsplit('/').next()?.split(['@', '.']).next());
    let name = names.find(|name| !LAUNCHER_WORDS.contains(name))?;
    let is_telling = !name.starts_with('-') && !GENERIC_NAMES.contains(&name);
    (is_telling && is_plain_id(name, 64)).then_some(name)
}

/// The resource is found by its URL, so another server here takes over the earlier one's grants.
fn warn_if_replaced(settings: &Settings, flags: &ProtectFlags) -> Result<(), StartError> {
    let files = DataDir::new(&settings.server.data_dir);
    let digest = hex(&sha256(
        &json!([flags.url, flags.server.command]).to_string(),
    ));
    if files
        .read(PROTECTED)?
        .is_some_and(|earlier| earlier.expose() != digest)
    {
        note(
            "Warning: this directory has protected another command or URL. Its name, its rules and \
             all that people granted for it now apply to this one. If it is another server, stop, \
             and give it a --data-dir of its own.",
        );
        files.remove(PROTECTED);
    }
    // The directory may be read-only where the database is elsewhere.
    files.read_or_create(PROTECTED, || digest.into()).ok();
    Ok(())
}

pub(super) async fn run(flags: ProtectFlags) -> Outcome {
    let settings = flags.load()?;
    start_logging(settings.log.level, settings.log.format);
    let mut signals = Signals::install()?;
    let specs = configured_servers(&settings, &settings.issuer_at(settings.server.listen)?)?;
    // The unnamed server comes first.
    if let Some(spec) = specs.first() {
        note("Checking that the MCP server answers...");
        let ca_file = settings.outbound.ca_file.as_deref();
        let local = tokio::task::LocalSet::new();
        let check = local.run_until(guard::check(spec, Limits::from(&settings.guard), ca_file));
        let checked = signals.unless_stopped(check).await;
        checked.ok_or_else(|| Failure::refused("stopped before the MCP server had answered"))??;
    }
    warn_if_replaced(&settings, &flags)?;
    serve_with(settings, &flags.serve, signals, || flags.load()).await
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_is_never_a_value_that_the_server_is_given() {
        for (command, name) in [
            ("npx -y @scope/server-files@1.2 /srv", Some("server-files")),
            ("/usr/bin/python3 -m notes", Some("notes")),
            ("python3 /srv/main.py --api-key secret", None),
            ("uvx --token secret notes", None),
            ("docker run -e secret image", None),
        ] {
            let words: Vec<String> = command.split(' ').map(str::to_owned).collect();
            assert_eq!(super::name_of(&words), name, "{command}");
        }
    }
}
