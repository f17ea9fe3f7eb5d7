//! An organization's own agents and MCP servers.

use serde::{Deserialize, Serialize};
use strum::{EnumString, VariantNames};
use utoipa::ToSchema;

use super::prelude::*;
use super::{Json, Page, Paged};
use crate::protocol::network::ChosenBy;

#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    ToSchema,
    VariantNames,
    EnumString,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub(crate) enum ServiceKind {
    #[default]
    Agent,
    McpServer,
}

/// A service. Deleting its client deletes the service too.
#[derive(Clone, Queryable, Insertable, AsChangeset)]
#[diesel(table_name = services, treat_none_as_null = true, treat_none_as_default_value = false)]
pub(crate) struct Service {
    pub(crate) id: ServiceId,
    pub(crate) name: String,
    pub(crate) name_key: String,
    pub(crate) kind: Json<ServiceKind>,
    pub(crate) tenant_id: TenantId,
    pub(crate) url: Option<String>,
    pub(crate) url_chosen_by: Json<ChosenBy>,
    /// Its Hallpass client, for which its API keys act. With an external provider, that client has
    /// no secret.
    pub(crate) client_id: ClientId,
    /// The digest of the key with which the service fetches its credential.
    pub(crate) key_digest: Vec<u8>,
    /// `None` if Hallpass is its provider.
    pub(crate) idp_id: Option<String>,
    pub(crate) issuer: String,
    pub(crate) provider_client_id: String,
    pub(crate) provider_client_since: Timestamp,
    /// Whether the service supplied its own public keys. If so, Hallpass can neither sign for it
    /// nor rotate its credential automatically.
    pub(crate) own_keys: bool,
    pub(crate) rotate_every: Option<Seconds>,
    pub(crate) next_rotation_at: Option<Timestamp>,
    pub(crate) rotated_at: Option<Timestamp>,
    pub(crate) created_at: Timestamp,
}

impl Service {
    /// The service as it is recorded in the audit log.
    pub(crate) fn audited(&self) -> serde_json::Value {
        serde_json::json!({
            "name": self.name,
            "kind": *self.kind,
            "url": self.url,
            "idp": self.idp_id,
            "client_id": self.provider_client_id,
            "rotate_every": self.rotate_every,
            "rotated_at": self.rotated_at,
        })
    }
}

#[derive(Default)]
pub(crate) struct ServiceFilter {
    pub(crate) tenant: Option<TenantId>,
    pub(crate) idp_id: Option<String>,
    /// A prefix of `name_key`.
    pub(crate) search: Option<String>,
}

impl Db {
    pub(crate) async fn service(&mut self, id: &ServiceId) -> Result<Option<Service>> {
        query!(self, |conn| services::table
            .find(id)
            .first(conn)
            .await
            .optional())
    }

    /// Finds a service by its id, its Hallpass client id, or its client id at its provider. Two
    /// providers can issue the same client id, so that is tried last, and the service that had it
    /// first wins.
    pub(crate) async fn service_known_as(&mut self, id: &str) -> Result<Option<Service>> {
        let own = services::table.filter(services::id.eq(id).or(services::client_id.eq(id)));
        if let Some(service) = query!(self, |conn| own.first(conn).await.optional())? {
            return Ok(Some(service));
        }
        let foreign = services::table
            .filter(services::provider_client_id.eq(id))
            .order(services::provider_client_since);
        query!(self, |conn| foreign.first(conn).await.optional())
    }

    pub(crate) async fn service_by_key(&mut self, digest: &[u8]) -> Result<Option<Service>> {
        query!(self, |conn| services::table
            .filter(services::key_digest.eq(digest))
            .first(conn)
            .await
            .optional())
    }

    /// Reads the row, and locks it until the commit.
    pub(crate) async fn lock_service(&mut self, id: &ServiceId) -> Result<Option<Service>> {
        let touch =
            diesel::update(services::table.find(id)).set(services::own_keys.eq(services::own_keys));
        query!(self, |conn| touch.get_result(conn).await.optional())
    }

    pub(crate) async fn list_services(
        &mut self,
        filter: &ServiceFilter,
        page: &Page,
    ) -> Result<Paged<Service>> {
        let rows = query!(self, |conn| {
            let query = filtered!(services::table.into_boxed(), &filter.tenant, |id| {
                services::tenant_id.eq(id)
            });
            let query = filtered!(query, &filter.idp_id, |id| services::idp_id.eq(id));
            let query = filtered!(query, &filter.search, |start| starts_with!(
                services::name_key,
                start
            ));
            paged!(query, services, page).load(conn).await
        })?;
        Ok(page.cut(rows, |service: &Service| {
            (service.created_at.0, &service.id)
        }))
    }

    pub(crate) async fn services_to_rotate(
        &mut self,
        now: Timestamp,
        limit: i64,
    ) -> Result<Vec<Service>> {
        let due = services::table
            .filter(services::next_rotation_at.le(now))
            .order(services::next_rotation_at);
        query!(self, |conn| due.limit(limit).load(conn).await)
    }

    pub(crate) async fn put_service(&mut self, service: &Service) -> Result<()> {
        let upsert = diesel::insert_into(services::table)
            .values(service)
            .on_conflict(services::id)
            .do_update()
            .set(service);
        query!(self, |conn| upsert.execute(conn).await).map(drop)
    }
}
