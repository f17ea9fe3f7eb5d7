//! Push delivery (RFC 8935). Each stream's events are sent in order, and retried from the database
//! until the receiver accepts them.

use std::sync::Arc;
use std::time::Duration;

use reqwest::header::{AUTHORIZATION, CONTENT_TYPE};
use reqwest::{Method, StatusCode};
use tokio::task::JoinSet;

use super::{authorization_owner, sign};
use crate::app::AppState;
use crate::outbound::Answer;
use crate::protocol::error::Result;
use crate::protocol::network::ChosenBy;
use crate::protocol::time::Seconds;
use crate::store::Db;
use crate::store::signals::{QueuedSignal, SignalStream};

const MAX_PUSHES: usize = 32;
/// How long a node claims a stream, which is longer than a push can take. After a crash, delivery
/// resumes when the claim expires.
const CLAIM_TTL: Seconds = Seconds(15);
const LONGEST_BACKOFF: Seconds = Seconds(300);
const LONGEST_WAIT: Seconds = Seconds(30);

pub(crate) async fn run(app: Arc<AppState>) {
    let mut changes = app.store.changes.signals.subscribe();
    let mut pushes = JoinSet::new();
    loop {
        let started = app.clock.instant();
        let wait = start_due_pushes(&app, &mut pushes)
            .await
            .unwrap_or(Seconds(1));
        tokio::select! {
            _ = changes.changed() => {}
            Some(_) = pushes.join_next() => {}
            () = app.clock.sleep_until(started + Duration::from(wait)) => {}
        }
    }
}

/// Starts the pushes that are due, and returns the time until the next one is.
async fn start_due_pushes(
    app: &Arc<AppState>,
    pushes: &mut JoinSet<Result<()>>,
) -> Result<Seconds> {
    let now = app.now();
    let mut wait = LONGEST_WAIT;
    let streams = app
        .store
        .read(async |db| db.streams_to_push().await)
        .await?;
    for stream in streams {
        let id = stream.id.clone();
        if stream.next_push_at > now {
            wait = wait.min(stream.next_push_at - now);
        } else if pushes.len() < MAX_PUSHES
            && app
                .store
                .write(async move |db| db.claim_push(&id, now, now + CLAIM_TTL).await)
                .await?
        {
            pushes.spawn(push_oldest(Arc::clone(app), stream));
        }
    }
    Ok(wait)
}

async fn push_oldest(app: Arc<AppState>, stream: SignalStream) -> Result<()> {
    let id = stream.id.clone();
    let oldest = app
        .store
        .read(async move |db| db.queued_signals(&id, 1).await)
        .await?
        .pop();
    let settled = match oldest {
        Some(signal) => push(&app, &stream, &signal)
            .await?
            .then(|| vec![signal.jti]),
        None => Some(Vec::new()),
    };
    let now = app.now();
    let record = async move |db: &mut Db| match settled {
        Some(jtis) => {
            db.dequeue_signals(&stream.id, Some(&jtis)).await?;
            db.schedule_push(&stream.id, 0, now).await
        }
        None => {
            let backoff = Seconds(1 << stream.failures.min(9)).min(LONGEST_BACKOFF);
            db.schedule_push(&stream.id, stream.failures + 1, now + backoff)
                .await
        }
    };
    app.store.write(record).await
}

/// Pushes one event, and returns whether it can be removed from the queue.
async fn push(app: &AppState, stream: &SignalStream, signal: &QueuedSignal) -> Result<bool> {
    let catalog = app.catalog().await?;
    // Nothing is pushed to a disabled resource. Its events stay queued.
    let is_enabled = catalog
        .resource(&stream.resource_id)
        .is_some_and(|resource| !resource.disabled);
    let Some(url) = stream.push_url.as_ref().filter(|_| is_enabled) else {
        return Ok(false);
    };
    let token = sign(&catalog, signal)?;
    let authorization = stream
        .sealed_authorization
        .as_ref()
        .and_then(|sealed| app.vault.open(&authorization_owner(&stream.id), sealed));
    let complete = |request: reqwest::RequestBuilder| {
        let request = request
            .header(CONTENT_TYPE, "application/secevent+jwt")
            .body(token);
        match authorization {
            Some(value) => request.header(AUTHORIZATION, value),
            None => request,
        }
    };
    let outcome = match app
        .outbound
        .send(Method::POST, url, ChosenBy::Untrusted, 16 * 1024, complete)
        .await
    {
        Ok(answer) if answer.status.is_success() => return Ok(true),
        Ok(answer) if answer.status == StatusCode::BAD_REQUEST && is_final(&answer) => {
            tracing::warn!(
                stream = stream.id,
                jti = signal.jti,
                "a receiver rejected a Shared Signals event for good"
            );
            return Ok(true);
        }
        Ok(answer) => format!("the receiver answered {}", answer.status),
        Err(error) => error.to_string(),
    };
    tracing::warn!(
        stream = stream.id,
        outcome,
        "a Shared Signals push failed, and will be tried again"
    );
    Ok(false)
}

/// Whether the receiver rejected the event itself, so that a retry cannot help (RFC 8935 §4).
fn is_final(answer: &Answer) -> bool {
    let error = answer.json();
    let code = error.get("err").and_then(|code| code.as_str());
    matches!(
        code,
        Some("invalid_request" | "invalid_issuer" | "invalid_audience" | "invalid_state")
    )
}
