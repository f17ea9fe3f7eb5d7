//! The `[mcp_servers.NAME]` tables, and the file of a standalone guard.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::GuardSection;
use super::load::{MAX_FILE_BYTES, parse};
use crate::protocol::text::{is_plain_id, quoted};
use crate::startup::StartError;
use crate::text_file;

const MAX_SERVERS: usize = 1000;

/// One MCP server, as it is written. `${NAME}` and `${file:PATH}` are not expanded yet.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct McpServer {
    pub(crate) url: Option<String>,
    pub(crate) command: Option<Vec<String>>,
    pub(crate) env: BTreeMap<String, String>,
    pub(crate) headers: BTreeMap<String, String>,
    pub(crate) public_paths: Vec<String>,
    pub(crate) client_id: Option<String>,
    pub(crate) client_secret: Option<String>,
}

pub(crate) type McpServers = BTreeMap<String, McpServer>;

/// What `hallpass guard --config` reads.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct GuardFile {
    pub(crate) mcp_servers: McpServers,
    pub(crate) guard: GuardSection,
}

impl GuardFile {
    pub(crate) fn read(path: &Path) -> Result<Self, StartError> {
        let text = text_file::read(path, MAX_FILE_BYTES).map_err(StartError::new)?;
        let read = || {
            let file: Self = parse(&text)?;
            if file.mcp_servers.is_empty() {
                return Err(StartError::new(
                    "it has no `[mcp_servers.NAME]` table; add one",
                ));
            }
            check_names(&file.mcp_servers).map(|()| file)
        };
        read().map_err(|error| StartError::new(format!("{}, {error}", path.display())))
    }
}

pub(super) fn check_names(servers: &McpServers) -> Result<(), StartError> {
    if servers.len() > MAX_SERVERS {
        return Err(StartError::new(format!(
            "`mcp_servers` may have at most {MAX_SERVERS} tables"
        )));
    }
    match servers.keys().find(|name| !is_plain_id(name, 64)) {
        Some(name) => Err(StartError::new(format!(
            "`mcp_servers.{name}`: a name is part of a URL, and must be 1 to 64 letters, digits, `-` or `_`"
        ))),
        None => Ok(()),
    }
}

/// Replaces references to secrets, and remembers what it has read.
#[derive(Default)]
pub(crate) struct Expansion {
    pub(crate) secrets: Vec<String>,
    pub(crate) files: Vec<PathBuf>,
}

impl Expansion {
    /// Replaces `${NAME}` and `${file:PATH}`. `$${` stands for `${`. No error quotes a value.
    pub(crate) fn expand(&mut self, text: &str) -> Result<String, String> {
        let mut expanded = String::new();
        let mut rest = text;
        while let Some((before, after)) = rest.split_once("${") {
            if let Some(before) = before.strip_suffix('$') {
                expanded.extend([before, "${"]);
                rest = after;
                continue;
            }
            let (reference, after) = after
                .split_once('}')
                .ok_or("a `${` has no `}`; write `$${` for the text itself")?;
            let value = self.read(reference)?;
            expanded.extend([before, &value]);
            self.secrets.extend(
                value
                    .lines()
                    .filter(|line| line.len() >= 8)
                    .map(str::to_owned),
            );
            rest = after;
        }
        Ok(expanded + rest)
    }

    fn read(&mut self, reference: &str) -> Result<String, String> {
        let value = match reference.strip_prefix("file:") {
            Some(path) => {
                self.files.push(path.into());
                text_file::read(Path::new(path), 1 << 16).map_err(|error| error.to_string())?
            }
            None => std::env::vars_os()
                .find(|(name, _)| name == reference)
                .and_then(|(_, value)| value.into_string().ok())
                .ok_or_else(|| {
                    format!(
                        "the environment variable {} is not set; set it, or write `${{file:PATH}}`",
                        quoted(reference)
                    )
                })?,
        };
        match value.trim() {
            "" => Err(format!("{} is empty; give it a value", quoted(reference))),
            value => Ok(value.to_owned()),
        }
    }
}
