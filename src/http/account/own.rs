//! `/account`: a user's view of their own access, and the forms that change it.

use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::http::Method;
use askama::Template;

use super::sign_in::{self, Notes, RecoveryCodesPage};
use crate::actors::revocation_broadcaster::AwaitReceipt;
use crate::crypto::secret::Secret;
use crate::http::call::Call;
use crate::http::cookies::Jar;
use crate::http::routes::{Audience, Routes};
use crate::http::{forms, pages};
use crate::login::flow::{LoginFlow, PostLoginAction};
use crate::login::own_account::{Overview, OwnAccount};
use crate::login::second_factor::Enrolment;
use crate::protocol::client_setup::{self, ClientSetup};
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::params::Params;
use crate::protocol::resource::ResourceSpec;
use crate::protocol::text::date;
use crate::protocol::time::Timestamp;
use crate::revocation::Revoked;
use crate::store::Page;

const RECEIPT_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) fn routes(routes: &mut Routes) {
    routes.add(Audience::People, Method::GET, "/account", overview);
    routes.add(Audience::People, Method::POST, "/account", act);
}

#[derive(Template)]
#[template(path = "account.html")]
struct AccountPage<'a> {
    base: &'a str,
    form_token: String,
    overview: Overview,
    min_password_length: u8,
    must_sign_in_again: bool,
    new_key: Option<Secret>,
    notes: Notes<'a>,
}

#[derive(Template)]
#[template(path = "account_totp.html")]
struct TotpPage<'a> {
    base: &'a str,
    form_token: String,
    sealed_key: &'a str,
    enrolment: Enrolment,
    problem: Option<&'a Error>,
}

/// Maps the query to one of a fixed set of notices, so that a link cannot inject text into the
/// page.
fn notice(done: Option<&str>) -> Option<&'static str> {
    Some(match done? {
        "revoked" => "Done. That access has ended.",
        "pending" => {
            "Done. One of the servers has not confirmed it yet, and will stop by itself if it \
             stays out of reach."
        }
        "session" => "That browser is signed out.",
        "password" => {
            "Your password is changed. Every agent, API key and browser has lost its access."
        }
        "totp" => "Your authenticator is removed.",
        _ => return None,
    })
}

async fn overview(call: Call) -> Result<HttpResponse> {
    let jar = Jar::read(&call);
    let query = call.query()?;
    let notes = Notes {
        done: notice(query.get("done")?),
        ..Notes::default()
    };
    match OwnAccount::open(&call.actors, &jar.visitor).await? {
        Some(account) => jar.keep_browser(
            Pages {
                call: &call,
                jar: &jar,
                account,
            }
            .account(&query, notes, None)
            .await?,
        ),
        None => sign_in::begin(&call, &jar, PostLoginAction::Account, notes).await,
    }
}

async fn act(mut call: Call) -> Result<HttpResponse> {
    let (form, jar) = forms::with_csrf_token(&mut call).await?;
    let Some(account) = OwnAccount::open(&call.actors, &jar.visitor).await? else {
        return Ok(back_to_account(&call, ""));
    };
    let pages = Pages {
        call: &call,
        jar: &jar,
        account,
    };
    match pages.carry_out(&form).await {
        Err(problem) => {
            pages
                .account(&Params::default(), Notes::about(Some(&problem)), None)
                .await
        }
        page => page,
    }
}

fn back_to_account(call: &Call, done: &str) -> HttpResponse {
    pages::see_other(&format!("{}/account?done={done}", call.app().issuer.path()))
}

struct Pages<'a> {
    call: &'a Call,
    jar: &'a Jar,
    account: OwnAccount,
}

impl Pages<'_> {
    async fn carry_out(&self, form: &Params) -> Result<HttpResponse> {
        let account = &self.account;
        let password = forms::secret(form, "password")?;
        let id = || form.required("id").map(str::to_owned);
        let done = match form.required("action")? {
            "disconnect" => {
                self.confirmation(account.disconnect(id()?.into()).await?)
                    .await?
            }
            "revoke-key" => {
                self.confirmation(account.revoke_api_key(id()?).await?)
                    .await?
            }
            "end-session" => account.end_session(id()?).await.map(|()| "session")?,
            "remove-totp" => account.remove_totp(&password).await.map(|()| "totp")?,
            "change-password" => {
                let revoked = account
                    .change_password(&password, &forms::secret(form, "new_password")?)
                    .await?;
                self.confirmation(revoked).await.map(|_| "password")?
            }
            "create-key" => {
                let key = account.create_api_key(&password, form.clone()).await?;
                return self
                    .account(&Params::default(), Notes::default(), Some(key))
                    .await;
            }
            "sign-in-again" => {
                let flow = LoginFlow::new(self.call.app(), PostLoginAction::Account).anew();
                return sign_in::show_step(self.call, self.jar, &flow, Notes::default()).await;
            }
            "begin-totp" => return self.totp(&account.begin_totp(&password).await?, None),
            "finish-totp" => {
                let sealed_key = form.required("key")?;
                return match account
                    .finish_totp(sealed_key, forms::secret(form, "code")?)
                    .await
                {
                    Ok(codes) => self.recovery_codes(&codes),
                    Err(problem) => self.totp(sealed_key, Some(&problem)),
                };
            }
            "renew-codes" => {
                return self.recovery_codes(&account.renew_recovery_codes(&password).await?);
            }
            _ => {
                return Err(Code::InvalidRequest
                    .because("That is not something this page does. Press one of its buttons."));
            }
        };
        Ok(back_to_account(self.call, done))
    }

    async fn confirmation(&self, revoked: Revoked) -> Result<&'static str> {
        let receipt = self
            .call
            .actors
            .broadcaster
            .ask(AwaitReceipt {
                revoked,
                wait: RECEIPT_TIMEOUT,
            })
            .await?;
        Ok(
            if receipt.is_some_and(|receipt| !receipt.pending.is_empty()) {
                "pending"
            } else {
                "revoked"
            },
        )
    }

    async fn account(
        &self,
        query: &Params,
        notes: Notes<'_>,
        new_key: Option<Secret>,
    ) -> Result<HttpResponse> {
        let app = self.call.app();
        let page = AccountPage {
            base: app.issuer.path(),
            form_token: forms::csrf_token(self.call, self.jar)?,
            overview: self.account.overview(Page::read(query)?).await?,
            min_password_length: app.settings.accounts.min_password_length,
            must_sign_in_again: self.account.must_sign_in_again(),
            new_key,
            notes,
        };
        pages::render_with(notes.problem, &page)
    }

    fn totp(&self, sealed_key: &str, problem: Option<&Error>) -> Result<HttpResponse> {
        let base = self.call.app().issuer.path();
        let form_token = forms::csrf_token(self.call, self.jar)?;
        pages::render_with(
            problem,
            &TotpPage {
                base,
                form_token,
                sealed_key,
                enrolment: self.account.enrolment(sealed_key)?,
                problem,
            },
        )
    }

    fn recovery_codes(&self, codes: &[String]) -> Result<HttpResponse> {
        let base = self.call.app().issuer.path();
        pages::render_with(
            None,
            &RecoveryCodesPage {
                base,
                codes,
                next: &format!("{base}/account"),
            },
        )
    }
}

impl AccountPage<'_> {
    fn setups(&self, server: &ResourceSpec) -> [ClientSetup; 5] {
        client_setup::for_server(&server.name, &server.uri)
    }

    fn date(&self, at: &Timestamp) -> String {
        date(*at)
    }
}
