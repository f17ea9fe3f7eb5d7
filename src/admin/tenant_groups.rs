//! Which groups of a tenant's single-sign-on provider stand for which of its own.

use std::collections::BTreeSet;

use super::Admin;
use super::tenants::{Tenants, view, visible};
use crate::api::tenants::TenantView;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::group_mapping::GroupMapping;
use crate::protocol::id::TenantId;
use crate::protocol::text::{label, quoted};
use crate::revocation::Revoked;
use crate::revocation::access_change::AccessChange;
use crate::store::Db;
use crate::store::holders::AccessLock;
use crate::store::tenants::Tenant;

const MAX_VALUES: usize = 1000;

impl Tenants {
    /// Replaces the mapping, or with `None` removes it.
    pub(crate) async fn map_groups(
        admin: Admin,
        id: TenantId,
        mut mapping: Option<GroupMapping>,
    ) -> Result<(TenantView, Revoked)> {
        let change = async move |admin: Admin, db: &mut Db| {
            db.lock_access(AccessLock::Exclusive).await?;
            let mut tenant = visible(&admin, db.lock_tenant(&id).await?, &id)?;
            if let Some(mapping) = &mut mapping {
                resolve(&admin, db, &tenant, mapping).await?;
            }
            let revoked = replace_mapping(&admin, db, &mut tenant, mapping).await?;
            Ok((view(&admin, tenant), revoked))
        };
        admin.change(change).await
    }
}

/// Checks the mapping, and replaces its groups' names by their ids.
async fn resolve(
    admin: &Admin,
    db: &mut Db,
    tenant: &Tenant,
    mapping: &mut GroupMapping,
) -> Result<()> {
    require!(
        tenant.rules.sso.is_some(),
        InvalidRequest,
        "The tenant has no single sign-on. Set it up first."
    );
    mapping.claim = label("claim", &mapping.claim, 200)?;
    require!(
        (1..=MAX_VALUES).contains(&mapping.groups.len()),
        InvalidRequest,
        "Give `groups` 1 to {MAX_VALUES} of the claim's values, each with its group."
    );
    let earlier = tenant.rules.sso_groups.as_ref();
    for (value, group) in &mut mapping.groups {
        label("groups", value, 500)?;
        // A deleted group's id may stay, and gets no members.
        if earlier.is_some_and(|earlier| earlier.groups.get(value) == Some(group)) {
            continue;
        }
        let found = admin.find_group_in(db, &tenant.id, group).await;
        let found = found.map_err(|error| error.refusing_as(Code::InvalidRequest))?;
        require!(
            found.tenant_id == tenant.id,
            InvalidRequest,
            "The group {} belongs to another tenant. A provider fills only its own tenant's groups.",
            quoted(group)
        );
        *group = found.id.into();
    }
    Ok(())
}

/// Saves the locked tenant with `mapping`. The memberships that the new mapping no longer gives end
/// at once, and those that it adds begin at each person's next sign-in. It needs the exclusive lock.
pub(super) async fn replace_mapping(
    admin: &Admin,
    db: &mut Db,
    tenant: &mut Tenant,
    mapping: Option<GroupMapping>,
) -> Result<Revoked> {
    let before = std::mem::replace(&mut tenant.rules.sso_groups, mapping);
    db.save_tenant(tenant).await?;
    let after = &tenant.rules.sso_groups;
    if before == *after {
        return Ok(Revoked::default());
    }
    let event = |action| admin.audit_event(action, &tenant.id, tenant.id.as_str());
    let audited = |mapping| serde_json::json!({"sso_groups": mapping});
    db.audit(event("tenant.map_groups").changing(&audited(&before), &audited(after)))
        .await?;
    let Some(GroupMapping { claim, mut groups }) = before else {
        return Ok(Revoked::default());
    };
    groups.retain(|value, group| {
        let same_claim = after.as_ref().filter(|after| after.claim == claim);
        same_claim.is_none_or(|after| after.groups.get(value) != Some(group))
    });
    let ids = Vec::from_iter(BTreeSet::from_iter(groups.into_values()));
    let change = AccessChange::of_groups(db, &tenant.id, &ids).await?;
    let resources = db.resources_mentioning(&ids).await?;
    for group in &ids {
        let mapped = after.iter().flat_map(|after| &after.groups);
        let mut kept: Vec<&String> = mapped
            .filter(|(_, id)| *id == group)
            .map(|(value, _)| value)
            .collect();
        // Its members may still qualify by another value, and must not be freed from a denial.
        if !kept.is_empty() && resources.iter().any(|it| it.spec.denies_group(group)) {
            continue;
        }
        kept.retain(|_| after.as_ref().is_some_and(|after| after.claim == claim));
        db.delete_mapped_members(group, &kept).await?;
    }
    change.finish(&admin.app, db, event("access.change")).await
}
