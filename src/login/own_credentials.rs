//! Sensitive operations on a user's own account. Each asks for the password again, under the
//! sign-in rate limit.

use super::api_keys::{self, KeyOwner, KeyTerms};
use super::own_account::OwnAccount;
use super::second_factor::{self, Enrolment};
use super::{passwords, sessions};
use crate::crypto::secret::Secret;
use crate::crypto::totp::TotpKey;
use crate::protocol::authorization::SIGN_IN_TTL;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::params::Params;
use crate::protocol::sign_in_rules::Proof;
use crate::protocol::time::{Seconds, Timestamp};
use crate::revocation::Revoked;
use crate::store::Db;
use crate::store::holders::AccessLock;
use crate::store::users::User;

const MAX_KEY_DAYS: i64 = 365;
const MAX_KEYS: usize = 100;

impl OwnAccount {
    /// Whether the user must sign in at the identity provider again before a sensitive operation.
    pub(crate) fn must_sign_in_again(&self) -> bool {
        !self.signed_in.used_password() && !self.signed_in.is_recent_single_sign_on(self.by.now)
    }

    /// Confirms the password. A single sign-on session is refused, since it must never set a
    /// credential that is valid outside its tenant.
    async fn check_password(&self, password: &Secret) -> Result<()> {
        require!(
            self.signed_in.used_password(),
            AccessDenied,
            "Your organization's provider manages how you sign in."
        );
        passwords::confirm(&self.actors, &self.visitor, &self.signed_in.user, password).await
    }

    async fn locked_user(&self, db: &mut Db) -> Result<User> {
        let known = &self.signed_in.user;
        let user = db
            .lock_user(&known.id)
            .await?
            .filter(|user| user.stamp == known.stamp && user.has_totp == known.has_totp);
        user.ok_or_else(|| {
            Code::AccessDenied.because("Your account was changed just now. Sign in again.")
        })
    }

    pub(crate) async fn change_password(&self, current: &Secret, new: &Secret) -> Result<Revoked> {
        self.check_password(current).await?;
        let hash = passwords::hash_new(self.app(), new).await?;
        let this = self.clone();
        // `password_set_by_tenant` stays: the tenant's admin knew the old password, and may be the
        // one changing it.
        self.app()
            .write(async move |app, db| {
                let mut user = this.locked_user(db).await?;
                passwords::replace(&app, db, &this.by, &mut user, hash).await
            })
            .await
    }

    /// Returns a new key, sealed for [`OwnAccount::finish_totp`].
    pub(crate) async fn begin_totp(&self, password: &Secret) -> Result<String> {
        self.check_password(password).await?;
        self.app().browser_vault.seal_value(
            &self.enrolment_owner(),
            &(TotpKey::generate(), self.by.now + SIGN_IN_TTL),
        )
    }

    pub(crate) fn enrolment(&self, sealed_key: &str) -> Result<Enrolment> {
        Enrolment::of(
            self.app(),
            &self.open_key(sealed_key)?,
            &self.signed_in.user.username,
        )
    }

    /// Replaces any earlier authenticator, signs the other browsers out, and returns the recovery
    /// codes.
    pub(crate) async fn finish_totp(&self, sealed_key: &str, code: Secret) -> Result<Vec<String>> {
        let key = self.open_key(sealed_key)?;
        let this = self.clone();
        self.app()
            .write(async move |app, db| {
                let mut user = this.locked_user(db).await?;
                let codes = second_factor::enrol(&app, db, &this.by, &mut user, key, &code).await?;
                db.keep_only_session(&this.signed_in.session, &Proof::PasswordAndCode)
                    .await?;
                codes.ok_or_else(second_factor::wrong_code)
            })
            .await
    }

    fn enrolment_owner(&self) -> String {
        format!("enrolment {}", self.signed_in.session.id)
    }

    fn open_key(&self, sealed: &str) -> Result<TotpKey> {
        let opened = self
            .app()
            .browser_vault
            .open_value::<(TotpKey, Timestamp)>(&self.enrolment_owner(), sealed);
        let key = opened
            .filter(|(_, expires_at)| self.by.now < *expires_at)
            .map(|(key, _)| key);
        key.ok_or_else(|| Code::InvalidRequest.because("That set-up has expired. Begin it again."))
    }

    pub(crate) async fn renew_recovery_codes(&self, password: &Secret) -> Result<Vec<String>> {
        self.check_password(password).await?;
        let this = self.clone();
        self.app()
            .write(async move |app, db| {
                let user = this.locked_user(db).await?;
                second_factor::renew_recovery_codes(&app, db, &this.by, &user).await
            })
            .await
    }

    pub(crate) async fn remove_totp(&self, password: &Secret) -> Result<()> {
        self.check_password(password).await?;
        let required = sessions::must_have_totp(&self.signed_in.user, &self.catalog);
        require!(
            !required,
            AccessDenied,
            "Your organization requires an authenticator. You can replace it, but not remove it."
        );
        let this = self.clone();
        self.app()
            .write(async move |_, db| {
                let mut user = this.locked_user(db).await?;
                second_factor::remove(db, &this.by, &mut user).await?;
                db.keep_only_session(&this.signed_in.session, &Proof::Password)
                    .await
            })
            .await
    }

    /// Creates an API key from the form fields `name`, `resource`, `scope`, `tenant` and `days`.
    pub(crate) async fn create_api_key(&self, password: &Secret, form: Params) -> Result<Secret> {
        if self.signed_in.used_password() {
            self.check_password(password).await?;
        }
        require!(
            !self.must_sign_in_again(),
            AccessDenied,
            "Sign in again first, to confirm that it is you."
        );
        let days = form.whole_number("days")?.unwrap_or(90);
        require!(
            (1..=MAX_KEY_DAYS).contains(&days),
            InvalidRequest,
            "A key lasts 1 to {MAX_KEY_DAYS} days."
        );
        let this = self.clone();
        self.app()
            .write(async move |app, db| {
                db.lock_access(AccessLock::Shared).await?;
                let user = this.locked_user(db).await?;
                let uri = form.required("resource")?;
                let resource = this
                    .key_resources()
                    .find(|resource| resource.spec.uri == uri);
                let resource = resource.ok_or_else(|| {
                    Code::InvalidRequest.because("Choose one of the servers in the list.")
                })?;
                let tenant = form
                    .get("tenant")?
                    .or(this.tenants.first().map(|tenant| &*tenant.id))
                    .filter(|id| this.reaches(id));
                require!(
                    tenant.is_some(),
                    AccessDenied,
                    "Choose one of the organizations in the list."
                );
                let asked = form.scopes()?;
                let scope = if asked.is_empty() {
                    resource.spec.default_scopes.iter().collect()
                } else {
                    asked
                };
                if let Some(restricted) = scope.iter().find(|scope| resource.spec.restricts(scope))
                {
                    return Err(Code::AccessDenied.because(format!(
                        "Only an admin can make a key with the scope `{restricted}`."
                    )));
                }
                require!(
                    this.live_api_keys(db).await?.len() < MAX_KEYS,
                    Conflict,
                    "You have the limit of {MAX_KEYS} keys. Revoke one first."
                );
                let terms = KeyTerms {
                    name: form.get("name")?,
                    resource,
                    scope,
                    tenant,
                    expires_at: this.by.now + Seconds::days(days),
                    self_service: true,
                };
                let (_, secret) = api_keys::issue(
                    &app,
                    db,
                    (&this.catalog, &this.by),
                    KeyOwner::User(&user),
                    terms,
                )
                .await?;
                Ok(secret)
            })
            .await
    }
}
