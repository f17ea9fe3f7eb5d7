//! Parses JSON bodies, with errors that name the invalid field.

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::error::{Code, Result, require};
use super::text::quoted;

pub(crate) fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    convert(parse_object(body)?)
}

pub(crate) fn parse_object(body: &[u8]) -> Result<Value> {
    let value: Value = serde_json::from_slice(
        body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body),
    )
    .map_err(|error| match error.to_string() {
        fault if fault.starts_with("recursion limit") => {
            Code::InvalidRequest.because("The JSON is nested deeper than the limit of 128.")
        }
        fault => Code::InvalidRequest.because(format!("The JSON is malformed: {fault}.")),
    })?;
    require!(
        value.is_object(),
        InvalidRequest,
        "The JSON must be an object."
    );
    // PostgreSQL cannot store it, and both databases must behave alike.
    require!(
        !has_nul(&value),
        InvalidRequest,
        "The JSON has a NUL character in a string. Remove it."
    );
    Ok(value)
}

pub(crate) fn convert<T: DeserializeOwned>(value: Value) -> Result<T> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let fault = without_value(&error.inner().to_string());
        Code::InvalidRequest.because(match error.path().to_string().as_str() {
            "." => format!("The JSON object is wrong: {fault}."),
            path => format!("{} is wrong: {fault}.", quoted(path)),
        })
    })
}

/// Removes the offending value from a serde type error, since that value may be a password.
fn without_value(message: &str) -> String {
    let message = match message.rsplit_once(", expected ") {
        Some((found, expected)) if found.starts_with("invalid type") => {
            format!("expected {expected}")
        }
        _ => message.to_owned(),
    };
    super::text::printable(&message).chars().take(600).collect()
}

fn has_nul(value: &Value) -> bool {
    match value {
        Value::String(text) => text.contains('\0'),
        Value::Array(items) => items.iter().any(has_nul),
        Value::Object(fields) => fields
            .iter()
            .any(|(name, value)| name.contains('\0') || has_nul(value)),
        _ => false,
    }
}

/// Removes the fields that are `null` or `""`, which real clients send for "not set".
pub(crate) fn without_blanks(mut value: Value) -> Value {
    if let Some(fields) = value.as_object_mut() {
        fields.retain(|_, field| !field.is_null() && field != "");
    }
    value
}

/// Applies a PATCH body to an object: each field replaces the field of the same name, and `null`
/// removes it.
pub(crate) fn patched(mut base: Value, patch: Value) -> Value {
    if let (Some(base), Value::Object(patch)) = (base.as_object_mut(), patch) {
        base.extend(patch);
        base.retain(|_, field| !field.is_null());
    }
    base
}
