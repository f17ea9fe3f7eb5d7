//! One protected server as the flags or a table describe it, checked and with its secrets read.

use std::borrow::Cow;
use std::path::PathBuf;

use hyper::HeaderMap;
use hyper::header::{HeaderName, HeaderValue};
use url::Url;

use super::header_names::is_set_by_guard;
use super::sessions::path_mark;
use super::stdio::{Command, with_home};
use crate::protocol::text::quoted;
use crate::settings::{Expansion, McpServer, McpServers};
use crate::startup::StartError;

#[derive(Clone, PartialEq)]
pub(crate) struct ServerSpec {
    /// Its name in the log.
    pub(crate) name: String,
    pub(crate) backend: BackendSpec,
    /// The credentials of its resource.
    pub(crate) client_id: String,
    pub(crate) client_secret: String,
    /// The path at which the built-in guard serves it.
    pub(crate) mount: Option<String>,
}

#[derive(Clone, PartialEq)]
pub(crate) enum BackendSpec {
    Http(HttpSpec),
    Stdio(Command),
}

#[derive(Clone, PartialEq)]
pub(crate) struct HttpSpec {
    pub(crate) url: Url,
    /// Whether the path of `url` replaces the resource's. Otherwise each request keeps its own.
    pub(crate) replaces_path: bool,
    pub(crate) headers: HeaderMap,
    pub(crate) public_paths: Vec<String>,
}

/// Reads the tables. `private` are the paths that no child may be given.
pub(crate) fn read_tables(
    tables: &McpServers,
    private: &[PathBuf],
) -> Result<Vec<ServerSpec>, StartError> {
    let mut expansion = Expansion::default();
    let mut specs = Vec::new();
    let named = |name: &str, why: String| match name {
        "" => StartError::new(why),
        name => StartError::new(format!("`mcp_servers.{name}`: {why}")),
    };
    for (name, table) in tables {
        specs.push(read_table(name, table, &mut expansion).map_err(|why| named(name, why))?);
    }
    let private = [private, &expansion.files].concat();
    for spec in &specs {
        if let BackendSpec::Stdio(command) = &spec.backend {
            command
                .check(&private)
                .map_err(|why| named(&spec.name, why))?;
        }
    }
    Ok(specs)
}

fn read_table(
    name: &str,
    table: &McpServer,
    expansion: &mut Expansion,
) -> Result<ServerSpec, String> {
    expansion.secrets.clear();
    let backend = match (&table.url, &table.command) {
        (Some(url), None) => BackendSpec::Http(read_http(url, table, expansion)?),
        (None, Some(words)) => BackendSpec::Stdio(read_command(words, table, expansion)?),
        _ => return Err("give either a `url` or a `command`".to_owned()),
    };
    let mut credential =
        |text: &Option<String>| expansion.expand(text.as_deref().unwrap_or_default());
    Ok(ServerSpec {
        name: name.to_owned(),
        backend,
        client_id: credential(&table.client_id)?,
        client_secret: credential(&table.client_secret)?,
        mount: None,
    })
}

fn read_command(
    words: &[String],
    table: &McpServer,
    expansion: &mut Expansion,
) -> Result<Command, String> {
    if !table.headers.is_empty() || !table.public_paths.is_empty() {
        return Err(
            "a command takes no headers and no public paths; give it secrets in `env`".to_owned(),
        );
    }
    let words: Vec<String> = words.iter().map(|word| with_home(word)).collect();
    let (program, arguments) = words
        .split_first()
        .ok_or("`command` is empty; give the program and its arguments")?;
    let mut env = table.env.clone();
    for (name, value) in &mut env {
        if name.is_empty() || name.contains(['=', '\0']) {
            return Err(format!("{} cannot be the name of a variable", quoted(name)));
        }
        *value = expansion.expand(value)?;
    }
    Ok(Command {
        program: program.clone(),
        arguments: arguments.to_vec(),
        env,
        secrets: expansion.secrets.clone(),
    })
}

fn read_http(text: &str, table: &McpServer, expansion: &mut Expansion) -> Result<HttpSpec, String> {
    if !table.env.is_empty() {
        return Err(
            "only a command has an environment; give a URL's secrets in `headers`".to_owned(),
        );
    }
    let is_plain = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && url.username().is_empty()
            && url.password().is_none()
            && url.fragment().is_none()
            && path_mark(url.path()).is_some()
    };
    let url = Url::parse(text)
        .ok()
        .filter(|url| is_plain(url) && !text.contains("${"));
    let url = url.ok_or(
        "the upstream must be a URL such as http://127.0.0.1:3000/mcp, with no password, `#` or \
         `${`; a secret belongs in a header",
    )?;
    let mut headers = HeaderMap::new();
    for (name, value) in &table.headers {
        let name = HeaderName::try_from(name.trim())
            .map_err(|_| "a header's name is malformed; write it as `Name: value`")?;
        if is_set_by_guard(name.as_str()) || headers.contains_key(&name) {
            return Err(format!(
                "the header `{name}` is repeated, or is one that the guard sets; leave it out"
            ));
        }
        let variable = value
            .trim()
            .rsplit(' ')
            .next()
            .and_then(|word| word.strip_prefix('$'));
        if variable.is_some_and(|it| it.bytes().all(|b| b.is_ascii_uppercase() || b == b'_')) {
            return Err(format!(
                "the header `{name}` has a `$NAME`; write a variable as `${{NAME}}`"
            ));
        }
        let mut value = HeaderValue::try_from(expansion.expand(value.trim())?)
            .map_err(|_| format!("the value of the header `{name}` must be one line of text"))?;
        value.set_sensitive(true);
        headers
            .try_insert(name, value)
            .map_err(|_| "there are too many headers")?;
    }
    for path in &table.public_paths {
        let is_exact =
            path.starts_with('/') && !path.contains(['*', '?', '#', ' ']) && path.is_ascii();
        if !is_exact || path_mark(path).is_none() {
            return Err(format!(
                "the public path {} must be one exact path, such as /health",
                quoted(path)
            ));
        }
        if path_mark(path) == path_mark(url.path()) && path != "/" {
            return Err(format!(
                "the public path {} is the MCP endpoint, which always needs a token",
                quoted(path)
            ));
        }
    }
    Ok(HttpSpec {
        url,
        replaces_path: true,
        headers,
        public_paths: table.public_paths.clone(),
    })
}

impl ServerSpec {
    /// Reads the one server of a standalone guard. If its URL is only an origin, each request keeps
    /// its path.
    pub(crate) fn single(
        table: McpServer,
        credentials: (&str, &str),
        private: &[PathBuf],
    ) -> Result<Vec<Self>, StartError> {
        let mut specs = read_tables(&[(String::new(), table)].into(), private)?;
        for spec in &mut specs {
            spec.name = "upstream".to_owned();
            credentials.0.clone_into(&mut spec.client_id);
            credentials.1.clone_into(&mut spec.client_secret);
            if let BackendSpec::Http(http) = &mut spec.backend {
                http.replaces_path = http.url.path() != "/" || http.url.query().is_some();
            }
        }
        Ok(specs)
    }

    pub(crate) fn is_stdio(&self) -> bool {
        matches!(self.backend, BackendSpec::Stdio(_))
    }
}

impl HttpSpec {
    /// Takes the parameters of the upstream's URL out of one that it sends to a client.
    pub(super) fn without_own_query<'a>(&self, url: &'a str) -> Cow<'a, str> {
        let Some((start, query)) = url.split_once('?').filter(|_| self.url.query().is_some())
        else {
            return url.into();
        };
        let is_own = |pair: &&str| {
            let mut names = url::form_urlencoded::parse(pair.as_bytes()).map(|(name, _)| name);
            names.any(|name| self.url.query_pairs().any(|(own, _)| own == name))
        };
        let kept: Vec<&str> = query.split('&').filter(|pair| !is_own(pair)).collect();
        format!("{start}?{}", kept.join("&"))
            .trim_end_matches('?')
            .to_owned()
            .into()
    }

    /// Whether requests go only to the MCP endpoint, since they carry something that is meant for it.
    pub(super) fn is_confined(&self) -> bool {
        !self.headers.is_empty() || self.url.query().is_some()
    }
}
