//! A person's way through signing in, and where they were going. It is not stored: the browser carries it, sealed.
//! It opens only in the browser that it was sealed for, which is the forms' protection against cross-site requests.

use serde::{Deserialize, Serialize};

use super::second_factor::Enrolment;
use super::sessions::{SignedIn, Visitor};
use super::ticket::Ticket;
use crate::crypto::secret::Secret;
use crate::crypto::totp::TotpKey;
use crate::node::Node;
use crate::protocol::Timestamp;
use crate::protocol::authorization::SIGN_IN_TTL;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::network::ChosenBy;
use crate::store::tenants::{DEFAULT_TENANT, Tenant};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Errand {
    Authorize(Box<Ticket>),
    Account,
    Console,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Journey {
    pub(super) errand: Errand,
    pub(super) expires_at: Timestamp,
    /// Whether a provider must ask the person again, rather than rely on its own session.
    pub(super) fresh: bool,
    pub(super) passed: Option<Passed>,
}

/// The password was right, and a code is still owed.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Passed {
    pub(super) user_id: String,
    pub(super) username: String,
    pub(super) stamp: i64,
    pub(super) at: Timestamp,
    /// For a user who must have an authenticator and has none.
    pub(super) new_key: Option<TotpKey>,
}

/// All that a sign-in page says.
pub(crate) struct Form {
    pub(crate) ticket: String,
    /// What the person is signing in to.
    pub(crate) destination: String,
    pub(crate) ask: Ask,
}

pub(crate) enum Ask {
    Credentials {
        password: bool,
        button: Option<SsoButton>,
        /// The person can name their tenant, since a list of tenants is not for everyone to see.
        other_tenants: bool,
    },
    Code,
    Enrolment(Enrolment),
}

pub(crate) struct SsoButton {
    pub(crate) tenant: String,
    pub(crate) provider: String,
}

/// The end of a sign-in.
pub(crate) struct Arrival {
    pub(crate) session: Secret,
    pub(crate) known_device: Option<Secret>,
    /// To be shown once, after an enrolment.
    pub(crate) recovery_codes: Vec<String>,
    /// The path at which the errand goes on.
    pub(crate) next: String,
}

impl Journey {
    pub(crate) fn new(node: &Node, errand: Errand) -> Self {
        let (expires_at, fresh) = match &errand {
            Errand::Authorize(ticket) => (ticket.expires_at, ticket.fresh),
            _ => (node.now() + SIGN_IN_TTL, false),
        };
        Self { errand, expires_at, fresh, passed: None }
    }

    pub(crate) fn open(node: &Node, visitor: &Visitor, sealed: Option<&str>) -> Result<Self> {
        let journey =
            sealed.and_then(|sealed| node.tickets.open_value::<Self>(visitor.browser.expose(), sealed));
        let journey = journey.ok_or_else(|| {
            Code::AccessDenied.because("This form does not belong to this browser. Allow cookies, and start again from the application.")
        })?;
        require!(
            node.now() < journey.expires_at,
            InvalidRequest,
            "This page has been open too long. Start again from the application."
        );
        Ok(journey)
    }

    pub(super) fn seal(&self, node: &Node, visitor: &Visitor) -> Result<String> {
        node.tickets.seal_value(visitor.browser.expose(), self)
    }

    /// From the start, perhaps as someone else.
    pub(crate) fn anew(self) -> Self {
        Self { passed: None, fresh: true, ..self }
    }

    /// The page for the step that is due.
    pub(crate) async fn form(&self, node: &Node, visitor: &Visitor) -> Result<Form> {
        let ask = match &self.passed {
            None => self.ways_in(node).await?,
            Some(Passed { new_key: None, .. }) => Ask::Code,
            Some(Passed { new_key: Some(key), username, .. }) => {
                Ask::Enrolment(Enrolment::of(node, key, username)?)
            }
        };
        let destination = match &self.errand {
            Errand::Authorize(ticket) => &ticket.client_name,
            Errand::Account => "your account",
            Errand::Console => "the console",
        };
        Ok(Form { ticket: self.seal(node, visitor)?, destination: destination.to_owned(), ask })
    }

    /// A page that several tenants share depends on no choice of a tenant's admin, but for whether `default` has a button.
    async fn ways_in(&self, node: &Node) -> Result<Ask> {
        let catalog = node.catalog().await?;
        let is_open = |tenant: &&Tenant| match &self.errand {
            Errand::Authorize(ticket) => ticket.is_open_to(&catalog, tenant),
            _ => !tenant.disabled,
        };
        let tenants: Vec<&Tenant> = catalog.tenants.values().filter(is_open).collect();
        let other_tenants = tenants.len() > 1;
        let main = tenants.iter().find(|tenant| !other_tenants || tenant.id == DEFAULT_TENANT);
        let button = main.and_then(|tenant| {
            let sso = tenant.rules.sso.as_ref()?;
            let shows_name = !other_tenants || sso.chosen_by == ChosenBy::ServerAdmin;
            let provider = if shows_name { &sso.name } else { "single sign-on" };
            Some(SsoButton { tenant: tenant.id.clone(), provider: provider.to_owned() })
        });
        let password = matches!(self.errand, Errand::Console)
            || other_tenants
            || main.is_none_or(|tenant| tenant.rules.local_passwords);
        Ok(Ask::Credentials { password, button, other_tenants })
    }

    pub(super) async fn arrive(
        self,
        node: &Node,
        visitor: &Visitor,
        (signed_in, session): (SignedIn, Secret),
    ) -> Result<Arrival> {
        let known_device = signed_in
            .used_password()
            .then(|| super::passwords::known_device(node, &signed_in.user))
            .transpose()?;
        let next = match self.errand {
            Errand::Authorize(ticket) => {
                let sealed = ticket.signed_in_as(node, &signed_in).await?.seal(node, visitor)?;
                format!("/oauth/consent?request={sealed}")
            }
            Errand::Account => "/account".to_owned(),
            Errand::Console => "/console".to_owned(),
        };
        Ok(Arrival {
            session,
            known_device,
            recovery_codes: Vec::new(),
            next: format!("{}{next}", node.issuer.path()),
        })
    }
}
