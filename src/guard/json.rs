//! Finds and replaces values in JSON text, and leaves every other byte as it was written.

use std::fmt;
use std::ops::Range;

use bytes::Bytes;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::protocol::text::folded;

/// A JSON object's fields. Repeated keys are kept, and keys that some parser would treat as equal
/// are normalized to one spelling.
#[derive(Default)]
pub(super) struct Object<'a>(Vec<(String, &'a RawValue)>);

/// Normalizes a key. Some parsers ignore case, some also accept snake case, and some truncate a key
/// at a NUL.
pub(super) fn as_read(key: &str) -> String {
    folded(key.split('\0').next().unwrap_or_default()).replace('_', "")
}

impl<'a> Object<'a> {
    /// Parses an object's fields. A value that is not an object has none.
    pub(super) fn of(value: &'a RawValue) -> serde_json::Result<Self> {
        if !value.get().starts_with('{') {
            return Ok(Self::default());
        }
        serde_json::Deserializer::from_str(value.get()).deserialize_map(Members)
    }

    pub(super) fn values(&self, key: &str) -> Vec<&'a RawValue> {
        let wanted = as_read(key);
        self.0
            .iter()
            .filter(|(own, _)| *own == wanted)
            .map(|(_, value)| *value)
            .collect()
    }

    /// The fields of all objects under `key`.
    pub(super) fn object(&self, key: &str) -> serde_json::Result<Self> {
        let mut fields = Vec::new();
        for value in self.values(key) {
            fields.extend(Self::of(value)?.0);
        }
        Ok(Self(fields))
    }

    pub(super) fn texts(&self, key: &str) -> Vec<String> {
        self.values(key).into_iter().filter_map(text).collect()
    }
}

struct Members;

impl<'de> Visitor<'de> for Members {
    type Value = Object<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut fields = Vec::new();
        while let Some((key, value)) = map.next_entry::<String, _>()? {
            fields.push((as_read(&key), value));
        }
        Ok(Object(fields))
    }
}

pub(super) fn text(value: &RawValue) -> Option<String> {
    serde_json::from_str(value.get()).ok()
}

/// The items of an array, or else the value itself.
pub(super) fn items(value: &RawValue) -> Vec<&RawValue> {
    serde_json::from_str(value.get()).unwrap_or_else(|_| vec![value])
}

/// Replacements that do not overlap.
#[derive(Default)]
pub(super) struct Edits(Vec<(Range<usize>, String)>);

impl Edits {
    /// Replaces `value`, which must have been parsed from `document`.
    pub(super) fn replace(&mut self, document: &[u8], value: &RawValue, json: String) {
        let start = value
            .get()
            .as_ptr()
            .addr()
            .saturating_sub(document.as_ptr().addr());
        self.0.push((start..start + value.get().len(), json));
    }

    pub(super) fn apply(mut self, document: Bytes) -> Bytes {
        if self.0.is_empty() {
            return document;
        }
        self.0.sort_by_key(|(range, _)| range.start);
        let mut edited = Vec::with_capacity(document.len());
        let mut position = 0;
        for (range, json) in self.0 {
            edited.extend_from_slice(document.get(position..range.start).unwrap_or_default());
            edited.extend_from_slice(json.as_bytes());
            position = range.end;
        }
        edited.extend_from_slice(document.get(position..).unwrap_or_default());
        edited.into()
    }
}
