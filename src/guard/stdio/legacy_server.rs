//! Lets modern clients use a legacy server.
//!
//! The bridge does the handshake. A request from the server in the middle of a call becomes an
//! `input_required` result, and the call is parked until the client retries it with the answer.

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::connection::{Call, Connection, Events, Terms, events_of};
use super::eras::{
    self, ACKNOWLEDGED, CALLS, CAPABILITIES, CLIENT_INFO, LISTEN, LISTS, LOG_LEVEL, MODERN,
    SERVER_INFO, SUBSCRIPTION, UPDATED, VERSION,
};
use super::message::{Fields, INTERNAL_ERROR, INVALID_PARAMS, Message, Raw, raw};
use crate::crypto::secret::random_id;
use crate::protocol::error::{Code, Result};

/// Past this, the oldest parked call is cancelled.
const MAX_PARKED: usize = 64;
const MAX_SUBSCRIBED_URIS: usize = 1000;
const LEGACY_RESOURCE_NOT_FOUND: i64 = -32002;
const LOG_LEVELS: [&str; 8] = [
    "debug",
    "info",
    "notice",
    "warning",
    "error",
    "critical",
    "alert",
    "emergency",
];

pub(super) struct LegacyServer {
    connection: Arc<Connection>,
    /// The result of `initialize`.
    greeting: Fields,
    parked: Mutex<VecDeque<Parked>>,
}

struct Parked {
    /// The `requestState` with which the client comes back.
    state: String,
    exchange: Exchange,
    /// The id of the server's request.
    question: Option<Raw>,
    call: Call,
}

/// What one request of the client asks for.
struct Exchange {
    id: Option<Raw>,
    method: String,
    target: Option<String>,
    log_level: Option<String>,
}

fn only(message: Message) -> Result<Events> {
    Ok(stream::iter([message]).boxed_local())
}

impl LegacyServer {
    /// Does the handshake, for the client whose request has this `_meta`.
    pub(super) async fn greet(connection: &Arc<Connection>, meta: &Fields) -> Result<Self> {
        let mut capabilities = meta.object(CAPABILITIES);
        eras::keep_translatable(&mut capabilities);
        let client = meta.get(CLIENT_INFO).unwrap_or_else(eras::own_info);
        let answer = connection
            .ask(eras::initialize(&capabilities, &client))
            .await?;
        if let Some(why) = answer.error().get::<String>("message") {
            return Err(Code::BadGateway.because(format!("The server refused to start: {why}")));
        }
        connection
            .send(&Message::new("notifications/initialized", &json!({})))
            .await?;
        let greeting = answer.result();
        // Each request chooses its own level, so the bridge asks for all and filters.
        if greeting.object("capabilities").raw("logging").is_some() {
            let request = Message::new("logging/setLevel", &json!({"level": "debug"}));
            connection.call(request, Terms::default()).await?;
        }
        Ok(Self {
            connection: Arc::clone(connection),
            greeting,
            parked: Mutex::default(),
        })
    }

    pub(super) async fn serve(
        self: Arc<Self>,
        mut request: Message,
        mut terms: Terms,
    ) -> Result<Events> {
        let params = request.params();
        let exchange = Exchange {
            id: request.id.clone(),
            method: request.method().to_owned(),
            target: eras::target_of(&params),
            log_level: params.object("_meta").get(LOG_LEVEL),
        };
        let call = match (request.method(), params.get::<String>("requestState")) {
            ("server/discover", _) => return only(self.discovery(&exchange)),
            (LISTEN, _) => {
                return self
                    .subscribe(request.id, params.object("notifications"))
                    .await;
            }
            (_, Some(state)) => {
                let Some(call) = self.resume(&state, &exchange, &request).await? else {
                    let why = "The call that asked for this input has ended. Make it again.";
                    return only(Message::failure(request.id, INVALID_PARAMS, why));
                };
                call
            }
            (method, None) => {
                terms.takes.requests = CALLS.contains(&method);
                request.edit_params(|params| {
                    params.edit("_meta", |meta| {
                        let envelope = [VERSION, CAPABILITIES, CLIENT_INFO, LOG_LEVEL];
                        meta.0.retain(|key, _| !envelope.contains(&key.as_str()));
                    });
                });
                self.connection.call(request, terms).await?
            }
        };
        Ok(events_of(move |client| self.relay(call, exchange, client)))
    }

    async fn relay(
        self: Arc<Self>,
        mut call: Call,
        exchange: Exchange,
        client: mpsc::Sender<Message>,
    ) {
        while let Some(message) = call.next().await {
            let message = match message.method() {
                _ if message.is_response() => self.modernized(message, &exchange),
                _ if message.is_request() => {
                    client.send(self.park(call, exchange, message)).await.ok();
                    return;
                }
                "notifications/progress" => message,
                "notifications/message" if exchange.wants_log(&message) => message,
                _ => continue,
            };
            client.send(message).await.ok();
        }
    }

    /// Returns the result that asks the client for input.
    fn park(&self, call: Call, exchange: Exchange, question: Message) -> Message {
        let state = random_id();
        let mut requests = Fields::default();
        requests.edit("input", |request| {
            request.set("method", question.method());
            request.set("params", &question.params());
        });
        let mut result = Fields::default();
        result.set("resultType", "input_required");
        result.set("inputRequests", &requests);
        result.set("requestState", &state);
        let answer = Message::success(exchange.id.clone(), &result);

        call.park();
        let mut parked = self.parked.lock();
        if parked.len() >= MAX_PARKED {
            parked.pop_front();
        }
        parked.push_back(Parked {
            state,
            exchange,
            question: question.id,
            call,
        });
        answer
    }

    /// Gives the server the client's answer, and returns the call that was parked for it.
    async fn resume(
        &self,
        state: &str,
        retry: &Exchange,
        request: &Message,
    ) -> Result<Option<Call>> {
        let found = {
            let mut parked = self.parked.lock();
            let position = parked.iter().position(
                |Parked {
                     state: own,
                     exchange,
                     ..
                 }| {
                    own == state
                        && exchange.method == retry.method
                        && exchange.target == retry.target
                },
            );
            position.and_then(|position| parked.remove(position))
        };
        let Some(Parked {
            question, mut call, ..
        }) = found
        else {
            return Ok(None);
        };
        call.resume(request);
        let answer = match request.params().object("inputResponses").raw("input") {
            Some(result) => Message::success(question, &result),
            None => Message::failure(question, INTERNAL_ERROR, "The client gave no answer."),
        };
        self.connection.respond(&answer).await?;
        Ok(Some(call))
    }

    fn discovery(&self, exchange: &Exchange) -> Message {
        let mut result = self.greeting.clone();
        result
            .0
            .retain(|key, _| key == "capabilities" || key == "instructions");
        result.edit("capabilities", eras::keep_translatable);
        result.set("supportedVersions", &[MODERN]);
        self.modernized(Message::success(exchange.id.clone(), &result), exchange)
    }

    fn modernized(&self, mut response: Message, exchange: &Exchange) -> Message {
        let mut error = response.error();
        if error.get("code") == Some(LEGACY_RESOURCE_NOT_FOUND) {
            error.set("code", &INVALID_PARAMS);
            response.error = Some(raw(&error));
        }
        let method = exchange.method.as_str();
        response.edit_result(|result| {
            result.set("resultType", "complete");
            if method.ends_with("/list") || ["resources/read", "server/discover"].contains(&method)
            {
                result.set("ttlMs", &0);
                result.set("cacheScope", "private");
            }
            if let Some(server) = self.greeting.raw("serverInfo") {
                result.edit("_meta", |meta| meta.set(SERVER_INFO, server));
            }
        });
        response
    }

    /// Serves `subscriptions/listen`. The server stays subscribed for as long as it runs.
    async fn subscribe(&self, id: Option<Raw>, wanted: Fields) -> Result<Events> {
        let capabilities = self.greeting.object("capabilities");
        let offers = |list: &str, what: &str| capabilities.object(list).get(what) == Some(true);
        let changes = self.connection.listen()?;
        let mut agreed = Fields::default();
        let mut methods = Vec::new();
        for list in LISTS {
            let flag = format!("{list}ListChanged");
            if wanted.get(&flag) == Some(true) && offers(list, "listChanged") {
                agreed.set(&flag, &true);
                methods.push(format!("notifications/{list}/list_changed"));
            }
        }
        let mut uris = Vec::new();
        let asked: Option<Vec<String>> = wanted.get("resourceSubscriptions");
        for uri in asked.into_iter().flatten().take(MAX_SUBSCRIBED_URIS) {
            let request = Message::new("resources/subscribe", &json!({"uri": uri}));
            let ask = self.connection.ask(request);
            if offers("resources", "subscribe") && ask.await?.error.is_none() {
                uris.push(uri);
            }
        }
        if !uris.is_empty() {
            agreed.set("resourceSubscriptions", &uris);
        }
        let is_wanted = move |change: &Message| match change.method() {
            UPDATED => change
                .params()
                .get("uri")
                .is_some_and(|uri| uris.contains(&uri)),
            method => methods.iter().any(|wanted| wanted == method),
        };
        let acknowledgement = Message::new(ACKNOWLEDGED, &json!({"notifications": agreed}));
        let tagged = move |mut message: Message| {
            message.edit_params(|params| params.edit("_meta", |meta| meta.set(SUBSCRIPTION, &id)));
            message
        };
        let changes = changes.filter(move |change| std::future::ready(is_wanted(change)));
        Ok(stream::iter([acknowledgement])
            .chain(changes)
            .map(tagged)
            .boxed_local())
    }
}

impl Exchange {
    fn wants_log(&self, notification: &Message) -> bool {
        let rank = |level: &str| LOG_LEVELS.iter().position(|known| *known == level);
        let level: Value = notification.params().get("level").unwrap_or_default();
        let least = self.log_level.as_deref().and_then(rank);
        least.is_some() && level.as_str().and_then(rank) >= least
    }
}
