//! The page at which a user enters a device's code, and the page that shows the result.

use actix_web::HttpResponse;
use actix_web::http::Method;
use askama::Template;

use super::authorize;
use crate::http::call::Call;
use crate::http::cookies::Jar;
use crate::http::pages;
use crate::http::routes::{Audience, Routes};
use crate::login::device;
use crate::protocol::attempt::{Attempt, Stage};
use crate::protocol::error::{Result, require};

pub(super) fn routes(routes: &mut Routes) {
    for method in [Method::GET, Method::POST] {
        routes.add(Audience::People, method, "/device", enter);
    }
}

#[derive(Template)]
#[template(path = "device.html")]
struct CodePage<'a> {
    base: &'a str,
    typed: &'a str,
    problem: Option<&'a crate::protocol::error::Error>,
}

/// Handles an entered user code. This only leads to the consent page, so a link may carry the code.
async fn enter(mut call: Call) -> Result<HttpResponse> {
    require!(
        call.app().settings.tokens.device_flow,
        NotFound,
        "Connecting a device by a code is turned off here."
    );
    let params = if call.request.method() == Method::POST {
        call.form().await?
    } else {
        call.query()?
    };
    let jar = Jar::read(&call);
    let base = call.app().issuer.path();
    let Some(typed) = params.bounded("user_code", 100)? else {
        return pages::render_with(
            None,
            &CodePage {
                base,
                typed: "",
                problem: None,
            },
        );
    };
    match device::enter(&call.actors, &jar.visitor, &typed).await {
        Ok(step) => jar.keep_browser(authorize::show(
            &call,
            Ok(step),
            Attempt::new(Stage::Authorization, None),
        )?),
        Err(error) => pages::render_with(
            Some(&error),
            &CodePage {
                base,
                typed: &typed,
                problem: Some(&error),
            },
        ),
    }
}
