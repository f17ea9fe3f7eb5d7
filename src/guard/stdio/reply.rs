//! Turns the messages for a client into an HTTP answer: JSON if the response comes first, and an
//! event stream otherwise.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use hyper::StatusCode;
use tokio::time::timeout;

use super::children::Borrowed;
use super::connection::Events;
use super::eras::{Era, HEADER_MISMATCH, MISSING_CAPABILITY, UNSUPPORTED_VERSION};
use super::message::{INTERNAL_ERROR, METHOD_NOT_FOUND, Message, Raw};
use crate::guard::answer::Answer;

/// How long a stream may be silent. A comment then keeps proxies from closing it.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

pub(super) fn accepted() -> Answer {
    Answer::whole(StatusCode::ACCEPTED, None)
}

pub(super) fn json(status: StatusCode, message: &Message) -> Answer {
    Answer::whole(status, Some(message.to_line().into()))
}

pub(super) fn refusal(id: Option<Raw>, code: i64, why: &str) -> Answer {
    json(StatusCode::BAD_REQUEST, &Message::failure(id, code, why))
}

/// Ends a request with an error if its first message takes longer than `limit`.
pub(super) fn begun_within(limit: Duration, id: Option<Raw>, events: Events) -> Events {
    let begin = async move {
        match timeout(limit, events.into_future()).await {
            Ok((first, rest)) => stream::iter(first).chain(rest).left_stream(),
            Err(_) => {
                let why = format!(
                    "The server did not answer within {} seconds.",
                    limit.as_secs()
                );
                stream::iter([Message::failure(id, INTERNAL_ERROR, &why)]).right_stream()
            }
        }
    };
    stream::once(begin).flatten().boxed_local()
}

pub(super) async fn response_in(events: Events) -> Option<Message> {
    events
        .filter(|it| std::future::ready(it.is_response()))
        .next()
        .await
}

pub(super) async fn to_request(
    mut events: Events,
    era: Era,
    streams: bool,
    child: Borrowed,
) -> Answer {
    let whole = |response: &Message| {
        let status = match response.error().get("code").filter(|_| era == Era::Modern) {
            Some(METHOD_NOT_FOUND) => StatusCode::NOT_FOUND,
            Some(HEADER_MISMATCH | MISSING_CAPABILITY | UNSUPPORTED_VERSION) => {
                StatusCode::BAD_REQUEST
            }
            _ => StatusCode::OK,
        };
        json(status, response)
    };
    if !streams {
        return response_in(events)
            .await
            .as_ref()
            .map_or_else(accepted, whole);
    }
    match timeout(KEEP_ALIVE, events.next()).await {
        Ok(Some(response)) if response.is_response() => whole(&response),
        Ok(None) => event_stream(stream::empty().boxed_local(), child),
        Ok(first) => event_stream(stream::iter(first).chain(events).boxed_local(), child),
        Err(_) => event_stream(events, child),
    }
}

pub(super) fn event_stream(events: Events, child: Borrowed) -> Answer {
    let comment = Bytes::from_static(b":\n\n");
    // Some clients see the headers only with the first byte of the body.
    let first = stream::iter([Ok(comment.clone())]);
    let rest = stream::unfold((events, child, comment), async |mut state| {
        let chunk = match timeout(KEEP_ALIVE, state.0.next()).await {
            Ok(message) => format!("event: message\ndata: {}\n\n", message?.to_line()).into(),
            Err(_) => state.2.clone(),
        };
        Some((Ok(chunk), state))
    });
    Answer::events(first.chain(rest.fuse()).boxed_local())
}
