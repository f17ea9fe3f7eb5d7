//! Routes outside any protocol: the front page, health, and the server's descriptions of itself.

use actix_web::HttpResponse;
use actix_web::http::{Method, header};
use askama::Template;
use serde_json::json;

use super::call::Call;
use super::openapi::any_object;
use super::routes::{Audience, Routes};
use super::{pages, reply};
use crate::actors::revocation_broadcaster::CheckReady;
use crate::app::AppState;

use crate::protocol::error::{Error, Result};
use crate::protocol::text::shell_word;
use crate::settings::{DocumentMode, RegistrationMode, Settings};
use crate::store::resources::Resource;

pub(super) fn routes(routes: &mut Routes) {
    routes
        .add(Audience::People, Method::GET, "/", home)
        .also_at(&[""]);
    for (name, css) in [
        ("style", include_str!("templates/style.css")),
        ("console", include_str!("templates/console/style.css")),
    ] {
        routes.add(
            Audience::Servers,
            Method::GET,
            &format!("/assets/{name}.css"),
            async move |_| Ok(stylesheet(css)),
        );
    }
    routes
        .add(
            Audience::Servers,
            Method::GET,
            "/metrics",
            async |call: Call| {
                call.admin().await?.require_server()?;
                metrics(call.app())
            },
        )
        .also_at_root();
    routes
        .add(Audience::Anyone, Method::GET, "/auth.md", auth_md)
        .also_at_root();
    routes
        .add(Audience::Servers, Method::GET, "/healthz", health)
        .also_at_root()
        .describe("The process is alive")
        .answers_with(200, any_object);
    routes
        .add(Audience::Servers, Method::GET, "/readyz", readiness)
        .also_at_root()
        .describe("The database answers, and this node has caught up with it")
        .answers_with(200, any_object);
}

#[derive(Template)]
#[template(path = "home.html")]
struct Home<'a> {
    base: &'a str,
    issuer: &'a str,
}

async fn home(call: Call) -> Result<HttpResponse> {
    let issuer = &call.app().issuer;
    pages::render_with(
        None,
        &Home {
            base: issuer.path(),
            issuer: issuer.as_str(),
        },
    )
}

fn stylesheet(css: &'static str) -> HttpResponse {
    HttpResponse::Ok()
        .content_type("text/css; charset=utf-8")
        .insert_header((header::CACHE_CONTROL, "max-age=600"))
        .body(css)
}

async fn health(_: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok().json(json!({"status": "ok"})))
}

async fn readiness(call: Call) -> Result<HttpResponse> {
    if call.app().guard().is_some_and(|guard| guard.is_draining()) {
        return Ok(reply::draining());
    }
    call.actors.broadcaster.ask(CheckReady).await?;
    call.app().catalog().await?;
    Ok(HttpResponse::Ok().json(json!({"status": "ready"})))
}

pub(super) fn metrics(app: &AppState) -> Result<HttpResponse> {
    app.metrics
        .up_to_date
        .set(app.store.changes.is_up_to_date().into());
    let mut text = app.metrics.encode()?;
    if let Some(more) = app.guard().and_then(|guard| guard.metrics()) {
        text = text.replace("# EOF\n", &more?);
    }
    Ok(HttpResponse::Ok()
        .content_type(crate::app::metrics::MEDIA_TYPE)
        .body(text))
}

#[derive(Template)]
#[template(path = "auth.md", escape = "none")]
struct AuthGuide<'a> {
    issuer: &'a str,
    settings: &'a Settings,
    resources: Vec<&'a Resource>,
    /// The resource in the examples, as one word of a shell command.
    example: String,
}

async fn auth_md(call: Call) -> Result<HttpResponse> {
    let app = call.app();
    let catalog = call.app().catalog().await?;
    // A resource that is limited to some tenants is hidden from unauthenticated callers.
    let resources: Vec<&Resource> = catalog
        .enabled_resources()
        .filter(|resource| resource.spec.tenants.is_empty())
        .take(50)
        .collect();
    let example = shell_word(
        resources
            .first()
            .map_or("https://mcp.example.com/mcp", |resource| &resource.spec.uri),
    );
    let guide = AuthGuide {
        issuer: app.issuer.as_str(),
        settings: &app.settings,
        resources,
        example,
    };
    Ok(HttpResponse::Ok()
        .content_type("text/markdown; charset=utf-8")
        .body(guide.render().map_err(Error::internal)?))
}
