//! Server metadata and public keys.

use actix_web::HttpResponse;
use actix_web::http::{Method, header};

use crate::http::call::Call;
use crate::http::openapi::any_object;
use crate::http::routes::{Audience, Routes};
use crate::protocol::discovery::{self, Offer};
use crate::protocol::error::Result;
use crate::protocol::identity_scopes::{GROUPS, IDENTITY_SCOPES};
use crate::settings::{DocumentMode, RegistrationMode};

/// The most scopes that the metadata lists. RFC 8414 §2 lets a server leave some out, and each
/// resource advertises its own.
const MAX_ADVERTISED_SCOPES: usize = 200;

pub(super) fn routes(routes: &mut Routes) {
    for path in [
        "/.well-known/oauth-authorization-server",
        "/.well-known/openid-configuration",
    ] {
        routes
            .add(Audience::Anyone, Method::GET, path, metadata)
            .also_at_root()
            .describe("Server metadata (RFC 8414)")
            .answers_with(200, any_object);
    }
    routes
        .add(Audience::Anyone, Method::GET, "/oauth/jwks", jwks)
        .describe("Public signing keys (RFC 7517)")
        .answers_with(200, any_object);
}

async fn metadata(call: Call) -> Result<HttpResponse> {
    let app = call.app();
    let catalog = call.app().catalog().await?;
    let resource_scopes = catalog
        .enabled_resources()
        .flat_map(|resource| &resource.spec.scopes)
        .map(String::as_str);
    let mut seen = std::collections::HashSet::new();
    let offer = Offer {
        grant_types: app.settings.grant_types(),
        scopes: IDENTITY_SCOPES
            .into_iter()
            .chain([GROUPS])
            .chain(resource_scopes)
            .filter(|scope| seen.insert(*scope))
            .take(MAX_ADVERTISED_SCOPES)
            .collect(),
        registration: app.settings.registration.mode != RegistrationMode::Off,
        metadata_documents: match app.settings.document_mode() {
            DocumentMode::Off => false,
            DocumentMode::Listed => catalog.lists_any_document(),
            DocumentMode::Any | DocumentMode::Auto => true,
        },
    };
    Ok(HttpResponse::Ok()
        .insert_header((header::CACHE_CONTROL, "max-age=60"))
        .json(discovery::metadata(&app.issuer, &offer)))
}

/// Serves the JWKS. Intermediaries must not cache it, because a verifier refetches it precisely
/// when it sees an unknown key.
async fn jwks(call: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok()
        .insert_header((header::CACHE_CONTROL, "no-cache"))
        .json(&call.app().catalog().await?.keys.published))
}
