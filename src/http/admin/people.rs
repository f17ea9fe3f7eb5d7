//! The admin API for users, their grants, and tenants.

use actix_web::HttpResponse;
use actix_web::http::{Method, StatusCode};

use super::answers::{receipt_schema, with_receipt};
use super::collection::{editable, readable};
use crate::admin::Admin;
use crate::admin::grants::Grants;
use crate::admin::tenants::Tenants;
use crate::admin::users::Users;
use crate::api::common::Removal;
use crate::api::tenants::{SsoSpec, TenantView};
use crate::api::users::{NewLink, NewPassword, UserView};
use crate::http::call::Call;
use crate::http::routes::Routes;
use crate::protocol::error::Result;

pub(super) fn routes(routes: &mut Routes) {
    editable::<Users>(routes);
    editable::<Tenants>(routes);
    readable::<Grants>(routes);
    routes
        .admin(Method::PUT, "/users/{id}/password", set_password)
        .describe("Set a user's password, and revoke all their access")
        .query(&["wait"])
        .body::<NewPassword>()
        .answers_with(200, receipt_schema::<UserView>);
    routes
        .admin(Method::POST, "/users/{id}/link", create_link)
        .describe("Make a one-time link at which a user chooses a password")
        .body::<NewLink>()
        .answers::<UserView>(200);
    routes
        .admin(Method::DELETE, "/users/{id}/totp", remove_totp)
        .describe("Remove a user's authenticator, and revoke all their access")
        .query(&["wait"])
        .answers_with(200, receipt_schema::<UserView>);
    routes
        .admin(Method::POST, "/users/{id}/revoke", revoke_user)
        .describe("Revoke a user's tokens, API keys and sessions")
        .query(&["wait"])
        .answers_with(200, receipt_schema::<Removal>);
    routes
        .admin(Method::PUT, "/tenants/{id}/sso", set_sso)
        .describe("Send a tenant's people to an OpenID provider")
        .body::<SsoSpec>()
        .answers::<TenantView>(200);
    routes
        .admin(Method::DELETE, "/tenants/{id}/sso", remove_sso)
        .describe("Turn a tenant's single sign-on off")
        .query(&["wait"])
        .answers_with(200, receipt_schema::<TenantView>);
}

async fn set_password(admin: Admin, mut call: Call) -> Result<HttpResponse> {
    let change = Users::set_password(admin, call.id()?, call.json().await?);
    with_receipt(&call, StatusCode::OK, change).await
}

async fn create_link(admin: Admin, mut call: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok().json(Users::create_link(admin, call.id()?, call.json().await?).await?))
}

async fn remove_totp(admin: Admin, call: Call) -> Result<HttpResponse> {
    with_receipt(&call, StatusCode::OK, Users::remove_totp(admin, call.id()?)).await
}

async fn revoke_user(admin: Admin, call: Call) -> Result<HttpResponse> {
    with_receipt(&call, StatusCode::OK, Users::revoke(admin, call.id()?)).await
}

async fn set_sso(admin: Admin, mut call: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok().json(Tenants::set_sso(admin, call.id()?, call.json().await?).await?))
}

async fn remove_sso(admin: Admin, call: Call) -> Result<HttpResponse> {
    with_receipt(
        &call,
        StatusCode::OK,
        Tenants::remove_sso(admin, call.id()?),
    )
    .await
}
