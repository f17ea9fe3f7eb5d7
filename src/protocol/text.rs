//! Validates and sanitizes text that users and clients supply.

use unicode_normalization::UnicodeNormalization;

use super::error::{Result, require};
use super::time::Timestamp;

/// Truncates and sanitizes untrusted text for an error description or a log line.
pub(crate) fn excerpt(text: &str) -> String {
    const MAX_CHARS: usize = 200;
    if looks_secret(text) {
        return "(a secret, not shown)".to_owned();
    }
    let ellipsis = if text.chars().nth(MAX_CHARS).is_some() {
        "..."
    } else {
        ""
    };
    format!(
        "{}{ellipsis}",
        printable(&text.chars().take(MAX_CHARS).collect::<String>())
    )
}

/// An [`excerpt`] in backticks.
pub(crate) fn quoted(text: &str) -> String {
    if looks_secret(text) {
        excerpt(text)
    } else {
        format!("`{}`", excerpt(text))
    }
}

/// Whether `text` looks like one of our secrets or a JWT, as when a client's id and secret are
/// swapped.
fn looks_secret(text: &str) -> bool {
    text.contains("hp_") || text.contains(".eyJ")
}

pub(crate) fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if is_deceptive(c) { '?' } else { c })
        .collect()
}

/// Whether `c` is a control character, a line break or a bidirectional formatting character.
fn is_deceptive(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{061c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Checks one line of display text, and returns it trimmed.
pub(crate) fn label(field: &str, text: &str, max_chars: usize) -> Result<String> {
    require!(
        !text.chars().any(is_deceptive),
        InvalidRequest,
        "`{field}` has a control or direction-changing character. Remove it."
    );
    let text = text.trim();
    require!(
        (1..=max_chars).contains(&text.chars().count()),
        InvalidRequest,
        "`{field}` must have 1 to {max_chars} characters."
    );
    Ok(text.to_owned())
}

/// Like [`label`], but returns `None` for blank text.
pub(crate) fn optional_label(
    field: &str,
    text: Option<&str>,
    max_chars: usize,
) -> Result<Option<String>> {
    text.filter(|text| !text.trim().is_empty())
        .map(|text| label(field, text, max_chars))
        .transpose()
}

/// Normalizes a name for comparison, ignoring case, surrounding spaces and Unicode composition.
pub(crate) fn name_key(name: &str) -> String {
    name.trim().nfkc().flat_map(char::to_lowercase).collect()
}

/// Folds a name, removing every difference that some upstream ignores. Converting through upper
/// case also maps `ſ` to `s`, as Go's JSON parser does.
pub(crate) fn folded(name: &str) -> String {
    if name.is_ascii() {
        return name.trim().to_ascii_lowercase();
    }
    name.trim()
        .nfkc()
        .flat_map(char::to_uppercase)
        .flat_map(char::to_lowercase)
        .collect()
}

/// Whether `text` is safe as an identifier in a path, a header and a command line.
pub(crate) fn is_plain_id(text: &str, max_length: usize) -> bool {
    (1..=max_length).contains(&text.len())
        && text
            .bytes()
            .all(|b| b.is_ascii_alphanumeric() || matches!(b, b'-' | b'_'))
}

/// Quotes `text` as one word of a POSIX shell command.
pub(crate) fn shell_word(text: &str) -> String {
    let plain = !text.is_empty()
        && text
            .bytes()
            .all(|b| b.is_ascii_alphanumeric() || b"-_./:@%+,".contains(&b));
    if plain {
        text.to_owned()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

/// A time for people to read, such as `2026-12-21 05:33 UTC`.
pub(crate) fn date(at: Timestamp) -> String {
    match time::UtcDateTime::from_unix_timestamp(at.0) {
        Ok(at) => format!("{} {:02}:{:02} UTC", at.date(), at.hour(), at.minute()),
        Err(_) => at.to_string(),
    }
}
