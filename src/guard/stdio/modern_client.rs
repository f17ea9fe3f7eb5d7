//! Serves a modern client, whose requests stand alone (MCP 2026-07-28, "Streamable HTTP").

use std::sync::Arc;

use futures_util::StreamExt;
use hyper::StatusCode;
use serde_json::{Value, json};

use super::children::{Children, Translation, grant_of};
use super::connection::Terms;
use super::eras::{
    self, CALLS, CAPABILITIES, Era, HEADER_MISMATCH, LISTEN, LOG_LEVEL, MODERN, SUBSCRIPTION,
    UNSUPPORTED_VERSION, VERSION,
};
use super::legacy_server::LegacyServer;
use super::message::{Fields, INVALID_PARAMS, METHOD_NOT_FOUND, Message, raw};
use super::probe::Unfinished;
use super::reply;
use super::request::{Request, in_time};
use super::routes::{Audience, Takes};
use crate::crypto::secret::{hex, sha256};
use crate::guard::answer::Answer;
use crate::guard::mcp_body::decode_header;
use crate::protocol::error::Result;

/// Methods that a modern client does not have, and that would change the child for all who share it.
const LEGACY_ONLY: [&str; 5] = [
    "initialize",
    "logging/setLevel",
    "ping",
    "resources/subscribe",
    "resources/unsubscribe",
];

pub(super) async fn post(
    children: &Arc<Children>,
    request: &Request<'_>,
    mut message: Message,
) -> Result<Answer> {
    // A modern client cancels by closing the stream, and has no other notification.
    if !message.is_request() {
        return Ok(reply::accepted());
    }
    if let Some((code, why)) = fault_of(request, &message) {
        return Ok(reply::refusal(message.id, code, why));
    }
    eras::withhold_roots_from(&mut message);
    let meta = message.meta();
    let own_versions = children.modern_versions().await?;
    let (era, versions) = match own_versions.is_empty() {
        true => (Era::Legacy, &vec![MODERN.to_owned()]),
        false => (Era::Modern, own_versions),
    };
    if !meta
        .get(VERSION)
        .is_some_and(|version| versions.contains(&version))
    {
        return Ok(unsupported_version(message, &meta, versions));
    }
    if LEGACY_ONLY.contains(&message.method()) {
        let failure = Message::failure(message.id, METHOD_NOT_FOUND, "Method not found.");
        return Ok(reply::json(StatusCode::NOT_FOUND, &failure));
    }
    let mut key = grant_of(request.caller);
    if era == Era::Legacy {
        // A legacy server is told the client's capabilities only once.
        let capabilities: Value = meta.get(CAPABILITIES).unwrap_or_default();
        key.push_str(&hex(&sha256(&capabilities.to_string())));
    }

    let child = children
        .find_or_start(&key, request.caller, Audience::Shared)
        .await?;
    let connection = &child.0.connection;
    let greet = async || {
        if era == Era::Modern {
            return Ok(Translation::None);
        }
        let unfinished = Unfinished::new(connection);
        let server = Box::pin(LegacyServer::greet(connection, &meta)).await?;
        unfinished.keep();
        Ok(Translation::LegacyServer(Arc::new(server)))
    };
    let streams = request.accepts_events;
    let is_subscription = message.method() == LISTEN;
    let terms = Terms {
        takes: Takes {
            progress: streams,
            notifications: streams && meta.raw(LOG_LEVEL).is_some(),
            requests: false,
        },
        ends_with_client: true,
        // A subscription does no work, so cutting its stream is enough.
        cutoff: (!is_subscription).then(|| request.cutoff.clone()),
    };
    let id = message.id.clone();
    let send = async {
        match child.0.translation.get_or_try_init(greet).await? {
            Translation::LegacyServer(server) => {
                Box::pin(Arc::clone(server).serve(message, terms)).await
            }
            _ => Ok(connection.call(message, terms).await?.into_events()),
        }
    };
    let mut events = in_time(children.limits, send).await?;
    if is_subscription {
        events = events.map(with_subscription_id).boxed_local();
    }
    let events = reply::begun_within(children.limits.upstream_timeout, id, events);
    Ok(reply::to_request(events, Era::Modern, streams, child).await)
}

/// Puts the client's own id into the result that ends a subscription.
fn with_subscription_id(mut message: Message) -> Message {
    let id = message.id.clone();
    message.edit_result(|result| result.edit("_meta", |meta| meta.set(SUBSCRIPTION, &id)));
    message
}

/// Checks what a child cannot, since it does not see the headers.
fn fault_of(request: &Request<'_>, message: &Message) -> Option<(i64, &'static str)> {
    let params = message.params();
    let meta = params.object("_meta");
    let version: Option<String> = meta.get(VERSION);
    let header = |name| request.header(name).and_then(decode_header);
    let names_target = CALLS.contains(&message.method());
    if version.is_none() || meta.raw(CAPABILITIES).is_none() {
        Some((
            INVALID_PARAMS,
            "`_meta` must have the protocol version and the client's capabilities.",
        ))
    } else if header("mcp-protocol-version") != version
        || header("mcp-method") != message.method
        || (names_target && header("mcp-name") != eras::target_of(&params))
    {
        Some((
            HEADER_MISMATCH,
            "`MCP-Protocol-Version`, `Mcp-Method` and `Mcp-Name` must repeat the body.",
        ))
    } else {
        None
    }
}

fn unsupported_version(request: Message, meta: &Fields, supported: &[String]) -> Answer {
    let data = json!({"supported": supported, "requested": meta.raw(VERSION)});
    let error = json!({"code": UNSUPPORTED_VERSION, "message": "Unsupported protocol version", "data": data});
    let mut response = Message::default();
    response.id = request.id;
    response.error = Some(raw(&error));
    reply::json(StatusCode::BAD_REQUEST, &response)
}
