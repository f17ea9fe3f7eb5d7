//! Formats a record's fields for display.

use serde_json::Value;

use super::fields::{plain, policy_text};
use super::section::is;
use crate::api::SECRET_FIELDS;
use crate::protocol::params;
use crate::protocol::text::{date, printable};
use crate::protocol::time::{Seconds, Timestamp};

/// Fields shown as links: the field, the section that it links to, and the field that holds the
/// target's id.
const LINKS: [[&str; 3]; 8] = [
    ["idp", "idps", "idp"],
    ["username", "users", "user_id"],
    ["user_id", "users", "user_id"],
    ["owner", "users", "user_id"],
    ["client_name", "clients", "client_id"],
    ["client_id", "clients", "client_id"],
    ["service_id", "services", "service_id"],
    ["tenant", "tenants", "tenant"],
];

/// The heading of a secret that a response shows once.
pub(super) fn secret_label(key: &str) -> String {
    match key {
        "key" => "API key".to_owned(),
        "link" => "One-time link: send it to them".to_owned(),
        _ => key
            .replace('_', " ")
            .char_indices()
            .map(|(at, c)| if at == 0 { c.to_ascii_uppercase() } else { c })
            .collect(),
    }
}

pub(super) struct Cell {
    pub(super) label: String,
    pub(super) text: String,
    /// The link's path below `/console/`.
    pub(super) link: Option<String>,
    pub(super) class: &'static str,
}

pub(super) fn path_of(slug: &str, id: &Value) -> String {
    format!("{slug}/{}", params::encode(&plain(id)))
}

pub(super) fn cell(slug: &str, record: &Value, key: &str, label: &str) -> Cell {
    // An audit event's actor and target read better by name.
    let value = record
        .get(format!("{key}_name"))
        .filter(|_| slug == "audit")
        .or(record.get(key));
    let (text, class) = match value {
        None => (String::new(), ""),
        Some(Value::Bool(flag)) => (if *flag { "yes" } else { "no" }.to_owned(), ""),
        Some(Value::Number(at)) if key == "at" || key.ends_with("_at") => (
            at.as_i64()
                .filter(|at| *at != 0)
                .map(Timestamp)
                .map_or("never".to_owned(), date),
            "time",
        ),
        Some(Value::Number(seconds)) if key.ends_with("_ttl") || key == "rotate_every" => (
            crate::settings::HumanDuration(Seconds(seconds.as_i64().unwrap_or_default()))
                .to_string(),
            "",
        ),
        Some(value) if key == "max_uses" && value == 0 => ("no limit".to_owned(), ""),
        Some(value) if slug == "resources" && matches!(key, "access" | "rules") => {
            let text = policy_text(value, record);
            (
                Vec::from_iter(text.lines().map(printable)).join("\n"),
                "lines policy",
            )
        }
        Some(value) if key == "badge" => (plain(value), "copy long"),
        Some(value) if key.ends_with("uri") => (printable(&plain(value)), "copy"),
        Some(Value::Object(entries)) => {
            let stated = entries.iter().filter(|(_, value)| !is_empty(value));
            (
                stated
                    .map(|(name, value)| printable(&format!("{name}: {}", plain(value))))
                    .collect::<Vec<_>>()
                    .join("\n"),
                "lines",
            )
        }
        Some(value) => (printable(&plain(value)), ""),
    };
    let link = link_of(slug, record, key).filter(|_| !text.is_empty());
    Cell {
        label: label.to_owned(),
        text,
        link,
        class,
    }
}

fn link_of(slug: &str, record: &Value, key: &str) -> Option<String> {
    let [_, section, id] = LINKS
        .into_iter()
        .find(|[own, section, _]| *own == key && *section != slug)?;
    // The client of a service with an external provider is at that provider.
    if id == "client_id" && is(record, "idp") {
        return None;
    }
    Some(path_of(section, record.get(id)?))
}

fn is_empty(value: &Value) -> bool {
    value.as_array().is_some_and(Vec::is_empty)
        || value.as_object().is_some_and(|entries| entries.is_empty())
}

/// Returns all of a record's fields, under the API's names.
pub(super) fn facts(slug: &str, record: &Value) -> Vec<Cell> {
    let entries = record.as_object().into_iter().flatten();
    // An empty `access` or `rules` refuses everyone, so it must be shown.
    let stated = entries.filter(|(key, value)| match key.as_str() {
        "access" | "rules" => true,
        "names" | "warnings" => false,
        _ => !is_empty(value) && !SECRET_FIELDS.contains(*key),
    });
    let stated = stated.filter(|(key, _)| *key != "tenant" || !is(record, "shared"));
    stated
        .map(|(key, _)| cell(slug, record, key, &in_words(key)))
        .collect()
}

fn in_words(key: &str) -> String {
    let word = |word: &str| match word {
        "sso" | "uri" | "url" | "totp" | "ttl" => word.to_uppercase(),
        "uris" => "URIs".to_owned(),
        "idp" => "provider".to_owned(),
        _ => word.to_owned(),
    };
    key.split('_').map(word).collect::<Vec<_>>().join(" ")
}

/// Returns the status labels for anything unusual about a record, each with its colour.
pub(super) fn badges(record: &Value, now: Timestamp) -> Vec<(&'static str, &'static str)> {
    let is_not = |key: &str| record.get(key).is_some_and(|value| value == false);
    let expired = record
        .get("expires_at")
        .and_then(Value::as_i64)
        .is_some_and(|at| Timestamp(at) <= now);
    let has_no_identity = record.get("sso_subjects").is_some_and(is_empty);
    [
        (
            is(record, "admin")
                || record
                    .get("admin_of")
                    .is_some_and(|tenants| !is_empty(tenants)),
            "admin",
            "plain",
        ),
        (is(record, "disabled"), "disabled", "bad"),
        (is(record, "revoked"), "revoked", "bad"),
        (is(record, "blocked"), "blocked", "bad"),
        (
            record.get("open_to").is_some_and(|who| who == "everyone"),
            "everyone can use it",
            "warn",
        ),
        (expired, "expired", "bad"),
        (is_not("active") && !expired, "inactive", "bad"),
        (is_not("agent_access"), "no agents", "warn"),
        (is_not("claimed"), "unclaimed", "warn"),
        (
            is_not("has_password") && has_no_identity,
            "no password yet",
            "warn",
        ),
        (
            is(record, "sso") || is(record, "vouched_at"),
            "single sign-on",
            "plain",
        ),
        (is(record, "needs_relinking"), "needs relinking", "warn"),
        (is(record, "orphaned"), "creator is no admin", "warn"),
        (is(record, "read_only"), "read-only", "plain"),
        (
            record
                .get("outcome")
                .is_some_and(|outcome| outcome == "refused"),
            "refused",
            "bad",
        ),
    ]
    .into_iter()
    .filter_map(|(applies, text, colour)| applies.then_some((text, colour)))
    .collect()
}
