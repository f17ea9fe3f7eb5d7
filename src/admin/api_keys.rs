//! API keys, for agents that cannot open a browser.

use serde_json::Value;

use super::{Admin, Collection, Editable, not_found};
use crate::api::api_keys::{ApiKeyQuery, ApiKeyView, NewApiKey};
use crate::api::common::{NoOptions, Removal, Rename};
use crate::app::Catalog;
use crate::login::api_keys::{self, KeyOwner, KeyTerms};
use crate::protocol::error::{Code, Result};
use crate::protocol::json;
use crate::protocol::reason::Reason;
use crate::protocol::text::{label, name_key};
use crate::protocol::time::Seconds;
use crate::revocation::{Revoked, Subject};
use crate::store::api_keys::{ApiKey, ApiKeyFilter};
use crate::store::holders::AccessLock;
use crate::store::resources::Resource;
use crate::store::{Db, Page, Paged};

pub(crate) struct ApiKeys;

async fn view(admin: &Admin, db: &mut Db, catalog: &Catalog, key: ApiKey) -> Result<ApiKeyView> {
    let claims = admin.app.api_key_claims(db, catalog, &key).await?;
    let owner = match &key.service_id {
        Some(id) => db.service(id).await?.map(|service| service.name),
        None => db
            .user(&key.user_id.clone().unwrap_or_default())
            .await?
            .map(|user| user.row.username),
    };
    let resource = catalog
        .resource(&key.resource_id)
        .map(|resource| resource.spec.uri.clone())
        .unwrap_or_default();
    Ok(ApiKeyView {
        id: key.id,
        key: None,
        name: key.name,
        user_id: key.user_id,
        service_id: key.service_id,
        owner: owner.unwrap_or_default(),
        tenant: key.tenant_id,
        resource,
        active: claims.is_some(),
        scope: claims.map_or(key.scope.0, |claims| claims.scope),
        created_at: key.created_at,
        last_used_at: key.last_used_at,
        expires_at: key.expires_at,
    })
}

async fn find(admin: &Admin, db: &mut Db, id: &str) -> Result<ApiKey> {
    db.api_key(id)
        .await?
        .filter(|key| admin.sees(key.tenant_id.as_str()))
        .ok_or_else(|| not_found("API key", id))
}

impl Collection for ApiKeys {
    type Id = String;
    type View = ApiKeyView;
    type Query = ApiKeyQuery;
    type Deletion = NoOptions;

    async fn list(admin: Admin, query: ApiKeyQuery, page: Page) -> Result<Paged<ApiKeyView>> {
        let filter = ApiKeyFilter {
            search: query.search.as_deref().map(name_key),
            user_id: query.user_id,
            service_id: query.service_id,
            tenant: admin.tenant_meant(query.tenant.as_deref())?,
        };
        let catalog = admin.app.catalog().await?;
        admin
            .read(async move |admin, db| {
                let Paged { items: keys, next } = db.list_api_keys(&filter, &page).await?;
                let mut items = Vec::new();
                for key in keys {
                    items.push(view(&admin, db, &catalog, key).await?);
                }
                Ok(Paged { items, next })
            })
            .await
    }

    async fn get(admin: Admin, id: String) -> Result<ApiKeyView> {
        let catalog = admin.app.catalog().await?;
        admin
            .read(async move |admin, db| {
                let key = find(&admin, db, &id).await?;
                view(&admin, db, &catalog, key).await
            })
            .await
    }

    async fn delete(admin: Admin, id: String, _: NoOptions) -> Result<(Removal, Revoked)> {
        admin
            .change(async move |admin, db| {
                let key = find(&admin, db, &id).await?;
                Ok((
                    Removal::REVOKED,
                    admin
                        .revoke(db, Subject::ApiKey(&key), Reason::Requested)
                        .await?,
                ))
            })
            .await
    }
}

impl Editable for ApiKeys {
    type New = NewApiKey;
    type Patch = Rename;

    async fn create(admin: Admin, new: NewApiKey) -> Result<(ApiKeyView, Revoked)> {
        let catalog = admin.app.catalog().await?;
        admin
            .change(async move |admin, db| {
                db.lock_access(AccessLock::Shared).await?;
                let resource = chosen_resource(&catalog, new.resource.as_deref())?;
                let expires_at = admin.expiry(new.expires_in, Seconds::days(90))?;
                let terms = KeyTerms {
                    name: new.name.as_deref(),
                    resource,
                    scope: new.scope,
                    tenant: new.tenant.as_deref(),
                    expires_at,
                    self_service: false,
                };
                let (user, service, client);
                let owner = match (&new.user_id, &new.service_id) {
                    (Some(id), None) => {
                        user = admin.own_user(db, id).await?;
                        KeyOwner::User(&user)
                    }
                    (None, Some(id)) => {
                        service = admin.visible_service(db, id).await?;
                        client = admin.own_client(db, &service.client_id).await?;
                        KeyOwner::Service(&service, &client)
                    }
                    _ => {
                        return Err(Code::InvalidRequest.because(
                            "Give the key's owner as `user_id` or as `service_id`, not both.",
                        ));
                    }
                };
                let (key, secret) =
                    api_keys::issue(&admin.app, db, (&catalog, &admin.by), owner, terms).await?;
                Ok((
                    ApiKeyView {
                        key: Some(secret),
                        ..view(&admin, db, &catalog, key).await?
                    },
                    Revoked::default(),
                ))
            })
            .await
    }

    async fn update(admin: Admin, id: String, patch: Value) -> Result<(ApiKeyView, Revoked)> {
        let name = label("name", &json::convert::<Rename>(patch)?.name, 120)?;
        let catalog = admin.app.catalog().await?;
        admin
            .change(async move |admin, db| {
                let key = find(&admin, db, &id).await?;
                db.rename_api_key(&id, &name).await?;
                db.audit(admin.renamed(
                    "api_key.update",
                    &id,
                    Some(&key.tenant_id),
                    [&key.name, &name],
                ))
                .await?;
                Ok((
                    view(&admin, db, &catalog, ApiKey { name, ..key }).await?,
                    Revoked::default(),
                ))
            })
            .await
    }
}

fn chosen_resource<'a>(catalog: &'a Catalog, uri: Option<&str>) -> Result<&'a Resource> {
    let mut enabled = catalog.enabled_resources();
    match (uri, enabled.next(), enabled.next()) {
        (Some(uri), ..) => catalog
            .find_resource(uri, |_| false)
            .map_err(|error| error.refusing_as(Code::InvalidRequest)),
        (None, Some(only), None) => Ok(only),
        _ => Err(Code::InvalidRequest
            .because("`resource` is missing. Give the URI of the resource that the key is for.")),
    }
}
