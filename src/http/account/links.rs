//! The pages behind one-time links: the first admin's, an invitation, a password reset. Each ends
//! in a sign-in.

use actix_web::HttpResponse;
use actix_web::http::Method;
use askama::Template;

use super::sign_in;
use crate::admin::first_admin;
use crate::crypto::secret::Secret;
use crate::http::call::Call;
use crate::http::cookies::Jar;
use crate::http::routes::{Audience, Routes};
use crate::http::{forms, pages};
use crate::login::flow::{LoginFlow, PostLoginAction};
use crate::login::links;
use crate::protocol::error::{Error, Result};
use crate::store::users::User;

pub(super) fn routes(routes: &mut Routes) {
    routes.add(Audience::People, Method::GET, "/console/setup", setup_page);
    routes.add(Audience::People, Method::POST, "/console/setup", set_up);
    routes.add(Audience::People, Method::GET, "/account/link", link_page);
    routes.add(Audience::People, Method::POST, "/account/link", redeem);
}

#[derive(Template)]
#[template(path = "choose_password.html")]
struct ChoosePasswordPage<'a> {
    base: &'a str,
    form_token: String,
    token: &'a str,
    /// `None` for the first admin, who also chooses a username.
    user: Option<&'a User>,
    typed_name: &'a str,
    min_password_length: u8,
    admins_may_delegate: bool,
    problem: Option<&'a Error>,
}

fn show(
    call: &Call,
    jar: &Jar,
    token: &Secret,
    user: Option<&User>,
    failure: Option<(&str, &Error)>,
) -> Result<HttpResponse> {
    let app = call.app();
    let problem = failure.map(|(_, problem)| problem);
    let page = ChoosePasswordPage {
        base: app.issuer.path(),
        form_token: forms::csrf_token(call, jar)?,
        token: token.expose(),
        user,
        typed_name: failure.map_or("", |(name, _)| name),
        min_password_length: app.settings.accounts.min_password_length,
        admins_may_delegate: app.settings.agents.allow_privileged_accounts,
        problem,
    };
    jar.keep_browser(pages::render_with(problem, &page)?)
}

async fn setup_page(call: Call) -> Result<HttpResponse> {
    let token = forms::secret(&call.query()?, "token")?;
    first_admin::check(call.app(), &token).await?;
    show(&call, &Jar::read(&call), &token, None, None)
}

async fn set_up(mut call: Call) -> Result<HttpResponse> {
    let (form, jar) = forms::with_csrf_token(&mut call).await?;
    let token = forms::secret(&form, "token")?;
    let username = forms::username(&form)?;
    let password = forms::secret(&form, "password")?;
    match first_admin::create(
        &call.actors,
        &token,
        username.clone(),
        &password,
        call.caller(),
    )
    .await
    {
        Ok(()) => {
            sign_in::with_password(
                &call,
                &jar,
                LoginFlow::new(call.app(), PostLoginAction::Console),
                &username,
                &password,
            )
            .await
        }
        Err(problem) => show(&call, &jar, &token, None, Some((&username, &problem))),
    }
}

async fn link_page(call: Call) -> Result<HttpResponse> {
    let token = forms::secret(&call.query()?, "token")?;
    show(
        &call,
        &Jar::read(&call),
        &token,
        Some(&links::holder(call.app(), &token).await?),
        None,
    )
}

async fn redeem(mut call: Call) -> Result<HttpResponse> {
    let (form, jar) = forms::with_csrf_token(&mut call).await?;
    let token = forms::secret(&form, "token")?;
    let password = forms::secret(&form, "password")?;
    let user = links::holder(call.app(), &token).await?;
    if let Err(problem) = links::redeem(call.app(), &jar.visitor, &token, &password).await {
        return show(&call, &jar, &token, Some(&user), Some(("", &problem)));
    }
    let post_login = if user.is_any_admin() {
        PostLoginAction::Console
    } else {
        PostLoginAction::Account
    };
    sign_in::with_password(
        &call,
        &jar,
        LoginFlow::new(call.app(), post_login),
        &user.username,
        &password,
    )
    .await
}
