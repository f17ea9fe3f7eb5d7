//! Every setting, with its default. `config.toml` describes them.

mod check;
mod hints;
mod human_duration;
mod load;
mod mcp_servers;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use ipnet::IpNet;
use serde::{Deserialize, Deserializer};
use strum::VariantArray;

pub(crate) use self::human_duration::HumanDuration;
pub(crate) use self::load::{Flags, environment_secret, secret_files};
pub(crate) use self::mcp_servers::{Expansion, GuardFile, McpServer, McpServers};
use crate::crypto::secret::Secret;
use crate::listener::tls::Certificate;
use crate::protocol::grant_type::GrantType;
use crate::protocol::issuer::Issuer;
use crate::protocol::time::Seconds;
use crate::startup::StartError;

/// What a [`Server`](crate::Server) runs with: the contents of a `config.toml`, and two secrets.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub(crate) server: ServerSettings,
    pub(crate) tokens: TokenSettings,
    pub(crate) keys: KeySettings,
    pub(crate) registration: RegistrationSettings,
    pub(crate) accounts: AccountSettings,
    pub(crate) agents: AgentSettings,
    pub(crate) revocation: RevocationSettings,
    pub(crate) rate_limit: RateLimitSettings,
    pub(crate) outbound: OutboundSettings,
    pub(crate) vault: VaultSettings,
    pub(crate) audit: AuditSettings,
    pub(crate) log: LogSettings,
    pub(crate) guard: GuardSection,
    pub(crate) mcp_servers: McpServers,
    /// The server of `hallpass protect`, and the name for its resource.
    #[serde(skip)]
    pub(crate) protected: Option<McpServer>,
    #[serde(skip)]
    pub(crate) protected_name: String,
    /// The file that was read, or that would be if it existed.
    #[serde(skip)]
    pub(crate) file: Option<PathBuf>,
    #[serde(skip)]
    pub(crate) admin_token: Option<Secret>,
    #[serde(skip)]
    pub(crate) master_key: Option<Secret>,
    #[serde(skip)]
    pub(crate) vault_token: Option<Secret>,
    #[serde(skip)]
    pub(crate) vault_secret_id: Option<Secret>,
}

/// Declares the sections, each setting beside its default.
macro_rules! sections {
    ($($section:ident { $($key:ident: $type:ty = $default:expr,)* })*) => {$(
        #[derive(Clone, Deserialize)]
        #[cfg_attr(test, derive(Debug, PartialEq))]
        #[serde(default, deny_unknown_fields)]
        pub(crate) struct $section { $(pub(crate) $key: $type,)* }

        impl Default for $section {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }
    )*};
}

sections! {
    ServerSettings {
        listen: SocketAddr = SocketAddr::new(Ipv4Addr::LOCALHOST.into(), 8400),
        issuer: Option<String> = None,
        data_dir: PathBuf = "data".into(),
        database: Option<String> = None,
        trusted_proxies: Networks = Networks::default(),
        workers: Option<std::num::NonZeroU8> = None,
        tls_cert: Option<PathBuf> = None,
        tls_key: Option<PathBuf> = None,
        metrics_listen: Option<SocketAddr> = None,
        max_connections: usize = 25_000,
        mailbox_size: usize = 16_384,
    }
    KeySettings {
        rotate_every: HumanDuration = HumanDuration(Seconds::days(90)),
    }
    TokenSettings {
        access_ttl: HumanDuration = HumanDuration(Seconds::minutes(5)),
        refresh_ttl: HumanDuration = HumanDuration(Seconds::days(30)),
        refresh_grace: HumanDuration = HumanDuration(Seconds(30)),
        refresh_requires_offline_access: bool = false,
        client_credentials: bool = true,
        device_flow: bool = true,
        token_exchange: bool = true,
        enterprise_grants: bool = true,
        default_resource: Option<String> = None,
        assertion_audience_issuer_only: bool = false,
    }
    RegistrationSettings {
        mode: RegistrationMode = RegistrationMode::Open,
        metadata_documents: DocumentMode = DocumentMode::Auto,
        native_schemes: Vec<String> = ["cursor", "claude", "vscode", "vscode-insiders"].map(String::from).into(),
        open_secret_ttl: HumanDuration = HumanDuration(Seconds::days(30)),
        protected_secret_ttl: HumanDuration = HumanDuration(Seconds::days(365)),
        renew_secret_on_use: bool = true,
        unclaimed_ttl: HumanDuration = HumanDuration(Seconds::days(1)),
        max_unclaimed: u32 = 10_000,
    }
    AccountSettings {
        session_ttl: HumanDuration = HumanDuration(Seconds::hours(12)),
        min_password_length: u8 = 8,
        password_cost: u32 = 12,
    }
    AgentSettings {
        allow_privileged_accounts: bool = false,
    }
    RevocationSettings {
        lease: HumanDuration = HumanDuration(Seconds::minutes(1)),
    }
    RateLimitSettings {
        exempt: Option<Networks> = None,
        redis_url: Option<String> = None,
        registration_attempts_per_minute: u16 = 10,
        unclaimed_registrations_per_hour: u16 = 5,
        protected_registrations_per_hour: u16 = 100,
        fetches_per_minute: u16 = 20,
        client_failures_per_minute: u16 = 30,
        client_changes_per_hour: u16 = 120,
        sign_in_failures_per_address: u16 = 30,
        sign_in_failures_per_account: u16 = 10,
        code_failures_per_hour: u16 = 10,
        device_code_failures_per_address: u16 = 10,
        unfinished_sign_ins_per_address: u16 = 60,
    }
    OutboundSettings {
        allow_networks: Networks = Networks::default(),
        ca_file: Option<PathBuf> = None,
    }
    VaultSettings {
        url: Option<String> = None,
        mount: String = "secret".to_owned(),
        prefix: String = "hallpass".to_owned(),
        namespace: Option<String> = None,
        role_id: Option<String> = None,
        approle_mount: String = "approle".to_owned(),
    }
    AuditSettings {
        retention: HumanDuration = HumanDuration(Seconds::days(90)),
        max_anonymous_events: u32 = 1_000_000,
    }
    GuardSection {
        upstream_timeout: HumanDuration = HumanDuration(Seconds::minutes(5)),
        drain: HumanDuration = HumanDuration(Seconds(30)),
        idle_timeout: HumanDuration = HumanDuration(Seconds::minutes(30)),
        max_children: u32 = 100,
        max_children_per_caller: u32 = 10,
        max_line_bytes: u32 = 16 << 20,
    }
    LogSettings {
        level: LogLevel = LogLevel::Info,
        format: LogFormat = LogFormat::Text,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum RegistrationMode {
    Open,
    Token,
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum DocumentMode {
    /// `Any` while registration is open, otherwise `Listed`.
    Auto,
    Any,
    Listed,
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LogFormat {
    Text,
    Json,
}

/// Networks such as `10.0.0.0/8`. A bare address is a network of one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Networks(pub(crate) Vec<IpNet>);

impl<'de> Deserialize<'de> for Networks {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let parse = |text: &String| {
            text.parse()
                .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
                .map_err(|_| {
                    serde::de::Error::custom(format!(
                        "`{text}` is not an address or a network such as 10.0.0.0/8"
                    ))
                })
        };
        Vec::<String>::deserialize(deserializer)?
            .iter()
            .map(parse)
            .collect::<Result<_, _>>()
            .map(Self)
    }
}

impl Settings {
    /// Sets the admin API's token. Without one, the first start writes one to the data directory.
    #[must_use]
    pub fn with_admin_token(self, token: impl Into<String>) -> Self {
        Self {
            admin_token: Some(token.into().into()),
            ..self
        }
    }

    /// Sets the master key: 32 bytes in base64. Without one, the first start writes one to the data
    /// directory.
    #[must_use]
    pub fn with_master_key(self, key: impl Into<String>) -> Self {
        Self {
            master_key: Some(key.into().into()),
            ..self
        }
    }

    pub(crate) fn issuer_at(&self, address: SocketAddr) -> Result<Issuer, StartError> {
        let scheme = if self.server.tls_cert.is_some() {
            "https"
        } else {
            "http"
        };
        Issuer::parse(
            &self
                .server
                .issuer
                .clone()
                .unwrap_or_else(|| format!("{scheme}://{address}")),
        )
        .map_err(StartError::new)
    }

    pub(crate) fn certificate(&self) -> Result<Option<std::sync::Arc<Certificate>>, StartError> {
        Certificate::read(self.server.tls_cert.as_ref(), self.server.tls_key.as_ref())
    }

    /// The files and directories whose reader, or writer, could take over the server.
    pub(crate) fn private_paths(&self) -> Vec<PathBuf> {
        let server = &self.server;
        let mut paths = secret_files();
        paths.push(server.data_dir.clone());
        paths.extend(self.file.iter().chain(&server.tls_key).cloned());
        let database = server
            .database
            .iter()
            .filter(|it| !it.starts_with("postgres") && *it != "memory");
        paths.extend(database.map(|it| {
            it.trim_start_matches("sqlite://")
                .trim_start_matches("sqlite:")
                .into()
        }));
        paths
    }

    /// Creates the Redis client, if one is configured. The error does not quote the URL, which may
    /// hold a password.
    pub(crate) fn redis(&self) -> Result<Option<redis::Client>, StartError> {
        let open = |url| {
            redis::Client::open(url).map_err(|_| {
                StartError::new(
                    "`rate_limit.redis_url` or REDIS_URL must be a redis:// or rediss:// URL",
                )
            })
        };
        self.rate_limit.redis_url.as_deref().map(open).transpose()
    }

    pub(crate) fn exempt_networks(&self, issuer: &Issuer) -> Vec<IpNet> {
        match &self.rate_limit.exempt {
            Some(networks) => networks.0.clone(),
            None if issuer.is_loopback() => ["127.0.0.0/8", "::1/128"]
                .iter()
                .flat_map(|net| net.parse())
                .collect(),
            None => Vec::new(),
        }
    }

    pub(crate) fn document_mode(&self) -> DocumentMode {
        match (self.registration.metadata_documents, self.registration.mode) {
            (DocumentMode::Auto, RegistrationMode::Open) => DocumentMode::Any,
            (DocumentMode::Auto, _) => DocumentMode::Listed,
            (mode, _) => mode,
        }
    }

    /// The grant types that are switched on.
    pub(crate) fn grant_types(&self) -> Vec<GrantType> {
        let is_on = |grant_type: &GrantType| match grant_type {
            GrantType::AuthorizationCode | GrantType::RefreshToken => true,
            GrantType::ClientCredentials => self.tokens.client_credentials,
            GrantType::DeviceCode => self.tokens.device_flow,
            GrantType::TokenExchange => self.tokens.token_exchange,
            GrantType::JwtBearer => self.tokens.enterprise_grants,
        };
        GrantType::VARIANTS.iter().copied().filter(is_on).collect()
    }
}

#[cfg(test)]
mod tests;
