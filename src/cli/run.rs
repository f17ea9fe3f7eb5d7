//! `hallpass serve`, and what the commands that run until they are stopped have in common.

use std::path::PathBuf;

use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use super::failure::{Failure, Outcome};
use super::output::{program, say};
use super::signals::Signals;
use crate::guard::ServerSpec;
use crate::outbound::tls::Roots;
use crate::protocol::client_setup;
use crate::protocol::issuer::Issuer;
use crate::protocol::text::shell_word;
use crate::server::{configured_servers, url_of};
use crate::settings::{Flags, LogFormat, LogLevel, Settings};
use crate::startup::StartError;
use crate::store::Location;
use crate::{Clock, Server};

pub(super) async fn serve(flags: &Flags) -> Outcome {
    let settings = Settings::load(flags)?;
    start_logging(settings.log.level, settings.log.format);
    serve_with(settings, flags, Signals::install()?, || {
        Settings::load(flags)
    })
    .await
}

/// Runs the server. `load` reads the settings again, for a reload.
pub(super) async fn serve_with(
    settings: Settings,
    flags: &Flags,
    mut signals: Signals,
    load: impl Fn() -> Result<Settings, StartError>,
) -> Outcome {
    let database = Location::parse(
        settings.server.database.as_deref(),
        &settings.server.data_dir,
    )?;
    let limits = describe_limits(&settings, &database)?;
    let servers = configured_servers(&settings, &settings.issuer_at(settings.server.listen)?)?;
    raise_open_file_limit();
    warn_of_children(&servers);
    let server = Server::start(settings, Clock::system()).await?;
    let issuer = Issuer::parse(server.issuer()).map_err(Failure::refused)?;
    let next = match servers.is_empty() {
        true => next_without_servers(&server, flags),
        false => next_with_servers(&server, &issuer, &servers, flags),
    };
    say(format_args!(
        "Hallpass is listening on {}\n  issuer:   {issuer}\n  database: {database}\n  \
         limits:   {limits}\n{next}",
        server.address()
    ));
    signals.serve(async || server.reload(&load()?).await).await;
    let stopped = signals.unless_stopped(server.stop()).await;
    stopped.ok_or_else(|| Failure::refused("stopped before the open calls had finished"))
}

/// The flag with which another command finds this server.
fn place_of(flags: &Flags) -> String {
    let path_flag = |flag: &str, path: &Option<PathBuf>| {
        path.as_ref()
            .map(|path| format!(" {flag} {}", shell_word(&path.to_string_lossy())))
    };
    let flag = path_flag("--data-dir", &flags.data_dir).or(path_flag("--config", &flags.config));
    flag.unwrap_or_default()
}

fn next_without_servers(server: &Server, flags: &Flags) -> String {
    let program = program();
    let place = place_of(flags);
    let console = match server.setup_link() {
        Some(link) => format!(
            "\nFor the console, create the first admin at this link. It works once, within a \
             day:\n  {link}"
        ),
        None => format!("  console:  {}/console", server.issuer()),
    };
    format!(
        "{console}\n\nNext, in another terminal in this directory:\n  {program} user add alice{place}\n  \
         {program} resource add http://127.0.0.1:8401/mcp{place}\n"
    )
}

fn next_with_servers(
    server: &Server,
    issuer: &Issuer,
    servers: &[ServerSpec],
    flags: &Flags,
) -> String {
    let mut text = format!("  console:  {issuer}/console\n");
    for spec in servers {
        text += &format!("\n{} is protected at {}", spec.name, url_of(spec, issuer));
    }
    if let [only] = servers {
        text += "\n\nAdd it to a client:";
        for setup in client_setup::for_server(&only.name, &url_of(only, issuer))
            .iter()
            .take(3)
        {
            text += &format!("\n  {:13}{}", format!("{}:", setup.client), setup.line);
        }
    }
    text + &match server.setup_link() {
        Some(link) => format!(
            "\n\nFirst, create your account and the admin's at this link. It works once, within a \
             day:\n  {link}\n"
        ),
        None => format!(
            "\n\n{issuer}/account has the line for each client. To add a person:\n  {} user add NAME{}\n",
            program(),
            place_of(flags)
        ),
    }
}

pub(super) fn warn_of_children(servers: &[ServerSpec]) {
    if servers.iter().any(ServerSpec::is_stdio) {
        tracing::warn!(
            "stdio servers run as the same user as this process. One that can read any file or run \
             any command gives its callers this process's secrets; run it under a separate guard \
             and account, as docs/stdio.md shows"
        );
    }
}

/// Raises the open-file limit. The guard uses four descriptors for each open request, and the usual
/// soft limit is 1024.
pub(super) fn raise_open_file_limit() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

        let limit = getrlimit(Resource::Nofile);
        if let Err(error) = setrlimit(
            Resource::Nofile,
            Rlimit {
                current: limit.maximum,
                ..limit
            },
        ) {
            tracing::warn!(%error, limit = limit.current, "cannot raise the limit of open files");
        }
    }
}

pub(super) fn check_settings(flags: &Flags) -> Outcome {
    let settings = Settings::load(flags)?;
    let issuer = settings.issuer_at(settings.server.listen)?;
    let database = Location::parse(
        settings.server.database.as_deref(),
        &settings.server.data_dir,
    )?;
    Roots::load(settings.outbound.ca_file.as_deref())?;
    crate::app::vaults::external_vault(&settings)?;
    settings.certificate()?;
    configured_servers(&settings, &issuer)?;
    settings
        .master_key
        .as_ref()
        .map(crate::app::vaults::vault_of)
        .transpose()?;
    let limits = describe_limits(&settings, &database)?;
    say(format_args!(
        "The settings are valid.\n  listen:   {}\n  issuer:   {issuer}\n  database: {database}\n  \
         limits:   {limits}",
        settings.server.listen
    ));
    Ok(())
}

fn describe_limits(settings: &Settings, database: &Location) -> Outcome<String> {
    let Some(redis) = settings.redis()? else {
        return Ok("in this node's memory".to_owned());
    };
    let warning = match database {
        Location::Postgres(_) => "",
        _ => {
            "\n  warning:  without PostgreSQL, clients are not shared, nor is anything else but \
             rate limits; run one node"
        }
    };
    Ok(format!(
        "Redis at {}{warning}",
        redis.get_connection_info().addr()
    ))
}

/// Starts logging to standard error. Libraries are limited to warnings and errors, since at lower
/// levels they log the data that they receive.
pub(super) fn start_logging(level: LogLevel, format: LogFormat) {
    let level = match level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
    };
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let lines = match format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    // actix reports as an error each stream that the guard cuts on purpose.
    let targets = Targets::new()
        .with_default(level.min(LevelFilter::WARN))
        .with_target("hallpass", level)
        .with_target("actix_http", LevelFilter::OFF);
    tracing_subscriber::registry()
        .with(lines)
        .with(targets)
        .try_init()
        .ok();
}
