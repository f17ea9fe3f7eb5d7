//! Named tokens for the admin API.

use super::prelude::*;
use super::{Page, Paged};

#[derive(Clone, Queryable, Insertable)]
#[diesel(table_name = admin_tokens, treat_none_as_default_value = false)]
pub(crate) struct AdminToken {
    pub(crate) id: String,
    pub(crate) secret_digest: Vec<u8>,
    pub(crate) name: String,
    /// The tenant that the token administers. `None` means the whole server.
    pub(crate) tenant_id: Option<TenantId>,
    pub(crate) read_only: bool,
    pub(crate) created_at: Timestamp,
    pub(crate) expires_at: Timestamp,
    /// The creator, as an audit log actor. `None` only for a token that is older than both this
    /// column and the log.
    pub(crate) created_by: Option<String>,
}

impl Db {
    pub(crate) async fn admin_token(&mut self, id: &str) -> Result<Option<AdminToken>> {
        query!(self, |conn| admin_tokens::table
            .find(id)
            .first(conn)
            .await
            .optional())
    }

    pub(crate) async fn admin_token_by_secret(
        &mut self,
        digest: &[u8],
    ) -> Result<Option<AdminToken>> {
        query!(self, |conn| admin_tokens::table
            .filter(admin_tokens::secret_digest.eq(digest))
            .first(conn)
            .await
            .optional())
    }

    /// Returns the id and the name of each of these tokens that exists.
    pub(crate) async fn admin_token_names(
        &mut self,
        ids: &[String],
    ) -> Result<Vec<(String, String)>> {
        let named = admin_tokens::table
            .filter(admin_tokens::id.eq_any(ids))
            .select((admin_tokens::id, admin_tokens::name));
        query!(self, |conn| named.load(conn).await)
    }

    /// Reads the row, and locks it until the commit.
    pub(crate) async fn lock_admin_token(&mut self, id: &str) -> Result<Option<AdminToken>> {
        let touch = diesel::update(admin_tokens::table.find(id))
            .set(admin_tokens::name.eq(admin_tokens::name));
        query!(self, |conn| touch.get_result(conn).await.optional())
    }

    /// Reads and locks the tokens that an actor created.
    pub(crate) async fn lock_admin_tokens_created_by(
        &mut self,
        actor: &str,
    ) -> Result<Vec<AdminToken>> {
        let theirs = admin_tokens::table.filter(admin_tokens::created_by.eq(actor));
        let touch = diesel::update(theirs).set(admin_tokens::name.eq(admin_tokens::name));
        query!(self, |conn| touch.get_results(conn).await)
    }

    pub(crate) async fn list_admin_tokens(
        &mut self,
        created_by: Option<&str>,
        page: &Page,
    ) -> Result<Paged<AdminToken>> {
        let rows = query!(self, |conn| {
            let query = admin_tokens::table.into_boxed();
            let query = filtered!(query, created_by, |actor| admin_tokens::created_by
                .eq(actor));
            paged!(query, admin_tokens, page).load(conn).await
        })?;
        Ok(page.cut(rows, |token: &AdminToken| (token.created_at.0, &token.id)))
    }

    pub(crate) async fn insert_admin_token(&mut self, token: &AdminToken) -> Result<()> {
        query!(self, |conn| diesel::insert_into(admin_tokens::table)
            .values(token)
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn rename_admin_token(&mut self, id: &str, name: &str) -> Result<()> {
        let update = diesel::update(admin_tokens::table.find(id)).set(admin_tokens::name.eq(name));
        query!(self, |conn| update.execute(conn).await).map(drop)
    }

    pub(crate) async fn delete_admin_token(&mut self, id: &str) -> Result<()> {
        query!(self, |conn| diesel::delete(admin_tokens::table.find(id))
            .execute(conn)
            .await)
        .map(drop)
    }
}
