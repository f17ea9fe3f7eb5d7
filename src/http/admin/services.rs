//! The admin API for providers, services and badges.

use actix_web::HttpResponse;
use actix_web::http::Method;

use super::collection::{editable, readable};
use crate::admin::Admin;
use crate::admin::badges::Badges;
use crate::admin::idps::Idps;
use crate::admin::services::Services;
use crate::api::badges::{BadgeView, LiveCheck, NewBadge};
use crate::api::keys::KeyRotation;
use crate::api::services::{ServiceRotation, ServiceView};
use crate::http::call::Call;
use crate::http::openapi::any_object;
use crate::http::routes::Routes;
use crate::protocol::badge::ToolChanges;
use crate::protocol::error::Result;

pub(super) fn routes(routes: &mut Routes) {
    editable::<Idps>(routes);
    editable::<Services>(routes);
    readable::<Badges>(routes);
    routes
        .admin(Method::POST, "/services/{id}/rotate", rotate)
        .describe("Replace a service's credential at its provider")
        .body::<ServiceRotation>()
        .answers::<ServiceView>(200);
    routes
        .admin(Method::POST, "/services/{id}/key", replace_key)
        .describe("Replace the key with which a service fetches its credential")
        .answers::<ServiceView>(200);
    routes
        .admin(Method::POST, "/services/{id}/badges", issue_badge)
        .describe("Issue a badge")
        .body::<NewBadge>()
        .answers::<BadgeView>(201);
    routes
        .admin(Method::POST, "/badges/{id}/compare", compare)
        .describe("Say how a live server's tools differ from its badge")
        .body::<LiveCheck>()
        .answers::<ToolChanges>(200);
    routes
        .admin(
            Method::POST,
            "/tenants/{id}/badge-key/rotate",
            rotate_badge_key,
        )
        .describe("Replace the key that signs a tenant's badges")
        .body::<KeyRotation>()
        .answers_with(200, any_object);
}

async fn rotate(admin: Admin, mut call: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok().json(Services::rotate(admin, call.id()?, call.json().await?).await?))
}

async fn replace_key(admin: Admin, call: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok().json(Services::replace_key(admin, call.id()?).await?))
}

async fn issue_badge(admin: Admin, mut call: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Created().json(Badges::issue(admin, call.id()?, call.json().await?).await?))
}

async fn compare(admin: Admin, mut call: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok().json(Badges::compare(admin, call.id()?, call.json().await?).await?))
}

async fn rotate_badge_key(admin: Admin, mut call: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok().json(Badges::rotate_key(admin, call.id()?, call.json().await?).await?))
}
