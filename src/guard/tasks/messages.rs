//! Locates task ids in MCP messages, for revision 2025-11-25 and the tasks extension of 2026-07-28.

use serde_json::value::RawValue;

use crate::guard::json::{Object, items};
use crate::protocol::text::folded;

pub(super) struct Message<'a> {
    pub(super) text: &'a RawValue,
    fields: Object<'a>,
    params: Object<'a>,
    result: Object<'a>,
}

fn related_task<'a>(holder: &Object<'a>) -> serde_json::Result<Vec<&'a RawValue>> {
    Ok(holder
        .object("_meta")?
        .object("io.modelcontextprotocol/related-task")?
        .values("taskId"))
}

/// The id in a task object. Other protocols have a `taskId` too, but not with the fields that MCP
/// requires.
fn id_in<'a>(task: &Object<'a>) -> Option<&'a RawValue> {
    let is_task = ["status", "createdAt"]
        .iter()
        .all(|key| !task.texts(key).is_empty());
    task.values("taskId").pop().filter(|_| is_task)
}

pub(super) fn id_of(task: &RawValue) -> Option<&RawValue> {
    id_in(&Object::of(task).ok()?)
}

impl<'a> Message<'a> {
    /// The message in `document`, or each of a batch.
    pub(super) fn all_in(document: &'a [u8]) -> serde_json::Result<Vec<Self>> {
        let read = |message| {
            let fields = Object::of(message)?;
            Ok(Self {
                text: message,
                params: fields.object("params")?,
                result: fields.object("result")?,
                fields,
            })
        };
        items(serde_json::from_slice(document)?)
            .into_iter()
            .map(read)
            .collect()
    }

    pub(super) fn is_json_rpc(&self) -> bool {
        !self.fields.values("jsonrpc").is_empty()
    }

    /// Whether a JSON answer may name a task. That of a subscription may never end, so it must not wait.
    pub(super) fn may_yield_tasks(&self) -> bool {
        ["tools/", "tasks/"]
            .iter()
            .any(|prefix| self.has_method(prefix))
    }

    /// Whether the message is a request to the server. Other messages may refer to the client's own
    /// tasks.
    pub(super) fn is_request(&self) -> bool {
        self.fields
            .texts("method")
            .iter()
            .any(|method| !method.starts_with("notifications/"))
    }

    pub(super) fn id(&self) -> serde_json::Value {
        self.fields
            .values("id")
            .pop()
            .and_then(|id| serde_json::from_str(id.get()).ok())
            .unwrap_or_default()
    }

    fn has_method(&self, prefix: &str) -> bool {
        self.fields
            .texts("method")
            .iter()
            .any(|method| folded(method).starts_with(prefix))
    }

    fn subscribed_tasks(&self) -> serde_json::Result<Vec<&'a RawValue>> {
        Ok(self
            .params
            .object("notifications")?
            .values("taskIds")
            .into_iter()
            .flat_map(items)
            .collect())
    }

    pub(super) fn ids_from_client(&self) -> serde_json::Result<Vec<&'a RawValue>> {
        let mut ids = [related_task(&self.params)?, related_task(&self.result)?].concat();
        if self.has_method("tasks/") {
            ids.extend(self.params.values("taskId"));
        }
        if self.has_method("subscriptions/") {
            ids.extend(self.subscribed_tasks()?);
        }
        ids.retain(|id| id.get() != "null");
        Ok(ids)
    }

    pub(super) fn ids_from_server(&self) -> serde_json::Result<Vec<&'a RawValue>> {
        let mut ids = [related_task(&self.params)?, related_task(&self.result)?].concat();
        ids.extend(id_in(&self.result));
        ids.extend(id_in(&self.result.object("task")?));
        if self.has_method("notifications/tasks") {
            ids.extend(self.params.values("taskId"));
        }
        if self.has_method("notifications/subscriptions/") {
            ids.extend(self.subscribed_tasks()?);
        }
        Ok(ids)
    }

    /// The array in the result of `tasks/list`.
    pub(super) fn task_list(&self) -> Option<&'a RawValue> {
        let is_list = |list: &&RawValue| {
            list.get().starts_with('[') && items(list).into_iter().any(|task| id_of(task).is_some())
        };
        self.result.values("tasks").pop().filter(is_list)
    }
}
