//! The members of groups, as an admin manages them.

use std::collections::{BTreeMap, HashMap};

use super::Admin;
use super::groups::Groups;
use super::names::Account;
use crate::api::groups::{MemberView, Membership, SubjectKind};
use crate::directory::membership::{Edit, Join, Member};
use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::text::quoted;
use crate::revocation::Revoked;
use crate::store::groups::{Group, GroupMember, MemberSource};
use crate::store::holders::AccessLock;
use crate::store::users::User;
use crate::store::{Db, Page, Paged};

impl Groups {
    pub(crate) async fn members(
        admin: Admin,
        group: String,
        page: Page,
    ) -> Result<Paged<MemberView>> {
        let list = async move |admin: Admin, db: &mut Db| {
            let group = admin.find_group(db, &group).await?;
            let Paged { items, next } = db.list_members(&group.id, &page).await?;
            let subjects: Vec<String> = items.iter().map(|row| row.subject.clone()).collect();
            let usernames: HashMap<_, _> = db.usernames(&subjects).await?.into_iter().collect();
            let mut members = Vec::new();
            for row in items {
                let (id, name, kind) = match usernames.get(&row.subject) {
                    Some(name) => (row.subject, name.clone(), SubjectKind::User),
                    None => match db.service_known_as(&row.subject).await? {
                        Some(service) => (service.id.into(), service.name, SubjectKind::Service),
                        None => continue,
                    },
                };
                members.push(MemberView {
                    id,
                    name,
                    kind,
                    source: *row.source,
                    created_at: row.created_at,
                });
            }
            Ok(Paged {
                items: members,
                next,
            })
        };
        admin.read(list).await
    }

    /// Adding a member twice changes nothing.
    pub(crate) async fn join(
        admin: Admin,
        group: String,
        member: String,
    ) -> Result<(Membership, Revoked)> {
        let join = async move |admin: Admin, db: &mut Db| {
            let (group, account) = lock_member(&admin, db, &group, &member).await?;
            check_tenant(&account, &group)?;
            let mut edit = Edit::default();
            if !rows_in(db, &account, &group).await?.iter().any(is_local) {
                edit.join.push(local(group.clone()));
            }
            apply(&admin, db, &account, &group, edit).await
        };
        admin.change(join).await
    }

    pub(crate) async fn leave(
        admin: Admin,
        group: String,
        member: String,
    ) -> Result<(Membership, Revoked)> {
        let leave = async move |admin: Admin, db: &mut Db| {
            let (group, account) = lock_member(&admin, db, &group, &member).await?;
            let rows = rows_in(db, &account, &group).await?;
            require!(
                !rows.is_empty(),
                NotFound,
                "{} is not a member of {}.",
                quoted(account.name()),
                quoted(&group.name)
            );
            let own = rows.into_iter().find(is_local);
            let edit = Edit {
                leave: vec![(own.ok_or_else(|| managed_elsewhere(&group))?, group.clone())],
                ..Edit::default()
            };
            apply(&admin, db, &account, &group, edit).await
        };
        admin.change(leave).await
    }
}

impl Admin {
    /// Returns the edit that puts a locked user into exactly the `wanted` groups, or leaves them in
    /// those that they have. Either way they leave the groups of tenants that they have left, and
    /// those that came from an identity to which they are no longer linked.
    pub(super) async fn edit_of_groups(
        &self,
        db: &mut Db,
        user: &User,
        wanted: Option<&[String]>,
    ) -> Result<Edit> {
        let account = Account::User(user.clone());
        let mut missing = BTreeMap::new();
        require!(
            wanted.is_none_or(|wanted| wanted.len() <= 1000),
            InvalidRequest,
            "Give at most 1000 `groups`."
        );
        for text in wanted.into_iter().flatten() {
            let group = self.find_group(db, text).await;
            let group = group.map_err(|error| error.refusing_as(Code::InvalidRequest))?;
            check_tenant(&account, &group)?;
            missing.insert(group.id.clone(), group);
        }
        let wanted = wanted.map(|_| Vec::from_iter(missing.keys().cloned()));
        let mut edit = Edit::default();
        for (row, group) in db.memberships_of(&[&user.id]).await? {
            let is_unwanted = wanted.as_ref().is_some_and(|ids| !ids.contains(&group.id));
            let has_source = user
                .membership(&group.tenant_id)
                .is_some_and(|it| is_local(&row) || it.groups_stated_at.is_some());
            if has_source {
                missing.remove(&group.id);
            }
            if !has_source || (is_unwanted && is_local(&row)) {
                edit.leave.push((row, group));
            } else if is_unwanted {
                return Err(managed_elsewhere(&group));
            }
        }
        edit.join.extend(missing.into_values().map(local));
        Ok(edit)
    }

    /// Returns the names of each subject's groups, of those that this admin sees.
    pub(super) async fn group_names(
        &self,
        db: &mut Db,
        subjects: &[&str],
    ) -> Result<HashMap<String, Vec<String>>> {
        let mut names = HashMap::<String, Vec<String>>::new();
        for (row, group) in db.memberships_of(subjects).await? {
            let own = names.entry(row.subject).or_default();
            let name = group.qualified_name();
            if self.sees(group.tenant_id.as_str()) && !own.contains(&name) {
                own.push(name);
            }
        }
        Ok(names)
    }
}

async fn lock_member(
    admin: &Admin,
    db: &mut Db,
    group: &str,
    member: &str,
) -> Result<(Group, Account)> {
    let gone = || Code::NotFound.because("The member has just been deleted.");
    let account = match admin.find_account(db, member).await? {
        Account::User(user) => {
            db.lock_access(AccessLock::Shared).await?;
            Account::User(db.lock_user(&user.id).await?.ok_or_else(gone)?)
        }
        Account::Service(service) => {
            db.lock_access(AccessLock::Exclusive).await?;
            db.lock_client(&service.client_id).await?.ok_or_else(gone)?;
            Account::Service(service)
        }
    };
    Ok((admin.find_group(db, group).await?, account))
}

async fn apply(
    admin: &Admin,
    db: &mut Db,
    account: &Account,
    group: &Group,
    edit: Edit,
) -> Result<(Membership, Revoked)> {
    let member = match account {
        Account::User(user) => Member::User(&user.id),
        Account::Service(service) => Member::Service {
            client_id: &service.client_id,
        },
    };
    let revoked = admin.app.change_groups(db, &admin.by, member, edit).await?;
    let rows = rows_in(db, account, group).await?;
    let membership = Membership {
        group: group.qualified_name(),
        name: account.name().to_owned(),
        is_member: !rows.is_empty(),
        sources: rows.iter().map(|row| *row.source).collect(),
    };
    Ok((membership, revoked))
}

async fn rows_in(db: &mut Db, account: &Account, group: &Group) -> Result<Vec<GroupMember>> {
    let all = db.memberships_of(&[account.subject()]).await?;
    let rows = all.into_iter().map(|(row, _)| row);
    Ok(rows.filter(|row| row.group_id == group.id).collect())
}

fn check_tenant(account: &Account, group: &Group) -> Result<()> {
    require!(
        account.belongs_to(&group.tenant_id),
        InvalidRequest,
        "{} is not in the tenant `{}`, to which the group {} belongs. Add them to it first.",
        quoted(account.name()),
        group.tenant_id,
        quoted(&group.name)
    );
    Ok(())
}

fn is_local(row: &GroupMember) -> bool {
    *row.source == MemberSource::Local
}

fn local(group: Group) -> Join {
    Join {
        group,
        source: MemberSource::Local,
        claim_value: None,
    }
}

fn managed_elsewhere(group: &Group) -> Error {
    Code::Conflict.because(format!(
        "The membership of {} comes from single sign-on, and the next sign-in would bring it back. \
         Remove it at the provider, change the tenant's mapping, or unlink the user's identity.",
        quoted(&group.name)
    ))
}
