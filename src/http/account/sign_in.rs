//! The sign-in pages, which every errand shares.

use actix_web::HttpResponse;
use actix_web::http::Method;
use askama::Template;

use crate::accounts::journey::{Arrival, Ask, Errand, Form, Journey};
use crate::accounts::sign_in::Progress;
use crate::crypto::secret::Secret;
use crate::http::call::Call;
use crate::http::cookies::Jar;
use crate::http::routes::{Audience, Routes};
use crate::http::{forms, pages};
use crate::protocol::error::{Error, Result};

pub(super) fn routes(routes: &mut Routes) {
    routes.add(Audience::People, Method::GET, "/sign-in", start_over);
    routes.add(Audience::People, Method::POST, "/sign-in", password);
    routes.add(Audience::People, Method::POST, "/sign-in/code", code);
}

#[derive(Template)]
#[template(path = "sign_in.html")]
struct SignInPage<'a> {
    base: &'a str,
    form: Form,
    notes: Notes<'a>,
}

/// What a sign-in page says beside its form.
#[derive(Clone, Copy, Default)]
pub(in crate::http) struct Notes<'a> {
    pub(in crate::http) done: Option<&'a str>,
    pub(in crate::http) problem: Option<&'a Error>,
    /// The name that was typed.
    pub(in crate::http) username: &'a str,
}

impl<'a> Notes<'a> {
    pub(in crate::http) fn about(problem: Option<&'a Error>) -> Self {
        Self { problem, ..Self::default() }
    }
}

#[derive(Template)]
#[template(path = "recovery_codes.html")]
pub(super) struct RecoveryCodesPage<'a> {
    pub(super) base: &'a str,
    pub(super) codes: &'a [String],
    pub(super) next: &'a str,
}

pub(super) fn show(call: &Call, form: Form, notes: Notes) -> Result<HttpResponse> {
    pages::render_with(notes.problem, &SignInPage { base: call.node().issuer.path(), form, notes })
}

pub(super) async fn show_step(
    call: &Call,
    jar: &Jar,
    journey: &Journey,
    notes: Notes<'_>,
) -> Result<HttpResponse> {
    jar.keep_browser(show(call, journey.form(call.node(), &jar.visitor).await?, notes)?)
}

pub(in crate::http) async fn begin(
    call: &Call,
    jar: &Jar,
    errand: Errand,
    notes: Notes<'_>,
) -> Result<HttpResponse> {
    show_step(call, jar, &Journey::new(call.node(), errand), notes).await
}

async fn start_over(call: Call) -> Result<HttpResponse> {
    let jar = Jar::read(&call);
    let journey = Journey::open(call.node(), &jar.visitor, call.query()?.get("request")?)?.anew();
    show_step(&call, &jar, &journey, Notes::default()).await
}

async fn password(mut call: Call) -> Result<HttpResponse> {
    let (form, jar) = forms::same_origin(&mut call).await?;
    let journey = Journey::open(call.node(), &jar.visitor, form.get("request")?)?;
    with_password(&call, &jar, journey, &forms::username(&form)?, &forms::secret(&form, "password")?).await
}

pub(super) async fn with_password(
    call: &Call,
    jar: &Jar,
    journey: Journey,
    username: &str,
    password: &Secret,
) -> Result<HttpResponse> {
    match journey.clone().with_password(&call.actors, &jar.visitor, username, password).await {
        Ok(Progress::Arrived(arrival)) => arrive(call, jar, &arrival),
        Ok(Progress::CodeOwed(journey)) => show_step(call, jar, &journey, Notes::default()).await,
        Err(problem) => {
            show_step(call, jar, &journey, Notes { username, ..Notes::about(Some(&problem)) }).await
        }
    }
}

async fn code(mut call: Call) -> Result<HttpResponse> {
    let (form, jar) = forms::same_origin(&mut call).await?;
    let journey = Journey::open(call.node(), &jar.visitor, form.get("request")?)?;
    match journey.clone().with_code(&call.actors, &jar.visitor, forms::secret(&form, "code")?).await {
        Ok(arrival) => arrive(&call, &jar, &arrival),
        Err(problem) => show_step(&call, &jar, &journey, Notes::about(Some(&problem))).await,
    }
}

pub(super) fn arrive(call: &Call, jar: &Jar, arrival: &Arrival) -> Result<HttpResponse> {
    let (base, next) = (call.node().issuer.path(), &arrival.next);
    let response = match arrival.recovery_codes.as_slice() {
        [] => pages::see_other(next),
        codes => pages::render_with(None, &RecoveryCodesPage { base, codes, next })?,
    };
    jar.start_session(response, arrival)
}
