//! The link that creates the first admin. It works once, because the last admin cannot be removed.

use std::net::IpAddr;

use super::user_spec::UserSpec;
use super::{Admin, AdminCredential, DAY};
use crate::accounts::passwords;
use crate::actors::Actors;
use crate::crypto::secret::{Secret, uuid};
use crate::node::Node;
use crate::protocol::Timestamp;
use crate::protocol::error::{Result, require};
use crate::store::Db;
use crate::store::audit::Author;
use crate::store::users::UserRow;

const OWNER: &str = "first admin";

/// `None` if there is an admin.
pub(crate) async fn link(node: &Node) -> Result<Option<Secret>> {
    let token = node.tickets.seal_value(OWNER, &(node.now() + DAY))?;
    let admins = node.store.read(async |db| db.count_server_admins().await).await?;
    Ok((admins == 0).then(|| node.issuer.url(&format!("/console/setup?token={token}")).into()))
}

pub(crate) async fn check(node: &Node, token: &Secret) -> Result<()> {
    node.store.read(async |db| no_admin_yet(db).await).await?;
    require!(
        node.tickets
            .open_value::<Timestamp>(OWNER, token.expose())
            .is_some_and(|expires_at| node.now() < expires_at),
        AccessDenied,
        "This link is incomplete or has expired. Restart the server for a new one, or run `hallpass user add NAME --admin`."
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
    let node = &actors.node;
    check(node, token).await?;
    let password_hash = Some(passwords::hash_new(node, password).await?);
    let row = UserRow { id: uuid(), password_hash, created_at: node.now(), ..UserRow::default() };
    let admin =
        Admin::new(actors, Author::new("user", &row.id, address, node.now()), AdminCredential::Root, None);
    admin
        .change(async move |admin, db| {
            db.take_turn().await?;
            no_admin_yet(db).await?;
            admin.insert_user(db, row, UserSpec::server_admin(username)).await.map(drop)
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
