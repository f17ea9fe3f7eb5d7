//! The sign-in pages, which all login flows share.

use actix_web::HttpResponse;
use actix_web::http::Method;
use askama::Template;

use crate::crypto::secret::Secret;
use crate::http::call::Call;
use crate::http::cookies::Jar;
use crate::http::routes::{Audience, Routes};
use crate::http::{forms, pages};
use crate::login::flow::{Ask, Form, LoginFlow, LoginResult, PostLoginAction};
use crate::login::sign_in::Progress;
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

/// The messages and the prefilled username that a sign-in page shows with its form.
#[derive(Clone, Copy, Default)]
pub(in crate::http) struct Notes<'a> {
    pub(in crate::http) done: Option<&'a str>,
    pub(in crate::http) problem: Option<&'a Error>,
    /// The name that was typed.
    pub(in crate::http) username: &'a str,
}

impl<'a> Notes<'a> {
    pub(in crate::http) fn about(problem: Option<&'a Error>) -> Self {
        Self {
            problem,
            ..Self::default()
        }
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
    pages::render_with(
        notes.problem,
        &SignInPage {
            base: call.app().issuer.path(),
            form,
            notes,
        },
    )
}

pub(super) async fn show_step(
    call: &Call,
    jar: &Jar,
    flow: &LoginFlow,
    notes: Notes<'_>,
) -> Result<HttpResponse> {
    jar.keep_browser(show(
        call,
        flow.form(call.app(), &jar.visitor).await?,
        notes,
    )?)
}

pub(in crate::http) async fn begin(
    call: &Call,
    jar: &Jar,
    post_login: PostLoginAction,
    notes: Notes<'_>,
) -> Result<HttpResponse> {
    show_step(call, jar, &LoginFlow::new(call.app(), post_login), notes).await
}

async fn start_over(call: Call) -> Result<HttpResponse> {
    let jar = Jar::read(&call);
    let flow = LoginFlow::open(call.app(), &jar.visitor, call.query()?.get("request")?)?.anew();
    show_step(&call, &jar, &flow, Notes::default()).await
}

async fn password(mut call: Call) -> Result<HttpResponse> {
    let (form, jar) = forms::same_origin(&mut call).await?;
    let flow = LoginFlow::open(call.app(), &jar.visitor, form.get("request")?)?;
    with_password(
        &call,
        &jar,
        flow,
        &forms::username(&form)?,
        &forms::secret(&form, "password")?,
    )
    .await
}

pub(super) async fn with_password(
    call: &Call,
    jar: &Jar,
    flow: LoginFlow,
    username: &str,
    password: &Secret,
) -> Result<HttpResponse> {
    match flow
        .clone()
        .with_password(&call.actors, &jar.visitor, username, password)
        .await
    {
        Ok(Progress::Complete(login_result)) => complete_login(call, jar, &login_result),
        Ok(Progress::CodeOwed(flow)) => show_step(call, jar, &flow, Notes::default()).await,
        Err(problem) => {
            show_step(
                call,
                jar,
                &flow,
                Notes {
                    username,
                    ..Notes::about(Some(&problem))
                },
            )
            .await
        }
    }
}

async fn code(mut call: Call) -> Result<HttpResponse> {
    let (form, jar) = forms::same_origin(&mut call).await?;
    let flow = LoginFlow::open(call.app(), &jar.visitor, form.get("request")?)?;
    match flow
        .clone()
        .with_code(&call.actors, &jar.visitor, forms::secret(&form, "code")?)
        .await
    {
        Ok(login_result) => complete_login(&call, &jar, &login_result),
        Err(problem) => show_step(&call, &jar, &flow, Notes::about(Some(&problem))).await,
    }
}

pub(super) fn complete_login(
    call: &Call,
    jar: &Jar,
    login_result: &LoginResult,
) -> Result<HttpResponse> {
    let base = call.app().issuer.path();
    let next = &login_result.next;
    let response = match login_result.recovery_codes.as_slice() {
        [] => pages::see_other(next),
        codes => pages::render_with(None, &RecoveryCodesPage { base, codes, next })?,
    };
    jar.start_session(response, login_result)
}
