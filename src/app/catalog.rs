//! The small tables that nearly every request needs, held in memory as one snapshot.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::RwLock;

use super::keys::KeyRing;
use crate::access::policy::Policy;
use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::id::{ClientId, ResourceId, TenantId};
use crate::protocol::metadata_document::{self, Verdict};
use crate::protocol::resource_index::ResourceIndex;
use crate::protocol::text::quoted;
use crate::protocol::time::Timestamp;
use crate::store::clients::Client;
use crate::store::resources::Resource;
use crate::store::tenants::Tenant;

pub(crate) struct Catalog {
    pub(crate) resources: Vec<Resource>,
    pub(crate) tenants: HashMap<TenantId, Tenant>,
    pub(crate) keys: KeyRing,
    pub(super) index: ResourceIndex,
    /// Positions in `resources`, by id and by the id of their own client.
    pub(super) by_id: HashMap<ResourceId, usize>,
    pub(super) by_client: HashMap<ClientId, usize>,
    pub(super) document_rules: HashMap<String, Verdict>,
    /// The policy of each of `resources`.
    pub(super) policies: Vec<Policy>,
    /// The ids of each service's groups, by the id of its client.
    pub(super) service_groups: HashMap<String, Vec<String>>,
    /// The policies and the services' groups are at least this new.
    pub(crate) access_version: i64,
    pub(super) blocked_applications: HashSet<String>,
    pub(super) version: u64,
    pub(super) read_at: Timestamp,
}

#[derive(Default)]
pub(super) struct CatalogCache {
    pub(super) current: RwLock<Option<Arc<Catalog>>>,
    pub(super) reading: tokio::sync::Mutex<()>,
}

impl Catalog {
    pub(crate) fn resource(&self, id: &str) -> Option<&Resource> {
        self.resources.get(*self.by_id.get(id)?)
    }

    pub(crate) fn policy(&self, resource: &Resource) -> Result<&Policy> {
        let position = self.by_id.get(&resource.id);
        position
            .and_then(|position| self.policies.get(*position))
            .ok_or_else(|| Error::internal("a resource is not in the catalog"))
    }

    pub(crate) fn groups_of_service(&self, client_id: &str) -> &[String] {
        self.service_groups
            .get(client_id)
            .map_or(&[], Vec::as_slice)
    }

    pub(crate) fn check_not_blocked(&self, client: &Client) -> Result<()> {
        client.check_not_among(&self.blocked_applications)
    }

    /// Returns the enabled resource that authenticates as this client.
    pub(crate) fn resource_of_client(&self, client_id: &ClientId) -> Option<&Resource> {
        self.resources
            .get(*self.by_client.get(client_id)?)
            .filter(|resource| !resource.disabled)
    }

    pub(crate) fn enabled_resources(&self) -> impl Iterator<Item = &Resource> {
        self.resources.iter().filter(|resource| !resource.disabled)
    }

    /// Finds the enabled resource that `uri` names. A bare origin matches if exactly one resource
    /// at that origin satisfies `is_candidate`.
    pub(crate) fn find_resource(
        &self,
        uri: &str,
        is_candidate: impl Fn(&Resource) -> bool,
    ) -> Result<&Resource> {
        let position = self.index.find(uri, |position| {
            self.resources.get(position).is_some_and(&is_candidate)
        })?;
        self.resources
            .get(position)
            .filter(|resource| !resource.disabled)
            .ok_or_else(|| {
                Code::InvalidTarget.because(format!(
                    "The resource {} is disabled. Ask an admin.",
                    quoted(uri)
                ))
            })
    }

    /// The one resource that a request's `resource` parameters name, if it has any.
    pub(crate) fn requested_resource(
        &self,
        uris: &[impl AsRef<str>],
        is_candidate: impl Fn(&Resource) -> bool,
    ) -> Result<Option<&Resource>> {
        let mut named: Option<&Resource> = None;
        for uri in uris {
            let resource = self.find_resource(uri.as_ref(), &is_candidate)?;
            require!(
                named
                    .replace(resource)
                    .is_none_or(|earlier| earlier.id == resource.id),
                InvalidTarget,
                "The request names several resources. A token is for one; make a request for each."
            );
        }
        Ok(named)
    }

    pub(crate) fn enabled_tenant(&self, id: &str) -> Option<&Tenant> {
        self.tenants.get(id).filter(|tenant| !tenant.disabled)
    }

    pub(crate) fn document_verdict(&self, url: &url::Url) -> Option<Verdict> {
        metadata_document::verdict(url, |pattern| self.document_rules.get(pattern).copied())
    }

    pub(crate) fn lists_any_document(&self) -> bool {
        self.document_rules
            .values()
            .any(|verdict| *verdict != Verdict::Block)
    }
}
