//! The bridge from Streamable HTTP to a stdio server.
//!
//! A legacy client's session has a child of its own. Modern clients have no sessions, and share a
//! child for each grant or API key. Where a client and the server are of different eras, the bridge
//! translates.

mod children;
mod command;
mod connection;
mod eras;
mod launcher;
mod legacy_client;
mod legacy_server;
mod message;
mod modern_client;
mod modern_server;
mod probe;
mod process;
mod process_tree;
mod reply;
mod request;
mod routes;

use std::sync::Arc;

use actix_web::http::Method;

use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};

use self::children::Children;
pub(crate) use self::command::{Command, with_home};
use self::eras::{MODERN, VERSION};
use self::launcher::Launcher;
use self::message::{INVALID_REQUEST, Message, PARSE_ERROR, is_batch};
pub(super) use self::request::Request;
use self::request::in_time;
use super::answer::Answer;

use super::options::{Limits, Options};
use super::sessions::SESSION_HEADER;
use crate::protocol::error::{Code, Error, Result};
use crate::verifier::{Cleanups, Verifier};

const MAX_BATCH: usize = 100;

pub(super) struct Bridge {
    children: Arc<Children>,
}

fn launcher(server: &str, command: &Command, limits: Limits, cleanups: Cleanups) -> Launcher {
    Launcher {
        server: server.to_owned(),
        command: command.clone(),
        max_line_bytes: limits.max_line_bytes,
        cleanups,
    }
}

/// Starts the command once, to see whether it answers.
pub(super) async fn check(server: &str, command: &Command, limits: Limits) -> Result<()> {
    let launcher = launcher(server, command, limits, Cleanups::default());
    in_time(limits, probe::modern_versions(&launcher))
        .await
        .map(drop)
}

impl Bridge {
    pub(super) fn new(
        server: &str,
        command: &Command,
        verifier: &Verifier,
        options: &Options,
        places: &Arc<Semaphore>,
    ) -> Self {
        let children = Children {
            launcher: launcher(server, command, options.limits, verifier.cleanups()),
            verifier: verifier.clone(),
            limits: options.limits,
            clock: options.clock.clone(),
            places: Arc::clone(places),
            modern_versions: OnceCell::new(),
            by_key: Mutex::new(Some(Default::default())),
        };
        Self {
            children: Arc::new(children),
        }
    }

    pub(super) async fn serve(&self, request: Request<'_>) -> Result<Answer> {
        match (request.method, request.header(SESSION_HEADER)) {
            (&Method::POST, session) => self.post(&request, session).await,
            (&Method::GET, Some(session)) => {
                legacy_client::listen(&self.children, &request, session)
            }
            (&Method::DELETE, Some(session)) => {
                legacy_client::end(&self.children, &request, session).await
            }
            _ => Err(method_not_allowed()),
        }
    }

    async fn post(&self, request: &Request<'_>, session: Option<&str>) -> Result<Answer> {
        let mut messages = match Message::all_in(request.body) {
            Ok(messages) => messages,
            Err(error) => {
                let code = if error.is_data() {
                    INVALID_REQUEST
                } else {
                    PARSE_ERROR
                };
                return Ok(reply::refusal(
                    None,
                    code,
                    &format!("The body is not JSON-RPC 2.0: {error}."),
                ));
            }
        };
        let is_batch = is_batch(request.body);
        if let Some(why) = fault_of(&messages, is_batch) {
            return Ok(reply::refusal(None, INVALID_REQUEST, why));
        }
        let version = request.header("mcp-protocol-version");
        let is_modern = |message: &mut Message| {
            version.is_some_and(|it| it >= MODERN) || message.meta().raw(VERSION).is_some()
        };
        let is_handshake =
            |it: &mut Message| it.method() == "initialize" && it.meta().raw(VERSION).is_none();
        if let Some(initialize) = messages.pop_if(is_handshake) {
            return Box::pin(legacy_client::begin(&self.children, request, initialize)).await;
        }
        if let Some(session) =
            session.filter(|_| messages.iter().all(|it| it.method() != "initialize"))
        {
            return legacy_client::post(&self.children, request, session, messages, is_batch).await;
        }
        match messages.pop_if(is_modern).filter(|_| !is_batch) {
            Some(message) => modern_client::post(&self.children, request, message).await,
            None => Ok(reply::refusal(
                None,
                INVALID_REQUEST,
                "The request has no `Mcp-Session-Id`. Send `initialize` first, or use MCP 2026-07-28.",
            )),
        }
    }

    pub(super) fn has_session(&self, id: &str) -> bool {
        self.children
            .by_key
            .lock()
            .as_ref()
            .is_some_and(|children| children.contains_key(id))
    }

    pub(super) async fn close(&self) {
        self.children.close().await;
    }
}

fn fault_of(messages: &[Message], is_batch: bool) -> Option<&'static str> {
    let has_object_params = |it: &Message| {
        it.params
            .as_ref()
            .is_none_or(|params| params.get().starts_with('{'))
    };
    let is_whole = |it: &Message| match (&it.method, &it.id) {
        (Some(method), None) => method.starts_with("notifications/"),
        (Some(_), Some(id)) => !id.get().starts_with(['{', '[']) && id.get().len() <= 256,
        (None, _) => it.result.is_some() != it.error.is_some(),
    };
    if !(1..=MAX_BATCH).contains(&messages.len()) {
        Some("A batch must have 1 to 100 messages.")
    } else if is_batch && messages.iter().any(|it| it.method() == "initialize") {
        Some("`initialize` cannot be part of a batch.")
    } else if !messages
        .iter()
        .all(|it| is_whole(it) && has_object_params(it))
    {
        Some(
            "Send a request with a short `id` and an object as `params`, a notification, or a response.",
        )
    } else {
        None
    }
}

fn method_not_allowed() -> Error {
    Code::MethodNotAllowed.because(
        "This server takes POST, and within a session GET and DELETE. Use the Streamable HTTP transport.",
    )
}
