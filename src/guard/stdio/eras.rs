//! What the two eras of MCP call things. A legacy peer starts with `initialize`, and a modern one
//! describes itself in each request's `_meta` (MCP 2026-07-28, "Versioning and Compatibility").

use serde_json::{Value, json};

use super::message::{Fields, Message};
use crate::guard::json::as_read;

pub(super) const MODERN: &str = "2026-07-28";
/// The latest comes first.
pub(super) const LEGACY: [&str; 4] = ["2025-11-25", "2025-06-18", "2025-03-26", "2024-11-05"];

pub(super) const VERSION: &str = "io.modelcontextprotocol/protocolVersion";
pub(super) const CAPABILITIES: &str = "io.modelcontextprotocol/clientCapabilities";
pub(super) const CLIENT_INFO: &str = "io.modelcontextprotocol/clientInfo";
pub(super) const LOG_LEVEL: &str = "io.modelcontextprotocol/logLevel";
pub(super) const SERVER_INFO: &str = "io.modelcontextprotocol/serverInfo";
pub(super) const SUBSCRIPTION: &str = "io.modelcontextprotocol/subscriptionId";

pub(super) const HEADER_MISMATCH: i64 = -32020;
pub(super) const MISSING_CAPABILITY: i64 = -32021;
pub(super) const UNSUPPORTED_VERSION: i64 = -32022;

pub(super) const CANCELLED: &str = "notifications/cancelled";
pub(super) const LISTEN: &str = "subscriptions/listen";
pub(super) const ACKNOWLEDGED: &str = "notifications/subscriptions/acknowledged";
pub(super) const UPDATED: &str = "notifications/resources/updated";
/// The requests that name a target, and during which a modern server may ask for input.
pub(super) const CALLS: [&str; 3] = ["tools/call", "prompts/get", "resources/read"];
/// The capabilities whose lists can change.
pub(super) const LISTS: [&str; 3] = ["tools", "prompts", "resources"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Era {
    Legacy,
    Modern,
}

/// The name or the URI that a request is about.
pub(super) fn target_of(params: &Fields) -> Option<String> {
    params.get("name").or_else(|| params.get("uri"))
}

/// Removes the capability `roots`. A caller's directories mean nothing on this machine, and a
/// server that adopted them, as the reference file server does, would serve any that they named.
pub(super) fn withhold_roots(capabilities: &mut Fields) {
    capabilities.0.retain(|name, _| as_read(name) != "roots");
}

/// Does the same for a modern request, which could also bring roots that nobody asked for.
pub(super) fn withhold_roots_from(request: &mut Message) {
    request.edit_params(|params| {
        params.edit("_meta", |meta| meta.edit(CAPABILITIES, withhold_roots));
        let has_roots = |answer: &Fields| answer.0.keys().any(|key| as_read(key) == "roots");
        for (name, value) in &mut params.0 {
            if as_read(name) == "inputresponses" {
                let mut answers = Fields::of(Some(value));
                answers.0.retain(|_, it| !has_roots(&Fields::of(Some(it))));
                *value = super::message::raw(&answers);
            }
        }
    });
}

/// Keeps the capabilities that can be translated. Tasks and extensions differ between the eras.
pub(super) fn keep_translatable(capabilities: &mut Fields) {
    capabilities
        .0
        .retain(|name, _| !matches!(name.as_str(), "tasks" | "extensions"));
}

pub(super) fn own_info() -> Value {
    json!({"name": "hallpass", "version": env!("CARGO_PKG_VERSION")})
}

pub(super) fn initialize(capabilities: &Fields, client: &Value) -> Message {
    let [version, ..] = LEGACY;
    let params =
        json!({"protocolVersion": version, "capabilities": capabilities, "clientInfo": client});
    Message::new("initialize", &params)
}

/// The `_meta` of a modern request.
pub(super) fn envelope(capabilities: &Fields, client: &Value) -> Fields {
    let mut meta = Fields::default();
    meta.set(VERSION, MODERN);
    meta.set(CAPABILITIES, capabilities);
    meta.set(CLIENT_INFO, client);
    meta
}

pub(super) fn discover(envelope: &Fields) -> Message {
    Message::new("server/discover", &json!({"_meta": envelope}))
}

/// The modern versions in an answer to `server/discover`. A legacy server has none.
pub(super) fn modern_versions(answer: &Message) -> Vec<String> {
    let refusal = answer.error();
    let versions: Option<Vec<String>> = match refusal.get("code") {
        Some(UNSUPPORTED_VERSION) => refusal.object("data").get("supported"),
        _ => answer.result().get("supportedVersions"),
    };
    versions
        .into_iter()
        .flatten()
        .filter(|it| it.as_str() >= MODERN)
        .collect()
}
