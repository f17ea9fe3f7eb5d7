//! Initial access tokens, which authorize protected registration (RFC 7591 §3).

use super::clients::MachineAccess;
use super::prelude::*;
use super::schema::initial_access_tokens as tokens;
use super::{Json, Page, Paged};

#[derive(Clone, Queryable, Insertable, AsChangeset)]
#[diesel(table_name = tokens, treat_none_as_null = true, treat_none_as_default_value = false)]
pub(crate) struct InitialAccessToken {
    pub(crate) id: String,
    pub(crate) secret_digest: Vec<u8>,
    pub(crate) description: Option<String>,
    /// The description, normalized for searching.
    pub(crate) name_key: String,
    pub(crate) tenant_id: Option<TenantId>,
    pub(crate) machine_access: Json<MachineAccess>,
    pub(crate) registers: Json<Registers>,
    /// How often the token may be used. 0 means unlimited.
    pub(crate) max_uses: i64,
    pub(crate) usage_count: i64,
    pub(crate) last_used_at: Option<Timestamp>,
    pub(crate) revoked: bool,
    pub(crate) created_at: Timestamp,
    pub(crate) expires_at: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Registers {
    Clients,
    /// The token registers services. `idp` is their provider's id, or `None` for Hallpass itself.
    Services {
        idp: Option<String>,
    },
}

pub(crate) struct TokenFilter {
    pub(crate) tenant: Option<TenantId>,
    /// A prefix of `name_key`.
    pub(crate) search: Option<String>,
    pub(crate) include_revoked: bool,
    /// Excludes the tokens that have expired by this time.
    pub(crate) live_at: Option<Timestamp>,
}

impl Db {
    pub(crate) async fn initial_access_token_by_secret(
        &mut self,
        digest: &[u8],
    ) -> Result<Option<InitialAccessToken>> {
        query!(self, |conn| tokens::table
            .filter(tokens::secret_digest.eq(digest))
            .first(conn)
            .await
            .optional())
    }

    pub(crate) async fn initial_access_token(
        &mut self,
        id: &str,
    ) -> Result<Option<InitialAccessToken>> {
        query!(self, |conn| tokens::table
            .find(id)
            .first(conn)
            .await
            .optional())
    }

    /// Reads the row, and locks it until the commit.
    pub(crate) async fn lock_initial_access_token(
        &mut self,
        id: &str,
    ) -> Result<Option<InitialAccessToken>> {
        let touch = diesel::update(tokens::table.find(id)).set(tokens::revoked.eq(tokens::revoked));
        query!(self, |conn| touch.get_result(conn).await.optional())
    }

    pub(crate) async fn list_initial_access_tokens(
        &mut self,
        filter: &TokenFilter,
        page: &Page,
    ) -> Result<Paged<InitialAccessToken>> {
        let rows = query!(self, |conn| {
            let query = filtered!(tokens::table.into_boxed(), &filter.tenant, |id| {
                tokens::tenant_id.eq(id)
            });
            let query = filtered!(query, filter.live_at, |now| tokens::expires_at.gt(now));
            let query = query.filter(tokens::revoked.eq_any([false, filter.include_revoked]));
            let query = filtered!(query, &filter.search, |start| starts_with!(
                tokens::name_key,
                start
            ));
            paged!(query, tokens, page).load(conn).await
        })?;
        Ok(page.cut(rows, |token: &InitialAccessToken| {
            (token.created_at.0, &token.id)
        }))
    }

    pub(crate) async fn put_initial_access_token(
        &mut self,
        token: &InitialAccessToken,
    ) -> Result<()> {
        let upsert = diesel::insert_into(tokens::table)
            .values(token)
            .on_conflict(tokens::id)
            .do_update()
            .set(token);
        query!(self, |conn| upsert.execute(conn).await).map(drop)
    }

    pub(crate) async fn delete_initial_access_token(&mut self, id: &str) -> Result<()> {
        query!(self, |conn| diesel::delete(tokens::table.find(id))
            .execute(conn)
            .await)
        .map(drop)
    }

    /// Deletes the tokens that are expired, revoked or used up, and returns the count.
    pub(crate) async fn delete_spent_initial_access_tokens(
        &mut self,
        tenant: Option<&TenantId>,
        now: Timestamp,
    ) -> Result<usize> {
        let used_up = tokens::max_uses
            .gt(0)
            .and(tokens::usage_count.ge(tokens::max_uses));
        let spent =
            tokens::table.filter(tokens::revoked.or(tokens::expires_at.le(now)).or(used_up));
        query!(self, |conn| {
            filtered!(diesel::delete(spent).into_boxed(), tenant, |id| {
                tokens::tenant_id.eq(id)
            })
            .execute(conn)
            .await
        })
    }
}
