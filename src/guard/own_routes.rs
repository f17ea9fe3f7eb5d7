//! The routes that the guard serves itself: discovery, and health and metrics under a prefix that
//! no upstream uses.

use std::sync::Arc;

use actix_web::{HttpRequest, HttpResponse, Route, web};
use serde_json::json;

use super::gate::Gate;
use super::gates::Gates;
use super::metrics::has_credentials_of;
use super::upstreams::Upstreams;
use crate::app::GuardStatus;
use crate::http::reply::{draining, json_error};
use crate::protocol::error::{Code, Result};
use crate::verifier::{METADATA_PATH, Refusal};

pub(crate) const UPSTREAM_CHECK_PATH: &str = "/.hallpass/upstream";

pub(super) fn get() -> Route {
    web::route().guard(actix_web::guard::Any(actix_web::guard::Get()).or(actix_web::guard::Head()))
}

/// The routes of a standalone guard.
pub(super) fn routes(app: &mut web::ServiceConfig) {
    app.route(METADATA_PATH, get().to(metadata))
        .route(&format!("{METADATA_PATH}/{{path:.*}}"), get().to(metadata))
        .route("/.well-known/mcp.json", get().to(server_card))
        .route(
            "/.hallpass/healthz",
            get().to(async || HttpResponse::Ok().json(json!({"status": "ok"}))),
        )
        .route("/.hallpass/readyz", get().to(readiness))
        .route("/.hallpass/metrics", get().to(metrics))
        .route(
            &format!("{UPSTREAM_CHECK_PATH}/{{path:.*}}"),
            get().to(upstream_health),
        );
}

/// Returns the server at `path`. Without a path it is the only one, if there is just one.
fn gate_at(gates: &Gates, request: &HttpRequest, path: &str) -> Result<Arc<Gate>> {
    match (path, &*gates.all()) {
        ("" | "/", [only]) => Ok(Arc::clone(only)),
        _ => gates.find(request, path),
    }
}

pub(super) async fn metadata(request: HttpRequest, gates: web::Data<Gates>) -> HttpResponse {
    let path = request
        .path()
        .strip_prefix(METADATA_PATH)
        .unwrap_or_default();
    match gate_at(&gates, &request, path) {
        Ok(gate) => gate.verifier.metadata_for(&request),
        Err(error) => json_error(&error),
    }
}

async fn server_card(request: HttpRequest, gates: web::Data<Gates>) -> HttpResponse {
    let gate = match gate_at(&gates, &request, "") {
        Ok(gate) => gate,
        Err(error) => return json_error(&error),
    };
    let Some(resource) = gate.verifier.resource_at(&request, "") else {
        return gate.verifier.refuse(&request, Refusal::Unavailable);
    };
    let profile = resource.profile();
    let endpoint = resource.public_uri();
    let upstream_path = gate.http().map_or("", |http| http.url.path());
    let is_sse = [endpoint, upstream_path]
        .iter()
        .any(|it| it.trim_end_matches('/').ends_with("/sse"));
    HttpResponse::Ok().json(json!({
        "name": profile.name,
        "endpoint": endpoint,
        "transport": if is_sse { "sse" } else { "streamable-http" },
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

async fn readiness(request: HttpRequest, gates: web::Data<Gates>) -> HttpResponse {
    let all = gates.all();
    // One disabled resource must not take the others out of a load balancer.
    let is_ready = all.iter().any(|gate| gate.verifier.is_ready());
    match all.first() {
        _ if gates.is_draining() => draining(),
        Some(gate) if !is_ready => gate.verifier.refuse(&request, Refusal::Unavailable),
        _ => HttpResponse::Ok().json(json!({"status": "ready"})),
    }
}

async fn metrics(request: HttpRequest, gates: web::Data<Gates>) -> HttpResponse {
    if !gates
        .all()
        .iter()
        .any(|gate| has_credentials_of(&gate.spec, &request))
    {
        return json_error(
            &Code::InvalidClient.because("Send the resource's client id and secret by HTTP Basic."),
        );
    }
    match gates.encode_metrics() {
        Ok(text) => HttpResponse::Ok()
            .content_type(crate::app::metrics::MEDIA_TYPE)
            .body(text),
        Err(error) => json_error(&error),
    }
}

/// Tells `hallpass doctor` whether the server behind a path answers.
pub(super) async fn upstream_health(
    request: HttpRequest,
    gates: web::Data<Gates>,
    upstreams: web::Data<Upstreams>,
) -> HttpResponse {
    let path = request
        .path()
        .strip_prefix(UPSTREAM_CHECK_PATH)
        .unwrap_or_default();
    let gate = match gates.find(&request, path) {
        Ok(gate) => gate,
        Err(error) => return json_error(&error),
    };
    let (Some(resource), Some(site)) = (
        gate.verifier.resource_at(&request, path),
        gate.site(&request, path),
    ) else {
        return gate.verifier.refuse(&request, Refusal::Unavailable);
    };
    // Only the endpoint is tried, whatever the path.
    let own = url::Url::parse(resource.public_uri())
        .ok()
        .filter(|url| site.is_endpoint(url.path()));
    let endpoint = site.to_upstream(own.as_ref().map_or(&site.path, |url| url.path()));
    let fault = match (upstreams.of(&gate), endpoint) {
        (Some(upstream), Ok(Some(endpoint))) => gate.upstream_fault(&upstream, &endpoint).await,
        _ => return HttpResponse::Ok().json(json!({"upstream": "unchecked"})),
    };
    HttpResponse::Ok().json(match fault {
        Some(fault) => json!({"upstream": "broken", "detail": fault}),
        None => json!({"upstream": "ok"}),
    })
}
