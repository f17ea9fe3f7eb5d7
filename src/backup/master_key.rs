//! Re-encrypts all sealed data under a new master key, in one transaction.

use strum::VariantArray;

use super::TIMEOUT;
use crate::app::keys;
use crate::app::vaults::{BROWSER_KEY, vault_of};
use crate::crypto::secret::Secret;
use crate::crypto::vault::{self, Vault};
use crate::data_dir::{DataDir, MASTER_KEY, NEW_MASTER_KEY};
use crate::protocol::error::{Code, Result};
use crate::protocol::time::Timestamp;
use crate::revocation::signals::authorization_owner;
use crate::settings::Settings;
use crate::startup::StartError;
use crate::store::audit::Author;
use crate::store::resealing::Place;
use crate::store::vault::Owner;
use crate::store::{Db, Opening};

/// Changes the master key, and returns whether the new key is in the data directory. The key file
/// is written before the database changes, so running this again after a crash completes the
/// change.
pub(crate) async fn change(
    settings: &Settings,
    given: Option<Secret>,
    now: Timestamp,
) -> Result<bool, StartError> {
    let old = super::master_key(settings)?;
    let files = DataDir::new(&settings.server.data_dir);
    let in_file = settings.master_key.is_none();
    // A malformed key is refused before it can be written to the data directory.
    given.as_ref().map(vault_of).transpose()?;
    let opened = super::open(settings, Opening::Migrated).await?;
    let new = match (given, in_file) {
        (Some(key), false) => key,
        (None, false) => {
            return Err(StartError::new(
                "the master key comes from HALLPASS_MASTER_KEY, so give the new one as \
                 HALLPASS_NEW_MASTER_KEY",
            ));
        }
        (given, true) => {
            let (kept, _) = files.read_or_create(NEW_MASTER_KEY, || {
                given.clone().unwrap_or_else(vault::generate_master_key)
            })?;
            if given.is_some_and(|given| given.expose() != kept.expose()) {
                return Err(StartError::new(format!(
                    "an earlier change left {NEW_MASTER_KEY}; finish it first, without \
                     HALLPASS_NEW_MASTER_KEY"
                )));
            }
            kept
        }
    };
    let new = vault_of(&new)?;
    let change = async move |db: &mut Db| {
        super::require_stopped(db, now).await?;
        // An earlier run committed, and stopped before it renamed the file.
        if super::is_sealed_under(db, &new).await? {
            return Ok(());
        }
        reseal_all(db, &old, &new).await?;
        // Anyone who had the old master key and the database could forge a sign-in with the old
        // browser key, so it is replaced.
        db.put_sealed(
            BROWSER_KEY,
            Owner::Listed,
            &new.seal(BROWSER_KEY, &rand::random::<[u8; 32]>())?,
        )
        .await?;
        db.audit(Author::system(now).audit_event("master_key.change", "database"))
            .await
    };
    opened
        .store
        .long_write(TIMEOUT, change)
        .await
        .map_err(StartError::new)?;
    if in_file {
        files.rename(NEW_MASTER_KEY, MASTER_KEY)?;
    }
    Ok(in_file)
}

async fn reseal_all(db: &mut Db, old: &Vault, new: &Vault) -> Result<()> {
    for &place in Place::VARIANTS {
        let mut after = String::new();
        loop {
            let values = db.sealed_values(place, &after).await?;
            let Some((last, _)) = values.last() else {
                break;
            };
            after = last.clone();
            for (key, sealed) in values {
                let Some(sealed) = sealed else { continue };
                let owner = match place {
                    Place::Vault => key.clone(),
                    Place::SigningKey => keys::owner(&key),
                    Place::SignalStream => authorization_owner(&key),
                };
                let wrong_key = || {
                    Code::InvalidRequest
                        .because("The master key is not this database's. Nothing was changed.")
                };
                let plain = old.open(&owner, &sealed).ok_or_else(wrong_key)?;
                db.reseal(place, &key, &new.seal(&owner, &plain)?).await?;
            }
        }
    }
    Ok(())
}
