//! The commands that run until they are told to stop.

use std::net::SocketAddr;
use std::path::PathBuf;

use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use super::failure::{Failure, Outcome};
use super::output::{program, say};
use crate::outbound::tls::Roots;
use crate::protocol::text::shell_word;
use crate::protocol::time::Seconds;
use crate::settings::{Flags, HumanDuration, LogFormat, LogLevel, Settings, environment_secret};
use crate::store::Location;
use crate::{Clock, Guard, GuardSettings, Server};

#[derive(clap::Args)]
pub(super) struct GuardFlags {
    /// The Hallpass server's issuer URL
    #[arg(long, value_name = "URL", env = "HALLPASS_ISSUER")]
    issuer: String,
    /// The server to protect, such as http://127.0.0.1:3000
    #[arg(long, value_name = "ORIGIN")]
    upstream: String,
    /// Address to listen on
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8401")]
    listen: SocketAddr,
    /// How this guard appears in receipts [default: guard on ADDR]
    #[arg(long)]
    name: Option<String>,
    /// Where to reach Hallpass, if not at its issuer URL
    #[arg(long, value_name = "URL")]
    server_url: Option<String>,
    /// Additional root certificates, as PEM, for the issuer and the upstream
    #[arg(long, value_name = "FILE", env = "HALLPASS_OUTBOUND__CA_FILE")]
    ca_file: Option<PathBuf>,
    /// How long the upstream may take to begin its response
    #[arg(long, value_name = "DURATION", default_value = "5m")]
    upstream_timeout: HumanDuration,
    /// Exchange each caller's token for one at this resource, and send that to the upstream
    #[arg(long, value_name = "URI")]
    exchange: Option<String>,
    #[arg(long, value_enum, default_value = "info", env = "HALLPASS_LOG__LEVEL")]
    log_level: LogLevel,
    #[arg(long, value_enum, default_value = "text", env = "HALLPASS_LOG__FORMAT")]
    log_format: LogFormat,
}

pub(super) async fn serve(flags: &Flags) -> Outcome {
    let settings = Settings::load(flags)?;
    start_logging(settings.log.level, settings.log.format);
    let stop = stop_signal()?;
    let database = Location::parse(
        settings.server.database.as_deref(),
        &settings.server.data_dir,
    )?;
    let limits = describe_limits(&settings, &database)?;
    let server = Server::start(settings, Clock::system()).await?;

    let path_flag = |flag: &str, path: &Option<PathBuf>| {
        path.as_ref()
            .map(|path| format!(" {flag} {}", shell_word(&path.to_string_lossy())))
    };
    let place = path_flag("--data-dir", &flags.data_dir)
        .or(path_flag("--config", &flags.config))
        .unwrap_or_default();
    let issuer = server.issuer();
    let address = server.address();
    let program = program();
    let console = match server.setup_link() {
        Some(link) => format!(
            "\nFor the console, create the first admin at this link. It works once, within a \
             day:\n  {link}"
        ),
        None => format!("  console:  {issuer}/console"),
    };
    say(format_args!(
        "Hallpass is listening on {address}\n  issuer:   {issuer}\n  database: {database}\n  \
         limits:   {limits}\n{console}\n\n\
         Next, in another terminal in this directory:\n  {program} user add alice{place}\n  \
         {program} resource add http://127.0.0.1:8401/mcp{place}\n"
    ));
    stop.await;
    server.stop().await;
    Ok(())
}

pub(super) async fn guard(flags: GuardFlags) -> Outcome {
    start_logging(flags.log_level, flags.log_format);
    let stop = stop_signal()?;
    let (Some(id), Some(secret)) = (
        environment_secret("HALLPASS_CLIENT_ID")?,
        environment_secret("HALLPASS_CLIENT_SECRET")?,
    ) else {
        return Err(Failure::refused(
            "set HALLPASS_CLIENT_ID and HALLPASS_CLIENT_SECRET, as `hallpass resource add` printed \
             them",
        ));
    };
    let mut settings = GuardSettings::new(
        &flags.issuer,
        (id.expose(), secret.expose()),
        &flags.upstream,
        flags.listen,
    );
    settings.name = flags.name;
    settings.server_url = flags.server_url;
    settings.ca_file = flags.ca_file;
    settings.upstream_timeout = flags
        .upstream_timeout
        .0
        .clamp(Seconds(1), Seconds::days(1))
        .into();
    settings.exchange = flags.exchange;
    raise_open_file_limit();
    let guard = Guard::start(settings).await?;
    say(format_args!(
        "The guard is listening on {}, in front of {}",
        guard.address(),
        flags.upstream
    ));
    stop.await;
    guard.stop().await;
    Ok(())
}

/// Raises the open-file limit. The guard uses four descriptors for each open request, and the usual
/// soft limit is 1024.
fn raise_open_file_limit() {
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
    crate::server::tls::config(&settings)?;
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

/// Installs the signal handlers immediately, so that a signal during startup is not lost.
#[cfg(unix)]
fn stop_signal() -> Outcome<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let listen = |kind| signal(kind).map_err(Failure::refused);
    let mut terminate = listen(SignalKind::terminate())?;
    let mut interrupt = listen(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> Outcome<impl Future<Output = ()>> {
    Ok(async {
        tokio::signal::ctrl_c().await.ok();
    })
}
