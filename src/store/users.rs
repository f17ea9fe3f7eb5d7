//! Users and their tenant memberships.

use std::ops::{Deref, DerefMut};

use super::prelude::*;
use super::{Page, Paged};
use crate::protocol::sign_in_rules::SsoProvider;

#[derive(Clone, Default, Queryable, Insertable, AsChangeset)]
#[diesel(table_name = users, treat_none_as_null = true, treat_none_as_default_value = false)]
pub(crate) struct UserRow {
    pub(crate) id: UserId,
    pub(crate) username: String,
    pub(crate) username_key: String,
    pub(crate) email: Option<String>,
    pub(crate) name: Option<String>,
    pub(crate) password_hash: Option<String>,
    /// Whether a tenant admin knows the password. If so, it becomes invalid once the account has
    /// access beyond that tenant.
    pub(crate) password_set_by_tenant: bool,
    pub(crate) has_totp: bool,
    /// Admin of the whole server.
    pub(crate) admin: bool,
    pub(crate) agent_access: bool,
    pub(crate) disabled: bool,
    pub(crate) stamp: Stamp,
    pub(crate) created_at: Timestamp,
    /// Whether the email was verified by a server admin, or by a provider that a server admin
    /// configured.
    pub(crate) email_verified: bool,
    /// How often a change of access has ended the user's tokens, and left their grants.
    #[diesel(skip_update)]
    pub(crate) claims_changes: i64,
    /// The version of the policies at the latest such change.
    #[diesel(skip_update)]
    pub(crate) access_version: i64,
}

impl UserRow {
    /// Returns the stamp for a token. It rises with `stamp`, and also with each change of access.
    pub(crate) fn token_stamp(&self) -> Stamp {
        self.stamp.after(self.claims_changes)
    }
}

#[derive(Clone, Default, Queryable, Insertable)]
#[diesel(table_name = memberships, treat_none_as_default_value = false)]
pub(crate) struct Membership {
    pub(crate) user_id: UserId,
    pub(crate) tenant_id: TenantId,
    /// Admin of that tenant.
    pub(crate) admin: bool,
    /// Together with `sso_subject`, the user's identity at the tenant's provider.
    pub(crate) sso_issuer: Option<String>,
    pub(crate) sso_subject: Option<String>,
    /// When the provider last confirmed the user's identity.
    pub(crate) vouched_at: Option<Timestamp>,
    /// When the provider made its latest statement about the user's groups.
    pub(crate) groups_stated_at: Option<Timestamp>,
}

impl Membership {
    /// Whether the linked identity is from another namespace, so that `provider` may no longer know
    /// the user by it.
    pub(crate) fn needs_relinking(&self, provider: &SsoProvider) -> bool {
        self.sso_issuer
            .as_ref()
            .is_some_and(|namespace| *namespace != provider.namespace())
    }
}

#[derive(Clone)]
pub(crate) struct User {
    pub(crate) row: UserRow,
    pub(crate) memberships: Vec<Membership>,
}

impl Deref for User {
    type Target = UserRow;

    fn deref(&self) -> &UserRow {
        &self.row
    }
}

impl DerefMut for User {
    fn deref_mut(&mut self) -> &mut UserRow {
        &mut self.row
    }
}

impl User {
    pub(crate) fn tenant_ids(&self) -> impl Iterator<Item = &TenantId> {
        self.memberships
            .iter()
            .map(|membership| &membership.tenant_id)
    }

    pub(crate) fn belongs_to(&self, tenant: &TenantId) -> bool {
        self.membership(tenant).is_some()
    }

    pub(crate) fn membership(&self, tenant: &TenantId) -> Option<&Membership> {
        self.memberships
            .iter()
            .find(|membership| membership.tenant_id == *tenant)
    }

    pub(crate) fn only_tenant(&self) -> Option<&str> {
        self.tenant_ids()
            .next()
            .map(TenantId::as_str)
            .filter(|_| self.memberships.len() == 1)
    }

    /// Whether the user belongs to one tenant alone, with no role in another tenant or on the
    /// server.
    pub(crate) fn is_one_tenants_own(&self) -> bool {
        !self.admin && self.memberships.len() == 1
    }

    pub(crate) fn is_any_admin(&self) -> bool {
        self.admin || self.memberships.iter().any(|membership| membership.admin)
    }

    /// Whether an agent with this account's access could do more harm than one with an ordinary
    /// account's.
    pub(crate) fn is_privileged(&self) -> bool {
        self.is_any_admin() || self.memberships.len() > 1
    }
}

#[derive(Default)]
pub(crate) struct UserFilter {
    pub(crate) tenant: Option<TenantId>,
    /// A prefix of `username_key`.
    pub(crate) search: Option<String>,
    /// Only the members of these groups, and these users.
    pub(crate) among: Option<(Vec<String>, Vec<String>)>,
}

impl Db {
    /// Loads a user. The user's row is read last, so that a new role is never paired with an older
    /// stamp.
    pub(crate) async fn user(&mut self, id: &UserId) -> Result<Option<User>> {
        let theirs = memberships::table
            .filter(memberships::user_id.eq(id))
            .order(memberships::tenant_id);
        let memberships = query!(self, |conn| theirs.load(conn).await)?;
        let row = query!(self, |conn| users::table
            .find(id)
            .first(conn)
            .await
            .optional())?;
        Ok(row.map(|row| User { row, memberships }))
    }

    pub(crate) async fn user_by_name(&mut self, username_key: &str) -> Result<Option<User>> {
        let rows = query!(self, |conn| users::table
            .filter(users::username_key.eq(username_key))
            .load(conn)
            .await)?;
        Ok(self.with_memberships(rows).await?.pop())
    }

    pub(crate) async fn user_id_by_identity(
        &mut self,
        tenant: &TenantId,
        issuer: &str,
        subject: &str,
    ) -> Result<Option<UserId>> {
        let linked = memberships::table
            .filter(memberships::tenant_id.eq(tenant))
            .filter(memberships::sso_issuer.eq(issuer))
            .filter(memberships::sso_subject.eq(subject));
        query!(self, |conn| linked
            .select(memberships::user_id)
            .first(conn)
            .await
            .optional())
    }

    /// How many of a tenant's accounts are linked to identities in this namespace.
    pub(crate) async fn count_linked_users(
        &mut self,
        tenant: &TenantId,
        namespace: &str,
    ) -> Result<i64> {
        let linked = memberships::table
            .filter(memberships::tenant_id.eq(tenant))
            .filter(memberships::sso_issuer.eq(namespace));
        query!(self, |conn| linked.count().get_result(conn).await)
    }

    /// Moves a tenant's account links to another namespace, keeping their subjects.
    pub(crate) async fn move_links(
        &mut self,
        tenant: &TenantId,
        from: &str,
        to: &str,
    ) -> Result<()> {
        let linked = memberships::table
            .filter(memberships::tenant_id.eq(tenant))
            .filter(memberships::sso_issuer.eq(from));
        query!(self, |conn| diesel::update(linked)
            .set(memberships::sso_issuer.eq(to))
            .execute(conn)
            .await)
        .map(drop)
    }

    /// The memberships of a tenant's disabled accounts that have this subject, this username or
    /// this email.
    pub(crate) async fn disabled_lookalikes(
        &mut self,
        tenant: &TenantId,
        subject: &str,
        username_key: &str,
        email: &str,
    ) -> Result<Vec<Membership>> {
        let is_alike = memberships::sso_subject
            .eq(subject)
            .or(users::username_key.eq(username_key))
            .or(users::email.eq(email));
        let found = memberships::table
            .inner_join(users::table)
            .filter(memberships::tenant_id.eq(tenant).and(users::disabled))
            .filter(is_alike)
            .select(memberships::all_columns);
        query!(self, |conn| found.load(conn).await)
    }

    /// Returns the id and the username of each of these users that exists.
    pub(crate) async fn usernames(&mut self, ids: &[String]) -> Result<Vec<(String, String)>> {
        let named = users::table
            .filter(users::id.eq_any(ids))
            .select((users::id, users::username));
        query!(self, |conn| named.load(conn).await)
    }

    /// Reads the user, and locks the row until the commit.
    pub(crate) async fn lock_user(&mut self, id: &UserId) -> Result<Option<User>> {
        let touch = diesel::update(users::table.find(id)).set(users::stamp.eq(users::stamp));
        let rows = query!(self, |conn| touch.get_results(conn).await)?;
        Ok(self.with_memberships(rows).await?.pop())
    }

    pub(crate) async fn list_users(
        &mut self,
        filter: &UserFilter,
        page: &Page,
    ) -> Result<Paged<User>> {
        let rows = query!(self, |conn| {
            let query = filtered!(users::table.into_boxed(), &filter.tenant, |tenant| {
                users::id.eq_any(
                    memberships::table
                        .filter(memberships::tenant_id.eq(tenant))
                        .select(memberships::user_id),
                )
            });
            let query = filtered!(query, &filter.search, |start| starts_with!(
                users::username_key,
                start
            ));
            let query = filtered!(query, &filter.among, |among| {
                let members = group_members::table
                    .filter(group_members::group_id.eq_any(&among.0))
                    .select(group_members::subject);
                users::id.eq_any(members).or(users::id.eq_any(&among.1))
            });
            paged!(query, users, page).load(conn).await
        })?;
        let users = self.with_memberships(rows).await?;
        Ok(page.cut(users, |user| (user.created_at.0, &user.id)))
    }

    pub(crate) async fn count_server_admins(&mut self) -> Result<i64> {
        let admins = users::table
            .filter(users::admin)
            .filter(users::disabled.eq(false));
        query!(self, |conn| admins.count().get_result(conn).await)
    }

    async fn with_memberships(&mut self, rows: Vec<UserRow>) -> Result<Vec<User>> {
        let ids: Vec<&str> = rows.iter().map(|row| row.id.as_str()).collect();
        let theirs = memberships::table
            .filter(memberships::user_id.eq_any(ids))
            .order(memberships::tenant_id);
        let all: Vec<Membership> = query!(self, |conn| theirs.load(conn).await)?;
        let own = |row: &UserRow| {
            all.iter()
                .filter(|membership| membership.user_id == row.id)
                .cloned()
                .collect()
        };
        Ok(rows
            .into_iter()
            .map(|row| User {
                memberships: own(&row),
                row,
            })
            .collect())
    }

    pub(crate) async fn insert_user(&mut self, user: &User) -> Result<()> {
        query!(self, |conn| diesel::insert_into(users::table)
            .values(&user.row)
            .execute(conn)
            .await)?;
        self.save_memberships(user).await
    }

    pub(crate) async fn save_user(&mut self, row: &UserRow) -> Result<()> {
        query!(self, |conn| diesel::update(users::table.find(&row.id))
            .set(row)
            .execute(conn)
            .await)
        .map(drop)
    }

    pub(crate) async fn save_memberships(&mut self, user: &User) -> Result<()> {
        let theirs = memberships::table.filter(memberships::user_id.eq(&user.id));
        query!(self, |conn| diesel::delete(theirs).execute(conn).await)?;
        for membership in &user.memberships {
            query!(self, |conn| diesel::insert_into(memberships::table)
                .values(membership)
                .execute(conn)
                .await)?;
        }
        Ok(())
    }

    pub(crate) async fn delete_user(&mut self, id: &UserId) -> Result<()> {
        self.forget_audiences(id).await?;
        query!(self, |conn| diesel::delete(users::table.find(id))
            .execute(conn)
            .await)
        .map(drop)
    }
}
