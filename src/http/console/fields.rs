//! Form fields, and their conversion between a record's JSON and text.

use serde_json::{Map, Value, json};

use crate::protocol::error::{Code, Result};
use crate::protocol::params::Params;

const DAY: f64 = 86_400.0;

#[derive(Clone, Copy)]
pub(super) struct Field {
    pub(super) key: &'static str,
    pub(super) label: &'static str,
    pub(super) help: &'static str,
    pub(super) kind: Kind,
    pub(super) required: bool,
    /// The initial value in a new form.
    pub(super) preset: &'static str,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Text,
    Secret,
    SecretLines,
    Flag,
    Number,
    /// Days in the form, and seconds in the API.
    Days,
    /// A space-separated list.
    Words,
    Lines,
    /// An object, as lines of `name = value`.
    Pairs,
    /// A resource's entries or rules as JSON, one on each line, with names in place of ids.
    Policy,
    Choice(&'static [&'static str]),
    /// The name of a record in the given section, which is resolved to its id.
    NameIn(&'static str),
}

pub(super) const fn field(kind: Kind, key: &'static str, label: &'static str) -> Field {
    Field {
        key,
        label,
        help: "",
        kind,
        required: false,
        preset: "",
    }
}

impl Field {
    pub(super) const fn help(self, help: &'static str) -> Self {
        Self { help, ..self }
    }

    pub(super) const fn required(self) -> Self {
        Self {
            required: true,
            ..self
        }
    }

    pub(super) const fn preset(self, preset: &'static str) -> Self {
        Self { preset, ..self }
    }

    pub(super) fn text_in(&self, record: &Value) -> String {
        let Some(value) = record.get(self.key) else {
            return String::new();
        };
        match (self.kind, value) {
            (Kind::Flag, _) => if value == true { "on" } else { "" }.to_owned(),
            (Kind::Days, _) => (value.as_f64().unwrap_or_default() / DAY).to_string(),
            (Kind::Policy, _) => policy_text(value, record),
            (Kind::Lines, Value::Array(items)) => {
                items.iter().map(plain).collect::<Vec<_>>().join("\n")
            }
            (_, Value::Object(pairs)) => pairs
                .iter()
                .map(|(name, value)| format!("{name} = {}", plain(value)))
                .collect::<Vec<_>>()
                .join("\n"),
            _ => plain(value),
        }
    }

    /// Returns the field's text as submitted, with CRLF converted to LF.
    pub(super) fn text_from(&self, form: &Params, prefix: &str) -> Result<String> {
        Ok(form
            .get(&format!("{prefix}{}", self.key))?
            .unwrap_or_default()
            .replace("\r\n", "\n"))
    }

    fn value_of(&self, text: &str) -> Result<Value> {
        let wrong = |must: &str| Code::InvalidRequest.because(format!("{}: {must}.", self.label));
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
        Ok(match self.kind {
            Kind::Flag => json!(!text.is_empty()),
            _ if text.trim().is_empty() => Value::Null,
            Kind::Secret | Kind::SecretLines => json!(text),
            Kind::Text | Kind::Choice(_) | Kind::NameIn(_) => json!(text.trim()),
            Kind::Number => json!(
                text.trim()
                    .parse::<i64>()
                    .map_err(|_| wrong("give a whole number"))?
            ),
            Kind::Days => {
                json!(
                    (text
                        .trim()
                        .parse::<f64>()
                        .map_err(|_| wrong("give a number of days"))?
                        * DAY)
                        .round() as i64
                )
            }
            Kind::Words => text.split_whitespace().collect(),
            Kind::Lines => lines.collect(),
            Kind::Policy => serde_json::from_str(text)
                .map_err(|error| wrong(&format!("give a list in JSON ({error})")))?,
            Kind::Pairs => {
                let pair = |line: &str| {
                    let (name, value) = line
                        .split_once(" = ")
                        .or(line.split_once('='))
                        .ok_or_else(|| wrong("write each line as name = value"))?;
                    Ok((name.trim().to_owned(), json!(value.trim())))
                };
                Value::Object(lines.map(pair).collect::<Result<_>>()?)
            }
        })
    }
}

/// Formats a value: a string as it is, a list separated by spaces, and anything else as JSON.
pub(super) fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(" "),
        other => other.to_string(),
    }
}

/// Writes `access` or `rules` for a person to read and edit, with the names that `resource` gives.
pub(super) fn policy_text(policy: &Value, resource: &Value) -> String {
    let line = |item: &Value| {
        let mut item = item.clone();
        let lists = item.as_object_mut().into_iter().flatten();
        let lists = lists.filter(|(key, _)| matches!(key.as_str(), "groups" | "users"));
        for id in lists.filter_map(|(_, list)| list.as_array_mut()).flatten() {
            let name = resource
                .get("names")
                .and_then(|names| names.get(id.as_str()?));
            // When it is saved, a name that looks like an id could be taken for another's.
            if let Some(name) = name.filter(|it| uuid::Uuid::parse_str(&plain(it)).is_err()) {
                *id = name.clone();
            }
        }
        item.to_string()
    };
    let lines: Vec<String> = policy.as_array().into_iter().flatten().map(line).collect();
    format!("[{}]", lines.join(",\n "))
}

/// Builds the body of a create request from the fields that were filled in.
pub(super) fn filled(fields: &[Field], form: &Params) -> Result<Map<String, Value>> {
    let mut body = Map::new();
    for field in fields {
        body.insert(
            field.key.to_owned(),
            field.value_of(&field.text_from(form, "")?)?,
        );
    }
    body.retain(|_, value| !value.is_null());
    Ok(body)
}

/// Builds a PATCH body from the fields that differ from what the form showed, so that a page left
/// open does not undo another admin's later changes.
pub(super) fn changed(fields: &[Field], form: &Params) -> Result<Map<String, Value>> {
    let mut patch = Map::new();
    for field in fields {
        let text = field.text_from(form, "")?;
        if text != field.text_from(form, "was.")? {
            patch.insert(field.key.to_owned(), field.value_of(&text)?);
        }
    }
    Ok(patch)
}
