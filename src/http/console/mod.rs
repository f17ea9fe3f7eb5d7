//! `/console`. Its pages call the operations that the admin API calls, as the same [`Admin`], so
//! they cannot allow more than the API does.

mod actions;
mod cells;
mod context;
mod fields;
mod overview;
mod records;
mod refusals;
mod section;
mod sections;
mod snippets;

use actix_web::HttpResponse;
use actix_web::http::Method;

use self::context::{Console, Frame};
use super::account::sign_in::{self, Notes};
use super::call::Call;
use super::cookies::Jar;
use super::routes::{Audience, Routes};
use super::{forms, pages};
use crate::admin::Admin;
use crate::login::flow::PostLoginAction;
use crate::login::own_account::OwnAccount;
use crate::login::sessions;
use crate::protocol::error::{Code, Result};

pub(super) fn routes(routes: &mut Routes) {
    page(routes, Method::GET, "", overview::show);
    page(routes, Method::POST, "", change_session);
    page(routes, Method::GET, "/refusals", refusals::list);
    page(
        routes,
        Method::GET,
        "/audit/export",
        async |console: Console| super::admin::export_audit(console.admin, console.call).await,
    );
    for section in sections::ALL {
        let path = format!("/{}", section.slug);
        page(routes, Method::GET, &path, async move |console| {
            records::list(&console, section).await
        });
        page(routes, Method::POST, &path, async move |console| {
            records::create(&console, section).await
        });
        page(
            routes,
            Method::GET,
            &format!("{path}/{{id}}"),
            async move |console| records::show(&console, section).await,
        );
        page(
            routes,
            Method::POST,
            &format!("{path}/{{id}}"),
            async move |console| records::act(&console, section).await,
        );
    }
}

/// Adds a console route. Only admins reach `handler`, and a form must carry a valid CSRF token.
fn page(
    routes: &mut Routes,
    method: Method,
    path: &str,
    handler: impl AsyncFn(Console) -> Result<HttpResponse> + Copy + 'static,
) {
    routes.add(
        Audience::People,
        method,
        &format!("/console{path}"),
        async move |mut call: Call| {
            let (params, jar) = match call.request.method().is_safe() {
                true => (call.query()?, Jar::read(&call)),
                false => forms::with_csrf_token(&mut call).await?,
            };
            let app = call.app();
            let Some(signed_in) = sessions::current(app, &jar.visitor).await? else {
                return sign_in::begin(&call, &jar, PostLoginAction::Console, Notes::default())
                    .await;
            };
            let preferred = jar.console_tenant.as_ref().map(|tenant| tenant.expose());
            let Some((admin, tenants)) = Admin::of_session(
                &call.actors,
                &*app.catalog().await?,
                &signed_in,
                preferred,
                call.caller(),
            ) else {
                let problem = Code::AccessDenied.because(match signed_in.user.is_any_admin() {
                    true => "The way that you signed in does not open the console. Sign in again.",
                    false => "This account is not an admin. Sign in with one that is.",
                });
                return sign_in::begin(
                    &call,
                    &jar,
                    PostLoginAction::Console,
                    Notes::about(Some(&problem)),
                )
                .await;
            };
            let shown = sections::ALL
                .iter()
                .filter(|section| !section.server_only || admin.tenant().is_none());
            let frame = Frame {
                base: app.issuer.path().to_owned(),
                form_token: forms::csrf_token(&call, &jar)?,
                username: signed_in.user.username.clone(),
                has_password: signed_in.used_password(),
                is_stale: !signed_in.is_recent(app.now()),
                tenant: admin.tenant().map(str::to_owned),
                tenants,
                menu: shown
                    .map(|section| (section.slug, section.title))
                    .chain([("refusals", "Why did it fail?")])
                    .collect(),
            };
            handler(Console {
                call,
                jar,
                admin,
                signed_in,
                params,
                frame,
            })
            .await
        },
    );
}

/// Switches to another tenant, or signs out.
async fn change_session(
    Console {
        call,
        jar,
        params,
        frame,
        ..
    }: Console,
) -> Result<HttpResponse> {
    let home = pages::see_other(&format!("{}/console", frame.base));
    if let Some(preferred) = params.get("tenant")? {
        let tenant = frame
            .tenants
            .iter()
            .find(|tenant| tenant.id.as_str() == preferred);
        let tenant = tenant
            .ok_or_else(|| Code::AccessDenied.because("You do not administer that tenant."))?;
        return jar.choose_console_tenant(home, &tenant.id);
    }
    if let Some(account) = OwnAccount::open(&call.actors, &jar.visitor).await? {
        account.sign_out().await?;
    }
    Ok(home)
}
