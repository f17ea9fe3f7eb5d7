//! Leaves out of the upstream's lists whatever the caller may not use.
//!
//! A list is recognized by its shape, and not by the request: an upstream can send it on another
//! stream, on a resumed one, or to a request with the same id. What cannot be read is withheld.

use std::sync::Arc;

use bytes::Bytes;
use serde_json::value::RawValue;

use super::call_rules::{RuleCache, rules_of};
use super::json::{Edits, Object, items, text};
use super::result_keys::may_name_hidden_things;
use crate::access::rules::{Arguments, CallerRules, Target};
use crate::protocol::text::folded;
use crate::verifier::{Caller, Verifier};

pub(super) const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

type TargetOf = for<'a> fn(&'a str) -> Target<'a>;

/// Each list's field in a result, the field that names an item, and what the name stands for.
const LISTS: [(&str, &str, TargetOf); 4] = [
    ("tools", "name", |name| Target::Tool(name)),
    ("prompts", "name", |name| Target::Prompt(name)),
    ("resources", "uri", |uri| Target::Uri(uri)),
    ("resourceTemplates", "uriTemplate", |uri| {
        Target::UriTemplate(uri)
    }),
];

/// Which answers to a request may hold a list that must be filtered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Filtering {
    /// The resource has no rules.
    None,
    /// The request is not MCP.
    EventStreams,
    All,
}

pub(super) struct ListFilter {
    pub(super) verifier: Verifier,
    pub(super) cache: Arc<RuleCache>,
    pub(super) caller: Caller,
}

impl ListFilter {
    /// Filters a message or a batch by the rules as they are now. `None` withholds it.
    pub(super) fn apply(&self, document: Bytes) -> Option<Bytes> {
        let resource = self.verifier.resource()?;
        let Some(rules) = &resource.profile().rules else {
            return Some(document);
        };
        // Text such as `Accepted`, or an endpoint's URL, holds no list.
        if !document.contains(&b'{') || is_plainly_harmless(&document) {
            return Some(document);
        }
        let document =
            document.slice_ref(document.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&document));
        let rules = self.cache.compiled(rules);
        let mut rules = rules_of(&rules, &self.caller);
        let mut edits = Edits::default();
        let Ok(whole) = serde_json::from_slice(&document) else {
            return (!may_name_hidden_things(&document)).then_some(document);
        };
        for message in items(whole) {
            if message.get().starts_with('[') {
                return None;
            }
            let message = Object::of(message).ok()?;
            if names_a_hidden_resource(&message, &mut rules)? {
                return None;
            }
            filter_result(
                &document,
                &message.object("result").ok()?,
                &mut rules,
                &mut edits,
            );
        }
        Some(edits.apply(document))
    }
}

/// Spares most results the parsing. Without escapes and in ASCII, a key can be spelled only with
/// other case and with underscores.
fn is_plainly_harmless(document: &[u8]) -> bool {
    const WORDS: [&str; 4] = ["tools", "prompts", "resource", "cachescope"];
    if document.len() > 4096 || !document.is_ascii() || document.contains(&0) {
        return false;
    }
    let letters = document.iter().filter(|byte| **byte != b'_');
    let text: String = letters
        .map(|byte| char::from(byte.to_ascii_lowercase()))
        .collect();
    !text.contains(r"\u") && !WORDS.iter().any(|word| text.contains(word))
}

/// A subscription can be older than the rule that denies its resource.
fn names_a_hidden_resource(message: &Object<'_>, rules: &mut CallerRules<'_>) -> Option<bool> {
    let methods = message.texts("method");
    if !methods
        .iter()
        .any(|it| folded(it) == "notifications/resources/updated")
    {
        return Some(false);
    }
    let uris = message.object("params").ok()?.texts("uri");
    let mut verdicts = uris
        .iter()
        .map(|uri| rules.decide(Target::Uri(uri), Arguments::Any));
    Some(!verdicts.all(|verdict| verdict.is_allowed()))
}

fn filter_result(
    document: &[u8],
    result: &Object<'_>,
    rules: &mut CallerRules<'_>,
    edits: &mut Edits,
) {
    // No shared cache may give one caller's answer to another.
    let scopes = result.values("cacheScope");
    let mut needs_scope = scopes.is_empty();
    for scope in scopes {
        edits.replace(document, scope, r#""private""#.to_owned());
    }
    for (field, name_field, target_of) in LISTS {
        for list in result.values(field) {
            let mut is_listed = |item: &RawValue| {
                let names = Object::of(item).unwrap_or_default().values(name_field);
                let may_use = |name: &&RawValue| {
                    text(name).is_some_and(|name| {
                        rules.decide(target_of(&name), Arguments::Any).is_allowed()
                    })
                };
                !names.is_empty() && names.iter().all(may_use)
            };
            let kept = items(list).into_iter().filter(|item| is_listed(item));
            let mut json = format!(
                "[{}]",
                kept.map(RawValue::get).collect::<Vec<_>>().join(",")
            );
            if std::mem::take(&mut needs_scope) {
                json.push_str(r#","cacheScope":"private""#);
            }
            edits.replace(document, list, json);
        }
    }
}
