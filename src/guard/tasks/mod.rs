//! Keeps one caller from accessing another's MCP task.
//!
//! The id that a client sees is the upstream's id, encrypted for its owner. Any guard of the
//! resource can decrypt it, even after a restart. No caller learns an upstream id, so none can be
//! smuggled in a body that the guard cannot parse.

mod events;
mod messages;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use serde_json::value::RawValue;
use serde_json::{Value, json};

pub(super) use self::events::{EventRewriter, check_oversized};
use self::messages::{Message, id_of};
use super::json::{Edits, items, text};
use super::keys::Keyring;
use super::sessions::owner_of;
use crate::crypto::secret::sha256;
use crate::verifier::Caller;

const MAX_LISTED_TASKS: NonZeroUsize = NonZeroUsize::new(100_000).unwrap();

pub(super) struct Tasks {
    keys: Arc<Keyring>,
    /// The ids that this guard has given out, which are those that `tasks/list` may show to their
    /// owners.
    issued: Mutex<LruCache<[u8; 32], ()>>,
    /// Whether the upstream has returned a task in a response at the resource's own URI.
    are_served: AtomicBool,
}

impl Tasks {
    pub(super) fn new(keys: Arc<Keyring>) -> Self {
        Self {
            keys,
            issued: Mutex::new(LruCache::sparse(MAX_LISTED_TASKS)),
            are_served: AtomicBool::new(false),
        }
    }

    pub(super) fn are_served(&self) -> bool {
        self.are_served.load(Ordering::Relaxed)
    }

    pub(super) fn of(self: &Arc<Self>, caller: &Caller, is_endpoint: bool) -> CallerTasks {
        CallerTasks {
            tasks: Arc::clone(self),
            owner: owner_of(caller),
            is_endpoint,
            request: RequestKind::Other,
        }
    }
}

/// The tasks of one request's caller.
pub(super) struct CallerTasks {
    tasks: Arc<Tasks>,
    owner: String,
    /// Whether the request went to the resource's own URI.
    is_endpoint: bool,
    pub(super) request: RequestKind,
}

/// What the guard knows of a request's body.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RequestKind {
    /// An MCP request whose response may name a task.
    Mcp,
    /// The body could not be parsed, so a response that names a task is withheld.
    Unread,
    Other,
}

/// A request's body, with the upstream's own ids in it.
pub(super) struct Opened {
    pub(super) body: Bytes,
    pub(super) kind: RequestKind,
    /// Each id as the caller sent it, and as the upstream knows it.
    pub(super) ids: Vec<(String, String)>,
}

pub(super) enum NotOpened {
    Unreadable(serde_json::Error),
    /// The JSON-RPC error to answer with.
    NoSuchTask(Value),
}

impl From<serde_json::Error> for NotOpened {
    fn from(error: serde_json::Error) -> Self {
        Self::Unreadable(error)
    }
}

impl CallerTasks {
    pub(super) fn open(&self, body: &Bytes) -> Result<Opened, NotOpened> {
        let messages = Message::all_in(body)?;
        let mut edits = Edits::default();
        let mut ids = Vec::new();
        for message in &messages {
            for value in message.ids_from_client()? {
                match text(value).and_then(|sent| Some((self.decrypt(&sent)?, sent))) {
                    Some((own, sent)) => {
                        edits.replace(body, value, json!(own).to_string());
                        ids.push((sent, own));
                    }
                    None if message.is_request() => {
                        return Err(NotOpened::NoSuchTask(no_such_task(&message.id())));
                    }
                    None => {}
                }
            }
        }
        let kind = if messages.iter().any(Message::may_yield_tasks) {
            RequestKind::Mcp
        } else {
            RequestKind::Other
        };
        Ok(Opened {
            body: edits.apply(body.clone()),
            kind,
            ids,
        })
    }

    /// The edits that replace the upstream's task ids in `document` with the caller's encrypted
    /// ids.
    pub(super) fn bind(&self, document: &[u8]) -> Edits {
        let mut edits = Edits::default();
        if !std::str::from_utf8(document).is_ok_and(|text| text.contains("taskId")) {
            return edits;
        }
        for message in Message::all_in(document)
            .unwrap_or_default()
            .iter()
            .filter(|message| message.is_json_rpc())
        {
            let ids = message.ids_from_server().unwrap_or_default();
            if self.request == RequestKind::Unread
                && (!ids.is_empty() || message.task_list().is_some())
            {
                edits.replace(
                    document,
                    message.text,
                    no_such_task(&message.id()).to_string(),
                );
                continue;
            }
            for value in ids {
                if let Some(bound) = self.encrypt(value) {
                    self.remember(&bound);
                    edits.replace(document, value, json!(bound).to_string());
                }
            }
            if let Some(list) = message.task_list() {
                let own: Vec<String> = items(list)
                    .into_iter()
                    .filter_map(|task| self.listed(task))
                    .collect();
                edits.replace(document, list, format!("[{}]", own.join(",")));
            }
        }
        edits
    }

    /// The task as one line of JSON with its encrypted id, if it belongs to the caller.
    fn listed(&self, task: &RawValue) -> Option<String> {
        let id = id_of(task)?;
        let bound = self
            .encrypt(id)
            .filter(|bound| self.tasks.issued.lock().contains(&sha256(bound)))?;
        let mut edits = Edits::default();
        edits.replace(task.get().as_bytes(), id, json!(bound).to_string());
        let edited = edits.apply(Bytes::copy_from_slice(task.get().as_bytes()));
        Some(String::from_utf8_lossy(&edited).replace(['\r', '\n'], " "))
    }

    fn remember(&self, bound: &str) {
        self.tasks.issued.lock().put(sha256(bound), ());
        self.tasks
            .are_served
            .fetch_or(self.is_endpoint, Ordering::Relaxed);
    }

    fn encrypt(&self, id: &RawValue) -> Option<String> {
        let sealed = self
            .tasks
            .keys
            .current()
            .tasks
            .seal(self.owner.as_bytes(), text(id)?.as_bytes());
        sealed.map(|sealed| BASE64_URL_SAFE_NO_PAD.encode(sealed))
    }

    fn decrypt(&self, id: &str) -> Option<String> {
        let sealed = BASE64_URL_SAFE_NO_PAD.decode(id).ok()?;
        let all = self.tasks.keys.all();
        let opened = all
            .iter()
            .find_map(|keys| keys.tasks.open(self.owner.as_bytes(), sealed.clone()));
        String::from_utf8(opened?).ok()
    }
}

/// The error for an unknown task, for which MCP specifies "invalid params".
fn no_such_task(request_id: &Value) -> Value {
    let error = json!({"code": -32602, "message": "There is no such task for this caller."});
    json!({"jsonrpc": "2.0", "id": request_id, "error": error})
}
