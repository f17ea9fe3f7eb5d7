//! Decides where each message from a child goes. Over stdio all share one pipe, while over HTTP each
//! request has a stream of its own.

use std::collections::{BTreeMap, HashSet, VecDeque};

use tokio::sync::{mpsc, oneshot};

use super::eras::{CANCELLED, SUBSCRIPTION, UPDATED};
use super::message::{INTERNAL_ERROR, METHOD_NOT_FOUND, Message, key_of};
use crate::guard::cutoff::Cutoff;

pub(super) const MAX_CALLS: usize = 256;
const MAX_BACKLOG_BYTES: usize = 1 << 20;
/// How many of the child's own requests may wait for the client.
const MAX_QUESTIONS: usize = 1024;

/// Whom a child serves.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Audience {
    /// One legacy client's session.
    #[default]
    Session,
    /// The modern clients that share a grant. Their ids and progress tokens may be alike.
    Shared,
}

/// What a request's client can be sent before the response.
#[derive(Clone, Copy, Default)]
pub(super) struct Takes {
    pub(super) progress: bool,
    pub(super) notifications: bool,
    pub(super) requests: bool,
}

/// A request that the child has not answered.
pub(super) struct Pending {
    /// The id by which its client would cancel it.
    pub(super) client_id: Option<String>,
    pub(super) progress_token: Option<String>,
    pub(super) is_subscription: bool,
    pub(super) takes: Takes,
    /// Whether it waits for its client to come back with input, so that nobody reads `events`.
    pub(super) is_parked: bool,
    /// `None` once it is cancelled.
    pub(super) receiver: Option<(mpsc::Sender<Message>, oneshot::Sender<Message>)>,
    /// Kills the child if the request comes to be forbidden, even after its client has gone.
    pub(super) cutoff: Option<Cutoff>,
}

impl Pending {
    fn events(&self) -> Option<&mpsc::Sender<Message>> {
        let (events, _) = self.receiver.as_ref()?;
        Some(events).filter(|events| !events.is_closed())
    }

    fn finish(self, response: Message) {
        if let Some(cutoff) = &self.cutoff {
            cutoff.release_upstream().ok();
        }
        self.receiver.map(|(_, receiver)| receiver.send(response));
    }
}

pub(super) enum Delivery {
    /// To these streams, waiting for each to have room.
    To(Vec<mpsc::Sender<Message>>, Message),
    /// Back to the child, as the answer to its request.
    Back(Message),
    Done,
}

#[derive(Default)]
pub(super) struct Routes {
    pub(super) audience: Audience,
    pub(super) last_id: u64,
    pub(super) calls: BTreeMap<u64, Pending>,
    /// The streams for messages that belong to no request.
    pub(super) listeners: Vec<mpsc::Sender<Message>>,
    /// Such messages, while a session has no stream.
    pub(super) backlog: VecDeque<Message>,
    /// The ids of the child's own requests. No other response is passed to it.
    pub(super) questions: HashSet<String>,
    /// Why the child ended, if it has.
    pub(super) ended: Option<String>,
}

impl Routes {
    pub(super) fn route(&mut self, message: Message) -> Delivery {
        if message.is_response() {
            let id = message.id.as_ref().and_then(|id| id.get().parse().ok());
            if let Some(pending) = id.and_then(|id| self.calls.remove(&id)) {
                pending.finish(message);
            }
            return Delivery::Done;
        }
        match message.is_request() {
            true => self.route_request(message),
            false => self.route_notification(message),
        }
    }

    fn route_request(&mut self, request: Message) -> Delivery {
        let id = request.id.clone();
        let refuse = |code, why| Delivery::Back(Message::failure(id.clone(), code, why));
        match request.method() {
            "ping" => return Delivery::Back(Message::success(id, &serde_json::json!({}))),
            "roots/list" => return refuse(METHOD_NOT_FOUND, "The client has no roots."),
            _ if self.questions.len() >= MAX_QUESTIONS => {
                return refuse(INTERNAL_ERROR, "Too many requests wait for the client.");
            }
            _ => {}
        }
        // Nothing says which call it belongs to. The latest is the likeliest.
        let takers = self
            .calls
            .values()
            .filter(|it| it.takes.requests && it.events().is_some());
        let call = takers.max_by_key(|it| !it.is_parked);
        let delivery = match call.and_then(|it| Some((it.events()?.clone(), it.is_parked))) {
            Some((events, false)) => Delivery::To(vec![events], request),
            Some((events, true)) if events.try_send(request.clone()).is_ok() => Delivery::Done,
            None if self.audience == Audience::Session => self.publish(request),
            _ => {
                return refuse(
                    INTERNAL_ERROR,
                    "The client can be asked only during a call.",
                );
            }
        };
        self.questions.extend(id.as_deref().map(key_of));
        delivery
    }

    fn route_notification(&mut self, notification: Message) -> Delivery {
        let method = notification.method();
        let to_call = |call: Option<&Pending>| {
            let events = call.filter(|it| !it.is_parked).and_then(Pending::events);
            Vec::from_iter(events.cloned())
        };
        if let Some(id) = notification.meta().get::<u64>(SUBSCRIPTION) {
            return Delivery::To(to_call(self.calls.get(&id)), notification);
        }
        if method == "notifications/progress" {
            let token = notification.params().raw("progressToken").map(key_of);
            let call = self
                .calls
                .values()
                .find(|it| token.is_some() && it.progress_token == token);
            // In a session, the progress of a task goes on after the response.
            if call.is_some() || self.audience == Audience::Shared {
                return Delivery::To(to_call(call.filter(|it| it.takes.progress)), notification);
            }
        }
        if method == CANCELLED {
            let params = notification.params();
            let is_subscription =
                |id: &u64| self.calls.get(id).is_some_and(|it| it.is_subscription);
            if let Some(id) = params.get("requestId").filter(is_subscription) {
                self.calls.remove(&id);
                return Delivery::Done;
            }
            params
                .raw("requestId")
                .map(|id| self.questions.remove(&key_of(id)));
        }
        let is_change = method.ends_with("/list_changed") || method == UPDATED;
        self.listeners.retain(|listener| !listener.is_closed());
        let is_shared = self.audience == Audience::Shared;
        if is_change && (is_shared || !self.listeners.is_empty()) {
            return self.publish(notification);
        }
        let takers = self
            .calls
            .values()
            .rev()
            .filter(|it| it.takes.notifications);
        match takers.map(|it| to_call(Some(it))).find(|to| !to.is_empty()) {
            Some(to) => Delivery::To(to, notification),
            None if is_shared => Delivery::Done,
            None => self.publish(notification),
        }
    }

    /// Routes a message that belongs to no request.
    pub(super) fn publish(&mut self, message: Message) -> Delivery {
        self.listeners.retain(|listener| !listener.is_closed());
        if !self.listeners.is_empty() || self.audience == Audience::Shared {
            return Delivery::To(self.listeners.clone(), message);
        }
        self.backlog.push_back(message);
        let mut size: usize = self.backlog.iter().map(Message::size).sum();
        while size > MAX_BACKLOG_BYTES || self.backlog.len() > MAX_CALLS {
            size -= self
                .backlog
                .pop_front()
                .map_or(size, |oldest| oldest.size());
        }
        Delivery::Done
    }

    /// Makes room for a call, if need be by forgetting the oldest that nobody waits for.
    pub(super) fn has_room(&mut self) -> bool {
        if self.calls.len() >= MAX_CALLS {
            let abandoned = self.calls.iter().find(|(_, it)| it.events().is_none());
            abandoned
                .map(|(id, _)| *id)
                .map(|id| self.calls.remove(&id));
        }
        self.calls.len() < MAX_CALLS
    }

    /// Answers with an error every call that `is_affected`.
    pub(super) fn fail_calls(&mut self, why: &str, is_affected: impl Fn(&Pending) -> bool) {
        for (_, pending) in self.calls.extract_if(.., |_, pending| is_affected(pending)) {
            pending.finish(Message::failure(None, INTERNAL_ERROR, why));
        }
    }
}
