//! The users and machine clients that may hold credentials for a resource, and the counters that
//! end their tokens when their access changes.

use super::Change;
use super::clients::{Client, MachineAccess, Origin};
use super::column::Json;
use super::prelude::*;

const ACCESS_VERSION: &str = "access_version";

/// Take it before any other lock of the transaction.
#[derive(Clone, Copy)]
pub(crate) enum AccessLock {
    /// For giving a user new access, or changing one user's groups. It waits for a change to a
    /// policy, so that the change finds everyone whom it concerns.
    Shared,
    /// For changing a resource, a group, or a service's groups.
    Exclusive,
}

impl Db {
    pub(crate) async fn lock_access(&mut self, lock: AccessLock) -> Result<()> {
        if self.is_only_writer() {
            return Ok(());
        }
        self.execute(match lock {
            AccessLock::Shared => {
                "SELECT pg_advisory_xact_lock_shared(hashtext('hallpass access'))"
            }
            AccessLock::Exclusive => "SELECT pg_advisory_xact_lock(hashtext('hallpass access'))",
        })
        .await
    }

    pub(crate) async fn access_version(&mut self) -> Result<i64> {
        self.counter(ACCESS_VERSION).await
    }

    /// Needs [`AccessLock::Exclusive`].
    pub(crate) async fn next_access_version(&mut self) -> Result<i64> {
        self.changed.push(Change::Catalog);
        self.increment(ACCESS_VERSION).await
    }

    /// Keeps a catalog that is older than `version` from deciding about the user. An earlier change
    /// has missed them if they had not used its resource yet.
    pub(crate) async fn note_policies_of_user(&mut self, id: &UserId, version: i64) -> Result<()> {
        let update = diesel::update(users::table.find(id)).set(users::access_version.eq(version));
        query!(self, |conn| update.execute(conn).await).map(drop)
    }

    /// Like [`Db::note_policies_of_user`], for a client and the current version.
    pub(super) async fn note_policies_of_client(&mut self, id: &ClientId) -> Result<()> {
        let version = self.access_version().await?;
        let update =
            diesel::update(clients::table.find(id)).set(clients::access_version.eq(version));
        query!(self, |conn| update.execute(conn).await).map(drop)
    }

    pub(crate) async fn service_clients(&mut self, limit: usize) -> Result<Vec<Client>> {
        let services = clients::table
            .filter(clients::origin.eq(Json(Origin::Service)))
            .order(clients::id)
            .limit(limit as i64);
        query!(self, |conn| services.load(conn).await)
    }

    /// Returns up to `limit` users who have had access at these resources, each with a tenant of
    /// theirs. With `groups`, it returns only their members.
    pub(crate) async fn users_at(
        &mut self,
        audiences: &[String],
        groups: Option<&[String]>,
        limit: usize,
    ) -> Result<Vec<(String, TenantId)>> {
        query!(self, |conn| {
            let subjects = subject_audiences::table
                .filter(subject_audiences::audience.eq_any(audiences))
                .select(subject_audiences::subject);
            let query = memberships::table
                .filter(memberships::user_id.eq_any(subjects))
                .select((memberships::user_id, memberships::tenant_id))
                .into_boxed();
            let query = filtered!(query, groups, |ids| {
                let members = group_members::table.filter(group_members::group_id.eq_any(ids));
                memberships::user_id.eq_any(members.select(group_members::subject))
            });
            query.limit(limit as i64).load(conn).await
        })
    }

    /// Returns up to `limit` clients that have had access at the resource and can act for
    /// themselves.
    pub(crate) async fn machines_at(
        &mut self,
        audience: &str,
        limit: usize,
    ) -> Result<Vec<Client>> {
        let subjects = subject_audiences::table
            .filter(subject_audiences::audience.eq(audience))
            .select(subject_audiences::subject);
        let acts_for_itself = clients::machine_access
            .ne(Json(MachineAccess::default()))
            .or(clients::origin.eq(Json(Origin::Service)));
        let machines = clients::table
            .filter(clients::id.eq_any(subjects))
            .filter(acts_for_itself)
            .order(clients::id)
            .limit(limit as i64);
        query!(self, |conn| machines.load(conn).await)
    }

    /// Returns the recorded subjects that start with `prefix` and have this audience.
    pub(crate) async fn subjects_at(
        &mut self,
        audience: &str,
        prefix: &str,
    ) -> Result<Vec<String>> {
        let subjects = subject_audiences::table
            .filter(subject_audiences::audience.eq(audience))
            .filter(starts_with!(subject_audiences::subject, prefix))
            .select(subject_audiences::subject);
        query!(self, |conn| subjects.load(conn).await)
    }

    /// Raises the stamp that these users' tokens carry, and returns each id with the new stamp.
    pub(crate) async fn outdate_user_tokens(
        &mut self,
        ids: &[&str],
        access_version: i64,
    ) -> Result<Vec<(String, Stamp)>> {
        let update = diesel::update(users::table.filter(users::id.eq_any(ids)))
            .set((
                users::claims_changes.eq(users::claims_changes + 1),
                users::access_version.eq(access_version),
            ))
            .returning((users::id, users::stamp + users::claims_changes));
        query!(self, |conn| update.get_results(conn).await)
    }

    /// Like [`Db::outdate_user_tokens`], for clients.
    pub(crate) async fn outdate_client_tokens(
        &mut self,
        ids: &[&str],
        access_version: i64,
    ) -> Result<Vec<(String, Stamp)>> {
        self.changed
            .extend(ids.iter().map(|id| Change::Client((*id).to_owned())));
        let update = diesel::update(clients::table.filter(clients::id.eq_any(ids)))
            .set((
                clients::claims_changes.eq(clients::claims_changes + 1),
                clients::access_version.eq(access_version),
            ))
            .returning((clients::id, clients::stamp + clients::claims_changes));
        query!(self, |conn| update.get_results(conn).await)
    }

    /// Like [`Db::outdate_user_tokens`], for tenants.
    pub(crate) async fn outdate_tenant_tokens(
        &mut self,
        ids: &[&str],
    ) -> Result<Vec<(String, Stamp)>> {
        self.changed.push(Change::Catalog);
        let update = diesel::update(tenants::table.filter(tenants::id.eq_any(ids)))
            .set(tenants::claims_changes.eq(tenants::claims_changes + 1))
            .returning((tenants::id, tenants::stamp + tenants::claims_changes));
        query!(self, |conn| update.get_results(conn).await)
    }
}
