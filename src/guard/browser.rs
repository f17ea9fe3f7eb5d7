//! What browsers may do with the guard's answers.

use actix_cors::Cors;
use actix_web::body::MessageBody;
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::http::header::{self, HeaderValue};
use actix_web::middleware::Next;
use actix_web::web;

use super::gates::Gates;
use super::options::Placement;

/// Headers by which one answer would affect its whole origin, and so the console or another server.
const ORIGIN_WIDE: [&str; 13] = [
    "accept-ch",
    "alt-svc",
    "clear-site-data",
    "critical-ch",
    "nel",
    "refresh",
    "report-to",
    "reporting-endpoints",
    "service-worker-allowed",
    "set-cookie",
    "set-cookie2",
    "set-login",
    "strict-transport-security",
];

/// The headers that the upstream exposes to pages. CORS would replace them with the guard's own.
pub(super) struct Exposed(pub(super) Vec<HeaderValue>);

pub(super) fn cors() -> Cors {
    crate::http::open_cors().expose_headers(["mcp-session-id", "mcp-protocol-version"])
}

/// The middleware around [`cors`]. Where servers share an origin, it keeps each from acting as it.
pub(super) async fn finish(
    request: ServiceRequest,
    next: Next<impl MessageBody + 'static>,
) -> actix_web::Result<ServiceResponse<impl MessageBody>> {
    let gates = request.app_data::<web::Data<Gates>>();
    let shares_origin = gates.is_none_or(|gates| gates.options.placement != Placement::Single);
    let mut response = next.call(request).await?;
    let exposed = response.response_mut().extensions_mut().remove::<Exposed>();
    let headers = response.headers_mut();
    for names in exposed.into_iter().flat_map(|exposed| exposed.0) {
        headers.append(header::ACCESS_CONTROL_EXPOSE_HEADERS, names);
    }
    if shares_origin {
        for name in ORIGIN_WIDE {
            headers.remove(name);
        }
        headers.insert(
            header::CONTENT_SECURITY_POLICY,
            HeaderValue::from_static("sandbox"),
        );
        headers.insert(
            header::X_CONTENT_TYPE_OPTIONS,
            HeaderValue::from_static("nosniff"),
        );
    }
    Ok(response)
}
