//! Opens the vaults at startup: the embedded one with the keys that it stores, and an external one.

use crate::crypto::secret::Secret;
use crate::crypto::vault::Vault;
use crate::outbound::kv::{KeyValueStore, Login};
use crate::settings::{Settings, VaultSettings};
use crate::startup::StartError;
use crate::store::Store;

pub(crate) const BROWSER_KEY: &str = "ticket key";
pub(crate) const REFRESH_KEY: &str = "refresh token key";

pub(crate) fn vault_of(master_key: &Secret) -> Result<Vault, StartError> {
    Vault::from_master_key(master_key).ok_or_else(|| {
        StartError::new(
            "a master key must be 32 bytes in base64, as from `openssl rand -base64 32`",
        )
    })
}

pub(crate) fn external_vault(settings: &Settings) -> Result<Option<KeyValueStore>, StartError> {
    let VaultSettings {
        url: Some(url),
        mount,
        prefix,
        namespace,
        role_id,
        approle_mount,
    } = settings.vault.clone()
    else {
        return Ok(None);
    };
    let is_path = |path: &String| {
        path.split('/')
            .all(|segment| crate::protocol::text::is_plain_id(segment, 100))
    };
    if !crate::protocol::client_details::is_web_url(&url)
        || ![&mount, &prefix, &approle_mount].into_iter().all(is_path)
    {
        return Err(StartError::new(
            "`vault.url` must be a URL, and its mounts and prefix paths of letters, digits, `-` \
             and `_`",
        ));
    }
    let login = match (role_id, settings.vault_token.clone()) {
        (Some(role_id), None) => Login::AppRole {
            mount: approle_mount,
            role_id,
            secret_id: settings.vault_secret_id.clone(),
            token: tokio::sync::Mutex::default(),
        },
        (None, Some(token)) => Login::Token(token),
        _ => {
            return Err(StartError::new(
                "with `vault.url`, set either HALLPASS_VAULT_TOKEN or `vault.role_id`",
            ));
        }
    };
    Ok(Some(KeyValueStore {
        url,
        mount,
        prefix,
        namespace,
        login,
    }))
}

/// Fails if the master key does not match the database.
pub(crate) async fn check_master_key(store: &Store, vault: &Vault) -> Result<(), StartError> {
    stored_key(store, vault, BROWSER_KEY).await.map(drop)
}

/// Returns a random key that is generated at the first start and stored in the vault.
pub(super) async fn stored_key(
    store: &Store,
    vault: &Vault,
    name: &'static str,
) -> Result<Vec<u8>, StartError> {
    let candidate = vault
        .seal(name, &rand::random::<[u8; 32]>())
        .map_err(StartError::new)?;
    let sealed = store
        .write(async move |db| db.sealed_or_insert(name, &candidate).await)
        .await;
    vault
        .open(name, &sealed.map_err(StartError::new)?)
        .ok_or_else(|| {
            StartError::new(
                "the master key is not the one that this database was made with; \
             restore master.key in the data directory, or set HALLPASS_MASTER_KEY; \
             if `hallpass change-master-key` broke off, run it again",
            )
        })
}
