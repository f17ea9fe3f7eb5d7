//! The claims of an access token or an API key (RFC 9068 §2.2).

use serde::{Deserialize, Deserializer, Serialize};

use super::scope::Scopes;
use super::stamp::Stamp;
use super::time::{Seconds, Timestamp};

pub(crate) const ACCESS_TOKEN_TYPE: &str = "at+jwt";
/// RFC 8693 §3
pub(crate) const ACCESS_TOKEN_URN: &str = "urn:ietf:params:oauth:token-type:access_token";
pub(crate) const API_KEY_PREFIX: &str = "hp_key_";

/// How long a verifier may cache the claims of an API key.
pub(crate) const API_KEY_CACHE_SECONDS: Seconds = Seconds(60);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
pub(crate) struct Claims {
    pub(crate) iss: String,
    pub(crate) sub: String,
    pub(crate) aud: String,
    pub(crate) scope: Scopes,
    pub(crate) iat: Timestamp,
    pub(crate) exp: Timestamp,
    pub(crate) tenant: String,
    #[cfg_attr(feature = "server", schema(value_type = i64))]
    pub(crate) tenant_stamp: Stamp,
    /// Absent only from a user's API key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) client_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "server", schema(value_type = Option<i64>))]
    pub(crate) client_stamp: Option<Stamp>,
    /// The id of an access token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) jti: Option<String>,
    /// The id of an API key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) key_id: Option<String>,
    /// The id of the grant.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) sid: Option<String>,
    /// The user's security stamp. Present whenever `sub` is a user.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "server", schema(value_type = Option<i64>))]
    pub(crate) stamp: Option<Stamp>,
    /// The key that the token is bound to (RFC 7800).
    #[serde(
        default,
        deserialize_with = "never_null",
        skip_serializing_if = "Option::is_none"
    )]
    #[cfg_attr(feature = "server", schema(value_type = Option<Object>))]
    pub(crate) cnf: Option<Confirmation>,
    /// The resource that got the token by exchange.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "server", schema(value_type = Option<Object>))]
    pub(crate) act: Option<Box<Actor>>,
    /// The tokens, clients and signing keys that an exchanged token descends from.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(feature = "server", schema(value_type = Vec<Object>))]
    pub(crate) ancestors: Vec<Ancestor>,
    /// The names of the subject's groups, of those that the resource mentions.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) groups: Option<Vec<String>>,
    /// The ids of those that the resource's rules name. Unlike a name, an id never changes hands.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) group_ids: Vec<String>,
}

impl Claims {
    /// Iterates over the delegation chain, starting with the current actor.
    pub(crate) fn actors(&self) -> impl Iterator<Item = &str> {
        std::iter::successors(self.act.as_deref(), |actor| actor.act.as_deref())
            .map(|actor| actor.sub.as_str())
    }
}

/// The `cnf` claim (RFC 9449 §6.1). Any other kind of binding cannot be checked, so it makes the
/// token invalid.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Confirmation {
    pub(crate) jkt: String,
}

/// The `act` claim (RFC 8693 §4.1).
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Actor {
    pub(crate) sub: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) act: Option<Box<Actor>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ancestor {
    pub(crate) kind: Kind,
    pub(crate) id: String,
    #[serde(
        default,
        deserialize_with = "never_null",
        skip_serializing_if = "Option::is_none"
    )]
    pub(crate) stamp: Option<Stamp>,
}

fn never_null<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    field: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(field).map(Some)
}

/// Verified claims, with the id of the key that signed them.
#[derive(Clone, Debug)]
pub(crate) struct Credential {
    pub(crate) claims: Claims,
    pub(crate) kid: Option<String>,
}

/// An introspection response (RFC 7662 §2.2).
#[derive(Default, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
pub(crate) struct Introspection {
    pub(crate) active: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) token_type: Option<String>,
    #[serde(flatten)]
    #[cfg_attr(feature = "server", schema(value_type = Object))]
    pub(crate) claims: Option<Claims>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
pub(crate) enum Kind {
    Token,
    Grant,
    User,
    Client,
    ApiKey,
    Tenant,
    Key,
    /// Refuses nothing. It gives a change of the resource a `seq` to acknowledge.
    Resource,
    /// A kind added by a newer server. It matches no credential that this version accepts.
    #[serde(other)]
    Unknown,
}
