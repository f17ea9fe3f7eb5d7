//! Groups of users and services.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::{Admin, Collection, Editable, existing_tenant};
use crate::api::common::{NoOptions, Removal, Rename};
use crate::api::groups::{GroupQuery, GroupView, NewGroup};
use crate::crypto::secret::uuid;
use crate::protocol::error::{Result, require};
use crate::protocol::id::GroupId;
use crate::protocol::json::convert;
use crate::protocol::text::{label, name_key, quoted};
use crate::revocation::Revoked;
use crate::revocation::access_change::AccessChange;
use crate::store::groups::{Group, GroupFilter};
use crate::store::holders::AccessLock;
use crate::store::tenants::DEFAULT_TENANT;
use crate::store::{Db, Page, Paged};

const MAX_GROUPS_OF_TENANT: i64 = 100_000;

pub(crate) struct Groups;

fn view(group: Group, member_counts: &HashMap<GroupId, i64>) -> GroupView {
    GroupView {
        qualified_name: group.qualified_name(),
        member_count: member_counts.get(&group.id).copied().unwrap_or(0),
        id: group.id,
        name: group.name,
        tenant: group.tenant_id,
        services: Vec::new(),
        resources: Vec::new(),
        created_at: group.created_at,
    }
}

async fn full_view(admin: &Admin, db: &mut Db, group: Group) -> Result<GroupView> {
    let mut services = Vec::new();
    for member in db.list_members(&group.id, &Page::first(1000)).await?.items {
        if let Some(client_id) = member.client_id {
            services.extend(db.service_known_as(&client_id).await?.map(|it| it.name));
        }
    }
    let mut resources = db.resources_mentioning(&[group.id.to_string()]).await?;
    resources.retain(|resource| admin.sees_resource(resource));
    let counts = db.count_members(&[&group.id]).await?;
    Ok(GroupView {
        services,
        resources: resources.into_iter().map(|it| it.spec.0.uri).collect(),
        ..view(group, &counts)
    })
}

/// Names the group, unless another of its tenant has that name.
async fn set_name(db: &mut Db, group: &mut Group, name: &str) -> Result<()> {
    group.name = label("name", name, 120)?;
    group.name_key = name_key(&group.name);
    require!(
        !matches!(group.name_key.as_str(), "." | ".."),
        InvalidRequest,
        "A URL cannot name a group `.` or `..`. Choose another name."
    );
    let other = db.group_by_name(&group.tenant_id, &group.name_key).await?;
    require!(
        other.is_none_or(|other| other.id == group.id),
        Conflict,
        "The tenant has a group named {}; case does not count. Choose another name.",
        quoted(&group.name)
    );
    db.put_group(group).await
}

/// Locks every policy, finds the group, and notes who has access through it.
async fn begin_change(admin: &Admin, db: &mut Db, which: &str) -> Result<(Group, AccessChange)> {
    db.lock_access(AccessLock::Exclusive).await?;
    let group = admin.find_group(db, which).await?;
    let change = AccessChange::of_groups(db, &group.tenant_id, &[group.id.to_string()]).await?;
    Ok((group, change))
}

impl Collection for Groups {
    type Id = String;
    type View = GroupView;
    type Query = GroupQuery;
    type Deletion = NoOptions;

    async fn list(admin: Admin, query: GroupQuery, page: Page) -> Result<Paged<GroupView>> {
        let list = async move |admin: Admin, db: &mut Db| {
            let mut filter = GroupFilter {
                tenant: admin.tenant_meant(query.tenant.as_deref())?,
                search: query.search.as_deref().map(name_key),
                subject: None,
            };
            if let Some(member) = &query.member {
                filter.subject = Some(admin.find_account(db, member).await?.subject().to_owned());
            }
            let groups = db.list_groups(&filter, &page).await?;
            let ids: Vec<&str> = groups.items.iter().map(|it| it.id.as_str()).collect();
            let counts = db.count_members(&ids).await?;
            Ok(groups.map(|group| view(group, &counts)))
        };
        admin.read(list).await
    }

    async fn get(admin: Admin, which: String) -> Result<GroupView> {
        let get = async move |admin: Admin, db: &mut Db| {
            let group = admin.find_group(db, &which).await?;
            full_view(&admin, db, group).await
        };
        admin.read(get).await
    }

    /// Its id stays in the entries and rules that name it, and matches nobody.
    async fn delete(admin: Admin, which: String, _: NoOptions) -> Result<(Removal, Revoked)> {
        let delete = async move |admin: Admin, db: &mut Db| {
            let (group, change) = begin_change(&admin, db, &which).await?;
            let event = |action| admin.audit_event(action, &group.id, group.tenant_id.as_str());
            let members = db.count_members(&[&group.id]).await?.remove(&group.id);
            db.delete_group(&group.id).await?;
            let old = json!({"name": group.name, "member_count": members.unwrap_or(0)});
            db.audit(event("group.delete").deleting(&old)).await?;
            let revoked = change
                .finish(&admin.app, db, event("access.change"))
                .await?;
            Ok((Removal::DELETED, revoked))
        };
        admin.change(delete).await
    }
}

impl Editable for Groups {
    type New = NewGroup;
    type Patch = Rename;

    async fn create(admin: Admin, new: NewGroup) -> Result<(GroupView, Revoked)> {
        let create = async move |admin: Admin, db: &mut Db| {
            let tenant = admin.tenant_meant(new.tenant.as_deref())?;
            let tenant = existing_tenant(db, &tenant.unwrap_or(DEFAULT_TENANT.into())).await?;
            require!(
                db.count_groups(&tenant.id).await? < MAX_GROUPS_OF_TENANT,
                Conflict,
                "The tenant has reached the limit of {MAX_GROUPS_OF_TENANT} groups. Delete some."
            );
            let mut group = Group {
                id: uuid().into(),
                tenant_id: tenant.id,
                name: String::new(),
                name_key: String::new(),
                created_at: admin.by.now,
                is_deleted: false,
            };
            set_name(db, &mut group, &new.name).await?;
            let event = admin.audit_event("group.create", &group.id, group.tenant_id.as_str());
            db.audit(event.creating(&json!({"name": group.name})))
                .await?;
            Ok((view(group, &HashMap::new()), Revoked::default()))
        };
        admin.change(create).await
    }

    async fn update(admin: Admin, which: String, patch: Value) -> Result<(GroupView, Revoked)> {
        let Rename { name } = convert(patch)?;
        let rename = async move |admin: Admin, db: &mut Db| {
            let (mut group, change) = begin_change(&admin, db, &which).await?;
            let old = group.name.clone();
            set_name(db, &mut group, &name).await?;
            let tenant = Some(group.tenant_id.as_str());
            db.audit(admin.renamed("group.update", &group.id, tenant, [&old, &group.name]))
                .await?;
            let event = admin.audit_event("access.change", &group.id, tenant);
            let revoked = change.finish(&admin.app, db, event).await?;
            Ok((full_view(&admin, db, group).await?, revoked))
        };
        admin.change(rename).await
    }
}
