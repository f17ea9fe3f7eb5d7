//! The authorization endpoint, and its consent page.

use actix_web::HttpResponse;
use actix_web::http::Method;
use askama::Template;

use super::sign_in::{self, Notes};
use crate::http::call::Call;
use crate::http::cookies::Jar;
use crate::http::forms;
use crate::http::pages::{self, ErrorPage};
use crate::http::routes::{Audience, Routes};
use crate::login::authorization::{self, PendingAuthorization};
use crate::login::consent::{self, Decision};
use crate::login::sessions::Visitor;
use crate::login::step::{ErrorAudience, Question, Step};
use crate::protocol::attempt::{Attempt, Stage};
use crate::protocol::endpoints::AUTHORIZE_PATHS;
use crate::protocol::error::{Code, Result};
use crate::protocol::redirect_uri::Destination;
use crate::store::clients::Origin;

pub(super) fn routes(routes: &mut Routes) {
    // OpenID Connect Core §3.1.2.1 requires both methods.
    for method in [Method::GET, Method::POST] {
        routes
            .add(Audience::People, method, "/oauth/authorize", authorize)
            .also_at(&AUTHORIZE_PATHS);
    }
    routes.add(
        Audience::People,
        Method::GET,
        "/oauth/consent",
        consent_page,
    );
    routes.add(Audience::People, Method::POST, "/oauth/consent", decide);
}

#[derive(Template)]
#[template(path = "consent.html")]
struct ConsentPage<'a> {
    base: &'a str,
    question: Box<Question>,
}

async fn authorize(mut call: Call) -> Result<HttpResponse> {
    let params = if call.request.method() == Method::POST {
        call.form().await?
    } else {
        call.query()?
    };
    let jar = Jar::read(&call);
    let step = authorization::begin(&call.actors, &jar.visitor, &params).await;
    jar.keep_browser(show(&call, step, Attempt::authorization(&params))?)
}

async fn consent_page(call: Call) -> Result<HttpResponse> {
    go_on(
        &call,
        &Jar::read(&call).visitor,
        call.query()?.get("request")?,
        None,
    )
    .await
}

async fn decide(mut call: Call) -> Result<HttpResponse> {
    let (form, jar) = forms::same_origin(&mut call).await?;
    let decision = match form.get("decision")? {
        Some("approve") => Decision::Approve {
            tenant: form.owned("tenant")?,
            // A browser sends nothing for a box that is not ticked, so a hidden field marks the form.
            ticked: form.get("choices")?.map(|_| form.all("scope").collect()),
        },
        Some("deny") => Decision::Deny,
        _ => {
            return Err(Code::InvalidRequest.because(
                "`decision` must be `approve` or `deny`. Go back and press one of the buttons.",
            ));
        }
    };
    go_on(&call, &jar.visitor, form.get("request")?, Some(decision)).await
}

async fn go_on(
    call: &Call,
    visitor: &Visitor,
    sealed: Option<&str>,
    decision: Option<Decision>,
) -> Result<HttpResponse> {
    let pending = PendingAuthorization::open(call.app(), visitor, sealed);
    let attempt = Attempt::new(
        Stage::Authorization,
        pending
            .as_ref()
            .ok()
            .map(|pending| pending.client_id.as_str()),
    );
    show(
        call,
        async { consent::proceed(&call.actors, visitor, pending?, decision).await }.await,
        attempt,
    )
}

pub(super) fn show(call: &Call, step: Result<Step>, attempt: Attempt) -> Result<HttpResponse> {
    let issuer = &call.app().issuer;
    let (error, to, audience) = match step {
        Err(error) => return Err(call.refused(attempt, error)),
        Ok(Step::SignIn(form, why)) => {
            return sign_in::show(call, form, Notes::about(why.as_ref()));
        }
        Ok(Step::Consent(question)) => {
            return pages::render_with(
                None,
                &ConsentPage {
                    base: issuer.path(),
                    question,
                },
            );
        }
        Ok(Step::Redirect(url)) => return Ok(pages::see_other(&url)),
        Ok(Step::DeviceDecided { approved }) => {
            return pages::render_with(
                None,
                &DecidedPage {
                    base: issuer.path(),
                    approved,
                },
            );
        }
        Ok(Step::Refusal {
            error,
            to,
            audience,
        }) => (call.refused(attempt, error), to, audience),
    };
    let page = ErrorPage::new(issuer.path(), &error);
    match (audience, to) {
        (ErrorAudience::Client, Some(to)) => Ok(pages::see_other(&to.with_error(&error, issuer))),
        (ErrorAudience::Client | ErrorAudience::Both, to) => page
            .with_links(to.map(|to| to.with_error(&error, issuer)), None)
            .respond(),
        (ErrorAudience::Person { form_token }, to) => {
            let vague = Code::AccessDenied.because("This account cannot authorize the request.");
            page.with_links(to.map(|to| to.with_error(&vague, issuer)), Some(form_token))
                .respond()
        }
    }
}

#[derive(Template)]
#[template(path = "device_decided.html")]
pub(super) struct DecidedPage<'a> {
    pub(super) base: &'a str,
    pub(super) approved: bool,
}
