//! Admin operations on a user's sign-in credentials.

use serde_json::json;

use super::Admin;
use super::users::Users;
use crate::api::users::{NewLink, NewPassword, UserView};
use crate::login::{links, passwords, second_factor};
use crate::protocol::error::{Result, require};
use crate::protocol::id::UserId;
use crate::protocol::reason::Reason;
use crate::protocol::time::Seconds;
use crate::revocation::{Revoked, Subject};
use crate::store::Db;
use crate::store::users::User;

impl Users {
    pub(crate) async fn set_password(
        admin: Admin,
        id: UserId,
        new: NewPassword,
    ) -> Result<(UserView, Revoked)> {
        admin.require_write()?;
        let hash = passwords::hash_new(&admin.app, &new.password).await?;
        admin
            .change(async move |admin, db| {
                let mut user = admin.own_user(db, &id).await?;
                admin.require_reauthentication_for(&user)?;
                user.password_set_by_tenant = admin.tenant.is_some();
                let revoked =
                    passwords::replace(&admin.app, db, &admin.by, &mut user, hash).await?;
                Ok((admin.user_view(db, user).await?, revoked))
            })
            .await
    }

    pub(crate) async fn create_link(admin: Admin, id: UserId, new: NewLink) -> Result<UserView> {
        admin
            .change(async move |admin, db| {
                let user = admin.own_user(db, &id).await?;
                admin.with_link(db, user, new.expires_in).await
            })
            .await
    }

    /// Removes the user's authenticator and revokes their access, since whoever has the lost device
    /// may have used it.
    pub(crate) async fn remove_totp(admin: Admin, id: UserId) -> Result<(UserView, Revoked)> {
        admin
            .change(async move |admin, db| {
                let mut user = admin.own_user(db, &id).await?;
                admin.require_reauthentication_for(&user)?;
                let reason = user.has_totp.then_some(Reason::SecondFactorRemoved);
                second_factor::remove(db, &admin.by, &mut user).await?;
                let revoked = admin.revoke(db, Subject::User(&mut user), reason).await?;
                Ok((admin.user_view(db, user).await?, revoked))
            })
            .await
    }
}

impl Admin {
    /// Requires reauthentication if `user` is an admin. Call it before changing how `user` signs
    /// in.
    pub(super) fn require_reauthentication_for(&self, user: &User) -> Result<()> {
        if user.is_any_admin() {
            self.require_reauthentication()
        } else {
            Ok(())
        }
    }
    pub(super) async fn with_link(
        &self,
        db: &mut Db,
        user: User,
        expires_in: Option<Seconds>,
    ) -> Result<UserView> {
        self.require_reauthentication_for(&user)?;
        let lasts = expires_in.unwrap_or(if user.password_hash.is_some() {
            Seconds::days(1)
        } else {
            Seconds::days(7)
        });
        require!(
            (Seconds(1)..=Seconds::days(30)).contains(&lasts),
            InvalidRequest,
            "`expires_in` must be 1 to {} seconds (30 days).",
            Seconds::days(30)
        );
        require!(
            !user.disabled,
            Conflict,
            "This user is disabled, so the link would not work. Enable them first."
        );
        let expires_at = self.by.now + lasts;
        let link = links::issue(&self.app, db, &user, self.tenant.is_some(), expires_at).await?;
        let event = self.audit_event("user.make_link", &user.id, user.only_tenant());
        db.audit(event.with(json!({"expires_at": expires_at})))
            .await?;
        let mut view = self.user_view(db, user).await?;
        view.link = Some(link);
        view.link_expires_at = Some(expires_at);
        Ok(view)
    }
}
