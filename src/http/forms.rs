//! Reads submitted forms, and rejects those that did not come from one of our pages.

use super::call::Call;
use super::cookies::Jar;
use crate::crypto::secret::Secret;
use crate::protocol::error::{Result, require};
use crate::protocol::params::Params;

/// Reads a form, unless `Sec-Fetch-Site` shows that another origin sent it. Another application on
/// the same host or domain can plant our cookie, but cannot forge that header.
pub(super) async fn same_origin(call: &mut Call) -> Result<(Params, Jar)> {
    require!(
        call.header("sec-fetch-site")
            .is_none_or(|site| matches!(site, "same-origin" | "none")),
        AccessDenied,
        "This form was sent from another site. Go back to where you began, and start again."
    );
    Ok((call.form().await?, Jar::read(call)))
}

/// Returns the CSRF token for the form field `request`, which ties a form to this browser and its
/// session.
pub(super) fn csrf_token(call: &Call, jar: &Jar) -> Result<String> {
    call.app().browser_vault.seal_value(&csrf_context(jar), &())
}

/// Reads a form, which must carry this browser's [`csrf_token`].
pub(super) async fn with_csrf_token(call: &mut Call) -> Result<(Params, Jar)> {
    let (form, jar) = same_origin(call).await?;
    let opened = form.get("request")?.and_then(|form_token| {
        call.app()
            .browser_vault
            .open_value::<()>(&csrf_context(&jar), form_token)
    });
    require!(
        opened.is_some(),
        AccessDenied,
        "This form is out of date, or does not belong to this browser. Open its page again."
    );
    Ok((form, jar))
}

fn csrf_context(jar: &Jar) -> String {
    let session = jar
        .visitor
        .session
        .as_ref()
        .map_or("", |session| session.expose());
    format!("form {} {session}", jar.visitor.browser.expose())
}

pub(super) fn username(form: &Params) -> Result<String> {
    Ok(form.bounded("username", 1024)?.unwrap_or_default())
}

pub(super) fn secret(form: &Params, field: &str) -> Result<Secret> {
    Ok(form.owned(field)?.unwrap_or_default().into())
}
