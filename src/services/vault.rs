//! The vault for provider settings, service credentials and badge keys: the database under the
//! master key, or an external KV store. The database knows every entry's name either way.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::app::AppState;
use crate::protocol::error::{Error, Result};
use crate::protocol::id::TenantId;
use crate::protocol::time::Seconds;
use crate::store::Db;
use crate::store::vault::Owner;

/// How long an entry may stay unclaimed before it is treated as left over from a failure.
const UNCLAIMED_TTL: Seconds = Seconds::hours(1);
const BATCH: i64 = 50;

#[derive(Clone)]
pub(crate) struct Entry {
    name: String,
    tenant: TenantId,
}

impl Entry {
    pub(crate) fn idp(tenant: &str, id: &str) -> Self {
        Self::new(tenant, "idps", id)
    }

    pub(super) fn credential(tenant: &str, id: &str) -> Self {
        Self::new(tenant, "credentials", id)
    }

    pub(super) fn badge_key(tenant: &str, kid: &str) -> Self {
        Self::new(tenant, "badge-keys", kid)
    }

    fn new(tenant: &str, kind: &str, id: &str) -> Self {
        Self {
            name: format!("tenants/{tenant}/{kind}/{id}"),
            tenant: tenant.to_owned().into(),
        }
    }

    /// Reads the entry. The database is tried first, since a value waiting there is newer.
    pub(crate) async fn read<T: DeserializeOwned>(&self, app: &Arc<AppState>) -> Result<Option<T>> {
        let value = match (embedded(app, &self.name).await?, &app.external_vault) {
            (None, Some(kv)) => kv.read(&app.outbound, &self.name).await?,
            (value, _) => value,
        };
        // serde's error would quote the secret.
        let damaged = |_| Error::internal(format!("the vault's `{}` is damaged", self.name));
        value
            .map(|value| serde_json::from_value(value).map_err(damaged))
            .transpose()
    }

    pub(crate) async fn require<T: DeserializeOwned>(&self, app: &Arc<AppState>) -> Result<T> {
        let missing = || {
            tracing::warn!(
                entry = self.name,
                "the vault lacks an entry; is an external vault no longer set?"
            );
            Error::unavailable(
                "The vault lacks an entry, which may just have been replaced. Try again.",
            )
        };
        self.read(app).await?.ok_or_else(missing)
    }

    /// Writes the entry. A new one is discarded unless its owner's transaction calls
    /// [`Entry::keep`].
    pub(crate) async fn write(&self, app: &Arc<AppState>, value: &impl Serialize) -> Result<()> {
        // An entry that is waiting to be moved is updated in place, or the move could restore the
        // old value.
        let waits = embedded(app, &self.name).await?.is_some();
        let Some(kv) = app.external_vault.as_ref().filter(|_| !waits) else {
            return self.write_embedded(app, value).await;
        };
        let this = self.clone();
        app.write(async move |app, db| {
            db.note_secret(&this.name, &this.tenant, Some(app.now() + UNCLAIMED_TTL))
                .await
        })
        .await?;
        kv.write(&app.outbound, &self.name, &json!(value)).await
    }

    /// Writes a secret that the provider will not return again. If the external vault is down, it
    /// is held in the database.
    pub(super) async fn write_or_hold(
        &self,
        app: &Arc<AppState>,
        value: &impl Serialize,
    ) -> Result<()> {
        match self.write(app, value).await {
            Err(_) if app.external_vault.is_some() => self.write_embedded(app, value).await,
            written => written,
        }
    }

    async fn write_embedded(&self, app: &Arc<AppState>, value: &impl Serialize) -> Result<()> {
        let this = self.clone();
        let value = json!(value);
        app.write(async move |app, db| {
            db.note_secret(&this.name, &this.tenant, Some(app.now() + UNCLAIMED_TTL))
                .await?;
            app.put_secret(db, &this.name, Owner::Listed, &value).await
        })
        .await
    }

    pub(crate) async fn keep(&self, db: &mut Db) -> Result<()> {
        db.note_secret(&self.name, &self.tenant, None).await?;
        db.discard_secret(&self.name, None).await
    }

    /// Discards the entry. The database's copy is deleted in the transaction, and an external one
    /// soon after.
    pub(crate) async fn discard(&self, app: &AppState, db: &mut Db) -> Result<()> {
        db.delete_sealed(&self.name).await?;
        db.discard_secret(&self.name, Some(app.now())).await
    }
}

async fn embedded(app: &Arc<AppState>, name: &str) -> Result<Option<Value>> {
    let name = name.to_owned();
    app.read(async move |app, db| app.secret(db, &name).await)
        .await
}

/// Deletes what was discarded, and moves to the external vault what belongs there.
pub(crate) async fn tidy(app: &Arc<AppState>) -> Result<()> {
    for name in app
        .read(async |app, db| db.secrets_to_discard(app.now(), BATCH).await)
        .await?
    {
        if let Some(kv) = &app.external_vault
            && kv.delete(&app.outbound, &name).await.is_err()
        {
            break;
        }
        app.store
            .write(async move |db| db.forget_secret(&name).await)
            .await?;
    }
    let Some(kv) = &app.external_vault else {
        return Ok(());
    };
    for name in app
        .store
        .read(async |db| db.embedded_secrets(BATCH).await)
        .await?
    {
        let Some(value) = embedded(app, &name).await? else {
            continue;
        };
        kv.write(&app.outbound, &name, &value).await?;
        app.write(async move |app, db| {
            db.lock_sealed(&name).await?;
            if app.secret(db, &name).await? == Some(value) {
                db.delete_sealed(&name).await
            } else {
                Ok(())
            }
        })
        .await?;
    }
    Ok(())
}
