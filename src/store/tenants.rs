//! Tenants.

use super::prelude::*;
use super::{Change, Json, Page, Paged};
use crate::protocol::sign_in_rules::SignInRules;

pub(crate) const DEFAULT_TENANT: &str = "default";

#[derive(Clone, Queryable, Insertable, AsChangeset)]
#[diesel(table_name = tenants)]
pub(crate) struct Tenant {
    pub(crate) id: TenantId,
    pub(crate) name: String,
    pub(crate) rules: Json<SignInRules>,
    pub(crate) stamp: Stamp,
    pub(crate) disabled: bool,
    pub(crate) created_at: Timestamp,
    /// How often a change of access has ended all of the tenant's tokens at a resource.
    #[diesel(skip_update)]
    pub(crate) claims_changes: i64,
}

impl Tenant {
    pub(crate) fn new(id: TenantId, name: String, stamp: Stamp, now: Timestamp) -> Self {
        Self {
            id,
            name,
            rules: Json::default(),
            stamp,
            disabled: false,
            created_at: now,
            claims_changes: 0,
        }
    }

    /// Returns the stamp for a token. It rises with `stamp`, and also with `claims_changes`.
    pub(crate) fn token_stamp(&self) -> Stamp {
        self.stamp.after(self.claims_changes)
    }
}

impl Db {
    pub(crate) async fn all_tenants(&mut self) -> Result<Vec<Tenant>> {
        query!(self, |conn| tenants::table.load(conn).await)
    }

    pub(crate) async fn tenant(&mut self, id: &TenantId) -> Result<Option<Tenant>> {
        query!(self, |conn| tenants::table
            .find(id)
            .first(conn)
            .await
            .optional())
    }

    /// Reads the row, and locks it until the commit.
    pub(crate) async fn lock_tenant(&mut self, id: &TenantId) -> Result<Option<Tenant>> {
        let touch = diesel::update(tenants::table.find(id)).set(tenants::stamp.eq(tenants::stamp));
        query!(self, |conn| touch.get_result(conn).await.optional())
    }

    pub(crate) async fn list_tenants(
        &mut self,
        only: Option<&[TenantId]>,
        page: &Page,
    ) -> Result<Paged<Tenant>> {
        let rows = query!(self, |conn| {
            let query = filtered!(tenants::table.into_boxed(), only, |ids| tenants::id
                .eq_any(ids));
            paged!(query, tenants, page).load(conn).await
        })?;
        Ok(page.cut(rows, |tenant: &Tenant| (tenant.created_at.0, &tenant.id)))
    }

    /// Inserts a tenant. Returns false if the id is taken.
    pub(crate) async fn insert_tenant(&mut self, tenant: &Tenant) -> Result<bool> {
        self.changed.push(Change::Catalog);
        let insert = diesel::insert_into(tenants::table)
            .values(tenant)
            .on_conflict_do_nothing();
        Ok(query!(self, |conn| insert.execute(conn).await)? == 1)
    }

    pub(crate) async fn save_tenant(&mut self, tenant: &Tenant) -> Result<()> {
        self.changed.push(Change::Catalog);
        query!(self, |conn| diesel::update(tenants::table.find(&tenant.id))
            .set(tenant)
            .execute(conn)
            .await)
        .map(drop)
    }

    /// Moves the refusals and activity counters of an earlier tenant with this id to another name.
    pub(crate) async fn rename_tenant_history(
        &mut self,
        id: &TenantId,
        new_name: &str,
    ) -> Result<()> {
        let refusals = diesel::update(refusals::table.filter(refusals::tenant_id.eq(id)));
        query!(self, |conn| refusals
            .set(refusals::tenant_id.eq(new_name))
            .execute(conn)
            .await)?;
        let counters =
            diesel::update(activity_counters::table.filter(activity_counters::tenant_id.eq(id)));
        query!(self, |conn| counters
            .set(activity_counters::tenant_id.eq(new_name))
            .execute(conn)
            .await)
        .map(drop)
    }

    /// Deletes a tenant with its clients, services, grants, keys and memberships.
    pub(crate) async fn delete_tenant(&mut self, id: &TenantId) -> Result<()> {
        self.changed.extend([Change::Catalog, Change::AllClients]);
        query!(self, |conn| diesel::delete(tenants::table.find(id))
            .execute(conn)
            .await)
        .map(drop)
    }
}
