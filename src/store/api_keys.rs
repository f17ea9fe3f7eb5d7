//! API keys.

use super::prelude::*;
use super::users::User;
use super::{Json, Page, Paged};
use crate::protocol::scope::Scopes;
use crate::protocol::text::name_key;

/// The most keys that are loaded for one user. It is far above the self-service limit, so only an
/// admin can create this many.
const MOST_OF_ONE_USER: i64 = 1000;

#[derive(Clone, Queryable, Insertable, AsChangeset)]
#[diesel(table_name = api_keys, treat_none_as_null = true, treat_none_as_default_value = false)]
pub(crate) struct ApiKey {
    pub(crate) id: String,
    pub(crate) secret_digest: Vec<u8>,
    pub(crate) name: String,
    pub(crate) name_key: String,
    pub(crate) user_id: Option<UserId>,
    pub(crate) service_id: Option<ServiceId>,
    pub(crate) tenant_id: TenantId,
    pub(crate) resource_id: ResourceId,
    pub(crate) scope: Json<Scopes>,
    /// The stamp of the user, or of the service's client, when the key was created.
    pub(crate) owner_stamp: Stamp,
    pub(crate) tenant_stamp: Stamp,
    pub(crate) revoked: bool,
    pub(crate) created_at: Timestamp,
    pub(crate) last_used_at: Option<Timestamp>,
    pub(crate) expires_at: Timestamp,
    /// Its user created it on their account page, so it never holds a restricted scope.
    pub(crate) self_service: bool,
}

#[derive(Default)]
pub(crate) struct ApiKeyFilter {
    pub(crate) user_id: Option<UserId>,
    pub(crate) service_id: Option<ServiceId>,
    pub(crate) tenant: Option<TenantId>,
    /// A prefix of `name_key`.
    pub(crate) search: Option<String>,
}

impl Db {
    pub(crate) async fn api_key(&mut self, id: &str) -> Result<Option<ApiKey>> {
        query!(self, |conn| api_keys::table
            .find(id)
            .first(conn)
            .await
            .optional())
    }

    pub(crate) async fn api_key_by_secret(&mut self, digest: &[u8]) -> Result<Option<ApiKey>> {
        query!(self, |conn| api_keys::table
            .filter(api_keys::secret_digest.eq(digest))
            .first(conn)
            .await
            .optional())
    }

    pub(crate) async fn list_api_keys(
        &mut self,
        filter: &ApiKeyFilter,
        page: &Page,
    ) -> Result<Paged<ApiKey>> {
        let rows = query!(self, |conn| {
            let query = api_keys::table
                .filter(api_keys::revoked.eq(false))
                .into_boxed();
            let query = filtered!(query, &filter.user_id, |id| api_keys::user_id.eq(id));
            let query = filtered!(query, &filter.service_id, |id| api_keys::service_id.eq(id));
            let query = filtered!(query, &filter.tenant, |id| api_keys::tenant_id.eq(id));
            let query = filtered!(query, &filter.search, |start| starts_with!(
                api_keys::name_key,
                start
            ));
            paged!(query, api_keys, page).load(conn).await
        })?;
        Ok(page.cut(rows, |key: &ApiKey| (key.created_at.0, &key.id)))
    }

    /// Returns a user's keys that have neither expired nor been revoked, individually or through
    /// the user's stamp. Newest first.
    pub(crate) async fn unexpired_api_keys(
        &mut self,
        user: &User,
        now: Timestamp,
    ) -> Result<Vec<ApiKey>> {
        let keys = api_keys::table
            .filter(
                api_keys::user_id
                    .eq(&user.id)
                    .and(api_keys::owner_stamp.eq(user.stamp)),
            )
            .filter(
                api_keys::revoked
                    .eq(false)
                    .and(api_keys::expires_at.gt(now)),
            )
            .order((api_keys::created_at.desc(), api_keys::id.desc()));
        query!(self, |conn| keys.limit(MOST_OF_ONE_USER).load(conn).await)
    }

    /// Reads and locks a user's keys in one tenant that have neither expired nor been revoked.
    pub(crate) async fn lock_api_keys(
        &mut self,
        user_id: &UserId,
        tenant: &TenantId,
        now: Timestamp,
    ) -> Result<Vec<ApiKey>> {
        let own = api_keys::table.filter(
            api_keys::user_id
                .eq(user_id)
                .and(api_keys::tenant_id.eq(tenant)),
        );
        let live = own.filter(
            api_keys::revoked
                .eq(false)
                .and(api_keys::expires_at.gt(now)),
        );
        query!(self, |conn| diesel::update(live)
            .set(api_keys::revoked.eq(false))
            .get_results(conn)
            .await)
    }

    pub(crate) async fn insert_api_key(&mut self, key: &ApiKey) -> Result<()> {
        query!(self, |conn| diesel::insert_into(api_keys::table)
            .values(key)
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn rename_api_key(&mut self, id: &str, name: &str) -> Result<()> {
        query!(self, |conn| diesel::update(api_keys::table.find(id))
            .set((
                api_keys::name.eq(name),
                api_keys::name_key.eq(name_key(name))
            ))
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn note_api_key_use(&mut self, id: &str, now: Timestamp) -> Result<()> {
        let update = diesel::update(api_keys::table.find(id)).set(api_keys::last_used_at.eq(now));
        query!(self, |conn| update.execute(conn).await).map(drop)
    }

    pub(crate) async fn mark_api_key_revoked(&mut self, id: &str) -> Result<()> {
        let update = diesel::update(api_keys::table.find(id)).set(api_keys::revoked.eq(true));
        query!(self, |conn| update.execute(conn).await).map(drop)
    }
}
