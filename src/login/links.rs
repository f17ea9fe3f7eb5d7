//! Invitations and password resets: one-time links at which a person chooses their password.

use std::sync::Arc;

use super::passwords;
use super::sessions::Visitor;
use crate::app::AppState;
use crate::crypto::secret::{Purpose, Secret};
use crate::protocol::error::{Code, Result};
use crate::protocol::time::Timestamp;
use crate::store::Db;
use crate::store::account_links::AccountLink;
use crate::store::audit::Author;
use crate::store::users::User;

/// Creates a link and returns its URL. Any revocation of the user invalidates it.
pub(crate) async fn issue(
    app: &AppState,
    db: &mut Db,
    user: &User,
    made_by_tenant: bool,
    expires_at: Timestamp,
) -> Result<Secret> {
    let secret = Secret::generate(Purpose::AccountLink);
    let link = AccountLink {
        user_id: user.id.clone(),
        secret_digest: secret.digest(),
        user_stamp: user.stamp,
        made_by_tenant,
        expires_at,
    };
    db.put_account_link(&link).await?;
    Ok(app
        .issuer
        .url(&format!("/account/link?token={}", secret.expose()))
        .into())
}

/// Returns the link's user without consuming the link, since mail scanners open links too.
pub(crate) async fn holder(app: &Arc<AppState>, token: &Secret) -> Result<User> {
    let digest = token.digest();
    app.read(async move |app, db| Ok(usable(&app, db, &digest).await?.1))
        .await
}

pub(crate) async fn redeem(
    app: &Arc<AppState>,
    visitor: &Visitor,
    token: &Secret,
    password: &Secret,
) -> Result<()> {
    let id = holder(app, token).await?.row.id;
    let hash = passwords::hash_new(app, password).await?;
    let digest = token.digest();
    let by = Author::new("user", &id, visitor.address, app.now());
    app.write(async move |app, db| {
        db.lock_user(&id).await?;
        let (link, mut user) = usable(&app, db, &digest).await?;
        user.password_set_by_tenant = link.made_by_tenant;
        db.delete_account_link(&id).await?;
        if user.password_hash.is_some()
            || user
                .memberships
                .iter()
                .any(|field| field.sso_subject.is_some())
        {
            return passwords::replace(&app, db, &by, &mut user, hash)
                .await
                .map(drop);
        }
        // Nobody has been able to sign in, so there is nothing to revoke.
        user.password_hash = Some(hash);
        db.save_user(&user).await?;
        db.audit(
            by.audit_event("user.accept_invitation", &id)
                .in_tenant(user.only_tenant()),
        )
        .await
    })
    .await
}

async fn usable(app: &AppState, db: &mut Db, digest: &[u8]) -> Result<(AccountLink, User)> {
    let spent = || {
        Code::AccessDenied.because(
            "This link has been used, has expired or was replaced. Ask an admin for a new one.",
        )
    };
    let link = db
        .account_link(digest, app.now())
        .await?
        .ok_or_else(spent)?;
    let user = db
        .user(&link.user_id)
        .await?
        .filter(|user| user.stamp == link.user_stamp && !user.disabled);
    Ok((link, user.ok_or_else(spent)?))
}
