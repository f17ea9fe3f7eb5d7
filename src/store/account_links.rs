//! One-time links with which users set a password.

use super::prelude::*;

#[derive(Queryable, Insertable, AsChangeset)]
#[diesel(table_name = account_links, primary_key(user_id))]
pub(crate) struct AccountLink {
    pub(crate) user_id: UserId,
    pub(crate) secret_digest: Vec<u8>,
    pub(crate) user_stamp: Stamp,
    /// Whether a tenant admin has seen the link, and so could be the one who uses it.
    pub(crate) made_by_tenant: bool,
    pub(crate) expires_at: Timestamp,
}

impl Db {
    pub(crate) async fn account_link(
        &mut self,
        digest: &[u8],
        now: Timestamp,
    ) -> Result<Option<AccountLink>> {
        let live = account_links::table.filter(
            account_links::secret_digest
                .eq(digest)
                .and(account_links::expires_at.gt(now)),
        );
        query!(self, |conn| live.first(conn).await.optional())
    }

    pub(crate) async fn delete_account_link(&mut self, user_id: &UserId) -> Result<()> {
        query!(self, |conn| diesel::delete(
            account_links::table.find(user_id)
        )
        .execute(conn)
        .await)
        .map(drop)
    }

    /// Replaces the user's earlier link.
    pub(crate) async fn put_account_link(&mut self, link: &AccountLink) -> Result<()> {
        let insert = diesel::insert_into(account_links::table).values(link);
        query!(self, |conn| insert
            .on_conflict(account_links::user_id)
            .do_update()
            .set(link)
            .execute(conn)
            .await)
        .map(drop)
    }
}
