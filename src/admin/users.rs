//! User accounts.

use serde_json::{Value, json};

use super::{Admin, Collection, Editable, changed_fields, not_found};
use crate::api::common::{NoOptions, Removal};
use crate::api::users::{UserQuery, UserSpec, UserView};
use crate::crypto::secret::uuid;
use crate::directory::membership::Member;
use crate::login::{passwords, second_factor};
use crate::protocol::error::{Result, require};
use crate::protocol::id::UserId;
use crate::protocol::reason::Reason;
use crate::protocol::text::name_key;
use crate::revocation::{Revoked, Subject};
use crate::store::grants::GrantFilter;
use crate::store::holders::AccessLock;
use crate::store::tenants::DEFAULT_TENANT;
use crate::store::users::{Membership, User, UserFilter, UserRow};
use crate::store::{Db, Page, Paged};

pub(crate) struct Users;

impl Collection for Users {
    type Id = UserId;
    type View = UserView;
    type Query = UserQuery;
    type Deletion = NoOptions;

    async fn list(admin: Admin, query: UserQuery, page: Page) -> Result<Paged<UserView>> {
        let mut filter = UserFilter {
            among: None,
            tenant: admin.tenant_meant(query.tenant.as_deref())?,
            search: query.search.as_deref().map(name_key),
        };
        let username = query.username.as_deref().map(name_key);
        let catalog = admin.app.catalog().await?;
        admin
            .read(async move |admin, db| {
                if let Some(group) = &query.group {
                    let id = admin.find_group(db, group).await?.id;
                    filter.among = Some((vec![id.into()], Vec::new()));
                }
                let mut users = match username {
                    Some(key) => {
                        let in_tenant = |user: &User| {
                            filter
                                .tenant
                                .as_ref()
                                .is_none_or(|tenant| user.belongs_to(tenant))
                        };
                        Paged::whole(
                            db.user_by_name(&key)
                                .await?
                                .into_iter()
                                .filter(in_tenant)
                                .collect(),
                        )
                    }
                    None => db.list_users(&filter, &page).await?,
                };
                let ids: Vec<&str> = users.items.iter().map(|user| user.id.as_str()).collect();
                let mut names = admin.group_names(db, &ids).await?;
                // The list by username has not been through the filter.
                if let Some((wanted, _)) = &filter.among {
                    let groups = db.group_ids_by_subject(&ids).await?;
                    let is_member = |own: &Vec<String>| own.iter().any(|id| wanted.contains(id));
                    users
                        .items
                        .retain(|user| groups.get(&*user.id).is_some_and(is_member));
                }
                Ok(users.map(|user| UserView {
                    groups: names.remove(&*user.id).unwrap_or_default(),
                    ..admin.user_view_in(&catalog.tenants, user)
                }))
            })
            .await
    }

    async fn get(admin: Admin, id: UserId) -> Result<UserView> {
        admin
            .read(async move |admin, db| {
                let user = admin.visible_user(db.user(&id).await?, &id)?;
                admin.user_view(db, user).await
            })
            .await
    }

    async fn delete(admin: Admin, id: UserId, _: NoOptions) -> Result<(Removal, Revoked)> {
        admin
            .change(async move |admin, db| {
                let mut user = admin.own_user(db, &id).await?;
                keep_an_admin(db, &user, false).await?;
                db.delete_grants(&GrantFilter {
                    user_id: Some(id.clone()),
                    ..GrantFilter::default()
                })
                .await?;
                let revoked = admin
                    .revoke(db, Subject::User(&mut user), Reason::Deleted)
                    .await?;
                db.delete_user(&id).await?;
                let event = admin.audit_event("user.delete", &id, user.only_tenant());
                db.audit(
                    event
                        .with(json!({"username": user.username}))
                        .deleting(&UserSpec::of(&user)),
                )
                .await?;
                Ok((Removal::DELETED, revoked))
            })
            .await
    }
}

impl Editable for Users {
    type New = UserSpec;
    type Patch = UserSpec;

    async fn create(admin: Admin, mut spec: UserSpec) -> Result<(UserView, Revoked)> {
        admin.require_write()?;
        spec.tenants.get_or_insert_with(|| {
            vec![
                admin
                    .tenant
                    .as_deref()
                    .unwrap_or(DEFAULT_TENANT)
                    .to_owned()
                    .into(),
            ]
        });
        let mut row = UserRow {
            id: uuid().into(),
            created_at: admin.by.now,
            ..UserRow::default()
        };
        if let Some(password) = spec.password.take() {
            row.password_hash = Some(passwords::hash_new(&admin.app, &password).await?);
            row.password_set_by_tenant = admin.tenant.is_some();
        }
        admin
            .change(async move |admin, db| {
                db.lock_access(AccessLock::Shared).await?;
                let invite = spec.invite;
                let groups = spec.groups.take();
                let user = admin.insert_user(db, row, spec).await?;
                if let Some(groups) = groups {
                    let edit = admin.edit_of_groups(db, &user, Some(&groups)).await?;
                    edit.write(db, &admin.by, Member::User(&user.id)).await?;
                }
                let view = if invite {
                    admin.with_link(db, user, None).await?
                } else {
                    admin.user_view(db, user).await?
                };
                Ok((view, Revoked::default()))
            })
            .await
    }

    async fn update(admin: Admin, id: UserId, patch: Value) -> Result<(UserView, Revoked)> {
        admin
            .change(async move |admin, db| {
                db.lock_access(AccessLock::Shared).await?;
                let before = admin.own_user(db, &id).await?;
                let mut spec = UserSpec::of(&before).patched(&patch)?;
                // `null` restores the default, which is none.
                let groups = patch
                    .get("groups")
                    .map(|_| spec.groups.take().unwrap_or_default());
                require!(
                    spec.password.is_none() && !spec.invite,
                    InvalidRequest,
                    "Change a password with PUT /admin/users/{{id}}/password, or POST \
                     /admin/users/{{id}}/link."
                );
                let mut user = admin.checked_user(db, before.clone(), spec).await?;
                keep_an_admin(db, &before, user.admin && !user.disabled).await?;

                if gains_a_role(&before, &user)
                    || (before.disabled && !user.disabled)
                    || user.memberships.iter().any(|now| is_relinked(&before, now))
                {
                    admin.require_reauthentication_for(&user)?;
                }
                let mut reason = reason_to_revoke(&before, &user);
                if user.password_set_by_tenant
                    && (user.admin || user.tenant_ids().any(|tenant| !before.belongs_to(tenant)))
                {
                    user.password_hash = None;
                    user.password_set_by_tenant = false;
                    // Whoever knew the password may have enrolled the second factor.
                    second_factor::remove(db, &admin.by, &mut user).await?;
                    reason = reason.or(Some(Reason::PasswordChanged));
                }
                db.save_user(&user).await?;
                db.save_memberships(&user).await?;
                let event = admin
                    .audit_event("user.update", &id, before.only_tenant())
                    .with(changed_fields(&patch));
                db.audit(event.changing(&UserSpec::of(&before), &UserSpec::of(&user)))
                    .await?;
                let edit = admin.edit_of_groups(db, &user, groups.as_deref()).await?;
                let mut revoked = admin.revoke(db, Subject::User(&mut user), reason).await?;
                let member = Member::User(&user.id);
                revoked.add(admin.app.change_groups(db, &admin.by, member, edit).await?);
                Ok((admin.user_view(db, user).await?, revoked))
            })
            .await
    }
}

impl Users {
    pub(crate) async fn revoke(admin: Admin, id: UserId) -> Result<(Removal, Revoked)> {
        admin
            .change(async move |admin, db| {
                let mut user = admin.own_user(db, &id).await?;
                Ok((
                    Removal::REVOKED,
                    admin
                        .revoke(db, Subject::User(&mut user), Reason::Requested)
                        .await?,
                ))
            })
            .await
    }
}

impl Admin {
    fn visible_user(&self, user: Option<User>, id: &UserId) -> Result<User> {
        let is_visible = |user: &User| {
            self.tenant
                .as_ref()
                .is_none_or(|tenant| user.belongs_to(tenant))
        };
        user.filter(is_visible).ok_or_else(|| not_found("user", id))
    }

    /// Locks and returns a user whom this admin may change. A tenant admin may change only users
    /// who belong to that tenant alone.
    pub(super) async fn own_user(&self, db: &mut Db, id: &UserId) -> Result<User> {
        let user = self.visible_user(db.lock_user(id).await?, id)?;
        require!(
            self.tenant.is_none() || user.is_one_tenants_own(),
            AccessDenied,
            "This user reaches beyond your tenant, so only a server admin can change them. You can \
             revoke their grants in it."
        );
        Ok(user)
    }

    pub(super) async fn insert_user(
        &self,
        db: &mut Db,
        row: UserRow,
        spec: UserSpec,
    ) -> Result<User> {
        let user = self
            .checked_user(
                db,
                User {
                    row,
                    memberships: Vec::new(),
                },
                spec,
            )
            .await?;
        self.require_reauthentication_for(&user)?;
        db.insert_user(&user).await?;
        let detail = json!({"username": user.username, "admin": user.admin});
        db.audit(
            self.audit_event("user.create", &user.id, user.only_tenant())
                .with(detail)
                .creating(&UserSpec::of(&user)),
        )
        .await?;
        Ok(user)
    }
}

fn gains_a_role(before: &User, after: &User) -> bool {
    let is_new_role = |now: &Membership| {
        now.admin
            && before
                .membership(&now.tenant_id)
                .is_none_or(|then| !then.admin)
    };
    (after.admin && !before.admin) || after.memberships.iter().any(is_new_role)
}

fn is_relinked(before: &User, now: &Membership) -> bool {
    let then = before.membership(&now.tenant_id);
    then.and_then(|then| then.sso_issuer.as_ref().zip(then.sso_subject.as_ref()))
        != now.sso_issuer.as_ref().zip(now.sso_subject.as_ref())
}

fn reason_to_revoke(before: &User, after: &User) -> Option<Reason> {
    let was_linked = |now: &&Membership| {
        before
            .membership(&now.tenant_id)
            .is_some_and(|then| then.sso_subject.is_some())
    };
    let relinked = after
        .memberships
        .iter()
        .filter(was_linked)
        .any(|now| is_relinked(before, now));
    let joined = after.tenant_ids().any(|tenant| !before.belongs_to(tenant));
    [
        (after.disabled && !before.disabled, Reason::Disabled),
        (
            before.agent_access && !after.agent_access,
            Reason::AgentAccessWithdrawn,
        ),
        (
            before.tenant_ids().any(|tenant| !after.belongs_to(tenant)),
            Reason::LeftTenant,
        ),
        (
            gains_a_role(before, after) || (joined && after.memberships.len() > 1),
            Reason::BecamePrivileged,
        ),
        (relinked || joined, Reason::Changed),
    ]
    .into_iter()
    .find_map(|(applies, reason)| applies.then_some(reason))
}

async fn keep_an_admin(db: &mut Db, user: &User, stays_admin: bool) -> Result<()> {
    if user.admin && !user.disabled && !stays_admin {
        db.take_global_lock().await?;
        require!(
            db.count_server_admins().await? > 1,
            Conflict,
            "This is the last admin. Make another user an admin first."
        );
    }
    Ok(())
}
