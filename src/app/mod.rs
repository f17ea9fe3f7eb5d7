//! `AppState`: the state that all parts of a running server share.

mod catalog;
mod catalog_cache;
mod guard_status;
mod key_rotation;
pub(crate) mod keys;
pub(crate) mod metrics;
mod secrets;
pub(crate) mod statistics;
pub(crate) mod token_cache;
pub(crate) mod vaults;

use std::sync::{Arc, OnceLock};

use ipnet::IpNet;
use lru::LruCache;
use parking_lot::Mutex;

pub(crate) use self::catalog::Catalog;
use self::catalog::CatalogCache;
pub(crate) use self::guard_status::GuardStatus;
use self::token_cache::LiveTokens;
use self::vaults::{BROWSER_KEY, REFRESH_KEY, external_vault, stored_key};
use crate::clock::Clock;
use crate::crypto::hasher::{GENERATED_SECRET_COST, Hasher};
use crate::crypto::mac::MacKey;
use crate::crypto::secret::{Purpose, Secret};
use crate::crypto::signing_key::SigningKey;
use crate::crypto::vault::Vault;
use crate::outbound::Outbound;
use crate::outbound::kv::KeyValueStore;
use crate::outbound::tls::Roots;
use crate::protocol::error::Result;

use crate::protocol::issuer::Issuer;
use crate::protocol::network::OutboundPolicy;
use crate::protocol::stamp::Stamp;
use crate::protocol::time::{Seconds, Timestamp};
use crate::settings::Settings;
use crate::startup::StartError;
use crate::store::closure::{bind, erase_with, reveal};
use crate::store::tenants::{DEFAULT_TENANT, Tenant};
use crate::store::{DbClosureWith, Mode, Store};

/// How long a cache is trusted at most, in case another process changed the database.
pub(crate) const CACHE_STALENESS: Seconds = Seconds(30);

/// Stands for the hash of [`AppState::guard_secret`], which no rotation withdraws.
pub(crate) const GUARD_SECRET_HASH: &str = "built-in guard";

const MAX_BADGE_SIGNERS: std::num::NonZeroUsize = std::num::NonZeroUsize::new(1000).unwrap();

pub(crate) struct AppState {
    /// Distinguishes this process from the others that share its database.
    pub(crate) id: String,
    pub(crate) metrics: metrics::Metrics,
    /// Limits concurrent large request bodies from unauthenticated callers.
    pub(crate) large_bodies: tokio::sync::Semaphore,
    pub(crate) settings: Settings,
    pub(crate) issuer: Issuer,
    pub(crate) clock: Clock,
    pub(crate) store: Store,
    /// Encrypts stored secrets under the master key.
    pub(crate) vault: Vault,
    /// Encrypts the state that browsers carry. Unauthenticated callers can trigger any number of
    /// encryptions, so it does not use the master key.
    pub(crate) browser_vault: Vault,
    pub(crate) refresh_key: MacKey,
    /// Lets this process's built-in guard authenticate as any resource. It is never stored.
    pub(crate) guard_secret: Secret,
    pub(crate) built_in_guard: OnceLock<Arc<dyn GuardStatus>>,
    pub(crate) passwords: Hasher,
    /// The hasher for client secrets. It is separate from `passwords`, so that a flood of sign-ins
    /// does not delay token requests.
    pub(crate) client_secrets: Hasher,
    pub(crate) outbound: Outbound,
    pub(crate) exempt_networks: Vec<IpNet>,
    pub(crate) external_vault: Option<KeyValueStore>,
    /// A cache of badge signing keys, by `kid`.
    pub(crate) badge_signers: Mutex<LruCache<String, Arc<SigningKey>>>,
    pub(crate) statistics: statistics::StatisticsBuffer,
    catalog: CatalogCache,
    pub(crate) live_tokens: LiveTokens,
}

impl AppState {
    /// Builds the state, and creates what a new database lacks: keys and the default tenant.
    pub(crate) async fn open(
        settings: Settings,
        issuer: Issuer,
        clock: Clock,
        store: Store,
        vault: Vault,
    ) -> Result<Arc<Self>, StartError> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let policy = OutboundPolicy {
            allow_networks: settings.outbound.allow_networks.0.clone(),
            issuer_is_loopback: issuer.is_loopback(),
        };
        let refresh_key = MacKey::new(&stored_key(&store, &vault, REFRESH_KEY).await?);
        let browser_vault = Vault::new(&stored_key(&store, &vault, BROWSER_KEY).await?);
        let app = Arc::new(Self {
            id: crate::crypto::secret::random_id(),
            metrics: metrics::Metrics::default(),
            large_bodies: tokio::sync::Semaphore::new(32),
            guard_secret: Secret::generate(Purpose::ClientSecret),
            built_in_guard: OnceLock::new(),
            refresh_key,
            browser_vault: browser_vault
                .ok_or_else(|| StartError::new("the ticket key in the database is damaged"))?,
            passwords: Hasher::new(settings.accounts.password_cost, cores.div_ceil(2), 64),
            client_secrets: Hasher::new(GENERATED_SECRET_COST, cores, 4096),
            outbound: Outbound::new(policy, Roots::load(settings.outbound.ca_file.as_deref())?),
            exempt_networks: settings.exempt_networks(&issuer),
            external_vault: external_vault(&settings)?,
            badge_signers: Mutex::new(LruCache::sparse(MAX_BADGE_SIGNERS)),
            statistics: statistics::StatisticsBuffer::default(),
            catalog: CatalogCache::default(),
            live_tokens: LiveTokens::default(),
            settings,
            issuer,
            clock,
            store,
            vault,
        });
        app.fill_new_database().await.map_err(StartError::new)?;
        Ok(app)
    }

    async fn fill_new_database(self: &Arc<Self>) -> Result<()> {
        let spares = self.spare_keys(|_| false).await?;
        self.write(async move |app, db| {
            db.take_global_lock().await?;
            db.note_access_ttl(app.settings.tokens.access_ttl.0).await?;
            db.insert_tenant(&Tenant::new(
                DEFAULT_TENANT.to_owned().into(),
                "Default".to_owned(),
                Stamp::default(),
                app.now(),
            ))
            .await?;
            app.rotate_keys(db, |_| false, spares).await
        })
        .await
    }

    pub(crate) fn now(&self) -> Timestamp {
        self.clock.timestamp()
    }

    /// Like [`Store::write`], for a closure that also needs the `AppState`.
    pub(crate) async fn write<T: Send + 'static>(
        self: &Arc<Self>,
        closure: impl DbClosureWith<Arc<Self>, T>,
    ) -> Result<T> {
        reveal(
            self.store
                .run(Mode::Write, bind(erase_with(closure), Arc::clone(self)))
                .await,
        )
    }

    /// Like [`Store::read`], for a closure that also needs the `AppState`.
    pub(crate) async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        closure: impl DbClosureWith<Arc<Self>, T>,
    ) -> Result<T> {
        reveal(
            self.store
                .run(Mode::Read, bind(erase_with(closure), Arc::clone(self)))
                .await,
        )
    }
}
