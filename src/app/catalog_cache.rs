//! Loads the catalog, and reuses it until the store reports a change.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::catalog::Catalog;
use super::keys::KeyRing;
use super::{AppState, CACHE_STALENESS};
use crate::access::policy::Policy;
use crate::protocol::error::Result;
use crate::protocol::resource_index::ResourceIndex;
use crate::store::Db;
use crate::store::document_rules::DocumentRule;
use crate::store::groups::Group;
use crate::store::keys::StoredKey;
use crate::store::resources::Resource;
use crate::store::tenants::Tenant;

struct Tables {
    access_version: i64,
    tenants: Vec<Tenant>,
    resources: Vec<Resource>,
    /// Those that a resource mentions.
    groups: HashMap<String, Group>,
    service_groups: HashMap<String, Vec<String>>,
    keys: Vec<StoredKey>,
    rules: Vec<DocumentRule>,
    blocked_applications: HashSet<String>,
}

impl Tables {
    /// The version and the tenants' stamps are read first, so that the policies are never older.
    async fn read(db: &mut Db) -> Result<Self> {
        let access_version = db.access_version().await?;
        let tenants = db.all_tenants().await?;
        let resources = db.all_resources().await?;
        let mentioned: Vec<&String> = resources
            .iter()
            .flat_map(|resource| resource.spec.mentioned_groups())
            .collect();
        Ok(Self {
            access_version,
            tenants,
            groups: db.groups_by_id(mentioned).await?,
            resources,
            service_groups: db.service_group_ids().await?,
            keys: db.signing_keys().await?,
            rules: db.all_document_rules().await?,
            blocked_applications: db.blocked_applications().await?,
        })
    }
}

impl AppState {
    /// Returns the catalog, including every change that any node has committed.
    pub(crate) async fn catalog(&self) -> Result<Arc<Catalog>> {
        self.store.catch_up().await?;
        self.recent_catalog().await
    }

    /// Returns the catalog without checking for other nodes' latest commits, which saves a query.
    /// It may be slightly stale, so use it to accept a request but never to refuse one.
    pub(crate) async fn recent_catalog(&self) -> Result<Arc<Catalog>> {
        if !self.store.changes.is_up_to_date() {
            self.store.catch_up().await?;
        }
        let version = self.store.changes.catalog_version();
        let cached = || {
            let current = self.catalog.current.read().clone();
            current.filter(|catalog| {
                catalog.version >= version && self.now() < catalog.read_at + CACHE_STALENESS
            })
        };
        if let Some(catalog) = cached() {
            return Ok(catalog);
        }
        // In an outage each queued reader fails in turn, so the wait for the lock needs its own
        // timeout.
        let turn = tokio::time::timeout(
            std::time::Duration::from_secs(1),
            self.catalog.reading.lock(),
        )
        .await;
        if let Some(catalog) = cached() {
            return Ok(catalog);
        }
        let catalog = Arc::new(self.read_catalog().await?);
        if turn.is_ok() {
            *self.catalog.current.write() = Some(Arc::clone(&catalog));
        }
        Ok(catalog)
    }

    async fn read_catalog(&self) -> Result<Catalog> {
        let version = self.store.changes.catalog_version();
        let read_at = self.now();
        let Tables {
            access_version,
            tenants,
            resources,
            groups,
            service_groups,
            keys,
            rules,
            blocked_applications,
        } = self.store.read(async |db| Tables::read(db).await).await?;
        Ok(Catalog {
            access_version,
            service_groups,
            blocked_applications,
            policies: resources
                .iter()
                .map(|resource| Policy::new(&resource.spec, &groups))
                .collect(),
            index: ResourceIndex::new(resources.iter().map(|resource| &*resource.spec)),
            by_id: resources
                .iter()
                .map(|resource| resource.id.clone())
                .zip(0..)
                .collect(),
            by_client: resources
                .iter()
                .map(|resource| resource.client_id.clone())
                .zip(0..)
                .collect(),
            resources,
            tenants: tenants
                .into_iter()
                .map(|tenant| (tenant.id.clone(), tenant))
                .collect(),
            keys: KeyRing::open(&keys, &self.vault)?,
            document_rules: rules
                .into_iter()
                .map(|rule| (rule.pattern, *rule.verdict))
                .collect(),
            version,
            read_at,
        })
    }
}
