//! Normalizes names and paths, so that spellings that an upstream might treat as equal compare
//! equal.

use percent_encoding::percent_decode_str;

use crate::protocol::error::{Code, Result, require};
use crate::protocol::text::folded;

pub(crate) fn segments(path: &str) -> Result<Vec<String>> {
    let ambiguous = || {
        Code::InvalidRequest.because(
            "Servers read this path in different ways. Send it plainly, without `.`, `..` or \
             control characters.",
        )
    };
    let decode = |text: &str| {
        percent_decode_str(text)
            .decode_utf8()
            .map(String::from)
            .map_err(|_| ambiguous())
    };
    // Decode twice, in case the upstream is behind another proxy that also decodes.
    let decoded = folded(&decode(&decode(path)?)?).replace('\\', "/");
    require!(
        !decoded.starts_with("//"),
        InvalidRequest,
        "A path that starts with `//` can be read as a host. Send one slash."
    );
    // Servlet containers ignore what follows a `;`, and a second parser would end the path at a
    // decoded `?` or `#`.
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
    // Some upstreams drop a `;` parameter, with any slash in it, before decoding, and others after.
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
