//! Sign-in with a password, and then with a one-time code if one is required. No session exists
//! until both checks have passed.

use serde_json::json;

use super::flow::{LoginFlow, LoginResult, Passed};
use super::sessions::{self, Visitor};
use super::{passwords, second_factor};
use crate::actors::Actors;
use crate::actors::rate_limiter::Rule;
use crate::app::{AppState, Catalog};
use crate::crypto::secret::Secret;
use crate::crypto::totp::TotpKey;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::id::UserId;
use crate::protocol::sign_in_rules::Proof;
use crate::protocol::stamp::Stamp;
use crate::protocol::text::name_key;
use crate::protocol::time::Seconds;
use crate::store::Db;
use crate::store::audit::{AuditEvent, Author};
use crate::store::users::User;

/// How long after the password the code may be entered. Enrolment may involve installing an app.
const CODE_TIMEOUT: Seconds = Seconds::minutes(15);

pub(crate) enum Progress {
    CodeOwed(LoginFlow),
    Complete(LoginResult),
}

impl LoginFlow {
    /// Handles the password step. An unknown username takes the same steps as a wrong password, and
    /// gets the same response.
    pub(crate) async fn with_password(
        self,
        actors: &Actors,
        visitor: &Visitor,
        username: &str,
        password: &Secret,
    ) -> Result<Progress> {
        let app = &actors.app;
        let key = name_key(username);
        let catalog = app.catalog().await?;
        let account = key.clone();
        let user = app
            .store
            .read(async move |db| db.user_by_name(&key).await)
            .await?;
        let matches = passwords::check(actors, visitor, &account, user.as_ref(), password).await?;
        let Some(user) = user.clone().filter(|_| matches) else {
            record_failure(app, visitor, user.as_ref(), "wrong_credentials").await?;
            return Err(Code::WrongPassword
                .because("The username or the password is wrong. Check both and try again."));
        };
        if let Some((reason, description)) = objection_to(app, &catalog, &user) {
            record_failure(app, visitor, Some(&user), reason).await?;
            return Err(Code::AccessDenied.because(description));
        }
        if user.has_totp || sessions::must_have_totp(&user, &catalog) {
            let new_key = (!user.has_totp).then(TotpKey::generate);
            let passed = Passed {
                user_id: user.row.id,
                username: user.row.username,
                stamp: user.row.stamp,
                at: app.now(),
                new_key,
            };
            return Ok(Progress::CodeOwed(Self {
                passed: Some(passed),
                ..self
            }));
        }
        let browser = visitor.clone();
        let started = app.write(async move |app, db| {
            let user = unchanged(db, &user.id, user.stamp, false).await?;
            sessions::start(&app, db, &browser, user, Proof::Password, app.now()).await
        });
        self.complete_login(app, visitor, started.await?)
            .await
            .map(Progress::Complete)
    }

    pub(crate) async fn with_code(
        self,
        actors: &Actors,
        visitor: &Visitor,
        code: Secret,
    ) -> Result<LoginResult> {
        let app = &actors.app;
        let passed = self
            .passed
            .clone()
            .filter(|passed| app.now() < passed.at + CODE_TIMEOUT);
        let passed = passed.ok_or_else(|| {
            Code::AccessDenied
                .because("The password must come first, and not long before. Start again.")
        })?;
        let throttle = Rule::CodesForAccount.keyed(&format!("{} {}", passed.user_id, passed.stamp));
        let attempt = actors
            .limits
            .take(visitor.address, app.now(), &[throttle])
            .await?;
        let browser = visitor.clone();
        let checked = app.write(async move |app, db| {
            let mut user =
                unchanged(db, &passed.user_id, passed.stamp, passed.new_key.is_none()).await?;
            let by = Author::new("user", &user.id, browser.address, app.now());
            let recovery_codes = match passed.new_key {
                Some(key) => second_factor::enrol(&app, db, &by, &mut user, key, &code).await?,
                None => second_factor::use_code(&app, db, &by, &user, &code)
                    .await?
                    .then(Vec::new),
            };
            let Some(recovery_codes) = recovery_codes else {
                db.audit(failure(&app, &browser, Some(&user), "wrong_code"))
                    .await?;
                return Ok(None);
            };
            let started =
                sessions::start(&app, db, &browser, user, Proof::PasswordAndCode, app.now())
                    .await?;
            Ok(Some((started, recovery_codes)))
        });
        let checked = checked.await;
        if !matches!(checked, Ok(None)) {
            actors.limits.refund(attempt).await;
        }
        let (started, recovery_codes) = checked?.ok_or_else(second_factor::wrong_code)?;
        Ok(LoginResult {
            recovery_codes,
            ..self.complete_login(app, visitor, started).await?
        })
    }
}

/// Why this user cannot sign in despite a correct password: a reason for the audit log, and one for
/// the user.
fn objection_to(
    app: &AppState,
    catalog: &Catalog,
    user: &User,
) -> Option<(&'static str, &'static str)> {
    let tenants = sessions::tenants_of(user, catalog);
    let admitted = tenants
        .iter()
        .any(|tenant| sessions::admits(tenant, user, &Proof::PasswordAndCode, app.now()));
    if user.disabled {
        Some(("disabled", "This account is disabled. Ask an admin."))
    } else if !admitted && !tenants.is_empty() && !user.admin {
        Some((
            "sso_required",
            "Your organization needs you to sign in with single sign-on, not with a password.",
        ))
    } else {
        None
    }
}

/// Locks and returns the user, if unchanged since their password was checked.
async fn unchanged(db: &mut Db, id: &UserId, stamp: Stamp, has_totp: bool) -> Result<User> {
    let user = db.lock_user(id).await?.filter(|user| user.stamp == stamp);
    let user = user.ok_or_else(|| {
        Code::WrongPassword.because("The account was changed just now. Sign in again.")
    })?;
    require!(
        user.has_totp == has_totp,
        WrongPassword,
        "The account's second factor was changed just now. Sign in again."
    );
    Ok(user)
}

/// The audit event for a failed sign-in. It omits the typed name, because users sometimes type
/// their password into that field.
fn failure(app: &AppState, visitor: &Visitor, user: Option<&User>, reason: &str) -> AuditEvent {
    let event = Author::anonymous(visitor.address, app.now())
        .audit_event("sign_in", user.map_or("unknown", |user| &user.id));
    event
        .in_tenant(user.and_then(User::only_tenant))
        .with(json!({"reason": reason}))
        .refused()
}

async fn record_failure(
    app: &AppState,
    visitor: &Visitor,
    user: Option<&User>,
    reason: &str,
) -> Result<()> {
    let event = failure(app, visitor, user, reason);
    app.store.write(async move |db| db.audit(event).await).await
}
