//! The shell command that starts a guard for a resource, as the CLI and the console print it.

use std::fmt;

use super::network::literal_address;
use super::text::shell_word;

pub(crate) struct GuardCommand<'a> {
    /// The program to run, already quoted as one shell word.
    pub(crate) program: &'a str,
    pub(crate) issuer: &'a str,
    pub(crate) uri: &'a str,
    pub(crate) credentials: (&'a str, &'a str),
    pub(crate) upstream: &'a str,
}

/// Stands for an upstream that is not known. The guard refuses it, and says what to give.
pub(crate) const UNKNOWN_UPSTREAM: &str = "YOUR_SERVER_URL";

/// The usual address of an MCP server. Only for a first resource, since a second one would get the
/// first one's server.
pub(crate) fn usual_upstream(uri: &str) -> &'static str {
    // A guard that was its own upstream would pass each request to itself.
    match guard_address(uri).ends_with(":3000") {
        true => "http://127.0.0.1:3001",
        false => "http://127.0.0.1:3000",
    }
}

impl fmt::Display for GuardCommand<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let listen = guard_address(self.uri);

        let [id, secret, issuer, upstream, listen] = [
            self.credentials.0,
            self.credentials.1,
            self.issuer,
            self.upstream,
            &listen,
        ]
        .map(shell_word);
        write!(
            f,
            "HALLPASS_CLIENT_ID={id} HALLPASS_CLIENT_SECRET={secret} {} guard ",
            self.program
        )?;
        write!(
            f,
            "--issuer {issuer} --upstream {upstream} --listen {listen}"
        )
    }
}

/// Returns the guard's listen address: the resource's own address if that is plain http on
/// loopback. Otherwise a reverse proxy is assumed to be in front.
fn guard_address(uri: &str) -> String {
    let local = url::Url::parse(uri)
        .ok()
        .filter(|url| url.scheme() == "http" && super::issuer::is_loopback(url));
    let (ip, port) = local.map_or((None, None), |url| {
        (literal_address(&url), url.port_or_known_default())
    });
    std::net::SocketAddr::new(
        ip.unwrap_or(std::net::Ipv4Addr::LOCALHOST.into()),
        port.unwrap_or(8401),
    )
    .to_string()
}
