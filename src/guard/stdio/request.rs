//! A request to a stdio server, and the time that its handshake may take.

use actix_web::http::Method;
use hyper::HeaderMap;

use crate::guard::cutoff::Cutoff;
use crate::guard::options::Limits;
use crate::protocol::error::{Code, Result};
use crate::verifier::Caller;

/// An admitted request.
pub(in crate::guard) struct Request<'a> {
    pub(in crate::guard) method: &'a Method,
    pub(in crate::guard) headers: &'a HeaderMap,
    pub(in crate::guard) body: &'a [u8],
    pub(in crate::guard) accepts_events: bool,
    pub(in crate::guard) caller: &'a Caller,
    pub(in crate::guard) cutoff: &'a Cutoff,
}

impl Request<'_> {
    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }
}

/// Waits for a handshake, which includes the start of the process.
pub(super) async fn in_time<T>(
    limits: Limits,
    handshake: impl Future<Output = Result<T>>,
) -> Result<T> {
    let outcome = tokio::time::timeout(limits.upstream_timeout, handshake).await;
    outcome.unwrap_or_else(|_| {
        Err(Code::GatewayTimeout.because(format!(
            "The server's process did not answer within {} seconds. Check that its command speaks \
             MCP over stdio.",
            limits.upstream_timeout.as_secs()
        )))
    })
}
