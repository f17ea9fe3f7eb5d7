//! Gathers what [`Policy::decide`] needs about a user or a machine client.

use std::collections::BTreeSet;

use super::policy::{Entitlement, Policy};
use super::principal::Principal;
use crate::app::Catalog;
use crate::protocol::error::{Code, Error, Result};
use crate::store::Db;
use crate::store::clients::Client;
use crate::store::resources::Resource;
use crate::store::users::UserRow;

/// The user or the machine client that a credential is for.
#[derive(Clone, Copy)]
pub(crate) struct Holder<'a> {
    subject: &'a str,
    /// The version of the policies when the subject's tokens were last replaced.
    access_version: i64,
    client: Option<&'a str>,
    tenant: &'a str,
}

impl<'a> Holder<'a> {
    pub(crate) fn user(user: &'a UserRow, tenant: &'a str, client: Option<&'a str>) -> Self {
        Self {
            subject: &user.id,
            access_version: user.access_version,
            client,
            tenant,
        }
    }

    pub(crate) fn machine(client: &'a Client, tenant: &'a str) -> Self {
        Self {
            subject: &client.id,
            access_version: client.access_version,
            client: Some(&client.id),
            tenant,
        }
    }

    fn decide(self, policy: &Policy, groups: &[String]) -> Entitlement {
        let who = Principal {
            subject: self.subject,
            groups,
            client: self.client,
            ancestors: &[],
        };
        policy.decide(who, self.tenant)
    }
}

impl Catalog {
    /// Decides what the holder may have at the resource. Call it after reading the holder's row.
    ///
    /// The row may be newer than this catalog. Its stamp would then outlast the denylist entry for a
    /// change that the catalog lacks, so in that case the policy is read from the database.
    pub(crate) async fn entitlement(
        &self,
        db: &mut Db,
        resource: &Resource,
        holder: Holder<'_>,
    ) -> Result<Entitlement> {
        if holder.access_version <= self.access_version {
            let policy = self.policy(resource)?;
            if !policy.mentions_groups() {
                return Ok(holder.decide(policy, &[]));
            }
            let (groups, joined_at_version) = groups_of(db, holder.subject).await?;
            if joined_at_version <= self.access_version {
                return Ok(holder.decide(policy, &groups));
            }
        }
        let (groups, _) = groups_of(db, holder.subject).await?;
        let current = db.resource(&resource.id).await?;
        let current =
            current.ok_or_else(|| Code::InvalidTarget.because("The resource is gone."))?;
        Ok(holder.decide(&load_policy(db, &current).await?, &groups))
    }

    /// Like [`Catalog::entitlement`], for a client that acts for itself, and without a query.
    pub(crate) fn machine_entitlement(
        &self,
        resource: &Resource,
        client: &Client,
    ) -> Result<Entitlement> {
        if client.access_version > self.access_version {
            return Err(Error::unavailable(
                "This client's access has just changed. Try again.",
            ));
        }
        let tenant = client.machine_tenant();
        let holder = Holder::machine(client, &tenant);
        Ok(holder.decide(self.policy(resource)?, self.groups_of_service(&client.id)))
    }

    /// Returns the enabled resources at which a user may hold a scope in one of these tenants,
    /// through any client.
    pub(crate) fn resources_open_to<'a>(
        &'a self,
        who: Principal<'a>,
        tenants: &'a [&'a str],
    ) -> impl Iterator<Item = &'a Resource> {
        self.enabled_resources().filter(move |resource| {
            let is_open = |policy: &Policy, tenant: &str| {
                !policy.decide(who, tenant).is_empty()
                    || !policy.clients_for(who, tenant).is_empty()
            };
            tenants.iter().any(|tenant| {
                resource.spec.serves_tenant(tenant)
                    && self
                        .policy(resource)
                        .is_ok_and(|policy| is_open(policy, tenant))
            })
        })
    }
}

pub(crate) async fn load_policy(db: &mut Db, resource: &Resource) -> Result<Policy> {
    let groups = db.groups_by_id(resource.spec.mentioned_groups()).await?;
    Ok(Policy::new(&resource.spec, &groups))
}

/// Returns the ids of the subject's groups, and the version of the policies at their latest join.
pub(crate) async fn groups_of(db: &mut Db, subject: &str) -> Result<(Vec<String>, i64)> {
    let rows = db.group_ids_of(subject).await?;
    let version = rows.iter().map(|(_, version)| *version).max();
    let ids: BTreeSet<String> = rows.into_iter().map(|(id, _)| id).collect();
    Ok((ids.into_iter().collect(), version.unwrap_or(0)))
}
