//! `hallpass protect`: the server and a guard in one process, for one MCP server.

use super::failure::{Failure, Outcome};
use super::output::note;
use super::run::{serve_with, start_logging};
use super::signals::Signals;
use super::upstream_flags::UpstreamFlags;
use crate::guard::{self, Limits};
use crate::server::configured_servers;
use crate::settings::{Flags, Settings};
use crate::startup::StartError;

/// Words that say nothing about a server, such as the programs that fetch or interpret it.
const GENERIC: [&str; 16] = [
    "index", "main", "bash", "bun", "bunx", "deno", "docker", "node", "npx", "pipx", "python",
    "python3", "run", "sh", "uv", "uvx",
];

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).args(["url", "command"]))]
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

/// Finds a name such as `server-filesystem` in a command.
fn name_of(command: &[String]) -> Option<&str> {
    let words = command.iter().filter(|word| !word.starts_with('-'));
    let mut names = words.filter_map(|word| word.rsplit('/').next()?.split(['@', '.', ':']).next());
    let name = names.find(|name| !GENERIC.contains(name) && *name != "stdio")?;
    crate::protocol::text::is_plain_id(name, 64).then_some(name)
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
    serve_with(settings, &flags.serve, signals, || flags.load()).await
}
