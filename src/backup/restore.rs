//! Replaces a database's contents with a backup's, in one transaction.

use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use serde_json::json;

use super::format::{Item, Reader, io_failure};
use super::{Progress, TIMEOUT};
use crate::app::vaults::{BROWSER_KEY, REFRESH_KEY};
use crate::crypto::vault::Vault;
use crate::protocol::claims::Kind;
use crate::protocol::denylist::Entry;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::reason::Reason;
use crate::protocol::resource::MAX_ACCESS_TTL;
use crate::protocol::text::quoted;
use crate::protocol::time::Timestamp;
use crate::settings::Settings;
use crate::startup::StartError;
use crate::store::audit::Author;
use crate::store::revocations::EVERYONE;
use crate::store::vault::Owner;
use crate::store::{Db, Opening};

const BATCH_BYTES: usize = 1 << 20;
/// A rate that no revocation log reaches, so a `seq` derived from the time exceeds every one that a
/// subscriber has seen, even after several restores of one backup. The result stays within
/// JavaScript's safe integer range.
const ENTRIES_A_SECOND: i64 = 100_000;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Mode {
    /// Keep grants, API keys and sessions. Only for a backup after which nothing was revoked
    Move,
    /// End every grant, API key, session and token, and replace the signing keys
    Recovery,
}

/// Restores a backup. Returns the number of rows, and when the backup was created.
pub(crate) async fn read(
    settings: &Settings,
    path: &Path,
    mode: Mode,
    overwrite: bool,
    now: Timestamp,
    progress: Progress,
) -> Result<(u64, Timestamp), StartError> {
    let cannot_read = |error| StartError::new(format!("cannot read {}: {error}", path.display()));
    let size = std::fs::metadata(path).map_err(cannot_read)?.len();
    let vault = super::master_key(settings)?;
    let open = || {
        File::open(path)
            .map_err(io_failure)
            .and_then(|file| Reader::new(BufReader::new(file)))
    };
    // Verify the whole file first, so that corruption is reported as such and not as an invalid
    // row.
    let (mut whole, header) = open().map_err(StartError::new)?;
    while whole.next().map_err(StartError::new)?.is_some() {}
    let (mut reader, _) = open().map_err(StartError::new)?;
    let opened = super::open(settings, Opening::Migrated).await?;
    let restore = async move |db: &mut Db| {
        super::require_stopped(db, now).await?;
        require!(
            overwrite || db.is_unused().await?,
            Conflict,
            "This database is in use. To replace all that it holds, pass --overwrite."
        );
        require!(
            header.schema <= db.schema_version().await?,
            InvalidRequest,
            "A newer version of Hallpass wrote this backup. Restore it with that one."
        );
        let replaced_head = db.log_head().await?;
        db.empty_all_tables().await?;
        let rows = load(db, &mut reader, |done| progress(done, size)).await?;
        require!(
            super::is_sealed_under(db, &vault).await?,
            InvalidRequest,
            "The master key is not the one that this backup was made under. Put that one in \
             master.key or HALLPASS_MASTER_KEY."
        );
        db.migrate_loaded_rows(&header.schema).await?;
        let head =
            (replaced_head.max(db.log_head().await?) + 1_000_000_000).max(now.0 * ENTRIES_A_SECOND);
        db.resume_from(head).await?;
        if mode == Mode::Recovery {
            end_all_access(db, &vault, now).await?;
        }
        db.audit(
            Author::system(now)
                .audit_event("restore", "database")
                .with(json!({"mode": mode, "backup_of": header.created_at})),
        )
        .await?;
        Ok((rows, header.created_at))
    };
    opened
        .store
        .long_write(TIMEOUT, restore)
        .await
        .map_err(|error| StartError::new(format!("{error} Nothing was changed.")))
}

/// Passes each table's rows to the store as JSON arrays of about `BATCH_BYTES`, and counts them.
async fn load(
    db: &mut Db,
    reader: &mut Reader<BufReader<File>>,
    progress: impl Fn(u64),
) -> Result<u64> {
    let tables = db.tables().await?;
    let mut filling = None;
    let mut batch = String::new();
    let mut rows = 0;
    loop {
        let item = reader.next()?;
        if let Some(Item::Row(row)) = &item {
            batch.extend([if batch.is_empty() { "[" } else { "," }, row]);
            rows += 1;
        }
        let is_due = !batch.is_empty()
            && (batch.len() >= BATCH_BYTES || !matches!(item, Some(Item::Row(_))));
        if let Some(table) = filling.as_ref().filter(|_| is_due) {
            db.load(table, &(std::mem::take(&mut batch) + "]")).await?;
            progress(reader.bytes_read);
        }
        match item {
            None => return Ok(rows),
            Some(Item::Row(_)) => {}
            Some(Item::Table(name, columns)) => {
                let unknown = || {
                    Code::InvalidRequest
                        .because(format!("This version has no table {}.", quoted(&name)))
                };
                let table = tables
                    .iter()
                    .find(|table| table.name == name)
                    .ok_or_else(unknown)?;
                filling = Some(table.with_columns(&columns)?);
            }
        }
    }
}

/// Revokes all access. The tenants' denylist entries also cover tokens signed after the backup by
/// keys that it does not contain. The next start creates new signing keys.
async fn end_all_access(db: &mut Db, vault: &Vault, now: Timestamp) -> Result<()> {
    db.delete_all_access().await?;
    for name in [BROWSER_KEY, REFRESH_KEY] {
        db.put_sealed(
            name,
            Owner::Listed,
            &vault.seal(name, &rand::random::<[u8; 32]>())?,
        )
        .await?;
    }
    let stamp = db.first_stamp().await?;
    let mut denied = Vec::new();
    for key in db.signing_keys().await? {
        db.delete_signing_key(&key.id).await?;
        denied.push((Kind::Key, key.id, None, None));
    }
    for mut tenant in db.all_tenants().await? {
        tenant.stamp = stamp;
        db.save_tenant(&tenant).await?;
        denied.push((
            Kind::Tenant,
            tenant.id.to_string(),
            Some(tenant.token_stamp()),
            Some(now + MAX_ACCESS_TTL * 2),
        ));
    }
    for (kind, id, stamp, expires_at) in denied {
        let entry = Entry {
            seq: db.next_seq().await?,
            kind,
            id,
            stamp,
            reason: Reason::Restored.name().to_owned(),
            expires_at,
        };
        db.append_entry(&entry, &[EVERYONE.to_owned()]).await?;
    }
    Ok(())
}
