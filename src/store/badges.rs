//! Badges, and the public keys that verify them.

use jsonwebtoken::jwk::Jwk;

use super::prelude::*;
use super::{Json, Page, Paged};

/// A badge's row without its JWT, which can be large.
#[derive(Clone, Queryable, Selectable, Insertable)]
#[diesel(table_name = badges)]
pub(crate) struct Badge {
    pub(crate) id: String,
    pub(crate) service_id: ServiceId,
    pub(crate) service_name: String,
    pub(crate) tenant_id: TenantId,
    pub(crate) issuer: String,
    pub(crate) list_id: String,
    pub(crate) status_index: i64,
    pub(crate) revoked: bool,
    pub(crate) created_at: Timestamp,
    pub(crate) expires_at: Timestamp,
}

#[derive(Clone, Queryable, Insertable)]
#[diesel(table_name = badge_keys, treat_none_as_default_value = false)]
pub(crate) struct BadgeKey {
    pub(crate) id: String,
    pub(crate) tenant_id: TenantId,
    pub(crate) public_key: Json<Jwk>,
    pub(crate) retired_at: Option<Timestamp>,
    /// When the last badge that it signed expires.
    pub(crate) needed_until: Timestamp,
}

#[derive(Default)]
pub(crate) struct BadgeFilter {
    pub(crate) id: Option<String>,
    pub(crate) service_id: Option<ServiceId>,
    pub(crate) tenant: Option<TenantId>,
}

impl Db {
    pub(crate) async fn badge(&mut self, id: &str) -> Result<Option<Badge>> {
        query!(self, |conn| badges::table
            .find(id)
            .select(Badge::as_select())
            .first(conn)
            .await
            .optional())
    }

    pub(crate) async fn badge_jwt(&mut self, id: &str) -> Result<Option<String>> {
        query!(self, |conn| badges::table
            .find(id)
            .select(badges::jwt)
            .first(conn)
            .await
            .optional())
    }

    /// Returns the JWTs of a service's valid badges, newest first.
    pub(crate) async fn published_badges(
        &mut self,
        service_id: &ServiceId,
        now: Timestamp,
        limit: i64,
    ) -> Result<Vec<String>> {
        let good = badges::table.filter(
            badges::service_id
                .eq(service_id)
                .and(badges::revoked.eq(false))
                .and(badges::expires_at.gt(now)),
        );
        let newest = good
            .order((badges::created_at.desc(), badges::id.desc()))
            .limit(limit);
        query!(self, |conn| newest.select(badges::jwt).load(conn).await)
    }

    pub(crate) async fn list_badges(
        &mut self,
        filter: &BadgeFilter,
        page: &Page,
    ) -> Result<Paged<Badge>> {
        let rows = query!(self, |conn| {
            let query = badges::table.select(Badge::as_select()).into_boxed();
            let query = filtered!(query, &filter.service_id, |id| badges::service_id.eq(id));
            let query = filtered!(query, &filter.tenant, |id| badges::tenant_id.eq(id));
            paged!(query, badges, page).load(conn).await
        })?;
        Ok(page.cut(rows, |badge: &Badge| (badge.created_at.0, &badge.id)))
    }

    pub(crate) async fn taken_status_indexes(&mut self, tenant: &TenantId) -> Result<Vec<i64>> {
        query!(self, |conn| badges::table
            .filter(badges::tenant_id.eq(tenant))
            .select(badges::status_index)
            .load(conn)
            .await)
    }

    /// The issuer of a status list's badges, and the indexes of those that are revoked.
    pub(crate) async fn status_list(
        &mut self,
        tenant: &TenantId,
        list_id: &str,
    ) -> Result<Option<(String, Vec<i64>)>> {
        let listed = || {
            badges::table.filter(
                badges::tenant_id
                    .eq(tenant)
                    .and(badges::list_id.eq(list_id)),
            )
        };
        let issuer: Option<String> = query!(self, |conn| listed()
            .select(badges::issuer)
            .first(conn)
            .await
            .optional())?;
        let revoked = query!(self, |conn| listed()
            .filter(badges::revoked.eq(true))
            .select(badges::status_index)
            .load(conn)
            .await)?;
        Ok(issuer.map(|issuer| (issuer, revoked)))
    }

    pub(crate) async fn insert_badge(&mut self, badge: &Badge, jwt: &str) -> Result<()> {
        query!(self, |conn| diesel::insert_into(badges::table)
            .values((badge, badges::jwt.eq(jwt)))
            .execute(conn)
            .await)
        .map(drop)
    }

    /// Revokes the matching badges, and returns the ids of those that were not already revoked.
    pub(crate) async fn revoke_badges(&mut self, filter: &BadgeFilter) -> Result<Vec<String>> {
        query!(self, |conn| {
            let query = diesel::update(badges::table)
                .into_boxed()
                .filter(badges::revoked.eq(false));
            let query = filtered!(query, &filter.id, |id| badges::id.eq(id));
            let query = filtered!(query, &filter.service_id, |id| badges::service_id.eq(id));
            let query = filtered!(query, &filter.tenant, |id| badges::tenant_id.eq(id));
            query
                .set(badges::revoked.eq(true))
                .returning(badges::id)
                .get_results(conn)
                .await
        })
    }

    pub(crate) async fn badge_key(&mut self, id: &str) -> Result<Option<BadgeKey>> {
        query!(self, |conn| badge_keys::table
            .find(id)
            .first(conn)
            .await
            .optional())
    }

    pub(crate) async fn badge_keys_of(&mut self, tenant: &TenantId) -> Result<Vec<BadgeKey>> {
        query!(self, |conn| badge_keys::table
            .filter(badge_keys::tenant_id.eq(tenant))
            .load(conn)
            .await)
    }

    pub(crate) async fn insert_badge_key(&mut self, key: &BadgeKey) -> Result<()> {
        query!(self, |conn| diesel::insert_into(badge_keys::table)
            .values(key)
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn save_badge_key(&mut self, key: &BadgeKey) -> Result<()> {
        let terms = (
            badge_keys::retired_at.eq(key.retired_at),
            badge_keys::needed_until.eq(key.needed_until),
        );
        query!(self, |conn| diesel::update(badge_keys::table.find(&key.id))
            .set(terms)
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn delete_badge_key(&mut self, id: &str) -> Result<()> {
        query!(self, |conn| diesel::delete(badge_keys::table.find(id))
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(super) async fn sweep_badge_keys(&mut self, now: Timestamp) -> Result<usize> {
        let unneeded = badge_keys::table.filter(
            badge_keys::retired_at
                .is_not_null()
                .and(badge_keys::needed_until.lt(now)),
        );
        query!(self, |conn| diesel::delete(unneeded).execute(conn).await)
    }
}
