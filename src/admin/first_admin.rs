//! The link that creates the first admin. It works once, because the last admin cannot be removed.

use std::net::IpAddr;

use super::{Admin, AdminCredential};
use crate::actors::Actors;
use crate::api::users::UserSpec;
use crate::app::AppState;
use crate::crypto::secret::{Secret, uuid};
use crate::login::passwords;
use crate::protocol::error::{Result, require};
use crate::protocol::time::{Seconds, Timestamp};
use crate::store::Db;
use crate::store::audit::Author;
use crate::store::users::UserRow;

const OWNER: &str = "first admin";

/// Returns the link's secret, or `None` if an admin already exists.
pub(crate) async fn link(app: &AppState) -> Result<Option<Secret>> {
    let token = app
        .browser_vault
        .seal_value(OWNER, &(app.now() + Seconds::days(1)))?;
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

pub(crate) async fn check(app: &AppState, token: &Secret) -> Result<()> {
    app.store.read(async |db| no_admin_yet(db).await).await?;
    require!(
        app.browser_vault
            .open_value::<Timestamp>(OWNER, token.expose())
            .is_some_and(|expires_at| app.now() < expires_at),
        AccessDenied,
        "This link is incomplete or has expired. Restart the server for a new one, or run \
         `hallpass user add NAME --admin`."
    );
    Ok(())
}

pub(crate) async fn create(
    actors: &Actors,
    token: &Secret,
    username: String,
    password: &Secret,
    address: IpAddr,
) -> Result<()> {
    let app = &actors.app;
    check(app, token).await?;
    let password_hash = Some(passwords::hash_new(app, password).await?);
    let row = UserRow {
        id: uuid().into(),
        password_hash,
        created_at: app.now(),
        ..UserRow::default()
    };
    let admin = Admin::new(
        actors,
        Author::new("user", &row.id, address, app.now()),
        AdminCredential::Root,
        None,
    );
    admin
        .change(async move |admin, db| {
            db.take_global_lock().await?;
            no_admin_yet(db).await?;
            admin
                .insert_user(db, row, UserSpec::server_admin(username))
                .await
                .map(drop)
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
