//! Single sign-on: the redirect to a tenant's provider, the callback, and back-channel logout.

use actix_web::HttpResponse;
use actix_web::http::Method;

use super::sign_in::{self, Notes};
use crate::http::call::Call;
use crate::http::cookies::Jar;
use crate::http::routes::{Audience, Routes};
use crate::http::{forms, pages};
use crate::login::flow::LoginFlow;
use crate::login::sso;
use crate::protocol::attempt::{Attempt, Stage};
use crate::protocol::error::{Error, Result};
use crate::protocol::id::TenantId;
use crate::protocol::text::excerpt;

pub(super) fn routes(routes: &mut Routes) {
    routes.add(Audience::People, Method::POST, "/sign-in/sso", leave);
    routes.add(
        Audience::People,
        Method::GET,
        "/sso/{tenant}/callback",
        come_back,
    );
    routes
        .add(
            Audience::Servers,
            Method::POST,
            "/sso/{tenant}/logout",
            log_out,
        )
        .describe("A tenant's provider ends someone's access (OpenID Connect Back-Channel Logout)")
        .form(["logout_token"])
        .answers_empty(200);
}

fn refused(call: &Call, tenant: &str, error: Error) -> Error {
    call.refused(
        Attempt {
            tenant: Some(excerpt(tenant)),
            ..Attempt::new(Stage::SingleSignOn, None)
        },
        error,
    )
}

async fn leave(mut call: Call) -> Result<HttpResponse> {
    let (form, jar) = forms::same_origin(&mut call).await?;
    let flow = LoginFlow::open(call.app(), &jar.visitor, form.get("request")?)?;
    let tenant = form.required("tenant")?;
    match flow
        .clone()
        .leave_for_provider(&call.actors, &jar.visitor, tenant)
        .await
    {
        Ok(url) => Ok(pages::see_other(&url)),
        Err(error) => {
            sign_in::show_step(
                &call,
                &jar,
                &flow,
                Notes::about(Some(&refused(&call, tenant, error))),
            )
            .await
        }
    }
}

async fn come_back(call: Call) -> Result<HttpResponse> {
    let jar = Jar::read(&call);
    let tenant = call.id::<TenantId>()?;
    let login_result = sso::come_back(&call.actors, &jar.visitor, &tenant, &call.query()?).await;
    sign_in::complete_login(
        &call,
        &jar,
        &login_result.map_err(|error| refused(&call, &tenant, error))?,
    )
}

async fn log_out(mut call: Call) -> Result<HttpResponse> {
    let form = call.form().await?;
    let tenant = call.id::<TenantId>()?;
    let outcome = sso::logout::log_out(
        call.app(),
        &tenant,
        form.required("logout_token")?,
        call.caller(),
    )
    .await;
    outcome.map_err(|error| refused(&call, &tenant, error))?;
    Ok(HttpResponse::Ok().finish())
}
