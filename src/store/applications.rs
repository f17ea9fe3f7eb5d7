//! Applications: the clients that chose the same name for themselves.

use std::collections::HashSet;

use super::clients::{Client, Origin};
use super::prelude::*;
use super::{Change, Json};
use crate::protocol::error::require;

fn self_named() -> [Json<Origin>; 3] {
    Origin::SELF_NAMED.map(Json)
}

impl Client {
    /// Refuses an installation of one of the blocked applications.
    pub(crate) fn check_not_among(&self, blocked: &HashSet<String>) -> Result<()> {
        require!(
            self.application().is_none_or(|key| !blocked.contains(key)),
            UnauthorizedClient,
            "An admin has blocked applications of this name. Use another application, or ask them."
        );
        Ok(())
    }
}

impl Db {
    /// Returns up to `limit` name keys that start with `search` and come after `after`, in order,
    /// each with the number of its clients.
    pub(crate) async fn count_installations(
        &mut self,
        search: &str,
        after: &str,
        limit: i64,
    ) -> Result<Vec<(String, i64)>> {
        let counts = clients::table
            .filter(clients::origin.eq_any(self_named()))
            .filter(starts_with!(clients::name_key, search))
            .filter(clients::name_key.gt(after))
            .group_by(clients::name_key)
            .select((clients::name_key, diesel::dsl::count_star()))
            .order(clients::name_key)
            .limit(limit);
        query!(self, |conn| counts.load(conn).await)
    }

    /// Returns up to `limit` ids of the application's clients that come after `after`, in order.
    pub(crate) async fn installations(
        &mut self,
        name_key: &str,
        after: &ClientId,
        limit: i64,
    ) -> Result<Vec<ClientId>> {
        let ids = clients::table
            .filter(clients::origin.eq_any(self_named()))
            .filter(clients::name_key.eq(name_key))
            .filter(clients::id.gt(after))
            .select(clients::id)
            .order(clients::id)
            .limit(limit);
        query!(self, |conn| ids.load(conn).await)
    }

    pub(crate) async fn blocked_applications(&mut self) -> Result<HashSet<String>> {
        let keys = blocked_applications::table.select(blocked_applications::name_key);
        let keys: Vec<String> = query!(self, |conn| keys.load(conn).await)?;
        Ok(keys.into_iter().collect())
    }

    pub(crate) async fn block_application(&mut self, name_key: &str, now: Timestamp) -> Result<()> {
        self.changed.push(Change::Catalog);
        let row = (
            blocked_applications::name_key.eq(name_key),
            blocked_applications::created_at.eq(now),
        );
        let insert = diesel::insert_into(blocked_applications::table)
            .values(row)
            .on_conflict_do_nothing();
        query!(self, |conn| insert.execute(conn).await).map(drop)
    }

    pub(crate) async fn unblock_application(&mut self, name_key: &str) -> Result<()> {
        self.changed.push(Change::Catalog);
        let delete = diesel::delete(blocked_applications::table.find(name_key));
        query!(self, |conn| delete.execute(conn).await).map(drop)
    }
}
