//! Badges: W3C Verifiable Credentials 2.0 as `vc+jwt`, with a Bitstring Status List.

use std::collections::BTreeMap;
use std::io::Write;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use flate2::Compression;
use flate2::write::GzEncoder;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::error::{Error, Result};
use super::time::{Seconds, Timestamp};

pub(crate) const TOKEN_TYPE: &str = "vc+jwt";
/// The minimum length that the specification allows, so that a list reveals little about any one
/// holder.
pub(crate) const STATUS_LIST_LENGTH: i64 = 131_072;
/// How long a status list may be cached, and so how long it can hide a revocation.
pub(crate) const STATUS_LIST_TTL: Seconds = Seconds(300);
/// The size limit for a badge's description of its service, as JSON.
pub(crate) const MAX_CONTENT_BYTES: usize = 512 * 1024;

const CONTEXT: &str = "https://www.w3.org/ns/credentials/v2";
const UNDEFINED_TERMS: &str = "https://www.w3.org/ns/credentials/undefined-terms/v2";
pub(crate) const AGENT_BADGE: &str = "AgentBadge";
pub(crate) const MCP_SERVER_BADGE: &str = "MCPServerBadge";

pub(crate) struct BadgeClaims<'a> {
    pub(crate) id: &'a str,
    pub(crate) badge_type: &'static str,
    pub(crate) issuer: &'a str,
    pub(crate) subject: &'a str,
    pub(crate) client_id: &'a str,
    pub(crate) tenant: &'a str,
    pub(crate) content: &'a Value,
    pub(crate) status_list_url: &'a str,
    pub(crate) status_index: i64,
    pub(crate) valid_from: Timestamp,
    pub(crate) valid_until: Timestamp,
}

impl BadgeClaims<'_> {
    pub(crate) fn to_json(&self) -> Value {
        let list = self.status_list_url;
        let index = self.status_index;
        let own = json!({
            "@context": [CONTEXT, UNDEFINED_TERMS],
            "id": format!("urn:uuid:{}", self.id),
            "type": ["VerifiableCredential", self.badge_type],
            "credentialSubject": {"id": self.subject, "badge": self.content},
            "evidence": [{"type": "ClientCredentialsProof", "clientId": self.client_id, "tenant": self.tenant}],
            "credentialStatus": {
                "id": format!("{list}#{index}"),
                "type": "BitstringStatusListEntry",
                "statusPurpose": "revocation",
                "statusListIndex": index.to_string(),
                "statusListCredential": list,
            },
        });
        credential(self.issuer, self.valid_from, self.valid_until, own)
    }
}

pub(crate) fn status_list(
    url: &str,
    issuer: &str,
    revoked: &[i64],
    now: Timestamp,
) -> Result<Value> {
    let mut bits = vec![0_u8; STATUS_LIST_LENGTH as usize / 8];
    for index in revoked {
        if let Some(byte) = bits.get_mut(*index as usize / 8) {
            *byte |= 0x80 >> (index % 8);
        }
    }
    let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
    let packed = gzip
        .write_all(&bits)
        .and_then(|()| gzip.finish())
        .map_err(Error::internal)?;
    let own = json!({
        "@context": [CONTEXT],
        "id": url,
        "type": ["VerifiableCredential", "BitstringStatusListCredential"],
        "credentialSubject": {
            "id": format!("{url}#list"),
            "type": "BitstringStatusList",
            "statusPurpose": "revocation",
            "encodedList": format!("u{}", BASE64_URL_SAFE_NO_PAD.encode(packed)),
        },
    });
    Ok(credential(issuer, now, now + STATUS_LIST_TTL, own))
}

/// Builds a credential. The dates appear twice, since JOSE libraries read only `iat` and `exp`.
fn credential(issuer: &str, from: Timestamp, until: Timestamp, own: Value) -> Value {
    let date = |at: Timestamp| humantime::format_rfc3339_seconds(at.into()).to_string();
    super::json::patched(
        own,
        json!({"issuer": issuer, "iss": issuer, "validFrom": date(from), "validUntil": date(until), "iat": from, "exp": until}),
    )
}

/// Returns the badge id, if the credential is a badge.
pub(crate) fn id_of(credential: &Value) -> Option<&str> {
    let types = credential.get("type")?.as_array()?;
    let is_badge = types
        .iter()
        .any(|name| name == AGENT_BADGE || name == MCP_SERVER_BADGE);
    credential
        .get("id")?
        .as_str()?
        .strip_prefix("urn:uuid:")
        .filter(|_| is_badge)
}

/// How a live server's tools differ from those in its badge, by name.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct ToolChanges {
    pub(crate) added: Vec<String>,
    pub(crate) removed: Vec<String>,
    /// The tools whose definition changed. Any change counts, even in a schema, since a model reads
    /// all of it.
    pub(crate) reworded: Vec<String>,
}

impl ToolChanges {
    pub(crate) fn between(credential: &Value, live: &[Value]) -> Self {
        let approved = credential
            .pointer("/credentialSubject/badge/tools")
            .and_then(Value::as_array);
        let then = by_name(approved.map(Vec::as_slice).unwrap_or_default());
        let now = by_name(live);
        let mut changes = Self::default();
        for (name, tools) in &now {
            match then.get(name) {
                None => changes.added.push((*name).to_owned()),
                Some(earlier) if earlier != tools => changes.reworded.push((*name).to_owned()),
                Some(_) => {}
            }
        }
        changes.removed = then
            .keys()
            .filter(|name| !now.contains_key(*name))
            .map(|name| (*name).to_owned())
            .collect();
        changes
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.added.is_empty() && self.removed.is_empty() && self.reworded.is_empty()
    }
}

/// Groups tools by name. A name may appear twice, and the first must not mask the second.
fn by_name(tools: &[Value]) -> BTreeMap<&str, Vec<&Value>> {
    let mut named = BTreeMap::<_, Vec<_>>::new();
    for tool in tools {
        named
            .entry(tool.get("name").and_then(Value::as_str).unwrap_or_default())
            .or_default()
            .push(tool);
    }
    named
}
