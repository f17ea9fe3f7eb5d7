//! What an admin is shown of a user.

use std::collections::HashMap;

use super::Admin;
use crate::api::users::{UserSpec, UserView};
use crate::protocol::error::Result;
use crate::protocol::id::TenantId;
use crate::store::Db;
use crate::store::tenants::Tenant;
use crate::store::users::{Membership, User};

impl Admin {
    pub(super) async fn user_view(&self, db: &mut Db, user: User) -> Result<UserView> {
        let mut tenants = HashMap::new();
        for linked in user
            .memberships
            .iter()
            .filter(|membership| membership.sso_issuer.is_some())
        {
            tenants.extend(
                db.tenant(&linked.tenant_id)
                    .await?
                    .map(|tenant| (tenant.id.clone(), tenant)),
            );
        }
        let mut names = self.group_names(db, &[&user.id]).await?;
        Ok(UserView {
            groups: names.remove(&*user.id).unwrap_or_default(),
            ..self.user_view_in(&tenants, user)
        })
    }

    /// Builds a user's view. `tenants` must include every tenant at whose provider the user is
    /// linked.
    pub(super) fn user_view_in(
        &self,
        tenants: &HashMap<TenantId, Tenant>,
        mut user: User,
    ) -> UserView {
        user.memberships
            .retain(|membership| self.sees(membership.tenant_id.as_str()));
        let is_stale = |membership: &&Membership| {
            let provider = tenants
                .get(&membership.tenant_id)
                .and_then(|tenant| tenant.rules.sso.as_ref());
            provider.is_some_and(|provider| membership.needs_relinking(provider))
        };
        let needs_relinking = user
            .memberships
            .iter()
            .filter(is_stale)
            .map(|stale| stale.tenant_id.clone())
            .collect();
        let UserSpec {
            tenants,
            admin_of,
            sso_subjects,
            ..
        } = UserSpec::of(&user);
        let vouched_at = user
            .memberships
            .iter()
            .filter_map(|membership| membership.vouched_at)
            .max();
        let row = user.row;
        UserView {
            id: row.id,
            username: row.username,
            email_verified: row.email.as_ref().map(|_| row.email_verified),
            email: row.email,
            name: row.name,
            admin: row.admin,
            tenants: tenants.unwrap_or_default(),
            admin_of,
            groups: Vec::new(),
            agent_access: row.agent_access,
            disabled: row.disabled,
            has_password: row.password_hash.is_some(),
            has_totp: row.has_totp,
            sso_subjects,
            needs_relinking,
            vouched_at,
            link: None,
            link_expires_at: None,
            created_at: row.created_at,
        }
    }
}
