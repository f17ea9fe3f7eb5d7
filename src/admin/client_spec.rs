//! Validates an admin's changes to a client. The client's origin decides which fields can change.

use serde_json::{Value, json};

use super::Admin;
use crate::api::clients::ClientSpec;
use crate::app::Catalog;
use crate::protocol::client_metadata::{self, ClientMetadata, name_of};
use crate::protocol::error::{Code, Result, require};
use crate::protocol::grant_type::GrantType;
use crate::protocol::json;
use crate::protocol::scope::Scopes;
use crate::protocol::text::quoted;
use crate::store::Json;
use crate::store::clients::{Client, Origin};

/// Rejects unknown fields. Registration ignores them, but an admin's misspelt restriction must not
/// appear to have been applied.
pub(super) fn check_fields<'a>(mut fields: impl Iterator<Item = &'a String>) -> Result<()> {
    match fields.find(|field| !client_metadata::FIELDS.contains(&field.as_str())) {
        Some(unknown) => Err(Code::InvalidRequest.because(format!(
            "{} is not a field of a client that can be set. Use `tenant`, `resources`, `disabled`, \
             or one of: {}.",
            quoted(unknown),
            client_metadata::FIELDS.join(", ")
        ))),
        None => Ok(()),
    }
}

/// Sets the admin-only fields on `client`, and returns its new metadata.
pub(super) fn patched_client(
    admin: &Admin,
    catalog: &Catalog,
    client: &mut Client,
    spec: ClientSpec,
) -> Result<ClientMetadata> {
    require!(
        spec.tenant
            .is_none_or(|tenant| tenant == client.machine_tenant()),
        InvalidRequest,
        "A client cannot move to another `tenant`. Create a new one there."
    );
    client.disabled = spec.disabled.unwrap_or(client.disabled);
    let fields: Vec<&String> = spec
        .metadata
        .as_object()
        .into_iter()
        .flat_map(|fields| fields.keys())
        .collect();
    check_fields(fields.iter().copied())?;
    if fields.is_empty() && spec.resources.is_none() {
        return Ok(client.metadata.0.clone());
    }
    if *client.origin == Origin::Document && fields.iter().all(|field| *field == "scope") {
        let scope = spec
            .metadata
            .get("scope")
            .map_or(client.machine_access.scope.clone(), |scope| {
                scope.as_str().map(Scopes::parse)
            });
        let resources = spec
            .resources
            .unwrap_or_else(|| client.machine_access.resources.clone());
        client.machine_access = Json(admin.machine_access(catalog, &resources, scope)?);
        return Ok(client.metadata.0.clone());
    }
    require!(
        *client.origin != Origin::Service
            || fields
                .iter()
                .all(|field| *field != "token_endpoint_auth_method"),
        InvalidRequest,
        "A service's client authenticates with the credential that its service is given."
    );
    require!(
        !matches!(*client.origin, Origin::Document | Origin::Resource),
        InvalidRequest,
        "This client's metadata comes from its document or its resource. Only `disabled`, and a \
         document's `resources` and `scope`, can be changed here."
    );
    let trusted = client.origin.is_trusted();
    require!(
        trusted || spec.resources.as_ref().is_none_or(Vec::is_empty),
        InvalidRequest,
        "A client that registered openly never gets `client_credentials`. Create a client for that."
    );
    require!(
        trusted || spec.metadata.get("scope").is_none_or(Value::is_null),
        InvalidRequest,
        "`scope` does not limit a client that registered openly: its users decide. Use the \
         resource's `restricted_scopes`."
    );
    let asked_grants = spec
        .metadata
        .get("grant_types")
        .cloned()
        .unwrap_or_default();
    client
        .admin_decisions
        .fields
        .extend(fields.iter().map(|field| (*field).clone()));
    if spec.metadata.get("client_name").is_some() {
        client.admin_decisions.original_name = None;
    }
    let sets_scope = spec.metadata.get("scope").is_some();
    let merged = json::patched(json!(*client.metadata), spec.metadata);
    let metadata =
        ClientMetadata::from_json(merged, &admin.app.client_policy(*client.origin, trusted))?;
    let asked_grants: Vec<GrantType> = json::convert(asked_grants).unwrap_or_default();
    if let Some(refused) = asked_grants
        .into_iter()
        .find(|grant_type| !metadata.has_grant(*grant_type))
    {
        return Err(Code::InvalidRequest.because(format!(
            "This client cannot have the `{}` grant. Leave it out of `grant_types`.",
            name_of(refused)
        )));
    }
    // A client can write its own `scope`, so that counts as its ceiling only when an admin sets it.
    let scope = if sets_scope {
        metadata.details.scope.clone()
    } else {
        client.machine_access.scope.clone()
    };
    match spec.resources {
        Some(resources) => {
            client.machine_access = Json(admin.machine_access(catalog, &resources, scope)?)
        }
        None => client.machine_access.scope = scope,
    }
    Ok(metadata)
}
