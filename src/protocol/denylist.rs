//! Denylist entries, and the credentials that they refuse.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::claims::{Credential, Kind};
use super::stamp::Stamp;
use super::time::Timestamp;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
pub(crate) struct Entry {
    pub(crate) seq: i64,
    pub(crate) kind: Kind,
    pub(crate) id: String,
    /// Only credentials with a lower stamp are refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "server", schema(value_type = Option<i64>))]
    pub(crate) stamp: Option<Stamp>,
    #[serde(default)]
    pub(crate) reason: String,
    /// Absent from an entry that never expires.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) expires_at: Option<Timestamp>,
}

#[cfg(feature = "server")]
impl Entry {
    /// Whether it comes from a change of groups or of a resource, and so leaves grants as they are.
    pub(crate) fn is_access_change(&self) -> bool {
        self.reason == super::reason::Reason::AccessChanged.name()
    }
}

/// Lists every (kind, id, stamp) by which a denylist entry can match this credential.
pub(crate) fn names(credential: &Credential) -> impl Iterator<Item = (Kind, &str, Option<Stamp>)> {
    let claims = &credential.claims;
    [
        (Kind::Token, claims.jti.as_deref(), None),
        (Kind::Grant, claims.sid.as_deref(), None),
        (Kind::ApiKey, claims.key_id.as_deref(), None),
        (Kind::Key, credential.kid.as_deref(), None),
        (Kind::User, Some(claims.sub.as_str()), claims.stamp),
        (
            Kind::Client,
            claims.client_id.as_deref(),
            claims.client_stamp,
        ),
        (
            Kind::Tenant,
            Some(claims.tenant.as_str()),
            Some(claims.tenant_stamp),
        ),
    ]
    .into_iter()
    .filter_map(|(kind, id, stamp)| Some((kind, id?, stamp)))
    .chain(
        claims
            .ancestors
            .iter()
            .map(|ancestor| (ancestor.kind, ancestor.id.as_str(), ancestor.stamp)),
    )
    .filter(|(kind, ..)| !matches!(kind, Kind::Resource | Kind::Unknown))
}

#[derive(Default)]
pub(crate) struct Denylist(HashMap<Kind, HashMap<String, Denial>>);

/// All entries for one subject, merged.
struct Denial {
    below_stamp: Stamp,
    expires_at: Timestamp,
}

impl Denylist {
    pub(crate) fn insert(&mut self, entry: Entry) {
        if entry.kind == Kind::Resource {
            return;
        }
        let nothing = Denial {
            below_stamp: Stamp::MIN,
            expires_at: Timestamp::MIN,
        };
        let denial = self
            .0
            .entry(entry.kind)
            .or_default()
            .entry(entry.id)
            .or_insert(nothing);
        denial.below_stamp = denial.below_stamp.max(entry.stamp.unwrap_or(Stamp::MAX));
        denial.expires_at = denial
            .expires_at
            .max(entry.expires_at.unwrap_or(Timestamp::MAX));
    }

    pub(crate) fn refuses(&self, credential: &Credential) -> bool {
        names(credential).any(|(kind, id, stamp)| {
            let denial = self.0.get(&kind).and_then(|denials| denials.get(id));
            denial.is_some_and(|denial| stamp.is_none_or(|stamp| stamp < denial.below_stamp))
        })
    }

    pub(crate) fn forget_expired(&mut self, now: Timestamp) {
        for denials in self.0.values_mut() {
            denials.retain(|_, denial| denial.expires_at >= now);
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.0.values().map(HashMap::len).sum()
    }
}

impl Extend<Entry> for Denylist {
    fn extend<I: IntoIterator<Item = Entry>>(&mut self, entries: I) {
        entries.into_iter().for_each(|entry| self.insert(entry));
    }
}
