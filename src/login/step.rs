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
    /// With the reason, if someone is signed in and that will not do.
    SignIn(Form, Option<Error>),
    Consent(Box<Question>),
    Redirect(String),
    DeviceDecided {
        approved: bool,
    },
    Refusal {
        error: Error,
        /// A device has none.
        to: Option<ReturnAddress>,
        audience: ErrorAudience,
    },
}

/// Who is told why a request is refused.
pub(crate) enum ErrorAudience {
    /// By a redirect.
    Client,
    /// On a page, with a link that tells the client too.
    Both,
    /// On a page, since the reason lies in their account. They can go on as someone else with this ticket.
    Person { form_token: String },
}

/// RFC 9700 §4.11.2: anyone can register, so an error goes straight back only where that cannot serve a phisher.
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

/// All that the consent page says.
pub(crate) struct Question {
    pub(crate) form_token: String,
    pub(crate) username: String,
    pub(crate) client_name: String,
    pub(crate) verified: bool,
    pub(crate) origin: Origin,
    /// The host that publishes the client's metadata document.
    pub(crate) document_host: Option<String>,
    /// Where the browser is sent, unless a device asks.
    pub(crate) destination: Option<Destination>,
    pub(crate) user_code: Option<UserCode>,
    pub(crate) resource: Option<Resource>,
    /// Each scope, and what it allows.
    pub(crate) scopes: Vec<(String, String)>,
    /// The further resources that the first can reach as this person, each with its scopes.
    pub(crate) downstream: Vec<(Resource, Vec<(String, String)>)>,
    pub(crate) tenants: Vec<Tenant>,
    /// Whether the person has several, and so must see which one this is for.
    pub(crate) names_tenant: bool,
}
