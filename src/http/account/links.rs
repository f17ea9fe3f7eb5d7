//! The pages behind one-time links: the first admin's, an invitation, a password reset. Each ends
//! in a sign-in.

use actix_web::HttpResponse;
use actix_web::http::Method;
use askama::Template;

use super::sign_in;
use crate::admin::first_admin::{self, NewAccount};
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

#[derive(Template)]
#[template(path = "first_accounts.html")]
struct FirstAccountsPage<'a> {
    base: &'a str,
    form_token: String,
    token: &'a str,
    username: &'a str,
    admin_username: &'a str,
    min_password_length: u8,
    problem: Option<&'a Error>,
}

fn show_first_accounts(
    call: &Call,
    jar: &Jar,
    token: &Secret,
    [username, admin_username]: [&str; 2],
    problem: Option<&Error>,
) -> Result<HttpResponse> {
    let page = FirstAccountsPage {
        base: call.app().issuer.path(),
        form_token: forms::csrf_token(call, jar)?,
        token: token.expose(),
        username,
        admin_username,
        min_password_length: call.app().settings.accounts.min_password_length,
        problem,
    };
    jar.keep_browser(pages::render_with(problem, &page)?)
}

async fn setup_page(call: Call) -> Result<HttpResponse> {
    let token = forms::secret(&call.query()?, "token")?;
    let jar = Jar::read(&call);
    match first_admin::check(call.app(), &token).await?.with_user {
        true => show_first_accounts(&call, &jar, &token, ["", "admin"], None),
        false => show(&call, &jar, &token, None, None),
    }
}

async fn set_up(mut call: Call) -> Result<HttpResponse> {
    let (form, jar) = forms::with_csrf_token(&mut call).await?;
    let token = forms::secret(&form, "token")?;
    let setup = first_admin::check(call.app(), &token).await?;
    let own = NewAccount {
        username: forms::username(&form)?,
        password: forms::secret(&form, "password")?,
    };
    let create = async |admin, user| {
        first_admin::create(&call.actors, &token, admin, user, call.caller()).await
    };
    let admin = NewAccount {
        username: form
            .get("admin_username")?
            .unwrap_or_default()
            .trim()
            .to_owned(),
        password: forms::secret(&form, "admin_password")?,
    };
    let next = if setup.with_user {
        if let Err(problem) = create(&admin, Some(&own)).await {
            let names = [&*own.username, &admin.username];
            return show_first_accounts(&call, &jar, &token, names, Some(&problem));
        }
        PostLoginAction::Account
    } else {
        if let Err(problem) = create(&own, None).await {
            return show(&call, &jar, &token, None, Some((&own.username, &problem)));
        }
        PostLoginAction::Console
    };
    let flow = LoginFlow::new(call.app(), next);
    sign_in::with_password(&call, &jar, flow, &own.username, &own.password).await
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
