//! Operations that run directly on the database, without a server: backup, restore and changing the
//! master key.

pub(crate) mod create;
mod format;
pub(crate) mod master_key;
pub(crate) mod restore;

use std::time::Duration;

use crate::app::vaults::{BROWSER_KEY, vault_of};
use crate::crypto::secret::Secret;
use crate::crypto::vault::Vault;
use crate::data_dir::{self, DataDir};
use crate::jobs::heartbeat;
use crate::protocol::error::{Result, require};
use crate::protocol::time::Timestamp;
use crate::settings::Settings;
use crate::startup::StartError;
use crate::store::{Db, Location, Opening, Store, StoreRuntime};

/// The timeout for database operations, long enough for a large database.
const TIMEOUT: Duration = Duration::from_secs(24 * 3600);

/// A progress callback, called with the amount done and the total.
pub(crate) type Progress = Box<dyn Fn(u64, u64) + Send + Sync>;

struct Opened {
    store: Store,
    /// The store's threads, and the lock that keeps servers from opening a SQLite file.
    _held: (StoreRuntime, Option<std::fs::File>),
}

async fn open(settings: &Settings, opening: Opening) -> Result<Opened, StartError> {
    let location = Location::parse(
        settings.server.database.as_deref(),
        &settings.server.data_dir,
    )?;
    let lock = match (&location, opening) {
        (Location::Memory, _) => {
            return Err(StartError::new(
                "a database in memory belongs to its server alone; give a file or a postgres:// \
                 URL",
            ));
        }
        (Location::File(path), Opening::AsItIs) if !path.exists() => {
            return Err(StartError::new(format!(
                "there is no database at {}; pass --data-dir or --database",
                path.display()
            )));
        }
        (Location::File(path), Opening::Migrated) => Some(data_dir::claim_database(path)?),
        _ => None,
    };
    let runtime = StoreRuntime::new()?;
    let store = runtime
        .handle
        .spawn(Store::open(location, opening))
        .await
        .map_err(StartError::new)??;
    Ok(Opened {
        store,
        _held: (runtime, lock),
    })
}

fn master_key(settings: &Settings) -> Result<Vault, StartError> {
    let in_file = || DataDir::new(&settings.server.data_dir).read(data_dir::MASTER_KEY);
    let key: Option<Secret> = settings
        .master_key
        .clone()
        .map_or_else(in_file, |key| Ok(Some(key)))?;
    vault_of(&key.ok_or_else(|| {
        StartError::new(
            "there is no master key; put master.key in the data directory, or set \
             HALLPASS_MASTER_KEY",
        )
    })?)
}

/// Whether the database is sealed under `vault`. Only the browser key is tested, since every
/// database that a server has run on has one.
async fn is_sealed_under(db: &mut Db, vault: &Vault) -> Result<bool> {
    Ok(db
        .sealed(BROWSER_KEY)
        .await?
        .is_some_and(|sealed| vault.open(BROWSER_KEY, &sealed).is_some()))
}

async fn require_stopped(db: &mut Db, now: Timestamp) -> Result<()> {
    let running = heartbeat::running_nodes(db, now).await?;
    require!(
        running == 0,
        Conflict,
        "Servers are running on this database ({running}). Stop them first; one that was killed \
         counts for {} seconds more.",
        heartbeat::LAPSES_AFTER
    );
    Ok(())
}
