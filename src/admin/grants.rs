//! Grants: which agents can act as which users, at which resources. Only users create grants, and
//! nobody edits one.

use super::{Admin, Collection, not_found};
use crate::api::common::{NoOptions, Removal};
use crate::api::grants::{GrantQuery, GrantView};
use crate::protocol::error::Result;
use crate::protocol::id::GrantId;
use crate::protocol::reason::Reason;
use crate::protocol::text::name_key;
use crate::revocation::{Revoked, Subject};
use crate::store::grants::{GrantFilter, NamedGrant};
use crate::store::{Page, Paged};

pub(crate) struct Grants;

async fn live_grants(admin: Admin, filter: GrantFilter, page: Page) -> Result<Paged<GrantView>> {
    let catalog = admin.app.catalog().await?;
    let grants = admin
        .read(async move |admin, db| db.list_grants(&filter, admin.by.now, &page).await)
        .await?;
    Ok(grants.map(
        |NamedGrant {
             grant,
             user,
             client,
         }| GrantView {
            resource: grant
                .resource_id
                .and_then(|id| Some(catalog.resource(&id)?.spec.uri.clone())),
            downstream: (grant.terms.0.downstream.into_iter())
                .filter_map(|further| {
                    Some((
                        catalog.resource(&further.resource_id)?.spec.uri.clone(),
                        further.scope,
                    ))
                })
                .collect(),
            id: grant.id,
            user_id: user.id,
            username: user.username,
            client_name: client.name().map(str::to_owned),
            client_id: client.id,
            tenant: grant.tenant_id,
            scope: grant.scope.0,
            created_at: grant.created_at,
            last_used_at: grant.last_used_at,
            expires_at: grant.expires_at,
        },
    ))
}

impl Collection for Grants {
    type Id = GrantId;
    type View = GrantView;
    type Query = GrantQuery;
    type Deletion = NoOptions;

    async fn list(admin: Admin, query: GrantQuery, page: Page) -> Result<Paged<GrantView>> {
        let filter = GrantFilter {
            id: None,
            search: query.search.as_deref().map(name_key),
            user_id: query.user_id,
            client_id: query.client_id,
            resource_id: query.resource_id,
            tenant: admin.tenant_meant(query.tenant.as_deref())?,
        };
        live_grants(admin, filter, page).await
    }

    async fn get(admin: Admin, id: GrantId) -> Result<GrantView> {
        let filter = GrantFilter {
            id: Some(id.clone()),
            tenant: admin.tenant.clone(),
            ..GrantFilter::default()
        };
        live_grants(admin, filter, Page::first(1))
            .await?
            .items
            .pop()
            .ok_or_else(|| not_found("live grant", &id))
    }

    async fn delete(admin: Admin, id: GrantId, _: NoOptions) -> Result<(Removal, Revoked)> {
        admin
            .change(async move |admin, db| {
                let grant = db
                    .lock_grant(&id)
                    .await?
                    .filter(|grant| admin.sees(grant.tenant_id.as_str()));
                let grant = grant.ok_or_else(|| not_found("grant", &id))?;
                Ok((
                    Removal::REVOKED,
                    admin
                        .revoke(db, Subject::Grant(&grant), Reason::Requested)
                        .await?,
                ))
            })
            .await
    }
}
