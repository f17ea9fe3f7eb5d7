//! The link that creates the first admin. It works once, because the last admin cannot be removed.

use std::net::IpAddr;

use super::{Admin, AdminCredential};
use crate::actors::Actors;
use crate::api::users::UserSpec;
use crate::app::AppState;
use crate::crypto::secret::{Secret, uuid};
use crate::login::passwords;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::text::name_key;
use crate::protocol::time::{Seconds, Timestamp};
use crate::store::Db;
use crate::store::audit::Author;
use crate::store::users::UserRow;

const OWNER: &str = "first admin";

/// What a link is for.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(crate) struct Setup {
    expires_at: Timestamp,
    /// Whether it also creates an ordinary account, which can connect agents.
    pub(crate) with_user: bool,
}

pub(crate) struct NewAccount {
    pub(crate) username: String,
    pub(crate) password: Secret,
}

/// Returns the link's secret, or `None` if an admin already exists.
pub(crate) async fn link(app: &AppState, with_user: bool) -> Result<Option<Secret>> {
    let setup = Setup {
        expires_at: app.now() + Seconds::days(1),
        with_user,
    };
    let token = app.browser_vault.seal_value(OWNER, &setup)?;
    let admins = app
        .store
        .read(async |db| db.count_server_admins().await)
        .await?;
    Ok((admins == 0).then(|| {
        app.issuer
            .url(&format!("/console/setup?token={token}"))
            .into()
    }))
}

pub(crate) async fn check(app: &AppState, token: &Secret) -> Result<Setup> {
    app.store.read(async |db| no_admin_yet(db).await).await?;
    let setup = app.browser_vault.open_value::<Setup>(OWNER, token.expose());
    setup.filter(|it| app.now() < it.expires_at).ok_or_else(|| {
        Code::AccessDenied.because(
            "This link is incomplete or has expired. Restart the server for a new one, or run \
             `hallpass user add NAME --admin`.",
        )
    })
}

async fn row_for(app: &AppState, account: &NewAccount) -> Result<UserRow> {
    Ok(UserRow {
        id: uuid().into(),
        password_hash: Some(passwords::hash_new(app, &account.password).await?),
        created_at: app.now(),
        ..UserRow::default()
    })
}

/// Creates both accounts, or neither.
pub(crate) async fn create(
    actors: &Actors,
    token: &Secret,
    first_admin: &NewAccount,
    first_user: Option<&NewAccount>,
    address: IpAddr,
) -> Result<()> {
    let app = &actors.app;
    check(app, token).await?;
    let row = row_for(app, first_admin).await?;
    let by = Author::new("user", &row.id, address, app.now());
    let mut accounts = vec![(row, UserSpec::server_admin(first_admin.username.clone()))];
    if let Some(user) = first_user {
        require!(
            name_key(&user.username) != name_key(&first_admin.username),
            InvalidRequest,
            "The two accounts need different usernames."
        );
        let spec = UserSpec {
            admin: false,
            ..UserSpec::server_admin(user.username.clone())
        };
        accounts.push((row_for(app, user).await?, spec));
    }
    Admin::new(actors, by, AdminCredential::Root, None)
        .change(async move |admin, db| {
            db.take_global_lock().await?;
            no_admin_yet(db).await?;
            for (row, spec) in accounts {
                admin.insert_user(db, row, spec).await?;
            }
            Ok(())
        })
        .await
}

async fn no_admin_yet(db: &mut Db) -> Result<()> {
    require!(
        db.count_server_admins().await? == 0,
        AccessDenied,
        "This server has an admin already, so the link no longer works. Sign in to the console."
    );
    Ok(())
}
