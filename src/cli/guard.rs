//! `hallpass guard`.

use std::net::SocketAddr;
use std::path::PathBuf;

use super::failure::{Failure, Outcome};
use super::output::say;
use super::run::{raise_open_file_limit, start_logging, warn_of_children};
use super::signals::Signals;
use super::upstream_flags::UpstreamFlags;
use crate::guard::{BackendSpec, Limits, Options, Placement, ServerSpec, read_tables};
use crate::listener::tls::Certificate;
use crate::protocol::time::Seconds;
use crate::settings::{
    GuardFile, GuardSection, HumanDuration, LogFormat, LogLevel, environment_secret, secret_files,
};
use crate::startup::StartError;
use crate::{Clock, Guard};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).args(["upstream", "command", "config"]))]
pub(super) struct GuardFlags {
    /// The Hallpass server's issuer URL
    #[arg(long, value_name = "URL", env = "HALLPASS_ISSUER")]
    issuer: String,
    /// The server to protect. With only an origin, such as http://127.0.0.1:3000, each request keeps
    /// its path; a URL's own path replaces the resource's
    #[arg(long, value_name = "URL")]
    upstream: Option<String>,
    /// A file with an [mcp_servers.NAME] table for each server. SIGHUP reads it again
    #[arg(long, value_name = "FILE", conflicts_with_all = ["headers", "public_paths", "env", "exchange"])]
    config: Option<PathBuf>,
    #[command(flatten)]
    server: UpstreamFlags,
    /// Address to listen on
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8401")]
    listen: SocketAddr,
    /// The certificate chain for TLS, as PEM. SIGHUP reads it again
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its private key, as PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// How this guard appears in receipts [default: guard on ADDR]
    #[arg(long)]
    name: Option<String>,
    /// Where to reach Hallpass, if not at its issuer URL
    #[arg(long, value_name = "URL")]
    server_url: Option<String>,
    /// Additional root certificates, as PEM, for the issuer and the upstream
    #[arg(long, value_name = "FILE", env = "HALLPASS_OUTBOUND__CA_FILE")]
    ca_file: Option<PathBuf>,
    /// Exchange each caller's token for one at this resource, and send that to the upstream
    #[arg(long, value_name = "URI", conflicts_with_all = ["command", "headers"])]
    exchange: Option<String>,
    #[command(flatten)]
    limits: LimitFlags,
    #[arg(long, value_enum, default_value = "info", env = "HALLPASS_LOG__LEVEL")]
    log_level: LogLevel,
    #[arg(long, value_enum, default_value = "text", env = "HALLPASS_LOG__FORMAT")]
    log_format: LogFormat,
}

/// Each overrides the setting of its name in `[guard]`.
#[derive(clap::Args)]
struct LimitFlags {
    /// How long the upstream may take to begin its response [default: 5m]
    #[arg(
        long,
        value_name = "DURATION",
        env = "HALLPASS_GUARD__UPSTREAM_TIMEOUT"
    )]
    upstream_timeout: Option<HumanDuration>,
    /// How long open calls may take to finish at a stop or a reload [default: 30s]
    #[arg(long, value_name = "DURATION", env = "HALLPASS_GUARD__DRAIN")]
    drain: Option<HumanDuration>,
    /// How long a stdio server's process is kept without a request [default: 30m]
    #[arg(long, value_name = "DURATION", env = "HALLPASS_GUARD__IDLE_TIMEOUT")]
    idle_timeout: Option<HumanDuration>,
    /// How many such processes there may be in all [default: 100]
    #[arg(long, value_name = "N", env = "HALLPASS_GUARD__MAX_CHILDREN")]
    max_children: Option<u32>,
    /// How many of each server one person or service may have [default: 10]
    #[arg(
        long,
        value_name = "N",
        env = "HALLPASS_GUARD__MAX_CHILDREN_PER_CALLER"
    )]
    max_children_per_caller: Option<u32>,
    /// The longest message that such a process may write [default: 16777216]
    #[arg(long, value_name = "N", env = "HALLPASS_GUARD__MAX_LINE_BYTES")]
    max_line_bytes: Option<u32>,
}

impl LimitFlags {
    fn over(&self, file: GuardSection) -> Result<Limits, StartError> {
        let in_range = |it: HumanDuration| HumanDuration(it.0.clamp(Seconds(1), Seconds::days(1)));
        let section = GuardSection {
            upstream_timeout: self
                .upstream_timeout
                .map_or(file.upstream_timeout, in_range),
            drain: self.drain.unwrap_or(file.drain),
            idle_timeout: self.idle_timeout.unwrap_or(file.idle_timeout),
            max_children: self.max_children.unwrap_or(file.max_children),
            max_children_per_caller: self
                .max_children_per_caller
                .unwrap_or(file.max_children_per_caller),
            max_line_bytes: self.max_line_bytes.unwrap_or(file.max_line_bytes),
        };
        section.check().map(|()| Limits::from(&section))
    }
}

impl GuardFlags {
    fn read_servers(&self) -> Result<(Vec<ServerSpec>, GuardSection), StartError> {
        let mut private = secret_files();
        private.extend(self.config.iter().chain(&self.tls_key).cloned());
        // A server may run in the same directory.
        let beside = ["data/master.key", "data/admin-token"].map(PathBuf::from);
        private.extend(beside.into_iter().filter(|path| path.exists()));
        let Some(path) = &self.config else {
            let id = environment_secret("HALLPASS_CLIENT_ID")?;
            let (id, secret) = id.zip(environment_secret("HALLPASS_CLIENT_SECRET")?).ok_or_else(|| {
                StartError::new("set HALLPASS_CLIENT_ID and HALLPASS_CLIENT_SECRET, as `hallpass resource add` printed them")
            })?;
            let table = self.server.table(self.upstream.clone())?;
            let specs = ServerSpec::single(table, (id.expose(), secret.expose()), &private)?;
            return Ok((specs, GuardSection::default()));
        };
        let file = GuardFile::read(path)?;
        let specs = read_tables(&file.mcp_servers, &private)?;
        let mut ids = std::collections::HashSet::new();
        for spec in &specs {
            if spec.client_id.is_empty()
                || spec.client_secret.is_empty()
                || !ids.insert(&spec.client_id)
            {
                return Err(StartError::new(format!(
                    "`mcp_servers.{}`: give the `client_id` and `client_secret` of a resource of its own, as `hallpass resource add` printed them",
                    spec.name
                )));
            }
        }
        Ok((specs, file.guard))
    }

    fn read_certificate(&self) -> Result<Option<std::sync::Arc<Certificate>>, StartError> {
        Certificate::read(self.tls_cert.as_ref(), self.tls_key.as_ref())
    }
}

pub(super) async fn run(flags: GuardFlags) -> Outcome {
    start_logging(flags.log_level, flags.log_format);
    let mut signals = Signals::install()?;
    let (specs, section) = flags.read_servers()?;
    let certificate = flags.read_certificate()?;
    let options = Options {
        placement: if flags.config.is_some() {
            Placement::Several
        } else {
            Placement::Single
        },
        issuer: flags.issuer.clone(),
        server_url: flags.server_url.clone(),
        name: flags.name.clone().unwrap_or_default(),
        ca_file: flags.ca_file.clone(),
        exchange: flags.exchange.clone(),
        clock: Clock::system(),
        limits: flags.limits.over(section)?,
    };
    raise_open_file_limit();
    warn_of_children(&specs);
    let behind: Vec<String> = specs.iter().map(describe).collect();
    let guard = Guard::start_with(options, specs, flags.listen, certificate.clone()).await?;
    say(format_args!(
        "The guard is listening on {}, in front of {}",
        guard.address(),
        behind.join(", ")
    ));
    guard.gates.warn_of_upstreams();
    let reload = async || {
        let next = flags.read_certificate()?;
        guard.reload(flags.read_servers()?.0).await?;
        guard.gates.warn_of_upstreams();
        if let Some((own, next)) = certificate.as_ref().zip(next) {
            own.replace_by(&next);
        }
        Ok(())
    };
    signals.serve(reload).await;
    let stopped = signals.unless_stopped(guard.stop()).await;
    stopped.ok_or_else(|| Failure::refused("stopped before the open calls had finished"))
}

fn describe(spec: &ServerSpec) -> String {
    match &spec.backend {
        BackendSpec::Http(http) => http.url[..url::Position::AfterPath]
            .trim_end_matches('/')
            .to_owned(),
        BackendSpec::Stdio(command) => format!("the command {}", command.program),
    }
}
