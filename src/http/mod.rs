//! The HTTP layer. A handler parses the request, sends a message to an actor or calls an operation,
//! and renders the response.

mod account;
mod admin;
mod call;
pub(crate) mod connections;
mod console;
mod cookies;
mod dispatch;
mod feed;
mod forms;
mod oauth;
mod openapi;
mod openapi_document;
mod pages;
pub(crate) mod reply;
mod routes;
mod services;
mod site;
mod unread_body;

use std::sync::Arc;

use actix_web::dev::{ServiceFactory, ServiceRequest, ServiceResponse};
use actix_web::http::{Method, header};
use actix_web::middleware::{DefaultHeaders, from_fn};
use actix_web::{App, HttpResponse, web};

use self::call::Call;
pub(crate) use self::call::read_body;
pub(crate) use self::dispatch::open_cors;
use self::openapi::any_object;
use self::routes::{Audience, Routes};
use self::unread_body::Holding;
pub(crate) use self::unread_body::close_if_unread;
use crate::actors::Actors;
use crate::app::AppState;

use crate::protocol::error::Result;

fn all_routes() -> Routes {
    let mut routes = Routes::default();
    site::routes(&mut routes);
    oauth::routes(&mut routes);
    account::routes(&mut routes);
    console::routes(&mut routes);
    feed::routes(&mut routes);
    services::routes(&mut routes);
    admin::routes(&mut routes);
    routes
        .add(
            Audience::Anyone,
            Method::GET,
            "/openapi.json",
            serve_openapi,
        )
        .describe("This document")
        .answers_with(200, any_object);
    routes
}

/// The metrics route for a dedicated listener, where it needs no token.
pub(crate) fn metrics_route(app: Arc<AppState>) -> actix_web::Route {
    web::get().to(move || {
        std::future::ready(site::metrics(&app).unwrap_or_else(|error| reply::json_error(&error)))
    })
}

/// An actix application, whatever its middleware.
pub(crate) trait Factory:
    ServiceFactory<
        ServiceRequest,
        Config = (),
        Response = ServiceResponse<Holding>,
        Error = actix_web::Error,
        InitError = (),
    >
{
}

impl<T> Factory for T where
    T: ServiceFactory<
            ServiceRequest,
            Config = (),
            Response = ServiceResponse<Holding>,
            Error = actix_web::Error,
            InitError = (),
        >
{
}

/// The routes that the built-in guard calls, for its own listener.
pub(crate) fn feed_app(actors: Actors) -> App<impl Factory> {
    let mut routes = Routes::default();
    oauth::routes(&mut routes);
    feed::routes(&mut routes);
    let is_needed = |path: &String| {
        path.starts_with("/revocations/")
            || ["/oauth/introspect", "/oauth/jwks"].contains(&path.as_str())
    };
    routes.0.retain(|route| route.paths.iter().any(is_needed));
    App::new()
        .app_data(actors)
        // The guard of a disabled resource keeps trying, and logs that once.
        .app_data(dispatch::Unlogged)
        .wrap(from_fn(close_if_unread))
        .configure(|app| dispatch::mount(routes, app, ""))
}

/// `guard` adds the built-in guard's routes.
pub(crate) fn app<G: FnOnce(&mut web::ServiceConfig)>(
    actors: Actors,
    guard: G,
) -> App<impl Factory + use<G>> {
    let base = actors.app.issuer.path().to_owned();
    let headers = DefaultHeaders::new()
        .add((header::CACHE_CONTROL, "no-store"))
        .add((header::X_CONTENT_TYPE_OPTIONS, "nosniff"));
    App::new()
        .app_data(actors)
        .wrap(headers)
        .wrap(from_fn(close_if_unread))
        .configure(guard)
        .configure(|app| dispatch::mount(all_routes(), app, &base))
        .default_service(web::to(dispatch::not_found))
}

async fn serve_openapi(call: Call) -> Result<HttpResponse> {
    Ok(HttpResponse::Ok().json(openapi_document::build(&all_routes(), &call.app().issuer)?))
}
