//! What the server allows a client to register.

use super::grant_type::GrantType;

/// The registration policy for one category of client.
pub(crate) struct Policy<'a> {
    pub(crate) native_schemes: &'a [String],
    pub(crate) grant_types: Vec<GrantType>,
    /// Whether client secrets are allowed. False for a metadata document, which cannot share a
    /// secret.
    pub(crate) secrets: bool,
    /// Whether there is any network from which keys may be fetched without TLS.
    pub(crate) plain_http: bool,
}
