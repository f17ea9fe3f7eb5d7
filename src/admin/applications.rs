//! Applications: revokes or blocks, at once, all the clients that chose the same name.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{Admin, Collection, Editable, not_found};
use crate::api::applications::{ApplicationPatch, ApplicationQuery, ApplicationView, BlockedName};
use crate::api::common::{NoOptions, Removal};
use crate::protocol::error::{Result, require};
use crate::protocol::id::ClientId;
use crate::protocol::json::convert;
use crate::protocol::reason::Reason;
use crate::protocol::text::{label, name_key};
use crate::revocation::{Revoked, Subject};
use crate::store::holders::AccessLock;
use crate::store::{Db, Page, Paged};

const MAX_BLOCKED: usize = 1000;
/// How many clients one transaction revokes, so that it never holds up other writers for long.
const BATCH: i64 = 100;

pub(crate) struct Applications;

async fn view(db: &mut Db, key: String) -> Result<ApplicationView> {
    let first = db.count_installations(&key, "", 1).await?.pop();
    Ok(ApplicationView {
        installations: first.filter(|(name, _)| *name == key).map_or(0, |it| it.1),
        blocked: db.blocked_applications().await?.contains(&key),
        name: key,
    })
}

async fn revoke_all(admin: &Admin, key: &str, reason: Reason) -> Result<Revoked> {
    let mut revoked = Revoked::default();
    let mut after = ClientId::default();
    loop {
        let key = key.to_owned();
        let batch = admin.clone().change(async move |admin, db| {
            let ids = db.installations(&key, &after, BATCH).await?;
            // All rows are locked before the log is.
            let mut clients = Vec::new();
            for id in &ids {
                clients.extend(db.lock_client(id).await?);
            }
            let mut revoked = Revoked::default();
            for client in &mut clients {
                revoked.add(admin.revoke(db, Subject::Client(client), reason).await?);
            }
            Ok((ids.into_iter().next_back(), revoked))
        });
        let (Some(last), more) = batch.await? else {
            return Ok(revoked);
        };
        revoked.add(more);
        after = last;
    }
}

/// The block is committed first, so that no installation gets new access while they are revoked.
async fn set_blocked(
    admin: Admin,
    name: &str,
    blocked: bool,
) -> Result<(ApplicationView, Revoked)> {
    admin.require_server()?;
    let key = name_key(&label("name", name, 200)?);
    let change = admin.clone().change(async move |admin, db| {
        db.lock_access(AccessLock::Exclusive).await?;
        let before = db.blocked_applications().await?;
        if blocked {
            require!(
                before.len() < MAX_BLOCKED || before.contains(&key),
                Conflict,
                "The limit of {MAX_BLOCKED} blocked names is reached. Unblock some."
            );
            db.block_application(&key, admin.by.now).await?;
        } else {
            db.unblock_application(&key).await?;
        }
        let was = json!({"blocked": before.contains(&key)});
        let event = admin.audit_event("application.update", &key, None);
        db.audit(event.changing(&was, &json!({"blocked": blocked})))
            .await?;
        view(db, key).await
    });
    let application = change.await?;
    let revoked = match blocked {
        true => revoke_all(&admin, &application.name, Reason::Blocked).await?,
        false => Revoked::default(),
    };
    Ok((application, revoked))
}

impl Collection for Applications {
    type Id = String;
    type View = ApplicationView;
    type Query = ApplicationQuery;
    type Deletion = NoOptions;

    /// Lists them by name.
    async fn list(
        admin: Admin,
        query: ApplicationQuery,
        page: Page,
    ) -> Result<Paged<ApplicationView>> {
        admin.require_server()?;
        let search = name_key(&query.search.unwrap_or_default());
        let list = async move |_, db: &mut Db| {
            let after = page.last_id().unwrap_or_default();
            let blocked = db.blocked_applications().await?;
            let mut counts: BTreeMap<String, i64> = blocked
                .iter()
                .filter(|key| key.starts_with(&search) && key.as_str() > after)
                .map(|key| (key.clone(), 0))
                .collect();
            counts.extend(
                db.count_installations(&search, after, page.limit + 1)
                    .await?,
            );
            let view = |(name, installations)| ApplicationView {
                blocked: blocked.contains(&name),
                name,
                installations,
            };
            Ok(page.cut(counts.into_iter().map(view).collect(), |it| (0, &it.name)))
        };
        admin.read(list).await
    }

    async fn get(admin: Admin, name: String) -> Result<ApplicationView> {
        admin.require_server()?;
        let key = name_key(&name);
        let found = admin.read(async move |_, db| view(db, key).await).await?;
        match found.installations > 0 || found.blocked {
            true => Ok(found),
            false => Err(not_found("application", &name)),
        }
    }

    /// Revokes every installation. People can authorize them again.
    async fn delete(admin: Admin, name: String, _: NoOptions) -> Result<(Removal, Revoked)> {
        let application = Self::get(admin.clone(), name).await?;
        let event = admin.audit_event("application.revoke", &application.name, None);
        let event = event.with(json!({"installations": application.installations}));
        admin
            .clone()
            .change(async move |_, db| db.audit(event).await)
            .await?;
        let revoked = revoke_all(&admin, &application.name, Reason::Requested).await?;
        Ok((Removal::REVOKED, revoked))
    }
}

impl Editable for Applications {
    type New = BlockedName;
    type Patch = ApplicationPatch;

    async fn create(admin: Admin, new: BlockedName) -> Result<(ApplicationView, Revoked)> {
        set_blocked(admin, &new.name, true).await
    }

    async fn update(
        admin: Admin,
        name: String,
        patch: Value,
    ) -> Result<(ApplicationView, Revoked)> {
        let ApplicationPatch { blocked } = convert(patch)?;
        let application = Self::get(admin.clone(), name).await?;
        set_blocked(admin, &application.name, blocked).await
    }
}
