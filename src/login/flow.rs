//! The login flow: a user's progress through sign-in, and the post-login action. It is not stored:
//! the browser carries it, sealed. It can be unsealed only for the browser that it was issued to,
//! which protects the forms against CSRF.

use serde::{Deserialize, Serialize};

use super::pending_authorization::PendingAuthorization;
use super::second_factor::Enrolment;
use super::sessions::{SignedIn, Visitor};
use crate::app::AppState;
use crate::crypto::secret::Secret;
use crate::crypto::totp::TotpKey;
use crate::protocol::authorization::SIGN_IN_TTL;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::id::UserId;
use crate::protocol::network::ChosenBy;
use crate::protocol::stamp::Stamp;
use crate::protocol::time::Timestamp;
use crate::store::tenants::{DEFAULT_TENANT, Tenant};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum PostLoginAction {
    Authorize(Box<PendingAuthorization>),
    Account,
    Console,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct LoginFlow {
    #[serde(rename = "errand")]
    pub(super) post_login: PostLoginAction,
    pub(super) expires_at: Timestamp,
    /// Whether the identity provider must reauthenticate the user rather than reuse its session.
    pub(super) fresh: bool,
    pub(super) passed: Option<Passed>,
}

/// The state after a correct password, while a one-time code is still required.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Passed {
    pub(super) user_id: UserId,
    pub(super) username: String,
    pub(super) stamp: Stamp,
    pub(super) at: Timestamp,
    /// The TOTP key to enrol, for a user who must have an authenticator and has none.
    pub(super) new_key: Option<TotpKey>,
}

/// The contents of a sign-in page.
pub(crate) struct Form {
    pub(crate) form_token: String,
    /// What the person is signing in to.
    pub(crate) destination: String,
    pub(crate) ask: Ask,
}

pub(crate) enum Ask {
    Credentials {
        password: bool,
        button: Option<SsoButton>,
        /// Whether the user can type their tenant's name. Tenants are not listed, since the list is
        /// not public.
        other_tenants: bool,
    },
    Code,
    Enrolment(Enrolment),
}

pub(crate) struct SsoButton {
    pub(crate) tenant: String,
    pub(crate) provider: String,
}

/// The result of a completed sign-in.
pub(crate) struct LoginResult {
    pub(crate) session: Secret,
    pub(crate) known_device: Option<Secret>,
    /// To be shown once, after an enrolment.
    pub(crate) recovery_codes: Vec<String>,
    /// The path at which the post-login action continues.
    pub(crate) next: String,
}

impl LoginFlow {
    pub(crate) fn new(app: &AppState, post_login: PostLoginAction) -> Self {
        let (expires_at, fresh) = match &post_login {
            PostLoginAction::Authorize(pending) => (pending.expires_at, pending.fresh),
            _ => (app.now() + SIGN_IN_TTL, false),
        };
        Self {
            post_login,
            expires_at,
            fresh,
            passed: None,
        }
    }

    pub(crate) fn open(app: &AppState, visitor: &Visitor, sealed: Option<&str>) -> Result<Self> {
        let flow = sealed.and_then(|sealed| {
            app.browser_vault
                .open_value::<Self>(visitor.browser.expose(), sealed)
        });
        let flow = flow.ok_or_else(|| {
            Code::AccessDenied.because(
                "This form does not belong to this browser. Allow cookies, and start again from \
                 the application.",
            )
        })?;
        require!(
            app.now() < flow.expires_at,
            InvalidRequest,
            "This page has been open too long. Start again from the application."
        );
        Ok(flow)
    }

    pub(super) fn seal(&self, app: &AppState, visitor: &Visitor) -> Result<String> {
        app.browser_vault.seal_value(visitor.browser.expose(), self)
    }

    /// Restarts the flow, so that the user can sign in again, possibly as someone else.
    pub(crate) fn anew(self) -> Self {
        Self {
            passed: None,
            fresh: true,
            ..self
        }
    }

    /// The page for the current step.
    pub(crate) async fn form(&self, app: &AppState, visitor: &Visitor) -> Result<Form> {
        let ask = match &self.passed {
            None => self.ways_in(app).await?,
            Some(Passed { new_key: None, .. }) => Ask::Code,
            Some(Passed {
                new_key: Some(key),
                username,
                ..
            }) => Ask::Enrolment(Enrolment::of(app, key, username)?),
        };
        let destination = match &self.post_login {
            PostLoginAction::Authorize(pending) => &pending.client_name,
            PostLoginAction::Account => "your account",
            PostLoginAction::Console => "the console",
        };
        Ok(Form {
            form_token: self.seal(app, visitor)?,
            destination: destination.to_owned(),
            ask,
        })
    }

    /// The sign-in methods to offer. On a page that several tenants share, a tenant admin's
    /// settings affect only whether `default` has a single sign-on button.
    async fn ways_in(&self, app: &AppState) -> Result<Ask> {
        let catalog = app.catalog().await?;
        let is_open = |tenant: &&Tenant| match &self.post_login {
            PostLoginAction::Authorize(pending) => pending.is_open_to(&catalog, tenant),
            _ => !tenant.disabled,
        };
        let tenants: Vec<&Tenant> = catalog.tenants.values().filter(is_open).collect();
        let other_tenants = tenants.len() > 1;
        let main = tenants
            .iter()
            .find(|tenant| !other_tenants || tenant.id.as_str() == DEFAULT_TENANT);
        let button = main.and_then(|tenant| {
            let sso = tenant.rules.sso.as_ref()?;
            let shows_name = !other_tenants || sso.chosen_by == ChosenBy::ServerAdmin;
            let provider = if shows_name {
                &sso.name
            } else {
                "single sign-on"
            };
            Some(SsoButton {
                tenant: tenant.id.clone().into(),
                provider: provider.to_owned(),
            })
        });
        let password = matches!(self.post_login, PostLoginAction::Console)
            || other_tenants
            || main.is_none_or(|tenant| tenant.rules.local_passwords);
        Ok(Ask::Credentials {
            password,
            button,
            other_tenants,
        })
    }

    pub(super) async fn complete_login(
        self,
        app: &AppState,
        visitor: &Visitor,
        (signed_in, session): (SignedIn, Secret),
    ) -> Result<LoginResult> {
        let known_device = signed_in
            .used_password()
            .then(|| super::passwords::known_device(app, &signed_in.user))
            .transpose()?;
        let next = match self.post_login {
            PostLoginAction::Authorize(pending) => {
                let sealed = pending
                    .signed_in_as(app, &signed_in)
                    .await?
                    .seal(app, visitor)?;
                format!("/oauth/consent?request={sealed}")
            }
            PostLoginAction::Account => "/account".to_owned(),
            PostLoginAction::Console => "/console".to_owned(),
        };
        Ok(LoginResult {
            session,
            known_device,
            recovery_codes: Vec::new(),
            next: format!("{}{next}", app.issuer.path()),
        })
    }
}

impl PendingAuthorization {
    pub(crate) fn open(app: &AppState, visitor: &Visitor, sealed: Option<&str>) -> Result<Self> {
        match LoginFlow::open(app, visitor, sealed)?.post_login {
            PostLoginAction::Authorize(pending) => Ok(*pending),
            _ => Err(Code::InvalidRequest
                .because("No application is asking. Start again from the application.")),
        }
    }

    pub(super) fn seal(&self, app: &AppState, visitor: &Visitor) -> Result<String> {
        LoginFlow::new(app, PostLoginAction::Authorize(Box::new(self.clone()))).seal(app, visitor)
    }
}
