//! OpenID Shared Signals Framework 1.0 and CAEP 1.0: streams, and the events that revocations
//! become.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::claims::Kind;
use super::denylist::Entry;
use super::issuer::Issuer;
use super::reason::Reason;
use super::time::{Seconds, Timestamp};

pub(crate) const MANAGE_SCOPE: &str = "ssf.manage";
pub(crate) const READ_SCOPE: &str = "ssf.read";

pub(crate) const TOKEN_TYPE: &str = "secevent+jwt";
pub(crate) const MIN_VERIFICATION_INTERVAL: Seconds = Seconds(1);

const SESSION_REVOKED: &str = "https://schemas.openid.net/secevent/caep/event-type/session-revoked";
const CREDENTIAL_CHANGE: &str =
    "https://schemas.openid.net/secevent/caep/event-type/credential-change";
const VERIFICATION: &str = "https://schemas.openid.net/secevent/ssf/event-type/verification";
pub(crate) const TOKEN_CLAIMS_CHANGE: &str =
    "https://schemas.openid.net/secevent/caep/event-type/token-claims-change";
pub(crate) const EVENTS_SUPPORTED: [&str; 3] =
    [SESSION_REVOKED, CREDENTIAL_CHANGE, TOKEN_CLAIMS_CHANGE];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub(crate) enum DeliveryMethod {
    #[serde(rename = "urn:ietf:rfc:8935")]
    Push,
    #[serde(rename = "urn:ietf:rfc:8936")]
    Poll,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum StreamStatus {
    Enabled,
    /// Events are held.
    Paused,
    /// Events are dropped.
    Disabled,
}

/// The transmitter's configuration metadata (SSF §7.1).
pub(crate) fn transmitter_metadata(issuer: &Issuer) -> Value {
    json!({
        "spec_version": "1_0",
        "issuer": issuer.as_str(),
        "jwks_uri": issuer.url("/oauth/jwks"),
        "delivery_methods_supported": [DeliveryMethod::Push, DeliveryMethod::Poll],
        "configuration_endpoint": issuer.url("/ssf/stream"),
        "status_endpoint": issuer.url("/ssf/status"),
        "verification_endpoint": issuer.url("/ssf/verify"),
        "authorization_schemes": [{"spec_urn": "urn:ietf:rfc:6749"}],
        "default_subjects": "ALL",
    })
}

/// Returns the event types to deliver. A receiver that names none gets all.
pub(crate) fn events_delivered(requested: Option<&[String]>) -> Vec<&'static str> {
    let wanted = |event: &&str| {
        requested.is_none_or(|requested| requested.iter().any(|asked| asked == event))
    };
    EVENTS_SUPPORTED.into_iter().filter(wanted).collect()
}

/// One event, before it is addressed to a stream.
pub(crate) struct Signal {
    pub(crate) event_type: &'static str,
    sub_id: Value,
    event: Value,
    txn: Option<String>,
}

impl Signal {
    /// Creates a verification event (SSF §8.1.4.1).
    pub(crate) fn verification(stream_id: &str, state: Option<&str>) -> Self {
        let event = state.map_or(json!({}), |state| json!({"state": state}));
        Self {
            event_type: VERIFICATION,
            sub_id: opaque(stream_id),
            event,
            txn: None,
        }
    }

    /// The events for a denylist entry. `owner` is the `sub` of the credentials that it refuses, if
    /// they share one.
    pub(crate) fn for_entry(
        entry: &Entry,
        owner: Option<&str>,
        reason: Reason,
        issuer: &Issuer,
        now: Timestamp,
    ) -> Vec<Self> {
        let Some(sub_id) = subject_of(entry, owner, issuer) else {
            return Vec::new();
        };
        let signal = |event_type, own_fields: Value| Self {
            event_type,
            sub_id: sub_id.clone(),
            event: super::json::patched(
                json!({"event_timestamp": now, "reason_admin": {"en": reason.sentence()}}),
                own_fields,
            ),
            txn: Some(entry.seq.to_string()),
        };
        let mut signals = vec![signal(SESSION_REVOKED, json!({"denylist_entry": entry}))];
        if reason == Reason::PasswordChanged {
            signals.push(signal(
                CREDENTIAL_CHANGE,
                json!({"credential_type": "password", "change_type": "update"}),
            ));
        }
        signals
    }

    /// Builds the event for an entry that outdates tokens. `claims` has the new stamp and, if they
    /// are known, the subject's groups at the receiver's resource.
    pub(crate) fn claims_change(
        entry: &Entry,
        groups: Option<&[String]>,
        issuer: &Issuer,
        now: Timestamp,
    ) -> Self {
        let stamp = match entry.kind {
            Kind::Client => "client_stamp",
            Kind::Tenant => "tenant_stamp",
            _ => "stamp",
        };
        let owner = (entry.kind == Kind::User).then_some(entry.id.as_str());
        Self {
            event_type: TOKEN_CLAIMS_CHANGE,
            sub_id: subject_of(entry, owner, issuer).unwrap_or_default(),
            event: json!({
                "event_timestamp": now,
                "reason_admin": {"en": Reason::AccessChanged.sentence()},
                "claims": super::json::without_blanks(json!({stamp: entry.stamp, "groups": groups})),
                "denylist_entry": entry,
            }),
            txn: Some(entry.seq.to_string()),
        }
    }

    /// The claims of a Security Event Token. SSF §4.1 forbids `sub` and `exp`.
    pub(crate) fn claims(
        &self,
        issuer: &Issuer,
        audience: &str,
        jti: &str,
        now: Timestamp,
    ) -> Value {
        super::json::without_blanks(json!({
            "iss": issuer.as_str(),
            "aud": audience,
            "jti": jti,
            "iat": now,
            "txn": self.txn,
            "sub_id": self.sub_id,
            "events": {self.event_type: self.event},
        }))
    }
}

fn subject_of(entry: &Entry, owner: Option<&str>, issuer: &Issuer) -> Option<Value> {
    let user = |sub| json!({"format": "iss_sub", "iss": issuer.as_str(), "sub": sub});
    Some(match (owner, entry.kind) {
        (Some(sub), Kind::User) => user(sub),
        // The user alone would tell a receiver to end their other sessions too.
        (Some(sub), _) => {
            json!({"format": "complex", "user": user(sub), "session": opaque(&entry.id)})
        }
        (None, Kind::Client) => json!({"format": "complex", "application": opaque(&entry.id)}),
        (None, Kind::Tenant) => json!({"format": "complex", "tenant": opaque(&entry.id)}),
        (None, _) => return None,
    })
}

fn opaque(id: &str) -> Value {
    json!({"format": "opaque", "id": id})
}
