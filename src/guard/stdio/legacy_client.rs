//! Serves a legacy client: its `initialize` starts a child, which is its session.

use std::sync::Arc;

use hyper::StatusCode;
use hyper::header::HeaderValue;

use super::children::{Borrowed, Child, Children, Translation};
use super::connection::{Connection, Events, Terms};
use super::eras::{self, CANCELLED, Era};
use super::message::Message;
use super::modern_server::ModernServer;
use super::probe::Unfinished;
use super::reply;
use super::request::{Request, in_time};
use super::routes::{Audience, Takes};
use crate::crypto::secret::random_id;
use crate::guard::answer::Answer;
use crate::guard::sessions::SESSION_HEADER;
use crate::protocol::error::{Code, Error, Result};

fn child_of(children: &Children, request: &Request<'_>, session: &str) -> Result<Borrowed> {
    children.find(session, request.caller).ok_or_else(|| {
        Code::NotFound.because(
            "This MCP session has ended: it was idle (`guard.idle_timeout`), its process exited, or \
             its access changed. Start a new one.",
        )
    })
}

pub(super) async fn begin(
    children: &Arc<Children>,
    request: &Request<'_>,
    mut initialize: Message,
) -> Result<Answer> {
    initialize.edit_params(|params| params.edit("capabilities", eras::withhold_roots));
    let session = random_id();
    let child = children
        .find_or_start(&session, request.caller, Audience::Session)
        .await?;
    let unfinished = Unfinished::new(&child.0.connection);
    let (translation, response) =
        in_time(children.limits, greet(&child.0.connection, initialize)).await?;
    let mut answer = reply::json(StatusCode::OK, &response);
    if response.error.is_none() {
        child.0.translation.set(translation).ok();
        let id = HeaderValue::try_from(session).map_err(Error::internal)?;
        answer.head.headers.insert(SESSION_HEADER, id);
        unfinished.keep();
    }
    Ok(answer)
}

async fn greet(
    connection: &Arc<Connection>,
    initialize: Message,
) -> Result<(Translation, Message)> {
    let response = connection.ask(initialize.clone()).await?;
    if response.error.is_some()
        && let Ok(Some((server, greeting))) = ModernServer::greet(connection, &initialize).await
    {
        return Ok((Translation::ModernServer(Arc::new(server)), greeting));
    }
    Ok((Translation::None, response))
}

pub(super) async fn post(
    children: &Children,
    request: &Request<'_>,
    session: &str,
    messages: Vec<Message>,
    is_batch: bool,
) -> Result<Answer> {
    let child = child_of(children, request, session)?;
    let streams = request.accepts_events && !is_batch;
    let mut calls = Vec::new();
    for message in messages {
        let id = message.id.clone();
        let terms = Terms {
            takes: Takes {
                progress: streams,
                notifications: streams,
                requests: streams,
            },
            ends_with_client: false,
            cutoff: Some(request.cutoff.clone()),
        };
        let events = in_time(children.limits, pass(&child.0, message, terms)).await?;
        let limit = children.limits.upstream_timeout;
        calls.extend(events.map(|events| reply::begun_within(limit, id, events)));
    }
    if let Some(events) = calls.pop_if(|_| !is_batch) {
        return Ok(reply::to_request(events, Era::Legacy, streams, child).await);
    }
    let responses = futures_util::future::join_all(calls.into_iter().map(reply::response_in)).await;
    let lines: Vec<String> = responses.iter().flatten().map(Message::to_line).collect();
    Ok(match lines.is_empty() {
        true => reply::accepted(),
        false => Answer::whole(
            StatusCode::OK,
            Some(format!("[{}]", lines.join(",")).into()),
        ),
    })
}

/// Passes a message to the child. For a request, it returns what the client is to be sent.
async fn pass(child: &Child, mut message: Message, terms: Terms) -> Result<Option<Events>> {
    let connection = &child.connection;
    // A server of both eras would take this for a modern request.
    if message.meta().raw(eras::VERSION).is_some() {
        eras::withhold_roots_from(&mut message);
    }
    match (child.translation.get(), message.method()) {
        (_, CANCELLED) => connection.cancel(message).await?,
        (_, "notifications/roots/list_changed") => {}
        (Some(Translation::ModernServer(server)), _) if message.is_request() => {
            return Box::pin(Arc::clone(server).serve(message, terms))
                .await
                .map(Some);
        }
        // A modern server takes no notifications.
        (Some(Translation::ModernServer(server)), _) if message.is_response() => {
            server.respond(message)
        }
        (Some(Translation::ModernServer(_)), _) => {}
        _ if message.is_request() => {
            return Ok(Some(connection.call(message, terms).await?.into_events()));
        }
        _ if message.is_response() => connection.respond(&message).await?,
        _ => connection.send(&message).await?,
    }
    Ok(None)
}

pub(super) fn listen(children: &Children, request: &Request<'_>, session: &str) -> Result<Answer> {
    let child = child_of(children, request, session)?;
    Ok(reply::event_stream(child.0.connection.listen()?, child))
}

pub(super) async fn end(
    children: &Children,
    request: &Request<'_>,
    session: &str,
) -> Result<Answer> {
    let child = child_of(children, request, session)?;
    let process = &child.0.connection.process;
    process.stop("its client ended the session");
    process.gone().await;
    Ok(Answer::whole(StatusCode::OK, None))
}
