//! Validates an admin's `UserSpec`, and turns it into a user record.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{Admin, apply, existing_tenant};
use crate::api::users::UserSpec;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::id::TenantId;
use crate::protocol::text::{label, name_key, optional_label, quoted};
use crate::store::Db;
use crate::store::tenants::{DEFAULT_TENANT, Tenant};
use crate::store::users::{Membership, User, UserRow};

impl UserSpec {
    pub(super) fn server_admin(username: String) -> Self {
        Self {
            username,
            admin: true,
            tenants: Some(vec![DEFAULT_TENANT.to_owned().into()]),
            ..Self::default()
        }
    }

    /// Returns the spec that would leave `user` unchanged.
    pub(super) fn of(user: &User) -> Self {
        let administered = user
            .memberships
            .iter()
            .filter(|membership| membership.admin);
        let identities = user.memberships.iter().filter_map(|membership| {
            Some((
                membership.tenant_id.clone(),
                membership.sso_subject.clone()?,
            ))
        });
        Self {
            username: user.username.clone(),
            password: None,
            invite: false,
            email: user.email.clone(),
            email_verified: Some(user.email_verified),
            name: user.name.clone(),
            admin: user.admin,
            tenants: Some(user.tenant_ids().cloned().collect()),
            admin_of: administered
                .map(|membership| membership.tenant_id.clone())
                .collect(),
            sso_subjects: identities.collect(),
            keeps_links: true,
            groups: None,
            agent_access: Some(user.agent_access),
            disabled: user.disabled,
        }
    }

    /// Applies `patch` to this spec. Fields that it omits are kept, except for admin roles and
    /// subjects in tenants that the user leaves.
    pub(super) fn patched(mut self, patch: &Value) -> Result<Self> {
        self.email_verified = None;
        let mut spec = apply(&self, patch)?;
        let tenants = spec.tenants.as_deref().unwrap_or_default();
        if patch.get("admin_of").is_none() {
            spec.admin_of.retain(|tenant| tenants.contains(tenant));
        }
        if patch.get("sso_subjects").is_none() {
            spec.sso_subjects
                .retain(|tenant, _| tenants.contains(tenant));
            spec.keeps_links = true;
        }
        Ok(spec)
    }
}

impl Admin {
    /// Validates `spec`, and returns `before` with it applied. Nothing is stored.
    pub(super) async fn checked_user(
        &self,
        db: &mut Db,
        before: User,
        spec: UserSpec,
    ) -> Result<User> {
        let username = label("username", &spec.username, 120)?;
        let email = optional_label("email", spec.email.as_deref(), 254)?;
        let is_address = |email: &String| {
            email
                .split_once('@')
                .is_some_and(|(local, host)| !local.is_empty() && !host.is_empty())
        };
        require!(
            email.as_ref().is_none_or(is_address),
            InvalidRequest,
            "`email` must be an address, such as name@example.com."
        );
        if spec.admin {
            self.require_server()?;
        }
        let tenants: BTreeSet<TenantId> = spec.tenants.into_iter().flatten().collect();
        require!(
            tenants.len() <= 100,
            InvalidRequest,
            "A user may be in at most 100 `tenants`."
        );
        if let Some(other) = spec
            .admin_of
            .iter()
            .chain(spec.sso_subjects.keys())
            .find(|id| !tenants.contains(*id))
        {
            return Err(Code::InvalidRequest.because(format!(
                "`admin_of` and `sso_subjects` can name only the user's `tenants`. Add {} there.",
                quoted(other)
            )));
        }
        let was_verified = before.email_verified && before.email == email;
        let email_verified = email.is_some() && spec.email_verified.unwrap_or(was_verified);
        if email_verified && !was_verified {
            self.require_server()?;
        }
        let mut memberships = Vec::new();
        for id in tenants {
            self.tenant_meant(Some(&id))?;
            let tenant = existing_tenant(db, &id).await?;
            let new = Membership {
                user_id: before.id.clone(),
                tenant_id: id,
                ..Membership::default()
            };
            let mut membership = before.membership(&tenant.id).cloned().unwrap_or(new);
            membership.admin = spec.admin_of.contains(&tenant.id);
            if !spec.keeps_links {
                self.link_identity(
                    db,
                    &tenant,
                    &mut membership,
                    spec.sso_subjects.get(&tenant.id),
                )
                .await?;
            }
            memberships.push(membership);
        }
        let row = before.row;
        let username_key = name_key(&username);
        require!(
            db.user_by_name(&username_key)
                .await?
                .is_none_or(|other| other.id == row.id),
            Conflict,
            "The username {} is taken; its case does not count. Choose another.",
            quoted(&username)
        );
        let name = optional_label("name", spec.name.as_deref(), 120)?;
        let admin = spec.admin;
        let agent_access = spec.agent_access.unwrap_or(true);
        let disabled = spec.disabled;
        Ok(User {
            row: UserRow {
                username,
                username_key,
                email,
                email_verified,
                name,
                admin,
                agent_access,
                disabled,
                ..row
            },
            memberships,
        })
    }

    /// Sets an existing user's subject at a tenant's provider. Only a server admin may: a tenant
    /// admin could enter their own subject, and still sign in as the user after the user is
    /// promoted.
    async fn link_identity(
        &self,
        db: &mut Db,
        tenant: &Tenant,
        membership: &mut Membership,
        subject: Option<&String>,
    ) -> Result<()> {
        let is_stale = tenant
            .rules
            .sso
            .as_ref()
            .is_some_and(|provider| membership.needs_relinking(provider));
        if membership.sso_subject.as_ref() == subject && !is_stale {
            return Ok(());
        }
        self.require_server()?;
        membership.sso_issuer = None;
        membership.sso_subject = None;
        membership.vouched_at = None;
        membership.groups_stated_at = None;
        let Some(subject) = subject
            .map(|subject| label("sso_subjects", subject, 255))
            .transpose()?
        else {
            return Ok(());
        };
        let no_provider = || {
            Code::InvalidRequest.because(format!(
                "The tenant `{}` has no single sign-on. Set it up first.",
                tenant.id
            ))
        };
        let issuer = &tenant
            .rules
            .sso
            .as_ref()
            .ok_or_else(no_provider)?
            .namespace();
        require!(
            db.user_id_by_identity(&tenant.id, issuer, &subject)
                .await?
                .is_none_or(|id| id == membership.user_id),
            Conflict,
            "Another user has that subject. Delete that account, or take the subject from it first."
        );
        membership.sso_issuer = Some(issuer.clone());
        membership.sso_subject = Some(subject);
        membership.vouched_at = Some(self.by.now);
        Ok(())
    }
}
