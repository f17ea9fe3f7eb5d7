//! The parameters of a query or a form (RFC 6749 §3.1, §3.2).

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, utf8_percent_encode};

use super::error::{Code, Result, require};
use super::scope::Scopes;

const MAX_PARAMS: usize = 200;
const ALL_BUT_UNRESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// Decoded name and value pairs. Not `Debug`, since values may be secrets.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Params(Vec<(String, String)>);

impl Params {
    pub(crate) fn parse(encoded: &[u8]) -> Result<Self> {
        let mut pairs = Vec::new();
        for pair in encoded.split(|&byte| byte == b'&') {
            let mut parts = pair.splitn(2, |&byte| byte == b'=');
            // A parameter without a value counts as omitted.
            if let (Some(name), Some(value @ [_, ..])) = (parts.next(), parts.next()) {
                require!(
                    pairs.len() < MAX_PARAMS,
                    InvalidRequest,
                    "Send at most {MAX_PARAMS} parameters."
                );
                pairs.push((decode(name)?, decode(value)?));
            }
        }
        Ok(Self(pairs))
    }

    /// Sets `name` to `value`, replacing any existing values.
    pub(crate) fn with(mut self, name: &str, value: &str) -> Self {
        self.0.retain(|(candidate, _)| candidate != name);
        self.0.push((name.to_owned(), value.to_owned()));
        self
    }

    pub(crate) fn without(mut self, names: &[&str]) -> Self {
        self.0.retain(|(name, _)| !names.contains(&name.as_str()));
        self
    }

    pub(crate) fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub(crate) fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0
            .iter()
            .filter(move |(candidate, _)| candidate == name)
            .map(|(_, value)| value.as_str())
    }

    pub(crate) fn get(&self, name: &str) -> Result<Option<&str>> {
        let mut values = self.all(name);
        let first = values.next();
        require!(
            values.next().is_none(),
            InvalidRequest,
            "`{name}` is repeated. Send it once."
        );
        Ok(first)
    }

    pub(crate) fn required(&self, name: &str) -> Result<&str> {
        self.get(name)?
            .ok_or_else(|| Code::InvalidRequest.because(format!("`{name}` is missing. Add it.")))
    }

    pub(crate) fn owned(&self, name: &str) -> Result<Option<String>> {
        Ok(self.get(name)?.map(str::to_owned))
    }

    pub(crate) fn scopes(&self) -> Result<Scopes> {
        Ok(Scopes::parse(self.get("scope")?.unwrap_or_default()))
    }

    pub(crate) fn flag(&self, name: &str) -> Result<bool> {
        let refuse =
            |_| Code::InvalidRequest.because(format!("`{name}` must be `true` or `false`."));
        self.get(name)?
            .map_or(Ok(false), |text| text.parse().map_err(refuse))
    }

    pub(crate) fn bounded(&self, name: &str, max_bytes: usize) -> Result<Option<String>> {
        let value = self.get(name)?;
        require!(
            value.is_none_or(|value| value.len() <= max_bytes),
            InvalidRequest,
            "`{name}` is longer than the limit of {max_bytes} bytes."
        );
        Ok(value.map(str::to_owned))
    }

    pub(crate) fn whole_number(&self, name: &str) -> Result<Option<i64>> {
        let refuse =
            || Code::InvalidRequest.because(format!("`{name}` must be a whole number, 0 or more."));
        self.get(name)?
            .map(|text| {
                text.parse()
                    .ok()
                    .filter(|&n: &i64| n >= 0)
                    .ok_or_else(refuse)
            })
            .transpose()
    }
}

pub(crate) fn decode(encoded: &[u8]) -> Result<String> {
    let mut bytes = encoded.to_vec();
    // `contains` is much faster than a byte-by-byte pass, and tokens and secrets have neither
    // `+` nor `%`.
    if bytes.contains(&b'+') {
        bytes
            .iter_mut()
            .filter(|byte| **byte == b'+')
            .for_each(|byte| *byte = b' ');
    }
    if bytes.contains(&b'%') {
        bytes = percent_decode(&bytes).collect();
    }
    match String::from_utf8(bytes) {
        Ok(text) if !text.contains('\0') => Ok(text),
        _ => Err(Code::InvalidRequest
            .because("A parameter is not percent-encoded UTF-8, or has a NUL in it.")),
    }
}

/// Encodes text for a query or a path segment. A space becomes `%20`, which every decoder reads
/// alike.
pub(crate) fn encode(text: &str) -> String {
    utf8_percent_encode(text, ALL_BUT_UNRESERVED).to_string()
}

/// Appends query parameters to a URI, and leaves the rest of it unchanged.
pub(crate) fn append<'a>(
    uri: &str,
    params: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> String {
    let mut uri = uri.to_owned();
    for (name, value) in params {
        let separator = if uri.contains('?') { '&' } else { '?' };
        uri.extend([format!("{separator}{}=", encode(name)), encode(value)]);
    }
    uri
}
