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
    /// The upstream URL. `None` means the default port on localhost.
    pub(crate) upstream: Option<&'a str>,
}

impl fmt::Display for GuardCommand<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let listen = guard_address(self.uri);
        // A guard that was its own upstream would pass each request to itself.
        let usual = if listen.ends_with(":3000") {
            "http://127.0.0.1:3001"
        } else {
            "http://127.0.0.1:3000"
        };
        let [id, secret, issuer, upstream, listen] = [
            self.credentials.0,
            self.credentials.1,
            self.issuer,
            self.upstream.unwrap_or(usual),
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
