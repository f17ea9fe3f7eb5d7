//! Finds the tools that a request calls. Anything that the upstream might read differently is
//! refused.

use std::fmt;

use actix_web::http::header::{self, HeaderMap};
use actix_web::{HttpMessage, HttpRequest, web};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

use super::request_body::{MAX_BYTES, has_body};
use crate::http::read_body;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::surrogate;
use crate::protocol::text::folded;

const TOOL_CALL: &str = "tools/call";

pub(super) async fn read(request: &HttpRequest, payload: web::Payload) -> Result<Bytes> {
    if !has_body(request) {
        return Ok(Bytes::new());
    }
    let headers = request.headers();
    require!(
        headers
            .get_all(header::CONTENT_ENCODING)
            .all(|encoding| encoding == "identity"),
        UnsupportedMediaType,
        "This server checks MCP messages, and cannot check a compressed body. Send it uncompressed."
    );
    let is_usual = headers
        .get(header::CONTENT_TYPE)
        .is_some_and(|it| it == "application/json");
    let is_json = is_usual
        || request.mime_type().ok().flatten().is_some_and(|media| {
            let json = media.essence_str() == "application/json"
                || media.suffix().is_some_and(|suffix| suffix == "json");
            json && media.params().all(|(name, value)| {
                name == "charset" && value.as_str().eq_ignore_ascii_case("utf-8")
            })
        });
    require!(
        is_json && headers.get_all(header::CONTENT_TYPE).count() == 1,
        UnsupportedMediaType,
        "This server checks MCP messages, and takes only `Content-Type: application/json` in UTF-8."
    );
    read_body(payload, MAX_BYTES).await
}

/// The JSON values in a request's body.
#[derive(Default)]
pub(crate) struct Messages {
    pub(super) all: Vec<Value>,
    pub(super) is_batch: bool,
    /// The names of the tools that they call.
    pub(super) tools: Vec<String>,
}

pub(crate) fn parse(headers: &HeaderMap, body: &[u8]) -> Result<Messages> {
    let method = mirrored(headers, "mcp-method")?;
    let name = mirrored(headers, "mcp-name")?;
    let unreadable = |error: serde_json::Error| {
        Code::InvalidRequest.because(format!(
            "The body must be JSON in UTF-8, with each key once: {error}."
        ))
    };
    let (messages, is_batch) = match body {
        [] => (Vec::new(), false),
        body => match serde_json::from_slice::<Strict>(body)
            .or_else(|error| serde_json::from_slice(&surrogate::replace_lone(body).ok_or(error)?))
            .map_err(unreadable)?
            .0
        {
            Value::Array(batch) => (batch, true),
            message => (vec![message], false),
        },
    };
    require!(
        !messages.is_empty() || (method.is_none() && name.is_none()),
        InvalidRequest,
        "`Mcp-Method` and `Mcp-Name` need a body that says the same."
    );
    let mut tools = Vec::new();
    for message in &messages {
        tools.extend(called_tool(message, method.as_deref(), name.as_deref())?);
    }
    Ok(Messages {
        all: messages,
        is_batch,
        tools,
    })
}

fn called_tool(
    message: &Value,
    method_header: Option<&str>,
    name_header: Option<&str>,
) -> Result<Option<String>> {
    require!(
        !message.is_array(),
        InvalidRequest,
        "A batch cannot hold another batch."
    );
    check_spelling(message, &["jsonrpc", "id", "method", "params"])?;
    let method = text_field(message, "method")?;
    require!(
        method_header.is_none_or(|header| Some(header) == method),
        InvalidRequest,
        "`Mcp-Method` differs from the body's `method`. Make them agree."
    );
    let params = message.get("params").unwrap_or_default();
    if method.is_none_or(|method| folded(method) != TOOL_CALL) {
        let named = ["name", "uri"].map(|key| params.get(key).and_then(Value::as_str));
        let agrees = name_header.is_none() || named.contains(&name_header) || named == [None, None];
        require!(
            agrees,
            InvalidRequest,
            "`Mcp-Name` differs from the body's `params`. Make them agree."
        );
        return Ok(None);
    }
    check_spelling(params, &["name", "arguments", "_meta"])?;
    let tool = text_field(params, "name")?.ok_or_else(|| {
        Code::InvalidRequest.because("A tool call must name its tool in `params.name`.")
    })?;
    require!(
        name_header.is_none_or(|header| header == tool),
        InvalidRequest,
        "`Mcp-Name` differs from the body's `params.name`. Make them agree."
    );
    Ok(Some(tool.to_owned()))
}

/// Refuses ambiguous spellings of the `known` keys. Some parsers match keys case-insensitively, and
/// some truncate them at a NUL.
pub(super) fn check_spelling(object: &Value, known: &[&str]) -> Result<()> {
    let keys = object.as_object().into_iter().flat_map(Map::keys);
    for key in keys.filter(|key| !known.contains(&key.as_str())) {
        let as_read = folded(key.split('\0').next().unwrap_or_default());
        require!(
            !known.contains(&as_read.as_str()),
            InvalidRequest,
            "A key of the body is a variant of `{as_read}`. Spell it exactly so."
        );
    }
    Ok(())
}

pub(super) fn is_plain(text: &str) -> bool {
    !text.contains(|c: char| c.is_control() || c == surrogate::STAND_IN)
}

pub(super) fn text_field<'a>(object: &'a Value, key: &str) -> Result<Option<&'a str>> {
    let text = |value: &'a Value| value.as_str().filter(|text| is_plain(text));
    let refuse = || {
        Code::InvalidRequest.because(format!(
            "`{key}` must be a string without control characters or lone surrogates."
        ))
    };
    object
        .get(key)
        .map(|value| text(value).ok_or_else(refuse))
        .transpose()
}

/// MCP 2026-07-28, "Value Encoding"
pub(super) fn decode_header(text: &str) -> Option<String> {
    match text
        .strip_prefix("=?base64?")
        .and_then(|rest| rest.strip_suffix("?="))
    {
        Some(encoded) => String::from_utf8(BASE64_STANDARD.decode(encoded).ok()?).ok(),
        None => Some(text.to_owned()),
    }
}

/// A header that repeats part of the body (MCP 2026-07-28, "Request Metadata").
fn mirrored(headers: &HeaderMap, name: &str) -> Result<Option<String>> {
    let mut values = headers.get_all(name);
    let Some(value) = values.next() else {
        return Ok(None);
    };

    let text = value
        .to_str()
        .ok()
        .filter(|_| values.next().is_none())
        .and_then(decode_header);
    text.map(Some).ok_or_else(|| {
        Code::InvalidRequest.because(format!("`{name}` is repeated or malformed. Send it once."))
    })
}

/// JSON in which no object has a key twice. Parsers disagree on which of the two counts.
struct Strict(Value);

impl<'de> Deserialize<'de> for Strict {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        deserializer.deserialize_any(StrictVisitor).map(Self)
    }
}

struct StrictVisitor;

macro_rules! scalars {
    ($($visit:ident: $type:ty),*) => {$(
        fn $visit<E: de::Error>(self, value: $type) -> std::result::Result<Value, E> {
            Ok(value.into())
        }
    )*};
}

impl<'de> Visitor<'de> for StrictVisitor {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    scalars!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

    fn visit_unit<E: de::Error>(self) -> std::result::Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> std::result::Result<Value, A::Error> {
        std::iter::from_fn(|| items.next_element::<Strict>().transpose())
            .map(|item| Ok(item?.0))
            .collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> std::result::Result<Value, A::Error> {
        let mut object = Map::new();
        while let Some((key, Strict(value))) = fields.next_entry()? {
            if object.insert(key, value).is_some() {
                return Err(de::Error::custom("a key is repeated"));
            }
        }
        Ok(object.into())
    }
}
