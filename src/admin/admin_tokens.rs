//! Named admin tokens, which expire, and can be read-only or limited to a tenant.

use serde_json::{Value, json};

use super::{Admin, AdminCredential, Collection, Editable, existing_tenant, not_found};
use crate::api::admin_tokens::{
    AdminTokenQuery, AdminTokenView, NewAdminToken, RevokedAdminTokens,
};
use crate::api::common::{NoOptions, Removal, Rename};
use crate::crypto::secret::{Purpose, Secret, uuid};
use crate::protocol::error::{Result, require};
use crate::protocol::id::UserId;
use crate::protocol::json;
use crate::protocol::text::label;
use crate::protocol::time::Seconds;
use crate::revocation::Revoked;
use crate::store::admin_tokens::AdminToken;
use crate::store::{Db, Page, Paged};

pub(crate) struct AdminTokens;

async fn view(db: &mut Db, token: AdminToken) -> Result<AdminTokenView> {
    let (created_by_name, orphaned) = match token
        .created_by
        .as_deref()
        .and_then(|actor| actor.split_once(':'))
    {
        Some(("user", id)) => match db.user(&id.into()).await? {
            Some(user) => (Some(user.username.clone()), user.disabled || !user.admin),
            None => (None, true),
        },
        Some((_, "root")) => (Some("root".to_owned()), false),
        Some((_, id)) => match db.admin_token(id).await? {
            Some(parent) => (Some(parent.name), false),
            None => (None, true),
        },
        None => (None, false),
    };
    Ok(AdminTokenView {
        id: token.id,
        token: None,
        name: token.name,
        tenant: token.tenant_id,
        read_only: token.read_only,
        created_by: token.created_by,
        created_by_name,
        orphaned,
        created_at: token.created_at,
        expires_at: token.expires_at,
    })
}

fn audited(token: &AdminToken) -> Value {
    json!({"name": token.name, "tenant": token.tenant_id, "read_only": token.read_only, "expires_at": token.expires_at})
}

fn found(admin: &Admin, token: Option<AdminToken>, id: &str) -> Result<AdminToken> {
    admin.require_server()?;
    token.ok_or_else(|| not_found("admin token", id))
}

/// Deletes `tokens`, which the caller has locked, and all their descendants. Returns the number
/// deleted.
async fn delete_all(admin: &Admin, db: &mut Db, mut tokens: Vec<AdminToken>) -> Result<usize> {
    let mut count = 0;
    while let Some(token) = tokens.pop() {
        db.delete_admin_token(&token.id).await?;
        let event = admin.audit_event("admin_token.delete", &token.id, token.tenant_id.as_deref());
        db.audit(
            event
                .with(json!({"name": token.name}))
                .deleting(&audited(&token)),
        )
        .await?;
        tokens.extend(
            db.lock_admin_tokens_created_by(&format!("admin-token:{}", token.id))
                .await?,
        );
        count += 1;
    }
    Ok(count)
}

impl AdminTokens {
    /// Revokes the admin tokens that a user created, even if the user has been deleted.
    pub(crate) async fn revoke_created_by(
        admin: Admin,
        user_id: UserId,
    ) -> Result<RevokedAdminTokens> {
        admin.require_server()?;
        admin
            .change(async move |admin, db| {
                let user = db.lock_user(&user_id).await?;
                let tokens = db
                    .lock_admin_tokens_created_by(&format!("user:{user_id}"))
                    .await?;
                if user.is_none() && tokens.is_empty() {
                    return Err(not_found("user", &user_id));
                }
                Ok(RevokedAdminTokens {
                    count: delete_all(&admin, db, tokens).await?,
                })
            })
            .await
    }
}

impl Collection for AdminTokens {
    type Id = String;
    type View = AdminTokenView;
    type Query = AdminTokenQuery;
    type Deletion = NoOptions;

    async fn list(
        admin: Admin,
        query: AdminTokenQuery,
        page: Page,
    ) -> Result<Paged<AdminTokenView>> {
        admin.require_server()?;
        let created_by = query.user_id.as_deref().map(|id| format!("user:{id}"));
        admin
            .read(async move |_, db| {
                let Paged {
                    items: tokens,
                    next,
                } = db.list_admin_tokens(created_by.as_deref(), &page).await?;
                let mut items = Vec::new();
                for token in tokens {
                    items.push(view(db, token).await?);
                }
                Ok(Paged { items, next })
            })
            .await
    }

    async fn get(admin: Admin, id: String) -> Result<AdminTokenView> {
        admin
            .read(async move |admin, db| {
                let token = found(&admin, db.admin_token(&id).await?, &id)?;
                view(db, token).await
            })
            .await
    }

    async fn delete(admin: Admin, id: String, _: NoOptions) -> Result<(Removal, Revoked)> {
        admin
            .change(async move |admin, db| {
                let token = found(&admin, db.lock_admin_token(&id).await?, &id)?;
                delete_all(&admin, db, vec![token]).await?;
                Ok((Removal::DELETED, Revoked::default()))
            })
            .await
    }
}

impl Editable for AdminTokens {
    type New = NewAdminToken;
    type Patch = Rename;

    async fn create(admin: Admin, new: NewAdminToken) -> Result<(AdminTokenView, Revoked)> {
        admin.require_server()?;
        admin.require_reauthentication()?;
        let secret = Secret::generate(Purpose::AdminToken);
        let mut token = AdminToken {
            id: uuid(),
            secret_digest: secret.digest(),
            name: label("name", &new.name, 120)?,
            tenant_id: new.tenant,
            read_only: new.read_only,
            created_at: admin.by.now,
            expires_at: admin.expiry(new.expires_in, Seconds::days(90))?,
            created_by: Some(admin.by.actor.clone()),
        };
        admin
            .change(async move |admin, db| {
                // Lock the parent token, so that a concurrent deletion of it either comes first or
                // finds this token.
                if let AdminCredential::Token { id } = &admin.credential {
                    let parent = found(&admin, db.lock_admin_token(id).await?, id)?;
                    require!(
                        new.expires_in.is_none() || token.expires_at <= parent.expires_at,
                        InvalidRequest,
                        "A token cannot outlast the one that creates it, which has {} seconds \
                         left. Lower `expires_in`, or use the console or the server's own admin \
                         token.",
                        parent.expires_at - admin.by.now
                    );
                    token.expires_at = token.expires_at.min(parent.expires_at);
                }
                if let Some(tenant) = &token.tenant_id {
                    existing_tenant(db, tenant).await?;
                }
                db.insert_admin_token(&token).await?;
                let event =
                    admin.audit_event("admin_token.create", &token.id, token.tenant_id.as_deref());
                let detail = json!({"name": token.name, "read_only": token.read_only});
                db.audit(event.with(detail).creating(&audited(&token)))
                    .await?;
                Ok((
                    AdminTokenView {
                        token: Some(secret),
                        ..view(db, token).await?
                    },
                    Revoked::default(),
                ))
            })
            .await
    }

    async fn update(admin: Admin, id: String, patch: Value) -> Result<(AdminTokenView, Revoked)> {
        let name = label("name", &json::convert::<Rename>(patch)?.name, 120)?;
        admin
            .change(async move |admin, db| {
                let token = found(&admin, db.lock_admin_token(&id).await?, &id)?;
                db.rename_admin_token(&id, &name).await?;
                db.audit(admin.renamed(
                    "admin_token.update",
                    &id,
                    token.tenant_id.as_deref(),
                    [&token.name, &name],
                ))
                .await?;
                Ok((
                    view(db, AdminToken { name, ..token }).await?,
                    Revoked::default(),
                ))
            })
            .await
    }
}
