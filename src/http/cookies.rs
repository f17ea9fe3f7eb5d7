//! The cookies. They authenticate requests for pages, never for an API.

use actix_web::HttpResponse;
use actix_web::cookie::time::Duration;
use actix_web::cookie::{Cookie, SameSite};
use actix_web::http::header;

use super::call::Call;
use crate::crypto::secret::{Purpose, Secret};
use crate::login::flow::LoginResult;
use crate::login::sessions::Visitor;
use crate::protocol::error::{Error, Result};

const BROWSER: &str = "hallpass_browser";
const SESSION: &str = "hallpass_session";
const KNOWN_DEVICE: &str = "hallpass_device";
const CONSOLE_TENANT: &str = "hallpass_tenant";

pub(super) struct Jar {
    pub(super) visitor: Visitor,
    /// The tenant that an admin of several tenants last chose. It is a preference, and grants
    /// nothing.
    pub(super) console_tenant: Option<Secret>,
    https: bool,
}

/// Returns the cookie's full name. With the `__Host-` prefix, a browser accepts the cookie only
/// from this exact host, over https.
fn full_name(name: &str, https: bool) -> String {
    format!("{}{name}", if https { "__Host-" } else { "" })
}

impl Jar {
    pub(super) fn read(call: &Call) -> Self {
        let https = call.app().issuer.is_https();
        // Each cookie is parsed separately, so that another application's malformed cookie on this
        // host does not hide ours.
        let lines: Vec<_> = call
            .request
            .headers()
            .get_all(header::COOKIE)
            .map(|line| String::from_utf8_lossy(line.as_bytes()))
            .collect();
        let cookies: Vec<Cookie> = lines
            .iter()
            .flat_map(|line| line.split(';'))
            .filter_map(|pair| Cookie::parse(pair).ok())
            .collect();
        let get = |name| {
            let name = full_name(name, https);
            cookies
                .iter()
                .find(|cookie| cookie.name() == name)
                .map(|cookie| Secret::from(cookie.value().to_owned()))
        };
        let browser = get(BROWSER).filter(|id| Purpose::Browser.is_shape_of(id.expose()));
        let visitor = Visitor {
            address: call.caller(),
            browser: browser.unwrap_or_else(|| Secret::generate(Purpose::Browser)),
            session: get(SESSION),
            known_device: get(KNOWN_DEVICE),
        };
        Self {
            visitor,
            console_tenant: get(CONSOLE_TENANT),
            https,
        }
    }

    pub(super) fn keep_browser(&self, response: HttpResponse) -> Result<HttpResponse> {
        self.set(response, BROWSER, &self.visitor.browser, None)
    }

    pub(super) fn start_session(
        &self,
        response: HttpResponse,
        new: &LoginResult,
    ) -> Result<HttpResponse> {
        let response = self.set(response, SESSION, &new.session, None)?;
        let Some(known_device) = &new.known_device else {
            return Ok(response);
        };
        self.set(
            response,
            KNOWN_DEVICE,
            known_device,
            Some(Duration::days(365)),
        )
    }

    pub(super) fn choose_console_tenant(
        &self,
        response: HttpResponse,
        tenant: &str,
    ) -> Result<HttpResponse> {
        self.set(response, CONSOLE_TENANT, &tenant.to_owned().into(), None)
    }

    fn set(
        &self,
        mut response: HttpResponse,
        name: &str,
        value: &Secret,
        max_age: Option<Duration>,
    ) -> Result<HttpResponse> {
        // `Lax`, since users arrive by a link from the client's site.
        let cookie = Cookie::build(full_name(name, self.https), value.expose())
            .path("/")
            .http_only(true)
            .same_site(SameSite::Lax);
        let mut cookie = cookie.secure(self.https).finish();
        cookie.set_max_age(max_age);
        response.add_cookie(&cookie).map_err(Error::internal)?;
        Ok(response)
    }
}
