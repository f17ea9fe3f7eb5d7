//! Turns an error into a response.

use actix_web::http::{StatusCode, header};
use actix_web::{HttpResponse, HttpResponseBuilder};

use crate::crypto::dpop;
use crate::protocol::error::{Code, Error, ErrorBody};
use crate::protocol::time::Seconds;

/// Starts a response with the status and headers for an error, whether the body is JSON or a page.
pub(crate) fn failing(error: &Error) -> HttpResponseBuilder {
    error.log();
    let mut response = HttpResponse::build(
        StatusCode::from_u16(error.code.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR),
    );
    if let Some(seconds) = error
        .retry_after
        .or((error.code == Code::RateLimited).then_some(Seconds(1)))
    {
        response.insert_header((header::RETRY_AFTER, seconds.0));
    }
    response
}

/// Builds the error response for a request that uses the `DPoP` scheme (RFC 9449 §7.1).
pub(crate) fn dpop_error(error: &Error) -> HttpResponse {
    let status = match error.code {
        Code::InvalidToken | Code::InvalidDpopProof => StatusCode::UNAUTHORIZED,
        Code::InsufficientScope => StatusCode::FORBIDDEN,
        _ => return json_error(error),
    };
    let challenge = format!(
        r#"DPoP error="{}", algs="{}""#,
        error.code.name(),
        dpop::ALGORITHMS.join(" ")
    );
    HttpResponse::build(status)
        .insert_header((header::WWW_AUTHENTICATE, challenge))
        .json(ErrorBody::from(error))
}

/// The answer of a readiness check while the process stops.
pub(crate) fn draining() -> HttpResponse {
    HttpResponse::ServiceUnavailable().json(serde_json::json!({
        "status": "draining",
        "error": Code::Unavailable.name(),
        "error_description": "This process is draining, and will stop when its calls have finished.",
    }))
}

pub(crate) fn json_error(error: &Error) -> HttpResponse {
    let mut response = failing(error);
    match error.code {
        // RFC 6749 §5.2
        Code::InvalidClient => {
            response.insert_header((header::WWW_AUTHENTICATE, r#"Basic realm="hallpass""#))
        }
        // RFC 6750 §3
        Code::InvalidToken | Code::InsufficientScope => response.insert_header((
            header::WWW_AUTHENTICATE,
            format!(r#"Bearer realm="hallpass", error="{}""#, error.code.name()),
        )),
        _ => &mut response,
    }
    .json(ErrorBody::from(error))
}
