//! Sets passwords, and checks them under the sign-in rate limit.

use super::sessions::Visitor;
use crate::actors::Actors;
use crate::actors::rate_limiter::{Bucket, Rule};
use crate::app::AppState;
use crate::crypto::secret::{Secret, random_id};
use crate::protocol::error::{Result, require};
use crate::protocol::network::caller_key;
use crate::protocol::reason::Reason;
use crate::revocation::{Revoked, Subject};
use crate::store::Db;
use crate::store::audit::Author;
use crate::store::users::User;

const MAX_CHARS: usize = 1024;

/// Validates and hashes a new password. There are length limits but no composition rules (NIST SP
/// 800-63B §3.1.1).
pub(crate) async fn hash_new(app: &AppState, password: &Secret) -> Result<String> {
    let min_chars = app.settings.accounts.min_password_length.into();
    require!(
        (min_chars..=MAX_CHARS).contains(&password.expose().chars().count()),
        InvalidRequest,
        "The password must have {min_chars} to {MAX_CHARS} characters. A few unrelated words make \
         a good one."
    );
    app.passwords.hash(password).await
}

/// Gives a locked user a new password, which revokes everything.
pub(crate) async fn replace(
    app: &AppState,
    db: &mut Db,
    by: &Author,
    user: &mut User,
    hash: String,
) -> Result<Revoked> {
    user.password_hash = Some(hash);
    db.audit(
        by.audit_event("user.set_password", &user.id)
            .in_tenant(user.only_tenant()),
    )
    .await?;
    app.revoke(db, by, Subject::User(user), Reason::PasswordChanged)
        .await
}

/// Asks someone who is signed in for their password again, before a sensitive step.
pub(crate) async fn confirm(
    actors: &Actors,
    visitor: &Visitor,
    user: &User,
    password: &Secret,
) -> Result<()> {
    let matches = check(actors, visitor, &user.username_key, Some(user), password).await?;
    require!(
        matches,
        WrongPassword,
        "The current password is wrong. Nothing was changed."
    );
    Ok(())
}

/// Checks a password under the rate limit of `account`, a username's `name_key`. A correct password
/// does not count against the limit.
pub(super) async fn check(
    actors: &Actors,
    visitor: &Visitor,
    account: &str,
    user: Option<&User>,
    password: &Secret,
) -> Result<bool> {
    let app = &actors.app;
    let device = visitor.known_device.as_ref().and_then(|proof| {
        app.browser_vault
            .open_value(&device_owner(user), proof.expose())
    });
    let attempt = actors
        .limits
        .take(
            visitor.address,
            app.now(),
            &throttles(visitor, account, device),
        )
        .await?;
    let matches = app
        .passwords
        .verify(
            password,
            user.and_then(|user| user.password_hash.as_deref()),
        )
        .await;
    if !matches!(matches, Ok(false)) {
        actors.limits.refund(attempt).await;
    }
    matches
}

/// The cookie that gives a browser its own rate limit for this user.
pub(super) fn known_device(app: &AppState, user: &User) -> Result<Secret> {
    Ok(app
        .browser_vault
        .seal_value(&device_owner(Some(user)), &random_id())?
        .into())
}

/// Binds the known-device cookie to the current password hash, so that knowing an earlier password
/// gives no extra guesses.
fn device_owner(user: Option<&User>) -> String {
    format!(
        "device of {}",
        user.and_then(|user| user.password_hash.as_deref())
            .unwrap_or_default()
    )
}

/// The rate-limit buckets for a sign-in. One attacker cannot exhaust the account's limit, and many
/// cannot lock out a browser that the user has signed in from before.
fn throttles(visitor: &Visitor, account: &str, device: Option<String>) -> Vec<Bucket> {
    match device {
        Some(device) => vec![Rule::SignInsToAccount.keyed(&format!("{device} {account}"))],
        None => vec![
            Rule::SignInsFromAddress.of(visitor.address),
            Rule::SignInsToAccount.keyed(&format!("{} {account}", caller_key(visitor.address))),
            Rule::SignInsFromAnywhere.keyed(account),
        ],
    }
}
