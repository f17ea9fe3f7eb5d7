//! The routes for services and badges that need no admin token.

use actix_web::HttpResponse;
use actix_web::http::{Method, header};
use serde::Serialize;

use super::call::Call;
use super::openapi::any_object;
use super::routes::{Audience, Routes};
use crate::api::services::ServiceView;
use crate::protocol::error::{Code, Result};
use crate::protocol::id::TenantId;
use crate::services::badges::keys;
use crate::services::badges::public::{self, BadgeVerdict, Question};
use crate::services::lifecycle::{self, Profile};
use crate::services::own::{self, CurrentCredential};

const STATUS_LIST_TYPE: &str = "application/vc+jwt";

pub(super) fn routes(routes: &mut Routes) {
    routes
        .add(
            Audience::Servers,
            Method::POST,
            "/services/register",
            register,
        )
        .describe("A service registers itself")
        .secured_by(&["initial_access_token"])
        .body::<Profile>()
        .answers::<ServiceView>(201);
    routes
        .add(
            Audience::Servers,
            Method::GET,
            "/services/{id}/credential",
            credential,
        )
        .describe("A service fetches its current credential")
        .secured_by(&["service_key"])
        .answers::<CurrentCredential>(200);
    document(
        routes,
        "/services/{id}/client.json",
        "A service's Client ID Metadata Document",
        async |call: Call| own::metadata_document(call.app(), call.id()?).await,
    );
    document(
        routes,
        "/services/{id}/jwks.json",
        "A service's public keys",
        async |call: Call| own::public_keys(call.app(), call.id()?).await,
    );
    document(
        routes,
        "/services/{id}/.well-known/vcs.json",
        "A service's badges",
        async |call: Call| public::published(call.app(), call.id()?).await,
    );
    document(
        routes,
        "/tenants/{id}/.well-known/jwks.json",
        "The keys that sign a tenant's badges",
        async |call: Call| keys::published(call.app(), &call.id::<TenantId>()?).await,
    );
    routes
        .add(
            Audience::Anyone,
            Method::GET,
            "/tenants/{id}/status/{list}",
            status_list,
        )
        .describe("Which badges are revoked (Bitstring Status List)")
        .answers_file(&[STATUS_LIST_TYPE]);
    routes
        .add(Audience::Anyone, Method::POST, "/badges/verify", verify)
        .describe("Check a badge")
        .body::<Question>()
        .answers::<BadgeVerdict>(200);
}

/// Adds a route for a public JSON document. It is sent with `no-cache`, so that a withdrawal takes
/// effect immediately.
fn document<T: Serialize>(
    routes: &mut Routes,
    path: &str,
    summary: &str,
    read: impl AsyncFn(Call) -> Result<T> + Copy + 'static,
) {
    let handler = async move |call| {
        Ok(HttpResponse::Ok()
            .insert_header((header::CACHE_CONTROL, "no-cache"))
            .json(read(call).await?))
    };
    routes
        .add(Audience::Anyone, Method::GET, path, handler)
        .describe(summary)
        .answers_with(200, any_object);
}

async fn register(mut call: Call) -> Result<HttpResponse> {
    let actors = call.actors.clone();
    let token = call.bearer().unwrap_or_else(|| String::new().into());
    let caller = call.caller();
    Ok(HttpResponse::Created()
        .json(lifecycle::register(&actors, &token, caller, call.json()).await?))
}

async fn credential(call: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok()
        .json(own::credential(call.app(), &call.id::<String>()?, call.bearer()).await?))
}

async fn status_list(call: Call) -> Result<HttpResponse> {
    let path = call
        .request
        .match_info()
        .load::<(String, String)>()
        .ok()
        .filter(|(_, list)| !list.contains('\0'));
    let (tenant, list) =
        path.ok_or_else(|| Code::NotFound.because("The path does not name a status list."))?;
    Ok(HttpResponse::Ok()
        .content_type(STATUS_LIST_TYPE)
        .body(public::status_list(call.app(), tenant.into(), list).await?))
}

async fn verify(mut call: Call) -> Result<HttpResponse> {
    let question = call.unauthenticated_json().await?;
    Ok(HttpResponse::Ok().json(public::verify(call.app(), question).await?))
}
