//! Ends the tokens that a change of groups, `access` or `rules` has made wrong, and no grants.
//!
//! The entries are of the kinds `user`, `client` and `tenant`, which every verifier knows. They go
//! only to the resources concerned. An agent that keeps some access refreshes, and carries on.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde_json::json;

use super::Revoked;
use super::entry_writer::EntryWriter;
use crate::access::downstream;
use crate::access::entitlements::load_policy;
use crate::access::policy::Policy;
use crate::access::principal::Principal;
use crate::app::AppState;
use crate::protocol::claims::Kind;
use crate::protocol::denylist::Entry;
use crate::protocol::error::Result;
use crate::protocol::id::TenantId;
use crate::protocol::resource::ResourceSpec;
use crate::store::Db;
use crate::store::audit::AuditEvent;
use crate::store::resources::Resource;

/// Past either limit, all of a tenant's tokens at the resource are replaced, by one entry.
const MAX_COMPARED: usize = 20_000;
const MAX_ENTRIES: usize = 2000;

/// The state before a change. Begin it before the change is written, and finish it afterwards.
/// The transaction must hold the [access lock](crate::store::holders::AccessLock).
#[must_use]
#[derive(Default)]
pub(crate) struct AccessChange {
    resources: Vec<Before>,
    /// The ids of each holder's groups.
    groups: HashMap<String, Vec<String>>,
    /// Whether only one user's groups change, which the catalog does not hold.
    is_one_users: bool,
}

struct Before {
    resource: Resource,
    /// `None` if nothing is known of the tokens that are out.
    policy: Option<Policy>,
    holders: Holders,
    /// Whether the resource gets an entry of its own, so that there is a receipt in any case.
    needs_entry: bool,
}

enum Holders {
    These(Vec<Holder>),
    /// Too many to compare, in these tenants.
    Crowd(Vec<TenantId>),
}

#[derive(Clone)]
pub(crate) struct Holder {
    /// `User` or `Client`.
    pub(crate) kind: Kind,
    pub(crate) subject: String,
    pub(crate) tenant: TenantId,
}

/// For each subject of an entry, the resources concerned, each with the new `groups` claim there.
type Outdated = BTreeMap<(Kind, String), BTreeMap<String, Option<Vec<String>>>>;

impl AccessChange {
    /// For a change of a resource to `after`.
    pub(crate) async fn of_resource(
        db: &mut Db,
        before: &Resource,
        after: &ResourceSpec,
    ) -> Result<Self> {
        let policy = Some(load_policy(db, before).await?);
        let holders = match before.spec.may_outdate_tokens(after) {
            true => holders_at(db, before, None).await?,
            false => Holders::These(Vec::new()),
        };
        let may_shrink = before.spec.may_allow_more_than(after);
        let mut resources = vec![Before::new(before, policy, holders, may_shrink)];
        let closed = closed_tenants(db, &before.spec, after).await?;
        if !closed.is_empty() {
            resources.push(Before::new(before, None, Holders::Crowd(closed), false));
        }
        Self::begin(db, resources).await
    }

    /// For a new resource with a policy. A deleted one with the same URI may have tokens out.
    pub(crate) async fn of_new_resource(db: &mut Db, resource: &Resource) -> Result<Self> {
        let holders = holders_at(db, resource, None).await?;
        Self::begin(db, vec![Before::new(resource, None, holders, false)]).await
    }

    /// For groups of one tenant that are renamed, are deleted, or lose many members.
    pub(crate) async fn of_groups(db: &mut Db, tenant: &TenantId, ids: &[String]) -> Result<Self> {
        let mut resources = Vec::new();
        for resource in db.resources_mentioning(ids).await? {
            let policy = Some(load_policy(db, &resource).await?);
            let holders = match holders_at(db, &resource, Some(ids)).await? {
                Holders::Crowd(_) => Holders::Crowd(vec![tenant.clone()]),
                these => these,
            };
            resources.push(Before::new(&resource, policy, holders, true));
        }
        Self::begin(db, resources).await
    }

    /// For one member who joins or leaves these groups, which are all of the holder's tenant.
    pub(crate) async fn of_member(db: &mut Db, holder: Holder, ids: &[String]) -> Result<Self> {
        let mut resources = Vec::new();
        for resource in db.resources_mentioning(ids).await? {
            let policy = Some(load_policy(db, &resource).await?);
            let holders = Holders::These(vec![holder.clone()]);
            resources.push(Before::new(&resource, policy, holders, false));
        }
        Ok(Self {
            is_one_users: holder.kind == Kind::User,
            ..Self::begin(db, resources).await?
        })
    }

    async fn begin(db: &mut Db, resources: Vec<Before>) -> Result<Self> {
        Ok(Self {
            groups: groups_of_holders(db, &resources).await?,
            resources,
            is_one_users: false,
        })
    }

    /// Compares the state with that at the beginning, and writes the entries. If there are any,
    /// `event` is recorded with their number.
    pub(crate) async fn finish(
        self,
        app: &AppState,
        db: &mut Db,
        event: AuditEvent,
    ) -> Result<Revoked> {
        let version = match self.is_one_users {
            true => db.access_version().await?,
            false => db.next_access_version().await?,
        };
        let outdated = self.compare(db).await?;
        let ids = |wanted: Kind| -> Vec<&str> {
            let subjects = outdated.keys().filter(|(kind, _)| *kind == wanted);
            subjects.map(|(_, id)| id.as_str()).collect()
        };
        // The rows are locked before the log is, as in every revocation.
        let mut stamps = Vec::new();
        for kind in [Kind::Tenant, Kind::User, Kind::Client] {
            let ids = ids(kind);
            let raised = match kind {
                _ if ids.is_empty() => continue,
                Kind::Tenant => db.outdate_tenant_tokens(&ids).await?,
                Kind::User => db.outdate_user_tokens(&ids, version).await?,
                _ => db.outdate_client_tokens(&ids, version).await?,
            };
            stamps.extend(raised.into_iter().map(|(id, stamp)| ((kind, id), stamp)));
        }

        let changed = self.resources.iter().filter(|it| it.needs_entry);
        let count = changed.clone().count() + stamps.len();
        if count == 0 {
            return Ok(Revoked::default());
        }
        let mut log = EntryWriter::new(app, db, count).await?;
        for Before { resource, .. } in changed {
            let entry = log.entry(Kind::Resource, &resource.id);
            log.append(entry, vec![resource.spec.uri.clone()]);
        }
        for (subject, stamp) in &stamps {
            let entry = Entry {
                stamp: Some(*stamp),
                ..log.entry(subject.0, &subject.1)
            };
            if let Some(groups_by_uri) = outdated.get(subject) {
                log.append_for_claims(app, db, entry, groups_by_uri).await?;
            }
        }
        let revoked = log.finish(db).await?;
        let detail = json!({"seq": revoked.seq(), "entries": stamps.len()});
        db.audit(event.with(detail)).await?;
        Ok(revoked)
    }

    async fn compare(&self, db: &mut Db) -> Result<Outdated> {
        let groups_now = groups_of_holders(db, &self.resources).await?;
        let mut outdated = Outdated::new();
        let mut by_tenant = Outdated::new();
        for before in &self.resources {
            let Some(resource) = db.resource(&before.resource.id).await? else {
                continue;
            };
            let uri = &resource.spec.uri;
            let holders = match &before.holders {
                Holders::These(holders) => holders.as_slice(),
                Holders::Crowd(tenants) => {
                    for id in tenants {
                        let subject = (Kind::Tenant, id.to_string());
                        outdated
                            .entry(subject)
                            .or_default()
                            .insert(uri.clone(), None);
                    }
                    continue;
                }
            };
            let policy = load_policy(db, &resource).await?;
            for holder in holders {
                let then = holder.with(&self.groups);
                let now = holder.with(&groups_now);
                let tenant = &holder.tenant;
                let is_outdated = before
                    .policy
                    .as_ref()
                    .is_none_or(|earlier| earlier.is_outdated_by(then, &policy, now, tenant));
                if is_outdated {
                    let entitlement = policy.decide(now, tenant);
                    let groups = entitlement.groups().unwrap_or_default().to_vec();
                    let subject = (holder.kind, holder.subject.clone());
                    let own = outdated.entry(subject).or_default();
                    own.insert(uri.clone(), Some(groups));
                    let whole = by_tenant.entry((Kind::Tenant, tenant.to_string()));
                    whole.or_default().insert(uri.clone(), None);
                }
            }
        }
        if outdated.len() > MAX_ENTRIES {
            outdated.retain(|(kind, _), _| *kind == Kind::Tenant);
            for (subject, uris) in by_tenant {
                outdated.entry(subject).or_default().extend(uris);
            }
        }
        Ok(outdated)
    }
}

impl Before {
    fn new(
        resource: &Resource,
        policy: Option<Policy>,
        holders: Holders,
        needs_entry: bool,
    ) -> Self {
        Self {
            resource: resource.clone(),
            policy,
            holders,
            needs_entry,
        }
    }
}

impl Holder {
    fn with<'a>(&'a self, groups: &'a HashMap<String, Vec<String>>) -> Principal<'a> {
        let own = groups.get(&self.subject);
        Principal::without_client(&self.subject, own.map_or(&[], Vec::as_slice))
    }
}

/// Finds the tenants that lose a resource whose tokens may have been exchanged. Its own verifiers
/// follow `tenants`, but those downstream need an entry.
async fn closed_tenants(
    db: &mut Db,
    before: &ResourceSpec,
    after: &ResourceSpec,
) -> Result<Vec<TenantId>> {
    if before.tenants == after.tenants
        || downstream::with_downstream(db, vec![before.uri.clone()])
            .await?
            .len()
            == 1
    {
        return Ok(Vec::new());
    }
    let tenants = db.all_tenants().await?.into_iter().map(|tenant| tenant.id);
    Ok(tenants
        .filter(|id| before.serves_tenant(id) && !after.serves_tenant(id))
        .collect())
}

/// Finds everyone who has ever had access at the resource, directly or by exchange. An expired
/// token counts, because a stream that it opened may still be open.
async fn holders_at(
    db: &mut Db,
    resource: &Resource,
    groups: Option<&[String]>,
) -> Result<Holders> {
    let uri = &resource.spec.uri;
    let audiences = downstream::with_upstream(db, uri).await?;
    let users = db.users_at(&audiences, groups, MAX_COMPARED).await?;
    let machines = db.machines_at(uri, MAX_COMPARED).await?;
    if users.len() + machines.len() >= MAX_COMPARED {
        let tenants = db.all_tenants().await?.into_iter().map(|tenant| tenant.id);
        return Ok(Holders::Crowd(tenants.collect()));
    }
    let users = users.into_iter().map(|(subject, tenant)| Holder {
        kind: Kind::User,
        subject,
        tenant,
    });
    let machines = machines.into_iter().map(|client| Holder {
        kind: Kind::Client,
        tenant: client.machine_tenant(),
        subject: client.id.into(),
    });
    Ok(Holders::These(users.chain(machines).collect()))
}

async fn groups_of_holders(
    db: &mut Db,
    resources: &[Before],
) -> Result<HashMap<String, Vec<String>>> {
    let mut subjects = BTreeSet::new();
    for before in resources {
        if let Holders::These(holders) = &before.holders {
            subjects.extend(holders.iter().map(|holder| holder.subject.as_str()));
        }
    }
    db.group_ids_by_subject(&Vec::from_iter(subjects)).await
}
