//! JSON-RPC messages, parsed no deeper than the bridge needs, so that values stay as written.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;

pub(super) type Raw = Box<RawValue>;

pub(super) const PARSE_ERROR: i64 = -32700;
pub(super) const INVALID_REQUEST: i64 = -32600;
pub(super) const METHOD_NOT_FOUND: i64 = -32601;
pub(super) const INVALID_PARAMS: i64 = -32602;
pub(super) const INTERNAL_ERROR: i64 = -32603;

pub(super) fn raw(value: &(impl Serialize + ?Sized)) -> Raw {
    serde_json::value::to_raw_value(value).unwrap_or_default()
}

/// Spells an id or a token in one way, since a peer may write it back in another.
pub(super) fn key_of(id: &RawValue) -> String {
    serde_json::from_str::<serde_json::Value>(id.get())
        .map_or_else(|_| id.get().to_owned(), |value| value.to_string())
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
enum Version {
    #[default]
    #[serde(rename = "2.0")]
    Two,
}

/// Any other field of a message is dropped, so the receiver reads what the bridge has read.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Message {
    jsonrpc: Version,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) id: Option<Raw>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) method: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) params: Option<Raw>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) result: Option<Raw>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) error: Option<Raw>,
}

impl Message {
    /// Parses a message or a batch.
    pub(super) fn all_in(text: &[u8]) -> serde_json::Result<Vec<Self>> {
        match is_batch(text) {
            true => serde_json::from_slice(text),
            false => serde_json::from_slice(text).map(|message| vec![message]),
        }
    }

    /// A notification, or a request that has no id yet.
    pub(super) fn new(method: &str, params: &impl Serialize) -> Self {
        Self {
            method: Some(method.to_owned()),
            params: Some(raw(params)),
            ..Self::default()
        }
    }

    pub(super) fn success(id: Option<Raw>, result: &impl Serialize) -> Self {
        Self {
            id,
            result: Some(raw(result)),
            ..Self::default()
        }
    }

    pub(super) fn failure(id: Option<Raw>, code: i64, message: &str) -> Self {
        Self {
            id,
            error: Some(raw(&json!({"code": code, "message": message}))),
            ..Self::default()
        }
    }

    pub(super) fn method(&self) -> &str {
        self.method.as_deref().unwrap_or_default()
    }

    pub(super) fn is_request(&self) -> bool {
        self.method.is_some() && self.id.is_some()
    }

    pub(super) fn is_response(&self) -> bool {
        self.method.is_none()
    }

    pub(super) fn params(&self) -> Fields {
        Fields::of(self.params.as_deref())
    }

    pub(super) fn result(&self) -> Fields {
        Fields::of(self.result.as_deref())
    }

    pub(super) fn error(&self) -> Fields {
        Fields::of(self.error.as_deref())
    }

    /// Returns `params._meta`. Most messages have none, and are not parsed for it.
    pub(super) fn meta(&self) -> Fields {
        match &self.params {
            Some(params) if params.get().contains("_meta") => self.params().object("_meta"),
            _ => Fields::default(),
        }
    }

    pub(super) fn edit_params(&mut self, change: impl FnOnce(&mut Fields)) {
        let mut params = self.params();
        change(&mut params);
        self.params = Some(raw(&params));
    }

    pub(super) fn edit_result(&mut self, change: impl FnOnce(&mut Fields)) {
        if self.result.is_some() {
            let mut result = self.result();
            change(&mut result);
            self.result = Some(raw(&result));
        }
    }

    /// Writes the message without any character that a reader could take for the end of a line.
    pub(super) fn to_line(&self) -> String {
        let mut line = serde_json::to_string(self).unwrap_or_default();
        // In JSON, the first two can only be white space, and the others only part of a string.
        for (end, stand_in) in [
            ('\n', " "),
            ('\r', " "),
            ('\u{85}', r"\u0085"),
            ('\u{2028}', r"\u2028"),
            ('\u{2029}', r"\u2029"),
        ] {
            if line.contains(end) {
                line = line.replace(end, stand_in);
            }
        }
        line
    }

    pub(super) fn size(&self) -> usize {
        let parts = [&self.id, &self.params, &self.result, &self.error];
        let sizes = parts.into_iter().flatten().map(|part| part.get().len());
        self.method().len() + sizes.sum::<usize>()
    }
}

pub(super) fn is_batch(text: &[u8]) -> bool {
    text.trim_ascii_start().starts_with(b"[")
}

/// The fields of a JSON object.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Fields(pub(super) BTreeMap<String, Raw>);

impl Fields {
    /// Anything but an object has no fields.
    pub(super) fn of(value: Option<&RawValue>) -> Self {
        value
            .and_then(|value| serde_json::from_str(value.get()).ok())
            .unwrap_or_default()
    }

    pub(super) fn raw(&self, key: &str) -> Option<&RawValue> {
        self.0.get(key).map(AsRef::as_ref)
    }

    pub(super) fn get<T: DeserializeOwned>(&self, key: &str) -> Option<T> {
        serde_json::from_str(self.raw(key)?.get()).ok()
    }

    pub(super) fn object(&self, key: &str) -> Self {
        Self::of(self.raw(key))
    }

    pub(super) fn set(&mut self, key: &str, value: &(impl Serialize + ?Sized)) {
        self.0.insert(key.to_owned(), raw(value));
    }

    /// Changes the object under `key`, which is created if need be.
    pub(super) fn edit(&mut self, key: &str, change: impl FnOnce(&mut Self)) {
        let mut object = self.object(key);
        change(&mut object);
        self.set(key, &object);
    }
}
