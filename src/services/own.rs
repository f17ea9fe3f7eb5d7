//! What is served under a service's own URL: its credential, to the service only, and its public
//! metadata and keys.

use std::sync::Arc;

use jsonwebtoken::jwk::JwkSet;
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::credentials;
use super::urls::home_of;
use crate::app::AppState;
use crate::crypto::secret::Secret;
use crate::protocol::assertion;
use crate::protocol::error::{Code, Error, Result};
use crate::store::Db;
use crate::store::credentials::State;
use crate::store::idps::IdpKind;
use crate::store::services::Service;

/// The parameters for a `client_credentials` request at `token_endpoint`.
#[derive(Serialize, ToSchema)]
pub(crate) struct CurrentCredential {
    issuer: String,
    token_endpoint: String,
    client_id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    client_secret: Option<Secret>,
    /// New each time, and good for one request.
    #[serde(skip_serializing_if = "Option::is_none")]
    client_assertion: Option<Secret>,
    #[serde(skip_serializing_if = "Option::is_none")]
    client_assertion_type: Option<&'static str>,
}

/// The service, unless it or its tenant is disabled.
async fn if_enabled(app: &Arc<AppState>, service: Option<Service>) -> Result<Option<Service>> {
    let catalog = app.catalog().await?;
    let Some(service) =
        service.filter(|service| catalog.enabled_tenant(&service.tenant_id).is_some())
    else {
        return Ok(None);
    };
    app.store
        .read(async move |db| {
            Ok(db
                .client(&service.client_id)
                .await?
                .filter(|client| !client.disabled)
                .map(|_| service))
        })
        .await
}

/// Finds a service by its id or its client id.
pub(super) async fn find(app: &Arc<AppState>, id: String) -> Result<Service> {
    let service = app
        .store
        .read(async move |db| db.service_known_as(&id).await)
        .await?;
    if_enabled(app, service)
        .await?
        .ok_or_else(|| Code::NotFound.because("No service has that id or client id."))
}

pub(crate) async fn credential(
    app: &Arc<AppState>,
    id: &str,
    key: Option<Secret>,
) -> Result<CurrentCredential> {
    let digest = key.map(|key| key.digest()).unwrap_or_default();
    let service = app
        .store
        .read(async move |db| db.service_by_key(&digest).await)
        .await?;
    let service = service.filter(|service| {
        [
            service.id.as_str(),
            &service.client_id,
            &service.provider_client_id,
        ]
        .contains(&id)
    });
    let service = if_enabled(app, service).await?.ok_or_else(|| {
        Code::InvalidToken.because(
            "Send this service's `service_key` as a Bearer token. An admin can make a new one, or \
             enable the service.",
        )
    })?;
    let credential = credentials::current(app, &service.id).await?;
    let credential = credential
        .ok_or_else(|| Error::unavailable("The credential is being replaced. Try again."))?;
    let client_assertion = credential.assertion(app.now())?;
    let (issuer, token_endpoint) = match service.idp_id {
        Some(_) => (credential.issuer, credential.token_endpoint),
        None => (app.issuer.to_string(), app.issuer.url("/oauth/token")),
    };
    Ok(CurrentCredential {
        issuer,
        token_endpoint,
        client_id: credential.client_id,
        client_secret: credential.client_secret,
        client_assertion_type: client_assertion.as_ref().map(|_| assertion::TYPE),
        client_assertion,
    })
}

async fn find_with_document(app: &Arc<AppState>, id: String) -> Result<Service> {
    let service = find(app, id).await?;
    let idp_id = service.idp_id.clone().unwrap_or_default();
    let idp = app
        .store
        .read(async move |db: &mut Db| db.idp(&idp_id).await)
        .await?;
    let no_document = || {
        Code::NotFound
            .because("Only a service whose provider is of the kind `cimd` has a metadata document.")
    };
    idp.filter(|idp| *idp.kind == IdpKind::Cimd)
        .map(|_| service)
        .ok_or_else(no_document)
}

pub(crate) async fn metadata_document(app: &Arc<AppState>, id: String) -> Result<Value> {
    let service = find_with_document(app, id).await?;
    let home = home_of(app, &service.id);
    Ok(json!({
        "client_id": service.provider_client_id,
        "client_name": service.name,
        "grant_types": ["client_credentials"],
        "token_endpoint_auth_method": "private_key_jwt",
        "jwks_uri": format!("{home}/jwks.json"),
        // No grant of this client uses it, but some servers refuse a document without one.
        "redirect_uris": [format!("{home}/unused")],
    }))
}

/// The current keys, and the earlier ones while they overlap.
pub(crate) async fn public_keys(app: &Arc<AppState>, id: String) -> Result<JwkSet> {
    let service = find_with_document(app, id).await?;
    let records = credentials::records_of(app, &service.id).await?;
    let in_use = records.into_iter().filter(|record| match *record.state {
        State::Retiring => record.due_at > Some(app.now()),
        state => state == State::Current,
    });
    Ok(JwkSet {
        keys: in_use.flat_map(|record| record.public_keys.0).collect(),
    })
}
