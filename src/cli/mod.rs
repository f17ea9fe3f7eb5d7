//! The `hallpass` command.

mod api;
mod doctor;
mod failure;
mod guard;
mod maintain;
mod manage;
mod output;
mod protect;
mod run;
mod signals;
mod transfer;
mod upstream_flags;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use self::failure::{Failure, Outcome};
use self::output::say;
use crate::settings::Flags;

/// An OAuth 2.1 and OpenID Connect server for AI agents and MCP servers
#[derive(Parser)]
#[command(name = "hallpass", version, args_conflicts_with_subcommands = true)]
#[command(
    after_help = "Exit status: 0 done, 1 refused or failed, 2 wrong usage, 3 the server is \
        unreachable or unavailable."
)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    serve: Flags,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server (the default)
    Serve(Flags),
    /// Run the server with one MCP server behind it, at ISSUER/mcp
    Protect(protect::ProtectFlags),
    /// Run only the guard, in front of MCP servers or an API
    ///
    /// Without --config, it reads the resource's credentials from HALLPASS_CLIENT_ID and
    /// HALLPASS_CLIENT_SECRET.
    Guard(guard::GuardFlags),
    #[command(flatten)]
    Manage(manage::Command),
    /// Walk an MCP server's discovery chain as a client would, and say what is broken
    Doctor(doctor::Flags),
    /// Write the database to a file, while servers keep running
    Backup(maintain::Backup),
    /// Fill a database from a backup, while no server runs on it
    Restore(maintain::Restore),
    /// Seal the database's secrets under a new master key, while no server runs on it
    ///
    /// The new key is created in the data directory, or read from HALLPASS_NEW_MASTER_KEY.
    ChangeMasterKey(Flags),
    /// Work with the settings
    #[command(subcommand)]
    Config(ConfigCommand),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
enum ConfigCommand {
    /// Check the settings, and start nothing
    Check(Flags),
}

/// Runs the command line. It is public only so that the binary can call it.
#[doc(hidden)]
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(Failure::refused);
    match runtime.and_then(|runtime| {
        runtime.block_on(execute(cli.command.unwrap_or(Command::Serve(cli.serve))))
    }) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            output::note(format_args!("hallpass: {failure}"));
            ExitCode::from(if matches!(failure, Failure::Unreachable(_)) {
                3
            } else {
                1
            })
        }
    }
}

async fn execute(command: Command) -> Outcome {
    match command {
        Command::Serve(flags) => run::serve(&flags).await,
        Command::Protect(flags) => protect::run(flags).await,
        Command::Guard(flags) => guard::run(flags).await,
        Command::Manage(command) => command.run().await,
        Command::Backup(flags) => maintain::backup(flags).await,
        Command::Restore(flags) => maintain::restore(flags).await,
        Command::ChangeMasterKey(flags) => maintain::change_master_key(&flags).await,
        Command::Doctor(flags) => doctor::run(flags).await,
        Command::Config(ConfigCommand::Check(flags)) => run::check_settings(&flags),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "hallpass", &mut script);
            say(String::from_utf8_lossy(&script));
            Ok(())
        }
    }
}
