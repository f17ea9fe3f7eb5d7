//! Reduces names and paths to what any upstream could take them for.

use percent_encoding::percent_decode_str;
use unicode_normalization::UnicodeNormalization;

use crate::protocol::error::{Code, Result, require};

/// A name less all that some upstream ignores. Going through upper case also joins `ſ` with `s`, as Go's JSON does.
pub(crate) fn folded(name: &str) -> String {
    name.trim()
        .nfkc()
        .flat_map(char::to_uppercase)
        .flat_map(char::to_lowercase)
        .collect()
}

pub(crate) fn segments(path: &str) -> Result<Vec<String>> {
    let ambiguous = || {
        Code::InvalidRequest.because("Servers read this path in different ways. Send it plainly, without `.`, `..` or control characters.")
    };
    let decode = |text: &str| {
        percent_decode_str(text)
            .decode_utf8()
            .map(String::from)
            .map_err(|_| ambiguous())
    };
    // Twice, for an upstream behind another proxy that decodes too.
    let decoded = folded(&decode(&decode(path)?)?).replace('\\', "/");
    require!(
        !decoded.starts_with("//"),
        InvalidRequest,
        "A path that starts with `//` can be read as a host. Send one slash."
    );
    // Servlet containers ignore what follows a `;`, and a second parser would end the path at a decoded `?` or `#`.
    let segments: Vec<&str> = decoded
        .split('/')
        .map(|segment| {
            segment
                .split([';', '?', '#'])
                .next()
                .unwrap_or_default()
                .trim()
        })
        .collect();
    // One upstream drops a `;` parameter before it decodes, with any slash in it, and another after.
    let hides_a_slash =
        decoded.contains(';') && decoded.matches('/').count() != path.matches('/').count();
    if segments
        .iter()
        .any(|segment| matches!(*segment, "." | ".."))
        || decoded.contains(char::is_control)
        || hides_a_slash
    {
        return Err(ambiguous());
    }
    Ok(segments
        .into_iter()
        .filter(|segment| !segment.is_empty())
        .map(str::to_owned)
        .collect())
}
