//! Routes requests. Gives every response a request id, renders errors, and records metrics.

use std::collections::BTreeMap;
use std::rc::Rc;

use actix_cors::Cors;
use actix_web::http::{ConnectionType, Method, header};
use actix_web::middleware::Condition;
use actix_web::{HttpRequest, HttpResponse, web};
use tracing::Instrument;

use super::call::Call;
use super::routes::{Audience, Route, Routes};
use super::{pages, reply};
use crate::actors::Actors;
use crate::protocol::error::{Code, Error, RequestId};
use crate::protocol::text::quoted;

pub(super) fn mount(table: Routes, app: &mut web::ServiceConfig, base: &str) {
    let mut by_path: BTreeMap<String, Vec<Route>> = BTreeMap::new();
    for route in table.0 {
        for path in route
            .paths
            .iter()
            .flat_map(|path| forms_of(path, base, route.at_root))
        {
            by_path.entry(path).or_default().push(route.clone());
        }
    }
    // actix tries routes in order, so the busiest come first and those that need a regex last. This
    // also puts `/tokens/cleanup` before `/tokens/{id}`.
    let mut by_path = Vec::from_iter(by_path);
    by_path.sort_by_key(|(path, _)| (path.contains('{'), !path.contains("/oauth/")));
    for (path, routes) in by_path {
        let cors = Condition::new(
            routes
                .iter()
                .any(|route| route.audience == Audience::Anyone),
            open_cors(),
        );
        let routes: Rc<[Route]> = routes.into();
        app.service(web::resource(path).wrap(cors).to(move |request, payload| {
            let routes = Rc::clone(&routes);
            identified(move |id| dispatch(routes, request, payload, id))
        }));
    }
}

/// Returns the paths at which `path` is served when the issuer's own path is `base`.
fn forms_of(path: &str, base: &str, at_root: bool) -> Vec<String> {
    let mut forms = vec![format!("{base}{path}")];
    if at_root && !base.is_empty() {
        forms.push(path.to_owned());
        // RFC 8414 §3.1 puts the issuer's path after the well-known one.
        forms.extend(
            path.starts_with("/.well-known")
                .then(|| format!("{path}{base}")),
        );
    }
    forms
}

/// Allows any origin. Without credentials, an origin can do only what it could do from its own
/// server.
pub(crate) fn open_cors() -> Cors {
    Cors::default()
        .allow_any_origin()
        .send_wildcard()
        .allow_any_method()
        .allow_any_header()
        .expose_headers(["www-authenticate", "retry-after", "x-request-id"])
        .max_age(7200)
}

/// Gives a request the id that its response and its log lines carry.
async fn identified<F: Future<Output = HttpResponse>>(
    answer: impl FnOnce(RequestId) -> F,
) -> HttpResponse {
    let id = RequestId(rand::random());
    let mut response = answer(id)
        .instrument(tracing::error_span!("request", request_id = %id))
        .await;
    if let Ok(id) = id.to_string().try_into() {
        response
            .headers_mut()
            .insert(header::HeaderName::from_static("x-request-id"), id);
    }
    response
}

async fn dispatch(
    routes: Rc<[Route]>,
    request: HttpRequest,
    payload: web::Payload,
    id: RequestId,
) -> HttpResponse {
    let method = if request.method() == Method::HEAD {
        &Method::GET
    } else {
        request.method()
    };
    let route = routes.iter().find(|route| route.method == method);
    let audience = route
        .or(routes.first())
        .map_or(Audience::Servers, |route| route.audience);
    let allowed = || {
        routes
            .iter()
            .map(|route| route.method.as_str())
            .collect::<Vec<_>>()
            .join(", ")
    };
    let answer = async {
        let call = Call::new(request.clone(), payload, id)?;
        if let Some(route) = route {
            return (route.handler)(call).await;
        }
        if audience == Audience::Admins {
            call.admin().await?;
        }
        Err(Code::MethodNotAllowed.because(format!("This route takes only {}.", allowed())))
    };
    let started = std::time::Instant::now();
    let response = answer.await.unwrap_or_else(|error| {
        let in_log_only = error.code == Code::ServerError && error.request_id.is_none();
        let error = if in_log_only {
            error.with_request_id(id)
        } else {
            error
        };
        let mut response = refuse(&request, audience, &error);
        if let (Code::MethodNotAllowed, Ok(allowed)) = (error.code, allowed().parse()) {
            response.headers_mut().insert(header::ALLOW, allowed);
        }
        response
    });
    if let (Some(actors), Some(pattern)) = (
        request.app_data::<Actors>(),
        routes.first().and_then(|route| route.paths.first()),
    ) {
        actors
            .app
            .metrics
            .count_request(pattern, response.status().as_u16(), started.elapsed());
    }
    response
}

pub(super) async fn not_found(request: HttpRequest, payload: web::Payload) -> HttpResponse {
    identified(|id| no_route(request, payload, id)).await
}

async fn no_route(request: HttpRequest, payload: web::Payload, id: RequestId) -> HttpResponse {
    let mut audience = Audience::Servers;
    let refusal = async {
        let call = Call::new(request.clone(), payload, id)?;
        let issuer = &call.app().issuer;
        if request
            .path()
            .strip_prefix(issuer.path())
            .is_some_and(|path| path == "/admin" || path.starts_with("/admin/"))
        {
            call.admin().await?;
        } else if call
            .header(header::ACCEPT)
            .is_some_and(|accept| accept.contains("text/html"))
        {
            audience = Audience::People;
        }
        Ok(Code::NotFound.because(format!(
            "There is nothing at {}. {} says what there is.",
            quoted(request.path()),
            issuer.url("/auth.md")
        )))
    };
    let error = refusal.await.unwrap_or_else(|error: Error| error);
    refuse(&request, audience, &error)
}

/// Marks an application whose refusals are not logged.
pub(super) struct Unlogged;

fn refuse(request: &HttpRequest, audience: Audience, error: &Error) -> HttpResponse {
    // Log the route's pattern, since the path or the query may hold a secret.
    if let Some(route) = request
        .match_pattern()
        .filter(|_| request.app_data::<Unlogged>().is_none())
    {
        tracing::info!(method = %request.method(), route, error = error.code.name(), why = %error, "refused");
    }
    let mut response = match audience {
        Audience::People => pages::error_page(request, error),
        Audience::Anyone => reply::json_error(&Error {
            description: error.ascii_description().into(),
            ..error.clone()
        }),
        Audience::Servers | Audience::Admins => reply::json_error(error),
    };
    if super::connections::check(request).is_err() {
        response
            .head_mut()
            .set_connection_type(ConnectionType::Close);
    }
    response
}
