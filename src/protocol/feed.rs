//! The messages between the server and a verifier. `docs/feed.md` is their contract.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::claims::Claims;
use super::denylist::Entry;

pub(crate) const HEARTBEAT: Duration = Duration::from_secs(5);

/// The configuration that a resource server receives about its own resource.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ResourceProfile {
    pub(crate) issuer: String,
    pub(crate) uri: String,
    pub(crate) name: String,
    #[serde(default)]
    pub(crate) aliases: Vec<String>,
    pub(crate) scopes: Vec<String>,
    pub(crate) default_scopes: Vec<String>,
    #[serde(default)]
    pub(crate) delegated_only: bool,
    #[serde(default)]
    pub(crate) require_dpop: bool,
    /// The tenants that may use the resource. Empty means all.
    #[serde(default)]
    pub(crate) tenants: Vec<String>,
    #[serde(default)]
    pub(crate) tool_scopes: BTreeMap<String, String>,
    #[serde(default)]
    pub(crate) path_scopes: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) restricted_scopes: Vec<String>,
    /// `None` allows every origin.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) allowed_origins: Option<Vec<String>>,
    /// Only the guard enforces them.
    #[cfg(feature = "server")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) rules: Option<std::sync::Arc<[super::policy::CallRule]>>,
    /// Whom to ask for access.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) contact: Option<String>,
}

impl ResourceProfile {
    /// Returns why this resource rejects a credential regardless of the denylist, if it does.
    pub(crate) fn objection_to(&self, claims: &Claims) -> Option<&'static str> {
        if claims.aud != self.uri {
            Some("it was issued for another resource")
        } else if self.delegated_only && claims.stamp.is_none() {
            Some("this resource takes only credentials that act for a user")
        } else if self.require_dpop && claims.cnf.is_none() {
            Some("this resource takes only tokens that are bound to a key with DPoP")
        } else if !self.tenants.is_empty() && !self.tenants.contains(&claims.tenant) {
            Some("this resource is not open to its tenant")
        } else {
            None
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub(crate) entries: Vec<Entry>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Ready {
    pub(crate) seq: i64,
    pub(crate) resource: ResourceProfile,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Heartbeat {
    pub(crate) seq: i64,
}

pub(crate) enum Event {
    Snapshot(Snapshot),
    Ready(Ready),
    Revoked(Entry),
    Heartbeat(Heartbeat),
    Resource(ResourceProfile),
}

impl Event {
    /// Parses a feed event. Returns `None` for an event type added by a newer server.
    pub(crate) fn decode(name: &str, data: &str) -> serde_json::Result<Option<Self>> {
        Ok(Some(match name {
            "snapshot" => Self::Snapshot(serde_json::from_str(data)?),
            "ready" => Self::Ready(serde_json::from_str(data)?),
            "revoked" => Self::Revoked(serde_json::from_str(data)?),
            "heartbeat" => Self::Heartbeat(serde_json::from_str(data)?),
            "resource" => Self::Resource(serde_json::from_str(data)?),
            _ => return Ok(None),
        }))
    }

    /// The event as `text/event-stream`.
    #[cfg(feature = "server")]
    pub(crate) fn encode(&self) -> super::error::Result<bytes::Bytes> {
        let (name, id, data) = match self {
            Self::Snapshot(snapshot) => ("snapshot", None, serde_json::to_string(snapshot)),
            Self::Ready(ready) => ("ready", Some(ready.seq), serde_json::to_string(ready)),
            Self::Revoked(entry) => ("revoked", Some(entry.seq), serde_json::to_string(entry)),
            Self::Heartbeat(heartbeat) => (
                "heartbeat",
                Some(heartbeat.seq),
                serde_json::to_string(heartbeat),
            ),
            Self::Resource(resource) => ("resource", None, serde_json::to_string(resource)),
        };
        let id = id.map(|seq| format!("id: {seq}\n")).unwrap_or_default();
        let data = data.map_err(super::error::Error::internal)?;
        Ok(format!("event: {name}\n{id}data: {data}\n\n").into())
    }
}

/// What a subscriber has applied.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
pub(crate) struct Acknowledgement {
    pub(crate) instance: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) name: Option<String>,
    pub(crate) seq: i64,
    /// Which of `rules`, `tool_patterns` and `allowed_origins` the subscriber enforces.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) enforces: Vec<String>,
}

/// A setting of a resource that not every subscriber enforces.
#[cfg(feature = "server")]
#[derive(Clone, Copy, PartialEq, Eq, strum::VariantArray, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Feature {
    Rules,
    /// A `*` in `tool_scopes` or `path_scopes`.
    ToolPatterns,
    AllowedOrigins,
}

#[cfg(feature = "server")]
impl Feature {
    pub(crate) fn name(self) -> &'static str {
        self.into()
    }

    /// Tells an admin what using the feature does to these subscribers, which do not enforce it.
    pub(crate) fn warning(self, subscribers: &[String]) -> String {
        let consequence = match self {
            Self::Rules => "cannot enforce `rules`, and so stop serving while the resource has any",
            Self::ToolPatterns => "ignore `*` patterns in `tool_scopes` and `path_scopes`",
            Self::AllowedOrigins => "ignore `allowed_origins`",
        };
        format!(
            "These subscribers {consequence}: {}. Put a current guard in front of the server.",
            subscribers.join(", ")
        )
    }

    pub(crate) fn is_in(self, declared: &[String]) -> bool {
        declared.iter().any(|name| name == self.name())
    }
}

/// A lease: once it has applied `seq`, the subscriber may serve for `lease` seconds, counted from
/// when it sent the request.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
pub(crate) struct Lease {
    pub(crate) seq: i64,
    pub(crate) lease: u32,
    /// For a guard, the key with which it binds MCP session and task ids to their owners.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) binding_key: Option<String>,
}
