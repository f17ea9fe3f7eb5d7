//! Loads the catalog, and reuses it until the store reports a change.

use std::sync::Arc;

use super::catalog::Catalog;
use super::keys::KeyRing;
use super::{AppState, CACHE_STALENESS};
use crate::protocol::error::Result;
use crate::protocol::resource_index::ResourceIndex;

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
        let (resources, tenants, keys, rules) = (self.store)
            .read(async |db| {
                Ok((
                    db.all_resources().await?,
                    db.all_tenants().await?,
                    db.signing_keys().await?,
                    db.all_document_rules().await?,
                ))
            })
            .await?;
        Ok(Catalog {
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
