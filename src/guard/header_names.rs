//! The headers that belong to a connection or to the guard.

use super::sessions::SESSION_HEADER;

/// RFC 9110 §7.6.1
pub(super) const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// Whether a configured header of this name would break the request or pass for the guard's word.
pub(super) fn is_set_by_guard(name: &str) -> bool {
    HOP_BY_HOP.contains(&name)
        || name.starts_with("x-hallpass-")
        || ["content-length", "host", SESSION_HEADER].contains(&name)
}
