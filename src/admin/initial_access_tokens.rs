//! Initial access tokens, which authorize protected registration.

use serde_json::{Value, json};

use super::clients::Clients;
use super::services::Services;
use super::{Admin, Collection, Editable, apply, changed_fields, existing_tenant, not_found};
use crate::api::common::{NoOptions, Removal};
use crate::api::initial_access_tokens::{
    Cleaned, NewToken, TokenDeletion, TokenPatch, TokenPurpose, TokenQuery, TokenView,
};
use crate::crypto::secret::{Purpose, Secret, uuid};
use crate::protocol::error::{Code, Result, require};
use crate::protocol::id::TenantId;
use crate::protocol::scope::Scopes;
use crate::protocol::text::{name_key, optional_label};
use crate::protocol::time::Seconds;
use crate::revocation::Revoked;
use crate::store::clients::{ClientFilter, Origin};
use crate::store::initial_access_tokens::{InitialAccessToken, Registers, TokenFilter};
use crate::store::tenants::DEFAULT_TENANT;
use crate::store::{Json, Page, Paged};

pub(crate) struct InitialAccessTokens;

fn view(token: InitialAccessToken) -> TokenView {
    let (purpose, idp) = match token.registers.0 {
        Registers::Clients => (TokenPurpose::Client, None),
        Registers::Services { idp } => (TokenPurpose::Service, idp),
    };
    TokenView {
        id: token.id,
        token: None,
        description: token.description,
        tenant: token.tenant_id,
        machine_access: token.machine_access.0,
        purpose,
        idp,
        max_uses: token.max_uses,
        usage_count: token.usage_count,
        last_used_at: token.last_used_at,
        revoked: token.revoked,
        created_at: token.created_at,
        expires_at: token.expires_at,
    }
}

fn visible(
    admin: &Admin,
    token: Option<InitialAccessToken>,
    id: &str,
) -> Result<InitialAccessToken> {
    token
        .filter(|token| admin.sees(token.tenant_id.as_deref()))
        .ok_or_else(|| not_found("initial access token", id))
}

/// Revokes the token, or deletes it if `permanent`.
async fn end(admin: Admin, id: String, permanent: bool) -> Result<Removal> {
    admin
        .change(async move |admin, db| {
            let token = visible(&admin, db.lock_initial_access_token(&id).await?, &id)?;
            let event = |action| admin.audit_event(action, &id, token.tenant_id.as_deref());
            if permanent {
                db.audit(event("initial_access_token.delete").deleting(&view(token.clone())))
                    .await?;
                db.delete_initial_access_token(&id).await?;
                return Ok(Removal::DELETED);
            }
            if !token.revoked {
                db.audit(event("initial_access_token.revoke")).await?;
                db.put_initial_access_token(&InitialAccessToken {
                    revoked: true,
                    ..token
                })
                .await?;
            }
            Ok(Removal::REVOKED)
        })
        .await
}

/// Deletes the clients and services that a token registered, each in its own transaction.
async fn delete_clients(admin: &Admin, token_id: &str) -> Result<Revoked> {
    let mut revoked = Revoked::default();
    loop {
        let filter = ClientFilter {
            tenant: admin.tenant.clone(),
            registered_with: Some(token_id.to_owned()),
            ..ClientFilter::default()
        };
        let clients = admin
            .clone()
            .read(async move |_, db| db.list_clients(&filter, &Page::first(100)).await);
        let clients = clients.await?.items;
        if clients.is_empty() {
            return Ok(revoked);
        }
        for client in clients {
            let (_, entries) = match *client.origin {
                Origin::Service => {
                    Services::delete(admin.clone(), client.id.as_str().into(), NoOptions {}).await?
                }
                _ => Clients::delete(admin.clone(), client.id, NoOptions {}).await?,
            };
            revoked.add(entries);
        }
    }
}

impl Collection for InitialAccessTokens {
    type Id = String;
    type View = TokenView;
    type Query = TokenQuery;
    type Deletion = TokenDeletion;

    async fn list(admin: Admin, query: TokenQuery, page: Page) -> Result<Paged<TokenView>> {
        let filter = TokenFilter {
            tenant: admin.tenant_meant(query.tenant.as_deref())?,
            search: query.search.as_deref().map(name_key),
            include_revoked: query.include_revoked,
            live_at: (!query.include_expired).then_some(admin.by.now),
        };
        admin
            .read(async move |_, db| {
                Ok(db
                    .list_initial_access_tokens(&filter, &page)
                    .await?
                    .map(view))
            })
            .await
    }

    async fn get(admin: Admin, id: String) -> Result<TokenView> {
        admin
            .read(async move |admin, db| {
                visible(&admin, db.initial_access_token(&id).await?, &id).map(view)
            })
            .await
    }

    async fn delete(
        admin: Admin,
        id: String,
        options: TokenDeletion,
    ) -> Result<(Removal, Revoked)> {
        let permanent = options.permanent;
        let mut revoked = Revoked::default();
        if options.delete_clients {
            // Revoke the token first, so that it registers no more clients. Keep its record until
            // the end, so that a failed call can be retried.
            let is_gone = match end(admin.clone(), id.clone(), false).await {
                Err(error) if error.code == Code::NotFound => true,
                ended => ended.map(|_| false)?,
            };
            revoked = delete_clients(&admin, &id).await?;
            // A token's clients can still exist after the token has been deleted.
            if is_gone && revoked.seq().is_some() {
                return Ok((Removal::DELETED, revoked));
            }
        }
        Ok((end(admin, id, permanent).await?, revoked))
    }
}

impl Editable for InitialAccessTokens {
    type New = NewToken;
    type Patch = TokenPatch;

    async fn create(admin: Admin, new: NewToken) -> Result<(TokenView, Revoked)> {
        let secret = Secret::generate(Purpose::InitialAccessToken);
        let for_services = new.purpose == TokenPurpose::Service;
        require!(
            new.idp.is_none() || (for_services && new.resources.is_empty()),
            InvalidRequest,
            "`idp` goes with the `purpose` `service`, and without `resources`."
        );
        require!(
            new.scope.as_ref().is_none_or(Scopes::is_empty) || !new.resources.is_empty(),
            InvalidRequest,
            "`scope` limits only what its clients get at `resources`, without a user. Give \
             `resources`, or leave it out."
        );
        let token = InitialAccessToken {
            id: uuid(),
            secret_digest: secret.digest(),
            description: optional_label("description", new.description.as_deref(), 500)?,
            name_key: name_key(new.description.as_deref().unwrap_or_default()),
            tenant_id: admin.tenant_meant(new.tenant.as_deref())?.or(for_services
                .then(|| DEFAULT_TENANT.to_owned())
                .map(TenantId::from)),
            machine_access: Json(admin.machine_access(
                &*admin.app.catalog().await?,
                &new.resources,
                new.scope,
            )?),
            registers: Json(if for_services {
                Registers::Services {
                    idp: new.idp.clone(),
                }
            } else {
                Registers::Clients
            }),
            max_uses: new.max_uses.unwrap_or(0).into(),
            usage_count: 0,
            last_used_at: None,
            revoked: false,
            created_at: admin.by.now,
            expires_at: admin.expiry(new.expires_in, Seconds::days(30))?,
        };
        admin
            .change(async move |admin, db| {
                if let Some(tenant) = &token.tenant_id {
                    existing_tenant(db, tenant).await?;
                }
                if let Some(id) = &new.idp {
                    let is_own = db
                        .idp(id)
                        .await?
                        .is_some_and(|idp| Some(idp.tenant_id) == token.tenant_id);
                    require!(
                        is_own,
                        InvalidRequest,
                        "`idp` must be the id of one of the tenant's providers."
                    );
                }
                db.put_initial_access_token(&token).await?;
                let event = admin.audit_event(
                    "initial_access_token.create",
                    &token.id,
                    token.tenant_id.as_deref(),
                );
                db.audit(
                    event
                        .with(json!({"description": token.description}))
                        .creating(&view(token.clone())),
                )
                .await?;
                Ok((
                    TokenView {
                        token: Some(secret),
                        ..view(token)
                    },
                    Revoked::default(),
                ))
            })
            .await
    }

    async fn update(admin: Admin, id: String, patch: Value) -> Result<(TokenView, Revoked)> {
        admin
            .change(async move |admin, db| {
                let mut token = visible(&admin, db.lock_initial_access_token(&id).await?, &id)?;
                let before = view(token.clone());
                let current = TokenPatch {
                    description: token.description.take(),
                    max_uses: token.max_uses,
                };
                let new = apply(&current, &patch)?;
                require!(
                    new.max_uses >= 0,
                    InvalidRequest,
                    "`max_uses` must be 0, for unlimited, or more."
                );
                token.max_uses = new.max_uses;
                token.description = optional_label("description", new.description.as_deref(), 500)?;
                token.name_key = name_key(token.description.as_deref().unwrap_or_default());
                db.put_initial_access_token(&token).await?;
                let event = admin.audit_event(
                    "initial_access_token.update",
                    &id,
                    token.tenant_id.as_deref(),
                );
                db.audit(
                    event
                        .with(changed_fields(&patch))
                        .changing(&before, &view(token.clone())),
                )
                .await?;
                Ok((view(token), Revoked::default()))
            })
            .await
    }
}

impl InitialAccessTokens {
    pub(crate) async fn clean_up(admin: Admin) -> Result<Cleaned> {
        admin
            .change(async |admin, db| {
                let cleaned_count = db
                    .delete_spent_initial_access_tokens(admin.tenant.as_ref(), admin.by.now)
                    .await?;
                let event = admin.audit_event(
                    "initial_access_token.clean_up",
                    "tokens",
                    admin.tenant.as_deref(),
                );
                db.audit(event.with(json!({"count": cleaned_count})))
                    .await?;
                Ok(Cleaned {
                    success: true,
                    cleaned_count,
                })
            })
            .await
    }
}
