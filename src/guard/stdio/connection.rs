//! A JSON-RPC connection to one child. Requests get ids of the connection's own, which are taken off
//! again on the way back.

use std::sync::Arc;

use futures_util::stream::{self, LocalBoxStream};
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use serde_json::json;
use tokio::io::BufReader;
use tokio::process::ChildStdout;
use tokio::sync::{mpsc, oneshot};

use super::eras::{CANCELLED, LISTEN, SUBSCRIPTION};
use super::message::{Message, Raw, key_of, raw};
use super::process::{Log, Process, read_line};
use super::routes::{Audience, Delivery, MAX_CALLS, Pending, Routes, Takes};
use crate::guard::cutoff::{Cutoff, Link};
use crate::protocol::error::{Code, Error, Result, require};

/// How many messages may wait for a slow reader, in either direction. Then the writer waits.
const QUEUE: usize = 8;
const MAX_LISTENERS: usize = 64;
/// What a client is sent for one request. The response comes last.
pub(super) type Events = LocalBoxStream<'static, Message>;

/// Runs `work`, and streams what it sends. Dropping the stream ends the work.
pub(super) fn events_of<F: Future<Output = ()> + 'static>(
    work: impl FnOnce(mpsc::Sender<Message>) -> F,
) -> Events {
    let (sender, mut receiver) = mpsc::channel(1);
    let working = work(sender).into_stream().filter_map(async |()| None);
    stream::select(
        working,
        stream::poll_fn(move |context| receiver.poll_recv(context)),
    )
    .boxed_local()
}

pub(super) struct Connection {
    pub(super) process: Arc<Process>,
    input: mpsc::Sender<String>,
    routes: Mutex<Routes>,
}

/// How a request is sent.
#[derive(Clone, Default)]
pub(super) struct Terms {
    pub(super) takes: Takes,
    /// Whether a client that goes away cancels the request, as a modern one does.
    pub(super) ends_with_client: bool,
    pub(super) cutoff: Option<Cutoff>,
}

impl Connection {
    /// Also returns the lines to write to the child.
    pub(super) fn new(
        process: Arc<Process>,
        audience: Audience,
    ) -> (Arc<Self>, mpsc::Receiver<String>) {
        let (input, lines) = mpsc::channel(QUEUE);
        let routes = Mutex::new(Routes {
            audience,
            ..Routes::default()
        });
        (
            Arc::new(Self {
                process,
                input,
                routes,
            }),
            lines,
        )
    }

    pub(super) fn close(&self, why: String) {
        let mut routes = self.routes.lock();
        routes.fail_calls(&why, |_| true);
        routes.listeners.clear();
        routes.ended = Some(why);
    }

    /// Passes on the child's messages until it closes its output.
    pub(super) async fn read(&self, output: ChildStdout, max_line_bytes: usize, log: &Log) {
        let mut output = BufReader::new(output);
        while let Some(line) = read_line(&mut output, max_line_bytes).await {
            // Text without a line end, or a byte-order mark, may precede a message.
            let brace = line.start.windows(2).position(|pair| pair == b"{\"");
            let after_text = line.start.get(brace.unwrap_or(0)..).unwrap_or_default();
            if line.is_too_long && brace.is_some() {
                // Nothing says whose answer it was.
                let why = format!(
                    "The server wrote a message of over {max_line_bytes} bytes. Ask for less, or \
                     have an admin raise `guard.max_line_bytes`."
                );
                tracing::warn!(server = log.server, pid = log.pid, "{why}");
                self.routes
                    .lock()
                    .fail_calls(&why, |it| !it.is_subscription);
                continue;
            }
            let Ok(messages) =
                Message::all_in(&line.start).or_else(|_| Message::all_in(after_text))
            else {
                log.write("stdout", &line.start);
                continue;
            };
            for message in messages {
                let delivery = self.routes.lock().route(message);
                self.deliver(delivery).await;
            }
        }
    }

    async fn deliver(&self, delivery: Delivery) {
        match delivery {
            Delivery::To(streams, message) => {
                for stream in streams {
                    stream.send(message.clone()).await.ok();
                }
            }
            Delivery::Back(answer) => self.send_soon(&answer),
            Delivery::Done => {}
        }
    }

    fn ended(&self) -> Error {
        let why = self.routes.lock().ended.clone();
        Code::BadGateway.because(why.unwrap_or_else(|| "The server's process ended.".to_owned()))
    }

    pub(super) async fn send(&self, message: &Message) -> Result<()> {
        let sent = self.input.send(message.to_line() + "\n").await;
        sent.map_err(|_| self.ended())
    }

    /// Sends without waiting. A child that is this far behind with its input does not get it.
    pub(super) fn send_soon(&self, message: &Message) {
        self.input.try_send(message.to_line() + "\n").ok();
    }

    pub(super) async fn call(self: &Arc<Self>, mut request: Message, terms: Terms) -> Result<Call> {
        let permit = self.input.reserve().await.map_err(|_| self.ended())?;
        if let Some(cutoff) = &terms.cutoff {
            let link = Link::Child(self.process.clone());
            cutoff.hold_upstream(link).map_err(|_| self.ended())?;
        }
        let (event_sender, events) = mpsc::channel(QUEUE);
        let (response_sender, response) = oneshot::channel();
        let client_id = request.id.take();
        let mut client_token = request.meta().0.remove("progressToken");

        let mut routes = self.routes.lock();
        if let Some(why) = &routes.ended {
            return Err(Code::BadGateway.because(why.clone()));
        }
        require!(
            routes.has_room(),
            RateLimited,
            "The limit of {MAX_CALLS} requests at once to the server's process is reached. Wait for some."
        );
        routes.last_id += 1;
        let id = routes.last_id;
        let is_shared = routes.audience == Audience::Shared;
        let pending = Pending {
            client_id: client_id.as_deref().map(key_of),
            progress_token: match is_shared {
                true => client_token.as_ref().map(|_| id.to_string()),
                false => client_token.take().as_deref().map(key_of),
            },
            is_subscription: request.method() == LISTEN,
            takes: terms.takes,
            is_parked: false,
            receiver: Some((event_sender, response_sender)),
            cutoff: terms.cutoff,
        };
        routes.calls.insert(id, pending);
        drop(routes);

        if client_token.is_some() {
            request
                .edit_params(|params| params.edit("_meta", |meta| meta.set("progressToken", &id)));
        }
        request.id = Some(raw(&id));
        permit.send(request.to_line() + "\n");
        Ok(Call {
            connection: Arc::clone(self),
            id,
            client_id,
            client_token,
            events,
            response: Some(response),
            ends_with_client: terms.ends_with_client,
        })
    }

    /// Sends a request, and returns its response.
    pub(super) async fn ask(self: &Arc<Self>, request: Message) -> Result<Message> {
        let mut call = self.call(request, Terms::default()).await?;
        let response = call.next().await;
        response
            .filter(|_| self.process.is_running())
            .ok_or_else(|| self.ended())
    }

    /// Passes on a client's `notifications/cancelled`.
    pub(super) async fn cancel(&self, mut notification: Message) -> Result<()> {
        let named = notification.params().raw("requestId").map(key_of);
        let id = {
            let calls = &mut self.routes.lock().calls;
            let call = calls
                .iter_mut()
                .rfind(|(_, it)| named.is_some() && it.client_id == named);
            call.and_then(|(id, pending)| pending.receiver.take().map(|_| *id))
        };
        let Some(id) = id else { return Ok(()) };
        notification.edit_params(|params| params.set("requestId", &id));
        self.send(&notification).await
    }

    /// Passes on a client's response, if the child has asked for it.
    pub(super) async fn respond(&self, response: &Message) -> Result<()> {
        let id = response.id.as_deref().map(key_of).unwrap_or_default();
        let was_asked = self.routes.lock().questions.remove(&id);
        match was_asked {
            true => self.send(response).await,
            false => Ok(()),
        }
    }

    /// Opens a stream for the messages that belong to no request. A session has only the latest.
    pub(super) fn listen(&self) -> Result<Events> {
        let (sender, mut receiver) = mpsc::channel(QUEUE);
        let mut routes = self.routes.lock();
        let is_shared = routes.audience == Audience::Shared;
        routes
            .listeners
            .retain(|listener| is_shared && !listener.is_closed());
        require!(
            routes.listeners.len() < MAX_LISTENERS,
            RateLimited,
            "The limit of {MAX_LISTENERS} subscriptions at once is reached. Close some."
        );
        if routes.ended.is_none() {
            routes.listeners.push(sender);
        }
        let live = stream::poll_fn(move |context| receiver.poll_recv(context));
        Ok(stream::iter(std::mem::take(&mut routes.backlog))
            .chain(live)
            .boxed_local())
    }

    /// Sends a message to the client, on no request's stream.
    pub(super) async fn publish(&self, message: Message) {
        let delivery = self.routes.lock().publish(message);
        self.deliver(delivery).await;
    }
}

/// A request in progress.
pub(super) struct Call {
    connection: Arc<Connection>,
    id: u64,
    client_id: Option<Raw>,
    /// The client's progress token, if it was replaced.
    client_token: Option<Raw>,
    events: mpsc::Receiver<Message>,
    /// `None` once the request has ended.
    response: Option<oneshot::Receiver<Message>>,
    ends_with_client: bool,
}

impl Call {
    /// Returns the next message for the client. After the response or a cancellation there is none.
    pub(super) async fn next(&mut self) -> Option<Message> {
        let response = self.response.as_mut()?;
        let mut message = tokio::select! {
            biased;
            Some(event) = self.events.recv() => event,
            response = response => {
                self.response = None;
                response.ok()?
            }
        };
        if message.is_response() {
            message.id.clone_from(&self.client_id);
            if message.error.is_none() {
                message.result.get_or_insert_with(|| raw(&json!({})));
            }
        } else if let Some(token) = &self.client_token
            && message.method() == "notifications/progress"
        {
            message.edit_params(|params| params.set("progressToken", token));
        } else if message.meta().raw(SUBSCRIPTION).is_some() {
            let id = &self.client_id;
            message.edit_params(|params| params.edit("_meta", |meta| meta.set(SUBSCRIPTION, id)));
        }
        Some(message)
    }

    pub(super) fn into_events(self) -> Events {
        stream::unfold(self, async |mut call| Some((call.next().await?, call)))
            .fuse()
            .boxed_local()
    }

    /// Notes that nobody reads the call's messages until it is resumed.
    pub(super) fn park(&self) {
        self.set_parked(true);
    }

    /// Continues the call as the answer to another request of the client.
    pub(super) fn resume(&mut self, request: &Message) {
        self.client_id.clone_from(&request.id);
        if let Some(token) = request.meta().0.remove("progressToken") {
            self.client_token = Some(token);
        }
        self.set_parked(false);
    }

    fn set_parked(&self, is_parked: bool) {
        if let Some(pending) = self.connection.routes.lock().calls.get_mut(&self.id) {
            pending.is_parked = is_parked;
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        if self.response.is_some() && self.ends_with_client {
            let params = json!({"requestId": self.id, "reason": "The client went away."});
            self.connection.send_soon(&Message::new(CANCELLED, &params));
        }
    }
}
