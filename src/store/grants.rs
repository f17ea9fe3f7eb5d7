//! Grants. One row covers a grant from its authorization code to its last refresh.

use serde::{Deserialize, Serialize};

use super::clients::Client;
use super::prelude::*;
use super::prepared::Prepared;
use super::users::UserRow;
use super::{Json, Page, Paged};
use crate::protocol::scope::Scopes;

/// What the redemption of a code is checked against.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CodeTerms {
    pub(crate) challenge: String,
    pub(crate) redirect_uri: String,
    pub(crate) nonce: Option<String>,
    pub(crate) expires_at: Timestamp,
    /// The request's `dpop_jkt` (RFC 9449 §10).
    pub(crate) dpop_key: Option<String>,
}

/// A downstream resource that a grant covers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct DownstreamAccess {
    pub(crate) resource_id: ResourceId,
    pub(crate) scope: Scopes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct GrantTerms {
    /// `None` unless it began with an authorization code.
    pub(crate) code: Option<CodeTerms>,
    /// The resources for which its tokens may be exchanged.
    #[serde(rename = "onward")]
    pub(crate) downstream: Vec<DownstreamAccess>,
    /// Whether it was created from a provider's assertion, which is presented again in place of a
    /// refresh token.
    pub(crate) asserted: bool,
    /// The key to which its refresh tokens are bound, and the generation of the first bound token.
    pub(crate) dpop_key: Option<(String, i64)>,
    /// Whether its scope `groups` is the one that shows the client the user's groups.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) shares_groups: bool,
}

#[derive(Clone, Queryable, Insertable, AsChangeset)]
#[diesel(table_name = grants, treat_none_as_null = true, treat_none_as_default_value = false)]
pub(crate) struct Grant {
    pub(crate) id: GrantId,
    pub(crate) user_id: UserId,
    pub(crate) tenant_id: TenantId,
    pub(crate) client_id: ClientId,
    /// `None` for a grant of identity scopes alone.
    pub(crate) resource_id: Option<ResourceId>,
    pub(crate) scope: Json<Scopes>,
    pub(crate) user_stamp: Stamp,
    pub(crate) tenant_stamp: Stamp,
    pub(crate) client_stamp: Stamp,
    pub(crate) auth_time: Timestamp,
    pub(crate) code_digest: Vec<u8>,
    pub(crate) terms: Json<GrantTerms>,
    pub(crate) salt: Vec<u8>,
    /// The generation of the current refresh token, or 0 while the code is unredeemed.
    pub(crate) generation: i64,
    pub(crate) revoked: bool,
    pub(crate) created_at: Timestamp,
    /// When `generation` was last incremented.
    pub(crate) last_used_at: Timestamp,
    pub(crate) expires_at: Timestamp,
}

pub(crate) struct NamedGrant {
    pub(crate) grant: Grant,
    pub(crate) user: UserRow,
    pub(crate) client: Client,
}

#[derive(Default)]
pub(crate) struct GrantFilter {
    pub(crate) id: Option<GrantId>,
    pub(crate) user_id: Option<UserId>,
    pub(crate) client_id: Option<ClientId>,
    pub(crate) resource_id: Option<ResourceId>,
    pub(crate) tenant: Option<TenantId>,
    /// A prefix of the user's or the client's normalized name.
    pub(crate) search: Option<String>,
}

impl Db {
    pub(crate) async fn grant(&mut self, id: &GrantId) -> Result<Option<Grant>> {
        query!(self, |conn| grants::table
            .find(id)
            .first(conn)
            .await
            .optional())
    }

    /// Reads the row, and locks it until the commit.
    pub(crate) async fn lock_grant(&mut self, id: &GrantId) -> Result<Option<Grant>> {
        if self.is_only_writer() {
            return self.grant(id).await;
        }
        let touch = diesel::update(grants::table.find(id)).set(grants::revoked.eq(grants::revoked));
        query!(self, |conn| Prepared(touch.returning(grants::all_columns))
            .get_result(conn)
            .await
            .optional())
    }

    /// Like [`Db::lock_grant`], by authorization code. The lock serializes concurrent redemptions
    /// of a code.
    pub(crate) async fn lock_grant_by_code(&mut self, code_digest: &[u8]) -> Result<Option<Grant>> {
        let grant = grants::table.filter(grants::code_digest.eq(code_digest));
        let touch = diesel::update(grant).set(grants::revoked.eq(grants::revoked));
        query!(self, |conn| touch.get_result(conn).await.optional())
    }

    /// Reads and locks a user's grants in one tenant that have neither expired nor been revoked,
    /// including unredeemed codes.
    pub(crate) async fn lock_grants(
        &mut self,
        user_id: &UserId,
        tenant: &TenantId,
        now: Timestamp,
    ) -> Result<Vec<Grant>> {
        let own = grants::table.filter(
            grants::user_id
                .eq(user_id)
                .and(grants::tenant_id.eq(tenant)),
        );
        let live = own.filter(grants::revoked.eq(false).and(grants::expires_at.gt(now)));
        query!(self, |conn| diesel::update(live)
            .set(grants::revoked.eq(false))
            .get_results(conn)
            .await)
    }

    pub(crate) async fn put_grant(&mut self, grant: &Grant) -> Result<()> {
        let upsert = diesel::insert_into(grants::table)
            .values(grant)
            .on_conflict(grants::id)
            .do_update()
            .set(grant);
        query!(self, |conn| upsert.execute(conn).await).map(drop)
    }

    /// Moves a locked grant to its next generation.
    pub(crate) async fn advance_grant(
        &mut self,
        grant: &mut Grant,
        now: Timestamp,
        expires_at: Timestamp,
    ) -> Result<()> {
        grant.generation += 1;
        grant.last_used_at = now;
        grant.expires_at = expires_at;
        let next = (
            grants::generation.eq(grant.generation),
            grants::last_used_at.eq(now),
            grants::expires_at.eq(expires_at),
            grants::terms.eq(&grant.terms),
        );
        let update = Prepared(diesel::update(grants::table.find(&grant.id)).set(next));
        query!(self, |conn| update.execute(conn).await).map(drop)
    }

    /// Deletes the matching grants. Call it before revoking the record that is about to be deleted:
    /// a replay locks a grant and then the log, so a cascading delete after the log's lock could
    /// deadlock with it.
    pub(crate) async fn delete_grants(&mut self, filter: &GrantFilter) -> Result<()> {
        query!(self, |conn| {
            let query = filtered!(
                diesel::delete(grants::table).into_boxed(),
                &filter.user_id,
                |id| grants::user_id.eq(id)
            );
            let query = filtered!(query, &filter.client_id, |id| grants::client_id.eq(id));
            let query = filtered!(query, &filter.resource_id, |id| grants::resource_id.eq(id));
            filtered!(query, &filter.tenant, |id| grants::tenant_id.eq(id))
                .execute(conn)
                .await
        })
        .map(drop)
    }

    pub(crate) async fn mark_grant_revoked(&mut self, id: &GrantId) -> Result<()> {
        query!(self, |conn| diesel::update(grants::table.find(id))
            .set(grants::revoked.eq(true))
            .execute(conn)
            .await)
        .map(drop)
    }

    /// The grants that still give access.
    pub(crate) async fn list_grants(
        &mut self,
        filter: &GrantFilter,
        now: Timestamp,
        page: &Page,
    ) -> Result<Paged<NamedGrant>> {
        let rows: Vec<(Grant, UserRow, Client)> = query!(self, |conn| {
            let query = grants::table
                .inner_join(users::table)
                .inner_join(clients::table)
                .inner_join(tenants::table)
                .filter(
                    grants::generation
                        .gt(0)
                        .and(grants::revoked.eq(false))
                        .and(grants::expires_at.gt(now)),
                )
                .filter(grants::user_stamp.eq(users::stamp))
                .filter(grants::client_stamp.eq(clients::stamp))
                .filter(grants::tenant_stamp.eq(tenants::stamp))
                .select((
                    grants::all_columns,
                    users::all_columns,
                    clients::all_columns,
                ))
                .into_boxed();
            let query = filtered!(query, &filter.id, |id| grants::id.eq(id));
            let query = filtered!(query, &filter.user_id, |id| grants::user_id.eq(id));
            let query = filtered!(query, &filter.client_id, |id| grants::client_id.eq(id));
            let query = filtered!(query, &filter.resource_id, |id| grants::resource_id.eq(id));
            let query = filtered!(query, &filter.tenant, |id| grants::tenant_id.eq(id));
            let query = filtered!(query, &filter.search, |start| {
                let (people, apps) = diesel::alias!(users as people, clients as apps);
                let people = people
                    .filter(starts_with!(people.field(users::username_key), start))
                    .select(people.field(users::id));
                let apps = apps
                    .filter(starts_with!(apps.field(clients::name_key), start))
                    .select(apps.field(clients::id));
                grants::user_id
                    .eq_any(people)
                    .or(grants::client_id.eq_any(apps))
            });
            paged!(query, grants, page).load(conn).await
        })?;
        let grants = page.cut(rows, |(grant, ..)| (grant.created_at.0, &grant.id));
        Ok(grants.map(|(grant, user, client)| NamedGrant {
            grant,
            user,
            client,
        }))
    }
}
