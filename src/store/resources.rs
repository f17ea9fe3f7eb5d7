//! Protected resources.

use super::prelude::*;
use super::{Change, Json, Page, Paged};
use crate::protocol::error::require;
use crate::protocol::resource::ResourceSpec;
use crate::protocol::resource_uri::UriKey;
use crate::protocol::text::quoted;

#[derive(Clone, Queryable, Insertable, AsChangeset)]
#[diesel(table_name = resources)]
pub(crate) struct Resource {
    pub(crate) id: ResourceId,
    pub(crate) spec: Json<ResourceSpec>,
    /// The client with which the resource server authenticates.
    pub(crate) client_id: ClientId,
    pub(crate) disabled: bool,
    pub(crate) created_at: Timestamp,
}

impl Resource {
    /// The resource as it is recorded in the audit log.
    pub(crate) fn audited(&self) -> serde_json::Value {
        crate::protocol::json::patched(
            serde_json::json!(*self.spec),
            serde_json::json!({"disabled": self.disabled}),
        )
    }
}

impl Db {
    pub(crate) async fn all_resources(&mut self) -> Result<Vec<Resource>> {
        query!(self, |conn| resources::table
            .order((resources::created_at, resources::id))
            .load(conn)
            .await)
    }

    pub(crate) async fn resource(&mut self, id: &ResourceId) -> Result<Option<Resource>> {
        query!(self, |conn| resources::table
            .find(id)
            .first(conn)
            .await
            .optional())
    }

    /// Reads the row, and locks it until the commit.
    pub(crate) async fn lock_resource(&mut self, id: &ResourceId) -> Result<Option<Resource>> {
        let touch = diesel::update(resources::table.find(id))
            .set(resources::disabled.eq(resources::disabled));
        query!(self, |conn| touch.get_result(conn).await.optional())
    }

    /// Like [`Db::lock_resource`], but finds the resource by its own client's id.
    pub(crate) async fn lock_resource_of_client(
        &mut self,
        client_id: &ClientId,
    ) -> Result<Option<Resource>> {
        let resource = resources::table.filter(resources::client_id.eq(client_id));
        let touch = diesel::update(resource).set(resources::disabled.eq(resources::disabled));
        query!(self, |conn| touch.get_result(conn).await.optional())
    }

    pub(crate) async fn resources_of_clients(&mut self, ids: &[String]) -> Result<Vec<Resource>> {
        let theirs = resources::table.filter(resources::client_id.eq_any(ids));
        query!(self, |conn| theirs.load(conn).await)
    }

    /// Returns the resources whose `access` or `rules` name one of these groups.
    pub(crate) async fn resources_mentioning(
        &mut self,
        groups: &[String],
    ) -> Result<Vec<Resource>> {
        // The text search only spares parsing the others.
        let text = match groups {
            [] => return Ok(Vec::new()),
            [only] => format!("%{only}%"),
            _ => r#"%"groups":[%"#.to_owned(),
        };
        let likely = resources::table.filter(resources::spec.like(text));
        let mut found: Vec<Resource> = query!(self, |conn| likely.load(conn).await)?;
        found.retain(|it| it.spec.mentioned_groups().any(|id| groups.contains(id)));
        Ok(found)
    }

    pub(crate) async fn list_resources(
        &mut self,
        only: Option<&[ResourceId]>,
        page: &Page,
    ) -> Result<Paged<Resource>> {
        let rows = query!(self, |conn| {
            let query = filtered!(resources::table.into_boxed(), only, |ids| resources::id
                .eq_any(ids));
            paged!(query, resources, page).load(conn).await
        })?;
        Ok(page.cut(rows, |resource: &Resource| {
            (resource.created_at.0, &resource.id)
        }))
    }

    pub(crate) async fn put_resource(&mut self, resource: &Resource) -> Result<()> {
        self.changed.push(Change::Catalog);
        let insert = diesel::insert_into(resources::table).values(resource);
        query!(self, |conn| insert
            .on_conflict(resources::id)
            .do_update()
            .set(resource)
            .execute(conn)
            .await)?;
        let own_uris = resource_uris::table.filter(resource_uris::resource_id.eq(&resource.id));
        query!(self, |conn| diesel::delete(own_uris).execute(conn).await)?;
        for uri in resource.spec.uris() {
            let row = (
                resource_uris::uri_key.eq(UriKey::parse(uri)?.text()),
                resource_uris::resource_id.eq(&resource.id),
            );
            let insert = diesel::insert_into(resource_uris::table)
                .values(row)
                .on_conflict_do_nothing();
            let inserted = query!(self, |conn| insert.execute(conn).await)?;
            require!(
                inserted == 1,
                Conflict,
                "{} already names a resource. Use that one, or another URI.",
                quoted(uri)
            );
        }
        self.note_access_ttl(resource.spec.access_ttl.unwrap_or_default())
            .await
    }

    /// Deletes a resource with its grants, API keys and signal streams.
    pub(crate) async fn delete_resource(&mut self, id: &ResourceId) -> Result<()> {
        self.changed.push(Change::Catalog);
        query!(self, |conn| diesel::delete(resources::table.find(id))
            .execute(conn)
            .await)
        .map(drop)
    }
}
