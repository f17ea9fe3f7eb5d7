//! Groups, and their members.

use std::collections::{BTreeSet, HashMap};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::prelude::*;
use super::tenants::DEFAULT_TENANT;
use super::{Json, Page, Paged};
use crate::protocol::group_name;

/// Keeps a query under both databases' limits on parameters.
pub(super) const IDS_PER_QUERY: usize = 5000;

#[derive(Clone, Queryable, Insertable, AsChangeset)]
#[diesel(table_name = user_groups)]
pub(crate) struct Group {
    pub(crate) id: GroupId,
    pub(crate) tenant_id: TenantId,
    pub(crate) name: String,
    pub(crate) name_key: String,
    pub(crate) created_at: Timestamp,
    /// A deleted group keeps its row until its memberships are swept. No query returns it.
    pub(crate) is_deleted: bool,
}

#[diesel::dsl::auto_type]
fn existing() -> _ {
    user_groups::table.filter(user_groups::is_deleted.eq(false))
}

impl Group {
    /// Returns the name as tokens carry it, and as admins refer to it.
    pub(crate) fn qualified_name(&self) -> String {
        let tenant = Some(self.tenant_id.as_str()).filter(|id| *id != DEFAULT_TENANT);
        group_name::qualified(tenant, &self.name)
    }
}

/// Who manages a membership. Only its source can remove it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum MemberSource {
    Local,
    Sso,
}

#[derive(Clone, Queryable, Insertable)]
#[diesel(table_name = group_members, treat_none_as_default_value = false)]
pub(crate) struct GroupMember {
    pub(crate) id: String,
    pub(crate) group_id: GroupId,
    /// The `sub` of the member's tokens, which is `user_id` or `client_id`.
    pub(crate) subject: String,
    pub(crate) user_id: Option<UserId>,
    /// A service's client.
    pub(crate) client_id: Option<ClientId>,
    pub(crate) source: Json<MemberSource>,
    /// The value of the provider's claim that was mapped to the group.
    pub(crate) claim_value: Option<String>,
    /// The version of the policies when the member joined.
    pub(crate) access_version: i64,
    pub(crate) created_at: Timestamp,
}

#[derive(Default)]
pub(crate) struct GroupFilter {
    pub(crate) tenant: Option<TenantId>,
    /// The start of a `name_key`.
    pub(crate) search: Option<String>,
    pub(crate) subject: Option<String>,
}

impl Db {
    pub(crate) async fn group(&mut self, id: &GroupId) -> Result<Option<Group>> {
        query!(self, |conn| existing()
            .filter(user_groups::id.eq(id))
            .first(conn)
            .await
            .optional())
    }

    pub(crate) async fn group_by_name(
        &mut self,
        tenant: &str,
        name_key: &str,
    ) -> Result<Option<Group>> {
        let named = existing()
            .filter(user_groups::tenant_id.eq(tenant))
            .filter(user_groups::name_key.eq(name_key));
        query!(self, |conn| named.first(conn).await.optional())
    }

    /// Returns those of the groups that exist.
    pub(crate) async fn groups_by_id<'a>(
        &mut self,
        ids: impl IntoIterator<Item = &'a String>,
    ) -> Result<HashMap<String, Group>> {
        let ids = Vec::from_iter(BTreeSet::from_iter(ids));
        let mut found = HashMap::new();
        for ids in ids.chunks(IDS_PER_QUERY) {
            let some = existing().filter(user_groups::id.eq_any(ids));
            let groups: Vec<Group> = query!(self, |conn| some.load(conn).await)?;
            found.extend(groups.into_iter().map(|it| (it.id.to_string(), it)));
        }
        Ok(found)
    }

    pub(crate) async fn list_groups(
        &mut self,
        filter: &GroupFilter,
        page: &Page,
    ) -> Result<Paged<Group>> {
        let rows = query!(self, |conn| {
            let query = filtered!(existing().into_boxed(), &filter.tenant, |id| {
                user_groups::tenant_id.eq(id)
            });
            let query = filtered!(query, &filter.search, |start| starts_with!(
                user_groups::name_key,
                start
            ));
            let query = filtered!(query, &filter.subject, |subject| {
                let own = group_members::table.filter(group_members::subject.eq(subject));
                user_groups::id.eq_any(own.select(group_members::group_id))
            });
            paged!(query, user_groups, page).load(conn).await
        })?;
        Ok(page.cut(rows, |group: &Group| (group.created_at.0, &group.id)))
    }

    pub(crate) async fn count_groups(&mut self, tenant: &TenantId) -> Result<i64> {
        let own = existing().filter(user_groups::tenant_id.eq(tenant));
        query!(self, |conn| own.count().get_result(conn).await)
    }

    pub(crate) async fn put_group(&mut self, group: &Group) -> Result<()> {
        let upsert = diesel::insert_into(user_groups::table)
            .values(group)
            .on_conflict(user_groups::id)
            .do_update()
            .set(group);
        query!(self, |conn| upsert.execute(conn).await).map(drop)
    }

    /// Marks the group as deleted, and frees its name.
    pub(crate) async fn delete_group(&mut self, id: &GroupId) -> Result<()> {
        let change = (
            user_groups::is_deleted.eq(true),
            user_groups::name_key.eq(format!("\n{id}")),
        );
        let update = diesel::update(user_groups::table.find(id)).set(change);
        query!(self, |conn| update.execute(conn).await).map(drop)
    }

    /// Removes up to `limit` memberships of a deleted group, or else the group. Returns `limit` if there
    /// was such a group.
    pub(super) async fn sweep_deleted_group(&mut self, limit: i64) -> Result<usize> {
        let deleted = user_groups::table
            .filter(user_groups::is_deleted)
            .select(user_groups::id);
        let Some(id): Option<String> = query!(self, |conn| deleted.first(conn).await.optional())?
        else {
            return Ok(0);
        };
        let members = || group_members::table.filter(group_members::group_id.eq(&id));
        let some = members().select(group_members::subject).limit(limit);
        let subjects: Vec<String> = query!(self, |conn| some.load(conn).await)?;
        if subjects.is_empty() {
            query!(self, |conn| diesel::delete(user_groups::table.find(&id))
                .execute(conn)
                .await)?;
        } else {
            let delete = diesel::delete(members().filter(group_members::subject.eq_any(subjects)));
            query!(self, |conn| delete.execute(conn).await)?;
        }
        Ok(limit as usize)
    }

    /// Returns the group's id and the `access_version` of each of the subject's memberships.
    pub(crate) async fn group_ids_of(&mut self, subject: &str) -> Result<Vec<(String, i64)>> {
        let own = group_members::table
            .filter(group_members::subject.eq(subject))
            .select((group_members::group_id, group_members::access_version));
        query!(self, |conn| own.load(conn).await)
    }

    /// Returns the ids of each subject's groups.
    pub(crate) async fn group_ids_by_subject(
        &mut self,
        subjects: &[&str],
    ) -> Result<HashMap<String, Vec<String>>> {
        let mut pairs = Vec::new();
        for subjects in subjects.chunks(IDS_PER_QUERY) {
            let theirs = group_members::table
                .filter(group_members::subject.eq_any(subjects))
                .select((group_members::subject, group_members::group_id));
            pairs.append(&mut query!(self, |conn| theirs.load(conn).await)?);
        }
        Ok(by_subject(pairs))
    }

    /// Returns the ids of each service's groups, by the id of its client.
    pub(crate) async fn service_group_ids(&mut self) -> Result<HashMap<String, Vec<String>>> {
        let theirs = group_members::table
            .filter(group_members::client_id.is_not_null())
            .select((group_members::subject, group_members::group_id));
        query!(self, |conn| theirs.load(conn).await).map(by_subject)
    }

    /// Returns the subjects' memberships, each with its group.
    pub(crate) async fn memberships_of(
        &mut self,
        subjects: &[&str],
    ) -> Result<Vec<(GroupMember, Group)>> {
        let theirs = group_members::table
            .inner_join(user_groups::table)
            .filter(user_groups::is_deleted.eq(false))
            .filter(group_members::subject.eq_any(subjects))
            .order(user_groups::name_key);
        query!(self, |conn| theirs.load(conn).await)
    }

    pub(crate) async fn list_members(
        &mut self,
        group: &GroupId,
        page: &Page,
    ) -> Result<Paged<GroupMember>> {
        let rows = query!(self, |conn| {
            let query = group_members::table.filter(group_members::group_id.eq(group));
            paged!(query.into_boxed(), group_members, page)
                .load(conn)
                .await
        })?;
        Ok(page.cut(rows, |row: &GroupMember| (row.created_at.0, &row.id)))
    }

    pub(crate) async fn count_members(&mut self, ids: &[&str]) -> Result<HashMap<GroupId, i64>> {
        let counts = group_members::table
            .filter(group_members::group_id.eq_any(ids))
            .group_by(group_members::group_id)
            .select((
                group_members::group_id,
                diesel::dsl::count(group_members::subject).aggregate_distinct(),
            ));
        let counts: Vec<(GroupId, i64)> = query!(self, |conn| counts.load(conn).await)?;
        Ok(counts.into_iter().collect())
    }

    pub(crate) async fn insert_member(&mut self, member: &GroupMember) -> Result<()> {
        let insert = diesel::insert_into(group_members::table).values(member);
        query!(self, |conn| insert.execute(conn).await).map(drop)
    }

    pub(crate) async fn delete_member(&mut self, member: &GroupMember) -> Result<()> {
        let own = group_members::table.filter(group_members::subject.eq(&member.subject));
        let delete = diesel::delete(own.filter(group_members::id.eq(&member.id)));
        query!(self, |conn| delete.execute(conn).await).map(drop)
    }

    /// Deletes the memberships that a provider's claim gave by another value than these.
    pub(crate) async fn delete_mapped_members(
        &mut self,
        group: &str,
        kept: &[&String],
    ) -> Result<()> {
        let mapped = group_members::table
            .filter(group_members::group_id.eq(group))
            .filter(group_members::source.eq(Json(MemberSource::Sso)))
            .filter(group_members::claim_value.ne_all(kept));
        query!(self, |conn| diesel::delete(mapped).execute(conn).await).map(drop)
    }
}

fn by_subject(pairs: Vec<(String, String)>) -> HashMap<String, Vec<String>> {
    let mut groups = HashMap::<String, Vec<String>>::new();
    for (subject, group) in pairs {
        let own = groups.entry(subject).or_default();
        // A membership has a row for each of its sources.
        if !own.contains(&group) {
            own.push(group);
        }
    }
    groups
}
