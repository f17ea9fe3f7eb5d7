//! An organization's own agents and MCP servers.

use serde_json::{Value, json};

use super::{Admin, Collection, Editable, apply, changed_fields, checked_overlap, not_found};
use crate::api::common::{NoOptions, Removal};
use crate::api::services::{NewService, ServicePatch, ServiceQuery, ServiceRotation, ServiceView};
use crate::crypto::secret::{Purpose, Secret};
use crate::protocol::error::{Result, require};
use crate::protocol::id::ServiceId;
use crate::protocol::scope::Scopes;
use crate::protocol::text::name_key;
use crate::revocation::Revoked;
use crate::services::badges;
use crate::services::lifecycle::{self, Profile, Terms, USUAL_OVERLAP};
use crate::services::withdraw::{self, Which};
use crate::store::badges::BadgeFilter;
use crate::store::services::{Service, ServiceFilter};
use crate::store::tenants::DEFAULT_TENANT;
use crate::store::{Db, Json, Page, Paged};

pub(crate) struct Services;

impl Admin {
    fn if_visible(&self, service: Option<Service>, id: &ServiceId) -> Result<Service> {
        service
            .filter(|service| self.sees(service.tenant_id.as_str()))
            .ok_or_else(|| not_found("service", id))
    }

    pub(super) async fn visible_service(&self, db: &mut Db, id: &ServiceId) -> Result<Service> {
        self.if_visible(db.service_known_as(id).await?, id)
    }

    async fn own_service(&self, db: &mut Db, id: &ServiceId) -> Result<Service> {
        let found = self.visible_service(db, id).await?;
        self.if_visible(db.lock_service(&found.id).await?, id)
    }

    /// Checks write permission and loads a service, for a change that calls a provider and so
    /// cannot be one transaction.
    pub(super) async fn service_to_change(&self, id: ServiceId) -> Result<Service> {
        self.require_write()?;
        self.clone()
            .read(async move |admin, db| admin.visible_service(db, &id).await)
            .await
    }
}

impl Collection for Services {
    type Id = ServiceId;
    type View = ServiceView;
    type Query = ServiceQuery;
    type Deletion = NoOptions;

    async fn list(admin: Admin, query: ServiceQuery, page: Page) -> Result<Paged<ServiceView>> {
        let filter = ServiceFilter {
            tenant: admin.tenant_meant(query.tenant.as_deref())?,
            idp_id: query.idp,
            search: query.search.as_deref().map(name_key),
        };
        admin
            .read(async move |admin, db| {
                Ok(db
                    .list_services(&filter, &page)
                    .await?
                    .map(|service| ServiceView::of(&admin.app, service)))
            })
            .await
    }

    async fn get(admin: Admin, id: ServiceId) -> Result<ServiceView> {
        admin
            .read(async move |admin, db| {
                Ok(ServiceView::of(
                    &admin.app,
                    admin.visible_service(db, &id).await?,
                ))
            })
            .await
    }

    async fn delete(admin: Admin, id: ServiceId, _: NoOptions) -> Result<(Removal, Revoked)> {
        let (id, revoked) = admin
            .clone()
            .change(async move |admin, db| {
                let service = admin.own_service(db, &id).await?;
                let client = admin.own_client(db, &service.client_id).await?;
                db.retire_credentials(&service.id, admin.by.now).await?;
                let event =
                    admin.audit_event("service.delete", &service.id, service.tenant_id.as_str());
                db.audit(
                    event
                        .with(json!({"name": service.name}))
                        .deleting(&service.audited()),
                )
                .await?;
                let revoked = admin.remove_client(db, client).await?;
                let its_badges = BadgeFilter {
                    service_id: Some(service.id.clone()),
                    tenant: Some(service.tenant_id),
                    id: None,
                };
                badges::revoke(db, &admin.by, &its_badges)
                    .await
                    .map(|()| (service.id, revoked))
            })
            .await?;
        // If the provider fails here, the withdrawal stays due, and the provider's `unfinished`
        // shows it.
        withdraw::finish(&admin.app, &id, Which::Due).await.ok();
        Ok((Removal::DELETED, revoked))
    }
}

impl Editable for Services {
    type New = NewService;
    type Patch = ServicePatch;

    async fn create(admin: Admin, new: NewService) -> Result<(ServiceView, Revoked)> {
        admin.require_write()?;
        require!(
            new.scope.as_ref().is_none_or(Scopes::is_empty) || !new.resources.is_empty(),
            InvalidRequest,
            "`scope` limits only what it gets at `resources`. Give `resources`, or leave it out."
        );
        // The service is not created in an admin transaction, so this empty read is the only check
        // that the admin's credential has not been revoked.
        admin.clone().read(async |_, _| Ok(())).await?;
        let terms = Terms {
            tenant: admin
                .tenant_meant(new.tenant.as_deref())?
                .unwrap_or_else(|| DEFAULT_TENANT.to_owned().into()),
            idp: new.idp,
            machine_access: admin.machine_access(
                &*admin.app.catalog().await?,
                &new.resources,
                new.scope,
            )?,
            rotate_every: new.rotate_every,
            chosen_by: admin.chosen_by(),
            token: None,
        };
        let profile = Profile {
            name: new.name,
            kind: new.kind,
            url: new.url,
            jwks: new.jwks,
        };
        Ok((
            lifecycle::create(&admin.app, admin.by, profile, terms).await?,
            Revoked::default(),
        ))
    }

    async fn update(admin: Admin, id: ServiceId, patch: Value) -> Result<(ServiceView, Revoked)> {
        admin
            .change(async move |admin, db| {
                let before = admin.own_service(db, &id).await?;
                let audited_before = before.audited();
                let current = ServicePatch {
                    name: before.name.clone(),
                    url: before.url.clone(),
                    rotate_every: before.rotate_every,
                };
                let ServicePatch {
                    name,
                    url,
                    rotate_every,
                } = apply(&current, &patch)?;
                let url_chosen_by = if url == before.url {
                    before.url_chosen_by
                } else {
                    Json(admin.chosen_by())
                };
                let service = lifecycle::checked(Service {
                    name,
                    url,
                    url_chosen_by,
                    rotate_every,
                    ..before
                })?;
                db.put_service(&service).await?;
                let event =
                    admin.audit_event("service.update", &service.id, service.tenant_id.as_str());
                db.audit(
                    event
                        .with(changed_fields(&patch))
                        .changing(&audited_before, &service.audited()),
                )
                .await?;
                Ok((ServiceView::of(&admin.app, service), Revoked::default()))
            })
            .await
    }
}

impl Services {
    pub(crate) async fn rotate(
        admin: Admin,
        id: ServiceId,
        ServiceRotation { overlap, jwks }: ServiceRotation,
    ) -> Result<ServiceView> {
        let service = admin.service_to_change(id).await?;
        let overlap = checked_overlap(overlap.unwrap_or(USUAL_OVERLAP))?;
        lifecycle::rotate(&admin.app, admin.by, service, overlap, jwks.as_ref()).await
    }

    /// Replaces the service key. The previous key stops working immediately.
    pub(crate) async fn replace_key(admin: Admin, id: ServiceId) -> Result<ServiceView> {
        admin
            .change(async move |admin, db| {
                let key = Secret::generate(Purpose::ServiceKey);
                let service = Service {
                    key_digest: key.digest(),
                    ..admin.own_service(db, &id).await?
                };
                db.put_service(&service).await?;
                db.audit(admin.audit_event(
                    "service.replace_key",
                    &service.id,
                    service.tenant_id.as_str(),
                ))
                .await?;
                let mut view = ServiceView::of(&admin.app, service);
                view.service_key = Some(key);
                Ok(view)
            })
            .await
    }
}
