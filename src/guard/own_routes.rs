//! The routes that the guard serves itself: discovery, and health and metrics under a prefix that
//! no upstream uses.

use actix_web::{HttpRequest, HttpResponse, web};
use serde_json::json;

use super::gate::Gate;
use crate::http::reply::json_error;
use crate::protocol::error::{Code, Error};
use crate::verifier::{Refusal, Verifier};

pub(super) fn routes(app: &mut web::ServiceConfig) {
    let get = || {
        web::route()
            .guard(actix_web::guard::Any(actix_web::guard::Get()).or(actix_web::guard::Head()))
    };
    app.route(
        "/.well-known/oauth-protected-resource",
        get().to(Verifier::serve_metadata),
    )
    .route(
        "/.well-known/oauth-protected-resource/{path:.*}",
        get().to(Verifier::serve_metadata),
    )
    .route("/.well-known/mcp.json", get().to(server_card))
    .route(
        "/.hallpass/healthz",
        get().to(async || HttpResponse::Ok().json(json!({"status": "ok"}))),
    )
    .route("/.hallpass/readyz", get().to(readiness))
    .route("/.hallpass/metrics", get().to(metrics));
}

async fn server_card(request: HttpRequest, gate: web::Data<Gate>) -> HttpResponse {
    let Some(resource) = gate.verifier.resource_at(&request, "") else {
        return gate.verifier.refuse(&request, Refusal::Unavailable);
    };
    let profile = resource.profile();
    let endpoint = resource.public_uri();
    HttpResponse::Ok().json(json!({
        "name": profile.name,
        "endpoint": endpoint,
        "transport": if endpoint.trim_end_matches('/').ends_with("/sse") { "sse" } else { "streamable-http" },
        "authentication": {
            "type": "oauth2",
            "authorization_servers": [profile.issuer],
            "resource_metadata": resource.metadata_url(),
            "scopes": profile.default_scopes,
            "api_key_header": "X-API-Key",
            "documentation": format!("{}/auth.md", profile.issuer),
        },
    }))
}

async fn readiness(request: HttpRequest, gate: web::Data<Gate>) -> HttpResponse {
    match gate.verifier.is_ready() {
        true => HttpResponse::Ok().json(json!({"status": "ready"})),
        false => gate.verifier.refuse(&request, Refusal::Unavailable),
    }
}

async fn metrics(request: HttpRequest, gate: web::Data<Gate>) -> HttpResponse {
    let metrics = &gate.metrics;
    if !metrics.may_be_read_by(&request) {
        return json_error(
            &Code::InvalidClient.because("Send the resource's client id and secret by HTTP Basic."),
        );
    }
    metrics.leased.set(gate.verifier.is_ready().into());
    metrics.denylist.set(gate.verifier.denylist_len() as i64);
    let mut text = String::new();
    match prometheus_client::encoding::text::encode(&mut text, &metrics.registry) {
        Ok(()) => HttpResponse::Ok()
            .content_type("application/openmetrics-text; version=1.0.0; charset=utf-8")
            .body(text),
        Err(error) => json_error(&Error::internal(error)),
    }
}
