//! Keeps one caller from continuing another's MCP session.
//!
//! With Streamable HTTP, the id that the client sees carries a MAC over its owner, so any guard of
//! the resource can check it, also after a restart. With the older SSE transport a session lasts as
//! long as its stream, and the guard that holds the stream remembers whose it is.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use actix_web::HttpRequest;
use actix_web::http::Method;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use bytes::Bytes;
use parking_lot::RwLock;
use tokio::sync::mpsc;

use super::keys::{Keyring, Keys};
use super::normalize::segments;
use crate::crypto::secret::same;
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::text::folded;
use crate::verifier::Caller;

pub(super) const SESSION_HEADER: &str = "mcp-session-id";

const TAG_LENGTH: usize = 22;

pub(super) struct Sessions {
    keys: Arc<Keyring>,
    pub(super) legacy: RwLock<Legacy>,
}

#[derive(Default)]
pub(super) struct Legacy {
    /// The query parameters in which the upstream has been seen to put a session's id.
    pub(super) parameter_names: HashSet<String>,
    /// For each open stream, its owner and the markers that identify its session's requests: a
    /// `name=value`, or a path.
    pub(super) marks: HashMap<String, Vec<String>>,
    /// Each open stream, by its owner and the path and query to which its client posts.
    pub(super) streams: HashMap<(String, String), Arc<LegacyStream>>,
    /// The upstream's paths that it has announced as endpoints.
    pub(super) endpoint_paths: HashSet<String>,
}

pub(super) struct LegacyStream {
    /// The path and the query that the upstream announced.
    pub(super) target: String,
    /// The way into the stream, if it is filtered.
    pub(super) own_events: Option<mpsc::Sender<Bytes>>,
}

fn bound(keys: &Keys, session: &[u8], caller: &Caller) -> Vec<u8> {
    let tag = keys
        .sessions
        .tag(&[b"mcp session", owner_of(caller).as_bytes(), session]);
    let mut bound = [session, b".", BASE64_URL_SAFE_NO_PAD.encode(tag).as_bytes()].concat();
    bound.truncate(session.len() + 1 + TAG_LENGTH);
    bound
}

pub(super) fn owner_of(caller: &Caller) -> String {
    format!("{} {}", caller.tenant(), caller.subject())
}

/// The error for an unknown session. MCP specifies 404, after which a client starts a new session.
pub(super) fn no_such_session() -> Error {
    Code::NotFound.because("There is no such MCP session for this caller. Start a new one.")
}

/// The session marker for a path, or `None` if the path is ambiguous.
pub(super) fn path_mark(path: &str) -> Option<String> {
    segments(path)
        .ok()
        .map(|segments| format!("/{}", segments.join("/")))
}

/// Normalizes a query parameter's name. Some parsers read `sessionId[]` as `sessionId`.
pub(super) fn parameter_name(name: &str) -> String {
    folded(
        name.split(['[', ']'])
            .find(|part| !part.is_empty())
            .unwrap_or_default(),
    )
}

impl Sessions {
    pub(super) fn new(keys: Arc<Keyring>) -> Self {
        Self {
            keys,
            legacy: RwLock::default(),
        }
    }

    /// The id that the client gets for the upstream's `session`.
    pub(super) fn bind(&self, session: &[u8], caller: &Caller) -> Vec<u8> {
        bound(&self.keys.current(), session, caller)
    }

    /// Refuses a request that names someone else's session. Returns the upstream's id from
    /// `Mcp-Session-Id`.
    pub(super) fn admit<'a>(
        &self,
        request: &'a HttpRequest,
        caller: &Caller,
    ) -> Result<Option<&'a [u8]>> {
        self.admit_legacy(request, caller)?;
        let Some(sent) = request
            .headers()
            .get(SESSION_HEADER)
            .map(|value| value.as_bytes())
        else {
            return Ok(None);
        };
        let session = sent
            .len()
            .checked_sub(1 + TAG_LENGTH)
            .and_then(|length| sent.get(..length));
        let is_own = |session: &&[u8]| {
            self.keys
                .all()
                .iter()
                .any(|keys| same(&bound(keys, session, caller), sent))
        };
        session.filter(is_own).map(Some).ok_or_else(no_such_session)
    }

    /// Returns the way into the caller's stream, if the request goes to the endpoint that it
    /// announced. With the older transport, that is where the client expects every answer.
    pub(super) fn stream_for(
        &self,
        request: &HttpRequest,
        caller: &Caller,
    ) -> Option<mpsc::Sender<Bytes>> {
        self.stream(request, caller)?.own_events.clone()
    }

    /// Returns the upstream's path and query, if the request goes to an endpoint that it announced to
    /// the caller.
    pub(super) fn announced_target(
        &self,
        request: &HttpRequest,
        caller: &Caller,
    ) -> Option<String> {
        Some(self.stream(request, caller)?.target.clone())
    }

    fn stream(&self, request: &HttpRequest, caller: &Caller) -> Option<Arc<LegacyStream>> {
        let streams = &self.legacy.read().streams;
        let endpoint = request
            .uri()
            .path_and_query()
            .filter(|_| !streams.is_empty())?;
        streams
            .get(&(owner_of(caller), endpoint.to_string()))
            .cloned()
    }

    /// Whether the query names a session of the older transport that has ended.
    pub(super) fn has_ended(&self, request: &HttpRequest) -> bool {
        let legacy = self.legacy.read();
        url::form_urlencoded::parse(request.query_string().as_bytes()).any(|(name, value)| {
            let name = parameter_name(&name);
            legacy.parameter_names.contains(&name)
                && !legacy.marks.contains_key(&format!("{name}={value}"))
        })
    }

    fn admit_legacy(&self, request: &HttpRequest, caller: &Caller) -> Result<()> {
        let legacy = self.legacy.read();
        if legacy.marks.is_empty() {
            return Ok(());
        }
        let owner = owner_of(caller);
        let is_own = |mark: &str| legacy.marks.get(mark).map(|owners| owners.contains(&owner));
        let mut named = url::form_urlencoded::parse(request.query_string().as_bytes())
            .map(|(name, value)| (parameter_name(&name), value))
            .filter(|(name, _)| legacy.parameter_names.contains(name));
        // Only the exact spelling that was announced is known to be this caller's.
        let allowed = named.all(|(name, value)| is_own(&format!("{name}={value}")) == Some(true))
            && (request.method() == Method::GET
                || path_mark(request.path()).is_some_and(|mark| is_own(&mark) != Some(false)));
        if allowed {
            Ok(())
        } else {
            Err(no_such_session())
        }
    }
}
