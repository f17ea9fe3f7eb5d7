//! Signing keys: rotating them, and declaring one compromised.

use serde_json::json;

use super::{Admin, Collection, not_found};
use crate::api::common::{NoOptions, Removal};
use crate::api::keys::{KeyRotation, KeyView, NewKeys};
use crate::protocol::error::Result;
use crate::protocol::reason::Reason;
use crate::revocation::{Revoked, Subject};
use crate::store::keys::StoredKey;
use crate::store::{Page, Paged};

pub(crate) struct Keys;

fn view(
    StoredKey {
        id,
        alg,
        created_at,
        signing_since,
        retired_at,
        ..
    }: StoredKey,
) -> KeyView {
    KeyView {
        id,
        alg: *alg,
        created_at,
        signing_since,
        retired_at,
    }
}

async fn all(admin: Admin) -> Result<Vec<KeyView>> {
    admin.require_server()?;
    admin
        .read(async |_, db| Ok(db.signing_keys().await?.into_iter().map(view).collect()))
        .await
}

impl Collection for Keys {
    type Id = String;
    type View = KeyView;
    type Query = NoOptions;
    type Deletion = NoOptions;

    async fn list(admin: Admin, _: NoOptions, _: Page) -> Result<Paged<KeyView>> {
        all(admin).await.map(Paged::whole)
    }

    async fn get(admin: Admin, id: String) -> Result<KeyView> {
        all(admin)
            .await?
            .into_iter()
            .find(|key| key.id == id)
            .ok_or_else(|| not_found("signing key", &id))
    }

    /// Declares the key compromised. If it is still signing, it is replaced.
    async fn delete(admin: Admin, id: String, _: NoOptions) -> Result<(Removal, Revoked)> {
        admin.require_write()?;
        Self::get(admin.clone(), id.clone()).await?;
        let spares = admin.app.spare_keys(|key| key.id == id).await?;
        admin
            .change(async move |admin, db| {
                db.take_global_lock().await?;
                let revoked = admin
                    .revoke(db, Subject::SigningKey(&id), Reason::Compromised)
                    .await?;
                admin
                    .app
                    .rotate_keys(db, |_| false, spares)
                    .await
                    .map(|()| (Removal::REVOKED, revoked))
            })
            .await
    }
}

impl Keys {
    pub(crate) async fn rotate(
        admin: Admin,
        KeyRotation { compromised }: KeyRotation,
    ) -> Result<(NewKeys, Revoked)> {
        admin.require_server()?;
        admin.require_write()?;
        let spares = admin
            .app
            .spare_keys(|key| compromised || key.is_signing())
            .await?;
        admin
            .change(async move |admin, db| {
                db.take_global_lock().await?;
                let earlier = db.signing_keys().await?;
                db.audit(
                    admin
                        .audit_event("key.rotate", "keys", None)
                        .with(json!({"compromised": compromised})),
                )
                .await?;
                let mut revoked = Revoked::default();
                if compromised {
                    for key in &earlier {
                        revoked.add(
                            admin
                                .revoke(db, Subject::SigningKey(&key.id), Reason::Compromised)
                                .await?,
                        );
                    }
                }
                admin.app.rotate_keys(db, |_| true, spares).await?;
                let keys = db
                    .signing_keys()
                    .await?
                    .into_iter()
                    .filter(StoredKey::is_signing);
                Ok((
                    NewKeys {
                        keys: keys.map(view).collect(),
                    },
                    revoked,
                ))
            })
            .await
    }
}
