//! Renders pages, which load no external content, run no scripts and cannot be framed.

use actix_web::http::header;
use actix_web::{HttpRequest, HttpResponse, HttpResponseBuilder};
use askama::Template;

use super::reply;
use crate::actors::Actors;
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::redirect_uri::{self, Destination};

/// The pages' policy. It has no `form-action`, because browsers apply that to the redirect after a
/// form, which leads to the client.
const CONTENT_SECURITY_POLICY: &str =
    "default-src 'none'; style-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'";

fn render(mut response: HttpResponseBuilder, page: &impl Template) -> Result<HttpResponse> {
    Ok(response
        .content_type("text/html; charset=utf-8")
        .insert_header((header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY))
        .insert_header((header::X_FRAME_OPTIONS, "DENY"))
        .insert_header((header::REFERRER_POLICY, "same-origin"))
        .body(page.render().map_err(Error::internal)?))
}

/// Renders a page, with the HTTP status of `problem` if there is one.
pub(super) fn render_with(problem: Option<&Error>, page: &impl Template) -> Result<HttpResponse> {
    render(problem.map_or_else(HttpResponse::Ok, reply::failing), page)
}

/// Redirects with 303, so that a browser never resends a form's fields to the next site
/// (RFC 9700 §4.12).
pub(super) fn see_other(url: &str) -> HttpResponse {
    HttpResponse::SeeOther()
        .insert_header((header::LOCATION, url))
        .finish()
}

#[derive(Template)]
#[template(path = "error.html")]
pub(super) struct ErrorPage<'a> {
    base: &'a str,
    heading: &'static str,
    error: &'a Error,
    /// The link back: its URL, and the name of its destination.
    way_back: Option<(String, String)>,
    other_account_token: Option<String>,
}

impl<'a> ErrorPage<'a> {
    pub(super) fn new(base: &'a str, error: &'a Error) -> Self {
        let heading = match error.code {
            Code::AccessDenied => "Access is not possible",
            Code::UnusableClient => "This application cannot sign you in",
            Code::NotFound => "There is no such page",
            _ if error.is_transient() => "Try again in a moment",
            _ => "This request cannot go on",
        };
        Self {
            base,
            heading,
            error,
            way_back: None,
            other_account_token: None,
        }
    }

    pub(super) fn with_links(
        self,
        return_url: Option<String>,
        other_account_token: Option<String>,
    ) -> Self {
        let place = |url: &str| match redirect_uri::destination(url) {
            Destination::Site { host } => host,
            Destination::ThisComputer | Destination::App { .. } => {
                "the program on this computer".to_owned()
            }
        };
        Self {
            way_back: return_url.map(|url| (url.clone(), place(&url))),
            other_account_token,
            ..self
        }
    }

    pub(super) fn respond(&self) -> Result<HttpResponse> {
        render(reply::failing(self.error), self)
    }
}

pub(super) fn error_page(request: &HttpRequest, error: &Error) -> HttpResponse {
    let base = request
        .app_data::<Actors>()
        .map_or("", |actors| actors.app.issuer.path());
    let mut error = error.clone();
    // A 401 would have to carry a challenge, which a user in a browser could not answer.
    if error.code == Code::InvalidClient {
        error.code = Code::UnusableClient;
    }
    ErrorPage::new(base, &error)
        .respond()
        .unwrap_or_else(|error| reply::json_error(&error))
}
