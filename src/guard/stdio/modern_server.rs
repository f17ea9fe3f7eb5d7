//! Lets a legacy client use a server that is only modern.
//!
//! The bridge answers the handshake, and repeats it in each request's `_meta`. An `input_required`
//! result becomes requests to the client, and the call is retried with its answers.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde_json::json;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use super::connection::{Connection, Events, Terms, events_of};
use super::eras::{
    self, ACKNOWLEDGED, LEGACY, LISTEN, LISTS, LOG_LEVEL, SERVER_INFO, SUBSCRIPTION,
};
use super::message::{Fields, INTERNAL_ERROR, Message, key_of, raw};
use super::routes::Takes;
use crate::crypto::secret::random_id;
use crate::protocol::error::{Code, Result, require};

const MAX_ROUNDS: usize = 32;
const MAX_SUBSCRIBED_URIS: usize = 1000;
/// How long a person may take to answer.
const INPUT_TIMEOUT: Duration = Duration::from_secs(600);

pub(super) struct ModernServer {
    connection: Arc<Connection>,
    /// The `_meta` that each request gets.
    envelope: Mutex<Fields>,
    capabilities: Fields,
    subscribed: Mutex<BTreeSet<String>>,
    /// The task that passes on the notifications of the current subscription.
    subscription: Mutex<JoinSet<()>>,
    /// The bridge's own requests to the client, by id.
    questions: Mutex<HashMap<String, oneshot::Sender<Message>>>,
}

impl ModernServer {
    /// Answers `initialize` by `server/discover`. Returns `None` if the server is not modern.
    pub(super) async fn greet(
        connection: &Arc<Connection>,
        initialize: &Message,
    ) -> Result<Option<(Self, Message)>> {
        let params = initialize.params();
        let mut capabilities = params.object("capabilities");
        eras::keep_translatable(&mut capabilities);
        let client = params.get("clientInfo").unwrap_or_else(eras::own_info);
        let envelope = eras::envelope(&capabilities, &client);
        let discovery = connection.ask(eras::discover(&envelope)).await?;
        if discovery.error.is_some() || eras::modern_versions(&discovery).is_empty() {
            return Ok(None);
        }
        let mut result = discovery.result();
        let server = result
            .object("_meta")
            .get(SERVER_INFO)
            .unwrap_or_else(eras::own_info);
        let asked: Option<String> = params.get("protocolVersion");
        let [latest, ..] = LEGACY;
        let version = asked.filter(|it| LEGACY.contains(&it.as_str()));
        result
            .0
            .retain(|key, _| key == "capabilities" || key == "instructions");
        result.edit("capabilities", eras::keep_translatable);
        result.set("protocolVersion", version.as_deref().unwrap_or(latest));
        result.set("serverInfo", &server);
        let this = Self {
            connection: Arc::clone(connection),
            envelope: Mutex::new(envelope),
            capabilities: result.object("capabilities"),
            subscribed: Mutex::default(),
            subscription: Mutex::default(),
            questions: Mutex::default(),
        };
        this.subscribe().await?;
        Ok(Some((
            this,
            Message::success(initialize.id.clone(), &result),
        )))
    }

    pub(super) async fn serve(self: Arc<Self>, request: Message, terms: Terms) -> Result<Events> {
        let params = request.params();
        match request.method() {
            "ping" => {}
            "logging/setLevel" => self.envelope.lock().set(LOG_LEVEL, &params.raw("level")),
            "resources/subscribe" | "resources/unsubscribe" => {
                let is_wanted = request.method() == "resources/subscribe";
                self.note_uri(params.get("uri").unwrap_or_default(), is_wanted)?;
                self.subscribe().await?;
            }
            _ => {
                return Ok(events_of(async move |client| {
                    let id = request.id.clone();
                    if let Err(error) = self.converse(request, terms, &client).await {
                        let failure = Message::failure(id, INTERNAL_ERROR, &error.description);
                        client.send(failure).await.ok();
                    }
                }));
            }
        }
        Ok(stream::iter([Message::success(request.id, &json!({}))]).boxed_local())
    }

    /// Takes the client's response to one of the bridge's requests.
    pub(super) fn respond(&self, response: Message) {
        let id = response.id.as_deref().map(key_of).unwrap_or_default();
        self.questions
            .lock()
            .remove(&id)
            .map(|waiting| waiting.send(response));
    }

    fn enveloped(&self, mut request: Message) -> Message {
        let envelope = self.envelope.lock().clone();
        request.edit_params(|params| params.edit("_meta", |meta| meta.0.extend(envelope.0)));
        eras::withhold_roots_from(&mut request);
        request
    }

    /// Makes the request until the server needs no more input.
    async fn converse(
        &self,
        mut request: Message,
        terms: Terms,
        client: &mpsc::Sender<Message>,
    ) -> Result<()> {
        for _ in 0..MAX_ROUNDS {
            let mut call = self
                .connection
                .call(self.enveloped(request.clone()), terms.clone())
                .await?;
            let mut result = loop {
                let Some(message) = call.next().await else {
                    return Ok(());
                };
                let result = message.result();
                if result.get::<String>("resultType").as_deref() == Some("input_required") {
                    break result;
                }
                client.send(message).await.ok();
            };
            let mut answers = Fields::default();
            for (key, question) in result.object("inputRequests").0 {
                require!(
                    terms.takes.requests,
                    InvalidRequest,
                    "The server needs input. Accept `text/event-stream`, and send no batch."
                );
                answers.set(
                    &key,
                    &self
                        .ask_client(&Fields::of(Some(&question)), client)
                        .await?,
                );
            }
            request.edit_params(|params| {
                params.set("inputResponses", &answers);
                params.0.remove("requestState");
                params.0.extend(result.0.remove_entry("requestState"));
            });
        }
        Err(Code::BadGateway.because(format!("The server asked for input {MAX_ROUNDS} times.")))
    }

    async fn ask_client(
        &self,
        question: &Fields,
        client: &mpsc::Sender<Message>,
    ) -> Result<Fields> {
        let method: String = question.get("method").unwrap_or_default();
        let id = raw(&random_id());
        let (sender, answer) = oneshot::channel();
        {
            let mut questions = self.questions.lock();
            questions.retain(|_, waiting| !waiting.is_closed());
            questions.insert(key_of(&id), sender);
        }
        let mut params = question.object("params");
        if params.get::<String>("mode").as_deref() == Some("url") {
            params.set("elicitationId", &id);
        }
        let mut request = Message::new(&method, &params);
        request.id = Some(id);
        client.send(request).await.ok();
        match tokio::time::timeout(INPUT_TIMEOUT, answer).await {
            Ok(Ok(answer)) if answer.error.is_none() => Ok(answer.result()),
            _ => {
                Err(Code::InvalidRequest.because(format!("The client did not answer `{method}`.")))
            }
        }
    }

    fn note_uri(&self, uri: String, is_wanted: bool) -> Result<()> {
        let mut subscribed = self.subscribed.lock();
        subscribed.remove(&uri);
        require!(
            subscribed.len() < MAX_SUBSCRIBED_URIS && uri.len() <= 4096,
            InvalidRequest,
            "A session may subscribe to {MAX_SUBSCRIBED_URIS} URIs of up to 4096 bytes."
        );
        subscribed.extend(is_wanted.then_some(uri));
        Ok(())
    }

    /// Replaces the subscription by one to all that the session expects to hear of.
    async fn subscribe(&self) -> Result<()> {
        let mut wanted = Fields::default();
        for list in LISTS {
            if self.capabilities.object(list).get("listChanged") == Some(true) {
                wanted.set(&format!("{list}ListChanged"), &true);
            }
        }
        let uris = self.subscribed.lock().clone();
        if !uris.is_empty() {
            wanted.set("resourceSubscriptions", &uris);
        }
        let mut task = JoinSet::new();
        if !wanted.0.is_empty() {
            let request = self.enveloped(Message::new(LISTEN, &json!({"notifications": wanted})));
            let terms = Terms {
                takes: Takes::default(),
                ends_with_client: true,
                cutoff: None,
            };
            let mut call = self.connection.call(request, terms).await?;
            // The acknowledgement comes first. From then on no change is missed.
            call.next().await;
            let connection = Arc::clone(&self.connection);
            task.spawn(async move {
                while let Some(mut change) = call.next().await {
                    if !change.is_response() && change.method() != ACKNOWLEDGED {
                        change.edit_params(|params| {
                            params.edit("_meta", |meta| drop(meta.0.remove(SUBSCRIPTION)))
                        });
                        connection.publish(change).await;
                    }
                }
            });
        }
        *self.subscription.lock() = task;
        Ok(())
    }
}
