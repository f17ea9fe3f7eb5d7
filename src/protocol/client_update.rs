//! What a client may change in its own registration (RFC 7592 §2.2). It never undoes an admin's
//! decision.

use serde_json::{Value, json};

use super::client_metadata::{ClientMetadata, FIELDS};
use super::client_policy::Policy;
use super::error::{Result, require};

/// The fields that only describe a client. Every other field, including any added later, can be
/// locked.
const DESCRIPTIVE_FIELDS: [&str; 9] = [
    "client_name",
    "application_type",
    "client_uri",
    "logo_uri",
    "tos_uri",
    "policy_uri",
    "contacts",
    "software_id",
    "software_version",
];

/// The authentication fields. Each can substitute for another, so they are locked together.
const AUTHENTICATION_FIELDS: [&str; 4] = [
    "token_endpoint_auth_method",
    "token_endpoint_auth_signing_alg",
    "jwks",
    "jwks_uri",
];

/// Returns the fields that a client cannot change, given which fields an admin has set.
pub(crate) fn locked_fields(is_set_by_admin: impl Fn(&str) -> bool) -> Vec<&'static str> {
    let locks_authentication = AUTHENTICATION_FIELDS.into_iter().any(&is_set_by_admin);
    // The device flow uses neither a redirect URI nor a pushed request, so adding it would bypass
    // both locks.
    let locks_grants = ["redirect_uris", "require_pushed_authorization_requests"]
        .into_iter()
        .any(&is_set_by_admin);
    FIELDS
        .into_iter()
        .filter(|field| !DESCRIPTIVE_FIELDS.contains(field))
        .filter(|field| {
            is_set_by_admin(field)
                || (locks_authentication && AUTHENTICATION_FIELDS.contains(field))
                || (locks_grants && *field == "grant_types")
        })
        .collect()
}

/// Returns the metadata that a client's PUT requests. An omitted locked field keeps its value.
pub(crate) fn updated_by_client(
    current: &ClientMetadata,
    mut body: Value,
    locked: &[&str],
    policy: &Policy,
) -> Result<ClientMetadata> {
    let current = json!(current);
    if let Some(body) = body.as_object_mut() {
        for (field, value) in locked
            .iter()
            .filter_map(|field| Some((*field, current.get(field)?)))
        {
            body.entry(field).or_insert_with(|| value.clone());
        }
    }
    let metadata = ClientMetadata::from_json(body, policy)?;
    let requested = json!(metadata);
    let changed: Vec<&str> = locked
        .iter()
        .copied()
        .filter(|field| !is_same(current.get(field), requested.get(field)))
        .collect();
    require!(
        changed.is_empty(),
        InvalidClientMetadata,
        "Only an admin can change this client's `{}`. Leave that out, or ask an admin.",
        changed.join("`, `")
    );
    Ok(metadata)
}

/// Compares two values, ignoring the order of a list.
fn is_same(left: Option<&Value>, right: Option<&Value>) -> bool {
    match (left, right) {
        (Some(Value::Array(left)), Some(Value::Array(right))) => {
            left.iter().all(|item| right.contains(item))
                && right.iter().all(|item| left.contains(item))
        }
        _ => left == right,
    }
}
