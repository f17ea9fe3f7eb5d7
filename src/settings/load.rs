//! Loads the settings. In order of precedence: flags, the environment, the file, the defaults.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use toml::{Table, Value};

use super::{Settings, hints};
use crate::crypto::secret::Secret;
use crate::startup::StartError;
use crate::text_file;

const DEFAULT_FILE: &str = "config.toml";
pub(super) const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(Clone, Default, clap::Args)]
pub(crate) struct Flags {
    /// Settings file [default: config.toml, if there is one]
    #[arg(long, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,
    /// Address to listen on [default: 127.0.0.1:8400]
    #[arg(long, value_name = "ADDR")]
    pub(crate) listen: Option<SocketAddr>,
    /// URL at which clients reach the server [default: http:// and the listen address]
    #[arg(long, value_name = "URL")]
    pub(crate) issuer: Option<String>,
    /// Where the database, the master key and the admin token are kept [default: data]
    #[arg(long, value_name = "DIR")]
    pub(crate) data_dir: Option<PathBuf>,
    /// A SQLite file, `memory`, or postgres://... [default: hallpass.db in the data directory]
    #[arg(long, value_name = "URL")]
    pub(crate) database: Option<String>,
}

impl Settings {
    /// Reads the text of a `config.toml`, and nothing from the environment.
    ///
    /// # Errors
    ///
    /// If a key is unknown or a value is wrong. The message names it.
    pub fn from_toml(text: &str) -> Result<Self, StartError> {
        let settings: Self = parse(text)?;
        settings.check().map_err(|error| {
            let line = error
                .to_string()
                .split('`')
                .nth(1)
                .and_then(|setting| hints::line_of(text, setting));
            StartError::new(format!(
                "{}{error}",
                line.map(|line| format!("line {line}: "))
                    .unwrap_or_default()
            ))
        })?;
        Ok(settings)
    }

    pub(crate) fn load(flags: &Flags) -> Result<Self, StartError> {
        let default_file = Some(Path::new(DEFAULT_FILE)).filter(|path| path.exists());
        let mut table: Table = flags
            .config
            .as_deref()
            .or(default_file)
            .map(read_file)
            .transpose()?
            .unwrap_or_default();
        if let Some(url) = environment_secret("DATABASE_URL")? {
            set(&mut table, "server", "database", url.expose().into());
        }
        if let Some(url) = environment_secret("REDIS_URL")? {
            set(&mut table, "rate_limit", "redis_url", url.expose().into());
        }
        for (name, text) in std::env::vars_os() {
            apply_variable(&mut table, &name.to_string_lossy(), &text.to_string_lossy())?;
        }
        let mut settings: Self = table
            .try_into()
            .map_err(|error: toml::de::Error| StartError::new(error.message()))?;

        let server = &mut settings.server;
        server.listen = flags.listen.unwrap_or(server.listen);
        server.issuer = flags.issuer.clone().or(server.issuer.take());
        server.database = flags.database.clone().or(server.database.take());
        server.data_dir = flags.data_dir.as_ref().unwrap_or(&server.data_dir).clone();
        settings.file = Some(flags.config.clone().unwrap_or(DEFAULT_FILE.into()));
        settings.admin_token = environment_secret("HALLPASS_ADMIN_TOKEN")?;
        settings.master_key = environment_secret("HALLPASS_MASTER_KEY")?;
        settings.vault_token = environment_secret("HALLPASS_VAULT_TOKEN")?;
        settings.vault_secret_id = environment_secret("HALLPASS_VAULT_SECRET_ID")?;
        settings.check()?;
        Ok(settings)
    }
}

/// Reads a secret from the environment variable `name`, or from the file that `name_FILE` names.
pub(crate) fn environment_secret(name: &str) -> Result<Option<Secret>, StartError> {
    let variable = |name: &str| std::env::var_os(name).filter(|value| !value.is_empty());
    let text = match (variable(name), variable(&format!("{name}_FILE"))) {
        (None, None) => return Ok(None),
        (Some(text), None) => text.to_string_lossy().into_owned(),
        (None, Some(path)) => text_file::read(Path::new(&path), MAX_FILE_BYTES)
            .map_err(|error| StartError::new(format!("{name}_FILE: {error}")))?,
        (Some(_), Some(_)) => {
            return Err(StartError::new(format!(
                "set {name} or {name}_FILE, not both"
            )));
        }
    };
    if text.trim().is_empty() {
        return Err(StartError::new(format!(
            "{name} is blank; give it a value or unset it"
        )));
    }
    Ok(Some(text.trim().to_owned().into()))
}

/// The files from which [`environment_secret`] reads.
pub(crate) fn secret_files() -> Vec<PathBuf> {
    let names = [
        "DATABASE_URL",
        "HALLPASS_ADMIN_TOKEN",
        "HALLPASS_CLIENT_SECRET",
        "HALLPASS_MASTER_KEY",
        "HALLPASS_VAULT_SECRET_ID",
        "HALLPASS_VAULT_TOKEN",
        "REDIS_URL",
    ];
    let paths = names
        .iter()
        .filter_map(|name| std::env::var_os(format!("{name}_FILE")));
    paths
        .filter(|path| !path.is_empty())
        .map(PathBuf::from)
        .collect()
}

fn read_file(path: &Path) -> Result<Table, StartError> {
    let text = text_file::read(path, MAX_FILE_BYTES).map_err(StartError::new)?;
    let in_file = |error| StartError::new(format!("{}, {error}", path.display()));
    // Parse as `Settings` first, while an error can still report its line number.
    Settings::from_toml(&text)
        .and_then(|_| parse(&text))
        .map_err(in_file)
}

/// Parses TOML. The error does not quote the line, which may hold a database password.
pub(super) fn parse<T: serde::de::DeserializeOwned>(text: &str) -> Result<T, StartError> {
    let at_line = |error: &toml::de::Error, key: String| {
        let before = error
            .span()
            .and_then(|span| text.get(..span.start))
            .unwrap_or_default();
        StartError::new(format!(
            "line {}: {key}{}",
            before.matches('\n').count() + 1,
            match key.starts_with("`mcp_servers") {
                true => hints::about_server(&key, error.message()),
                false => hints::with_suggestion(error.message()),
            }
        ))
    };
    let document =
        toml::Deserializer::parse(text).map_err(|error| at_line(&error, String::new()))?;
    serde_path_to_error::deserialize(document)
        .map_err(|error| at_line(error.inner(), format!("`{}`: ", error.path())))
}

/// Applies a `HALLPASS_SECTION__KEY` variable. The text is parsed as whichever type the setting
/// takes.
fn apply_variable(table: &mut Table, name: &str, text: &str) -> Result<(), StartError> {
    let path = name
        .strip_prefix("HALLPASS_")
        .unwrap_or_default()
        .to_ascii_lowercase();
    let Some((section, key)) = path.split_once("__") else {
        return Ok(());
    };
    let list: Vec<&str> = text
        .split(',')
        .map(str::trim)
        .filter(|item| !item.is_empty())
        .collect();
    let mut faults = Vec::new();
    for reading in text
        .parse::<Value>()
        .into_iter()
        .chain([text.into(), list.into()])
    {
        let mut alone = Table::new();
        set(&mut alone, section, key, reading.clone());
        match alone.try_into::<Settings>() {
            Ok(_) => {
                set(table, section, key, reading);
                return Ok(());
            }
            Err(error) => faults.push(hints::with_suggestion(error.message())),
        }
    }
    let telling = faults
        .iter()
        .find(|fault| !fault.starts_with("invalid type"))
        .or(faults.first());
    Err(StartError::new(format!(
        "{name}: {}",
        telling.cloned().unwrap_or_default()
    )))
}

fn set(table: &mut Table, section: &str, key: &str, value: Value) {
    if let Value::Table(section) = table.entry(section).or_insert_with(|| Table::new().into()) {
        section.insert(key.to_owned(), value);
    }
}
