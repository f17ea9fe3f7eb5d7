//! The flags that describe one MCP server, for `hallpass protect` and `hallpass guard`.

use std::collections::BTreeMap;

use crate::settings::McpServer;
use crate::startup::StartError;

#[derive(clap::Args)]
pub(super) struct UpstreamFlags {
    /// A header for the upstream's MCP endpoint, in which ${NAME} and ${file:PATH} are replaced. It
    /// may be repeated
    #[arg(long = "upstream-header", value_name = "'NAME: VALUE'")]
    headers: Vec<String>,
    /// A path of the upstream that needs no token, such as /health. It may be repeated
    #[arg(long = "public-path", value_name = "PATH")]
    public_paths: Vec<String>,
    /// A variable for the command, which inherits few. A bare NAME passes Hallpass's own value
    #[arg(long, value_name = "NAME[=VALUE]")]
    env: Vec<String>,
    /// A stdio server, with its arguments
    #[arg(last = true, value_name = "COMMAND")]
    pub(super) command: Vec<String>,
}

impl UpstreamFlags {
    pub(super) fn table(&self, url: Option<String>) -> Result<McpServer, StartError> {
        let mut headers = BTreeMap::new();
        for header in &self.headers {
            // The text is not quoted, since it may be a secret.
            let malformed = || {
                StartError::new("write each --upstream-header as 'Name: value', and each name once")
            };
            let (name, value) = header.split_once(':').ok_or_else(malformed)?;
            if headers.insert(name.to_owned(), value.to_owned()).is_some() {
                return Err(malformed());
            }
        }
        let variable = |text: &String| match text.split_once('=') {
            Some((name, value)) => (name.to_owned(), value.to_owned()),
            None => (text.clone(), format!("${{{text}}}")),
        };
        Ok(McpServer {
            url,
            command: Some(self.command.clone()).filter(|words| !words.is_empty()),
            env: self.env.iter().map(variable).collect(),
            headers,
            public_paths: self.public_paths.clone(),
            ..McpServer::default()
        })
    }
}
