//! The admin API for initial access tokens, API keys, admin tokens and signing keys.

use actix_web::HttpResponse;
use actix_web::http::{Method, StatusCode};

use super::answers::{receipt_schema, with_receipt};
use super::collection::{editable, readable};
use crate::admin::Admin;
use crate::admin::admin_tokens::AdminTokens;
use crate::admin::api_keys::ApiKeys;
use crate::admin::initial_access_tokens::InitialAccessTokens;
use crate::admin::keys::Keys;
use crate::api::admin_tokens::RevokedAdminTokens;
use crate::api::initial_access_tokens::Cleaned;
use crate::api::keys::{KeyRotation, NewKeys};
use crate::http::call::Call;
use crate::http::routes::Routes;
use crate::protocol::error::Result;

pub(super) fn routes(routes: &mut Routes) {
    editable::<InitialAccessTokens>(routes);
    editable::<ApiKeys>(routes);
    editable::<AdminTokens>(routes);
    readable::<Keys>(routes);
    routes
        .admin(
            Method::DELETE,
            "/users/{id}/admin-tokens",
            revoke_admin_tokens,
        )
        .describe("Revoke the admin tokens that a user created")
        .answers::<RevokedAdminTokens>(200);
    routes
        .admin(Method::POST, "/tokens/cleanup", clean_up_tokens)
        .describe("Delete spent initial access tokens")
        .answers::<Cleaned>(200);
    routes
        .admin(Method::POST, "/keys/rotate", rotate_keys)
        .describe("Replace the signing keys")
        .query(&["wait"])
        .body::<KeyRotation>()
        .answers_with(200, receipt_schema::<NewKeys>);
}

async fn revoke_admin_tokens(admin: Admin, call: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok().json(AdminTokens::revoke_created_by(admin, call.id()?).await?))
}

async fn clean_up_tokens(admin: Admin, _: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok().json(InitialAccessTokens::clean_up(admin).await?))
}

async fn rotate_keys(admin: Admin, mut call: Call) -> Result<HttpResponse> {
    let change = Keys::rotate(admin, call.json().await?);
    with_receipt(&call, StatusCode::OK, change).await
}
