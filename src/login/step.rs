//! What comes next in an authorization request.

use super::flow::Form;
use crate::actors::client_registry::Found;
use crate::protocol::authorization::ReturnAddress;
use crate::protocol::error::Error;
use crate::protocol::redirect_uri::{self, Destination};
use crate::protocol::user_code::UserCode;
use crate::store::clients::Origin;
use crate::store::resources::Resource;
use crate::store::tenants::Tenant;

/// What the browser is shown next.
pub(crate) enum Step {
    /// The sign-in page, with the reason if an existing session is not sufficient.
    SignIn(Form, Option<Error>),
    Consent(Box<Question>),
    Redirect(String),
    DeviceDecided {
        approved: bool,
    },
    Refusal {
        error: Error,
        /// Where to send the error. The device flow has no return address.
        to: Option<ReturnAddress>,
        audience: ErrorAudience,
    },
}

/// Who is told why a request is refused.
pub(crate) enum ErrorAudience {
    /// The client, by a redirect.
    Client,
    /// The user, on a page with a link that tells the client too.
    Both,
    /// The user, on a page, since the reason concerns their account. `form_token` lets them
    /// continue as someone else.
    Person { form_token: String },
}

/// Refuses a request. Anyone can register a client, so the error is redirected automatically only
/// where that cannot help a phisher (RFC 9700 §4.11.2).
pub(crate) fn refuse(found: &Found, to: Option<ReturnAddress>, error: Error) -> Step {
    let is_local = to
        .as_ref()
        .is_some_and(|to| redirect_uri::is_loopback(&to.redirect_uri));
    let audience = if found.verified || is_local {
        ErrorAudience::Client
    } else {
        ErrorAudience::Both
    };
    Step::Refusal {
        error,
        to,
        audience,
    }
}

/// The contents of the consent page.
pub(crate) struct Question {
    pub(crate) form_token: String,
    pub(crate) username: String,
    pub(crate) client_name: String,
    pub(crate) verified: bool,
    pub(crate) origin: Origin,
    /// The host that publishes the client's metadata document.
    pub(crate) document_host: Option<String>,
    /// Where the browser is sent afterwards. `None` in the device flow.
    pub(crate) destination: Option<Destination>,
    pub(crate) user_code: Option<UserCode>,
    pub(crate) resource: Option<Resource>,
    /// Each scope, and what it allows.
    pub(crate) scopes: Vec<(String, String)>,
    /// The resource's scopes, from which the person chooses.
    pub(crate) choices: Vec<Choice>,
    /// The downstream resources that the requested one can call as this user, each with its scopes.
    pub(crate) downstream: Vec<(Resource, Vec<(String, String)>)>,
    pub(crate) tenants: Vec<Tenant>,
    /// Whether the user has several tenants, so that the page must show which one this is for.
    pub(crate) names_tenant: bool,
}

pub(crate) struct Choice {
    pub(crate) scope: String,
    pub(crate) allows: String,
    pub(crate) ticked: bool,
}
