//! Sealed secrets, by name.

use super::prelude::*;

/// The record that owns a secret. Deleting the record deletes the secret.
#[derive(Clone, Copy)]
pub(crate) enum Owner<'a> {
    User(&'a str),
    Tenant(&'a str),
    /// The secret is the server's own, or its row in `service_secrets` says when it is deleted.
    Listed,
}

impl Db {
    pub(crate) async fn sealed(&mut self, name: &str) -> Result<Option<Vec<u8>>> {
        query!(self, |conn| vault::table
            .find(name)
            .select(vault::sealed)
            .first(conn)
            .await
            .optional())
    }

    /// Returns the value stored under `name`, after inserting `sealed` if there was none.
    pub(crate) async fn sealed_or_insert(&mut self, name: &str, sealed: &[u8]) -> Result<Vec<u8>> {
        let insert = diesel::insert_into(vault::table)
            .values((vault::name.eq(name), vault::sealed.eq(sealed)));
        query!(self, |conn| insert
            .on_conflict_do_nothing()
            .execute(conn)
            .await)?;
        query!(self, |conn| vault::table
            .find(name)
            .select(vault::sealed)
            .first(conn)
            .await)
    }

    pub(crate) async fn put_sealed(
        &mut self,
        name: &str,
        owner: Owner<'_>,
        sealed: &[u8],
    ) -> Result<()> {
        let (user, tenant) = match owner {
            Owner::User(id) => (Some(id), None),
            Owner::Tenant(id) => (None, Some(id)),
            Owner::Listed => (None, None),
        };
        let row = (
            vault::name.eq(name),
            vault::sealed.eq(sealed),
            vault::user_id.eq(user),
            vault::tenant_id.eq(tenant),
        );
        let upsert = diesel::insert_into(vault::table)
            .values(row)
            .on_conflict(vault::name)
            .do_update();
        query!(self, |conn| upsert
            .set(vault::sealed.eq(sealed))
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn lock_sealed(&mut self, name: &str) -> Result<()> {
        query!(self, |conn| diesel::update(vault::table.find(name))
            .set(vault::sealed.eq(vault::sealed))
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn delete_sealed(&mut self, name: &str) -> Result<()> {
        query!(self, |conn| diesel::delete(vault::table.find(name))
            .execute(conn)
            .await)
        .map(drop)
    }
}
