//! Badges, and the tenant's key that signs them.

use jsonwebtoken::jwk::JwkSet;

use super::tenants::Tenants;
use super::{Admin, Collection, not_found};
use crate::api::badges::{BadgeQuery, BadgeView, LiveCheck, NewBadge};
use crate::api::common::{NoOptions, Removal};
use crate::api::keys::KeyRotation;
use crate::protocol::assertion::unverified_part;
use crate::protocol::badge::ToolChanges;
use crate::protocol::error::{Result, require};
use crate::protocol::id::{ServiceId, TenantId};
use crate::revocation::Revoked;
use crate::services::badges::keys::{self, Replace};
use crate::services::badges::{self, content};
use crate::store::badges::{Badge, BadgeFilter};
use crate::store::services::ServiceKind;
use crate::store::{Db, Page, Paged};

pub(crate) struct Badges;

fn view(
    Badge {
        id,
        service_id,
        service_name,
        tenant_id: tenant,
        issuer,
        revoked,
        created_at,
        expires_at,
        ..
    }: Badge,
    badge: Option<String>,
) -> BadgeView {
    BadgeView {
        id,
        badge,
        service_id,
        service_name,
        tenant,
        issuer,
        revoked,
        created_at,
        expires_at,
    }
}

async fn find(admin: &Admin, db: &mut Db, id: &str) -> Result<Badge> {
    db.badge(id)
        .await?
        .filter(|badge| admin.sees(badge.tenant_id.as_str()))
        .ok_or_else(|| not_found("badge", id))
}

impl Collection for Badges {
    type Id = String;
    type View = BadgeView;
    type Query = BadgeQuery;
    type Deletion = NoOptions;

    async fn list(admin: Admin, query: BadgeQuery, page: Page) -> Result<Paged<BadgeView>> {
        let filter = BadgeFilter {
            id: None,
            service_id: query.service_id,
            tenant: admin.tenant_meant(query.tenant.as_deref())?,
        };
        admin
            .read(async move |_, db| {
                Ok(db
                    .list_badges(&filter, &page)
                    .await?
                    .map(|badge| view(badge, None)))
            })
            .await
    }

    async fn get(admin: Admin, id: String) -> Result<BadgeView> {
        admin
            .read(async move |admin, db| {
                Ok(view(find(&admin, db, &id).await?, db.badge_jwt(&id).await?))
            })
            .await
    }

    async fn delete(admin: Admin, id: String, _: NoOptions) -> Result<(Removal, Revoked)> {
        admin
            .change(async move |admin, db| {
                let tenant = Some(find(&admin, db, &id).await?.tenant_id);
                badges::revoke(
                    db,
                    &admin.by,
                    &BadgeFilter {
                        id: Some(id),
                        tenant,
                        service_id: None,
                    },
                )
                .await?;
                Ok((Removal::REVOKED, Revoked::default()))
            })
            .await
    }
}

impl Badges {
    pub(crate) async fn issue(
        admin: Admin,
        service_id: ServiceId,
        new: NewBadge,
    ) -> Result<BadgeView> {
        let service = admin.service_to_change(service_id).await?;
        let (badge, jwt) = badges::issue(&admin.actors, admin.by, service, new).await?;
        Ok(view(badge, Some(jwt)))
    }

    /// Compares a badge's tools with the live server's, which are listed in the same way as when
    /// the badge was issued.
    pub(crate) async fn compare(
        admin: Admin,
        id: String,
        LiveCheck { server_token }: LiveCheck,
    ) -> Result<ToolChanges> {
        let badge = Self::get(admin.clone(), id).await?;
        let service = admin.service_to_change(badge.service_id).await?;
        require!(
            *service.kind == ServiceKind::McpServer,
            InvalidRequest,
            "Only an MCP server's badge has tools to compare."
        );
        let credential: serde_json::Value =
            unverified_part(&badge.badge.unwrap_or_default(), 1).unwrap_or_default();
        require!(
            credential
                .pointer("/credentialSubject/badge/url")
                .and_then(|url| url.as_str())
                == service.url.as_deref(),
            Conflict,
            "The service has moved since this badge was issued. Issue a new one."
        );
        Ok(ToolChanges::between(
            &credential,
            &content::live_listing(&admin.actors, &admin.by, &service, server_token)
                .await?
                .tools,
        ))
    }

    /// Rotates the tenant's badge key, and returns the keys published after the rotation.
    pub(crate) async fn rotate_key(
        admin: Admin,
        tenant: TenantId,
        KeyRotation { compromised }: KeyRotation,
    ) -> Result<JwkSet> {
        admin.require_write()?;
        Tenants::get(admin.clone(), tenant.clone()).await?;
        let replace = if compromised {
            Replace::Compromised(admin.by)
        } else {
            Replace::Retired(admin.by)
        };
        keys::generate(&admin.app, &tenant, replace).await?;
        keys::published(&admin.app, &tenant).await
    }
}
