//! What each JSON-RPC message of a request asks for, in the terms that rules use.

use serde_json::Value;

use super::json::as_read;
use super::mcp_body::{check_spelling, is_plain, text_field};
use crate::access::rules::{Arguments, Target};
use crate::protocol::error::{Code, Result, require};
use crate::protocol::text::folded;

const LISTS: [&str; 4] = [
    "prompts/list",
    "resources/list",
    "resources/templates/list",
    "tools/list",
];
/// These need no rule. Whose task a request names is checked elsewhere.
const ALWAYS_ALLOWED: [&str; 9] = [
    "initialize",
    "logging/setLevel",
    "ping",
    "server/discover",
    "tasks/cancel",
    "tasks/get",
    "tasks/list",
    "tasks/result",
    "tasks/update",
];
/// An upstream repeats the id before its result, where it must not push a list out of sight.
const MAX_ID_BYTES: usize = 256;

pub(super) struct Call<'a> {
    /// `None` for a notification or a response, which get no answer.
    pub(super) id: Option<&'a Value>,
    pub(super) is_list: bool,
    /// Whether the client expects a task, and so cannot read a tool's result.
    pub(super) wants_task: bool,
    /// The rules must allow all of these.
    pub(super) targets: Vec<(Target<'a>, Arguments<'a>)>,
}

impl<'a> Call<'a> {
    pub(super) fn read(message: &'a Value) -> Result<Self> {
        let method = text_field(message, "method")?;
        let id = message.get("id").filter(|_| method.is_some());
        require!(
            id.is_none_or(|id| match id {
                Value::String(text) => text.len() <= MAX_ID_BYTES,
                other => other.is_number() || other.is_null(),
            }),
            InvalidRequest,
            "`id` must be a number, or a string of at most {MAX_ID_BYTES} bytes."
        );
        let has = |key| message.get(key).is_some();
        let is_response = has("jsonrpc") && has("id") && (has("result") || has("error"));
        let targets = match method {
            None if is_response => Vec::new(),
            None => vec![(Target::Other, Arguments::Any)],
            Some(method) if LISTS.contains(&method) || ALWAYS_ALLOWED.contains(&method) => {
                Vec::new()
            }
            Some(method) if method.starts_with("notifications/") && id.is_none() => Vec::new(),
            Some(method) => targets_of(method, message.get("params").unwrap_or_default())?,
        };
        Ok(Self {
            id,
            wants_task: message
                .get("params")
                .and_then(|it| it.get("task"))
                .is_some_and(Value::is_object),
            is_list: method.is_some_and(|method| LISTS.contains(&folded(method).as_str())),
            targets,
        })
    }
}

fn targets_of<'a>(method: &str, params: &'a Value) -> Result<Vec<(Target<'a>, Arguments<'a>)>> {
    check_spelling(
        params,
        &["name", "arguments", "uri", "ref", "notifications"],
    )?;
    let arguments = Arguments::Given(params.get("arguments").unwrap_or_default());
    let without_arguments = |target| (target, Arguments::Any);
    Ok(match folded(method).as_str() {
        "tools/call" => vec![(Target::Tool(required(params, "name")?), arguments)],
        "prompts/get" => vec![(Target::Prompt(required(params, "name")?), arguments)],
        "resources/read" | "resources/subscribe" | "resources/unsubscribe" => {
            vec![without_arguments(Target::Uri(required(params, "uri")?))]
        }
        "completion/complete" => {
            let targets = completed(params.get("ref").unwrap_or_default())?;
            targets.into_iter().map(without_arguments).collect()
        }
        "subscriptions/listen" => {
            let uris = subscribed(params)?.into_iter();
            uris.map(Target::Uri).map(without_arguments).collect()
        }
        _ => vec![without_arguments(Target::Other)],
    })
}

fn required<'a>(object: &'a Value, key: &str) -> Result<&'a str> {
    text_field(object, key)?
        .ok_or_else(|| Code::InvalidRequest.because(format!("`params` must have a `{key}`.")))
}

/// An upstream may go by the field that is there, and not by `type`, so both fields count.
fn completed(reference: &Value) -> Result<Vec<Target<'_>>> {
    check_spelling(reference, &["name", "uri"])?;
    let prompt = text_field(reference, "name")?.map(Target::Prompt);
    let template = text_field(reference, "uri")?.map(Target::WholeTemplate);
    let targets: Vec<Target<'_>> = prompt.into_iter().chain(template).collect();
    require!(
        !targets.is_empty(),
        InvalidRequest,
        "`params.ref` must have a `name` or a `uri`."
    );
    Ok(targets)
}

fn subscribed(params: &Value) -> Result<Vec<&str>> {
    let malformed = || {
        Code::InvalidRequest.because(
            "`params.notifications` must be an object, with URIs in `resourceSubscriptions`.",
        )
    };
    let filter = params.get("notifications").and_then(Value::as_object);
    let mut uris = Vec::new();
    for (key, list) in filter.ok_or_else(malformed)? {
        if as_read(key) != "resourcesubscriptions" || list.is_null() {
            continue;
        }
        for uri in list.as_array().ok_or_else(malformed)? {
            let uri = uri.as_str().filter(|uri| is_plain(uri));
            uris.push(uri.ok_or_else(malformed)?);
        }
    }
    Ok(uris)
}
