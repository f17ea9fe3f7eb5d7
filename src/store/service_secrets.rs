//! The names of the vault's entries for providers, services and badges, wherever those are kept.

use super::prelude::*;
use super::schema::service_secrets as secrets;

impl Db {
    /// Records a vault entry's name, unless it is already recorded. The entry is discarded at
    /// `discard_at`, or kept if that is `None`.
    pub(crate) async fn note_secret(
        &mut self,
        name: &str,
        tenant: &TenantId,
        discard_at: Option<Timestamp>,
    ) -> Result<()> {
        let row = (
            secrets::name.eq(name),
            secrets::tenant_id.eq(tenant),
            secrets::discard_at.eq(discard_at),
        );
        query!(self, |conn| diesel::insert_into(secrets::table)
            .values(row)
            .on_conflict_do_nothing()
            .execute(conn)
            .await)
        .map(drop)
    }

    /// Sets when the entry is discarded. `None` keeps it.
    pub(crate) async fn discard_secret(&mut self, name: &str, at: Option<Timestamp>) -> Result<()> {
        query!(self, |conn| diesel::update(secrets::table.find(name))
            .set(secrets::discard_at.eq(at))
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn discard_secrets_of(
        &mut self,
        tenant: &TenantId,
        at: Timestamp,
    ) -> Result<()> {
        let update = diesel::update(secrets::table.filter(secrets::tenant_id.eq(tenant)))
            .set(secrets::discard_at.eq(at));
        query!(self, |conn| update.execute(conn).await).map(drop)
    }

    pub(crate) async fn secrets_to_discard(
        &mut self,
        now: Timestamp,
        limit: i64,
    ) -> Result<Vec<String>> {
        let due = secrets::table
            .filter(secrets::discard_at.le(now))
            .select(secrets::name);
        query!(self, |conn| due.limit(limit).load(conn).await)
    }

    /// Returns the entries that are stored in the database and not scheduled to be discarded.
    pub(crate) async fn embedded_secrets(&mut self, limit: i64) -> Result<Vec<String>> {
        let kept = secrets::table.filter(
            secrets::name
                .eq(vault::name)
                .and(secrets::discard_at.is_null()),
        );
        let embedded = vault::table
            .filter(vault::name.between("tenants/", "tenants0"))
            .filter(diesel::dsl::exists(kept));
        query!(self, |conn| embedded
            .select(vault::name)
            .limit(limit)
            .load(conn)
            .await)
    }

    pub(crate) async fn forget_secret(&mut self, name: &str) -> Result<()> {
        self.delete_sealed(name).await?;
        query!(self, |conn| diesel::delete(secrets::table.find(name))
            .execute(conn)
            .await)
        .map(drop)
    }
}
