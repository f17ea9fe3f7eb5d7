//! Admin operations. Each checks its own permission and writes its own audit event.

pub(crate) mod access;
pub(crate) mod activity;
pub(crate) mod admin_tokens;
pub(crate) mod api_keys;
pub(crate) mod applications;
pub(crate) mod audit;
pub(crate) mod audit_export;
mod authenticate;
pub(crate) mod badges;
mod client_spec;
pub(crate) mod client_transfer;
pub(crate) mod client_view;
pub(crate) mod clients;
pub(crate) mod configured_resources;
pub(crate) mod document_rules;
mod exchange_rules;
pub(crate) mod explain;
pub(crate) mod first_admin;
pub(crate) mod grants;
mod group_members;
pub(crate) mod groups;
pub(crate) mod idps;
pub(crate) mod initial_access_tokens;
pub(crate) mod keys;
mod machine_access;
mod names;
pub(crate) mod refusals;
mod resource_policy;
pub(crate) mod resources;
pub(crate) mod services;
pub(crate) mod signal_streams;
pub(crate) mod subscribers;
mod tenant_groups;
pub(crate) mod tenant_sso;
pub(crate) mod tenants;
pub(crate) mod user_credentials;
mod user_spec;
mod user_view;
pub(crate) mod users;

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use utoipa::{IntoParams, ToSchema};

use crate::actors::Actors;
use crate::api::common::Removal;
use crate::api::record::Record;
use crate::app::AppState;
use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::id::{TenantId, UserId};
use crate::protocol::network::ChosenBy;
use crate::protocol::reason::Reason;
use crate::protocol::stamp::Stamp;
use crate::protocol::text::quoted;
use crate::protocol::time::{Seconds, Timestamp};
use crate::revocation::{Revoked, Subject};
use crate::store::audit::{AuditEvent, Author};
use crate::store::closure::{Erased, Output, erase_with, reveal};
use crate::store::tenants::Tenant;
use crate::store::{Db, DbClosureWith, Mode, Page, Paged};

/// An authenticated admin, and the extent of their permissions.
#[derive(Clone)]
pub(crate) struct Admin {
    app: Arc<AppState>,
    actors: Actors,
    by: Author,
    credential: AdminCredential,
    /// The one tenant that they administer. `None` is the whole server.
    tenant: Option<TenantId>,
    read_only: bool,
}

/// The credential with which an admin authenticated.
#[derive(Clone)]
enum AdminCredential {
    /// The server's own admin token, or the link that creates the first admin.
    Root,
    Token {
        id: String,
    },
    Session {
        user_id: UserId,
        stamp: Stamp,
        used_password: bool,
        reauthenticated: bool,
    },
}

/// Records that can be listed, read and deleted.
pub(crate) trait Collection: 'static {
    type Id: From<String>;
    type View: Record;
    /// The query parameters that filter the list.
    type Query: DeserializeOwned + IntoParams + 'static;
    /// The query parameters of a deletion.
    type Deletion: Default + DeserializeOwned + IntoParams + 'static;

    async fn list(admin: Admin, query: Self::Query, page: Page) -> Result<Paged<Self::View>>;
    async fn get(admin: Admin, id: Self::Id) -> Result<Self::View>;
    async fn delete(
        admin: Admin,
        id: Self::Id,
        options: Self::Deletion,
    ) -> Result<(Removal, Revoked)>;
}

/// Records that an admin also creates and changes.
pub(crate) trait Editable: Collection {
    type New: DeserializeOwned + ToSchema;
    /// The schema of a PATCH body, whose fields replace the record's.
    type Patch: ToSchema;

    async fn create(admin: Admin, new: Self::New) -> Result<(Self::View, Revoked)>;
    async fn update(admin: Admin, id: Self::Id, patch: Value) -> Result<(Self::View, Revoked)>;
}

impl Admin {
    fn new(
        actors: &Actors,
        by: Author,
        credential: AdminCredential,
        tenant: Option<TenantId>,
    ) -> Self {
        Self {
            app: Arc::clone(&actors.app),
            actors: actors.clone(),
            by,
            credential,
            tenant,
            read_only: false,
        }
    }

    pub(crate) fn require_write(&self) -> Result<()> {
        require!(
            !self.read_only,
            AccessDenied,
            "This admin token is read-only. Use one that may write."
        );
        Ok(())
    }

    pub(crate) fn require_server(&self) -> Result<()> {
        require!(
            self.tenant.is_none(),
            AccessDenied,
            "Only an admin of the whole server can do this."
        );
        Ok(())
    }

    pub(crate) fn tenant(&self) -> Option<&str> {
        self.tenant.as_deref()
    }

    /// Records a change that was refused for lack of permission. `operation` is a route's pattern.
    pub(crate) async fn note_refusal(self, operation: String, error: &Error) {
        if error.code == Code::AccessDenied {
            let event = self
                .audit_event("admin.change", &operation, self.tenant())
                .with(json!({"reason": error.description}))
                .refused();
            // The request is refused even if this write fails.
            self.app
                .store
                .write(async move |db| db.audit(event).await)
                .await
                .ok();
        }
    }

    /// Returns the trust level of a URL that this admin supplies, for outbound requests.
    fn chosen_by(&self) -> ChosenBy {
        if self.tenant.is_none() {
            ChosenBy::ServerAdmin
        } else {
            ChosenBy::Untrusted
        }
    }

    /// Whether this admin can see a record of `tenant`. Only a server admin sees records that have
    /// no tenant.
    fn sees<'a>(&self, tenant: impl Into<Option<&'a str>>) -> bool {
        self.tenant.is_none() || self.tenant.as_deref() == tenant.into()
    }

    /// Returns the tenant that a request names or implies. `None` if a server admin names none.
    fn tenant_meant(&self, named: Option<&str>) -> Result<Option<TenantId>> {
        require!(
            named.is_none_or(|named| self.sees(named)),
            AccessDenied,
            "You administer another tenant than that one."
        );
        Ok(named.map(TenantId::from).or(self.tenant.clone()))
    }

    async fn read<T: Send + 'static>(self, closure: impl DbClosureWith<Self, T>) -> Result<T> {
        reveal(self.run(Mode::Read, erase_with(closure)).await)
    }

    async fn change<T: Send + 'static>(self, closure: impl DbClosureWith<Self, T>) -> Result<T> {
        self.require_write()?;
        reveal(self.run(Mode::Write, erase_with(closure)).await)
    }

    async fn run(self, mode: Mode, closure: Erased<Self>) -> Result<Output> {
        let app = Arc::clone(&self.app);
        let checked: Erased<()> = Box::new(move |(), db| {
            Box::pin(async move {
                self.check_not_revoked(db).await?;
                closure(self, db).await
            })
        });
        app.store.run(mode, checked).await
    }

    fn audit_event<'a>(
        &self,
        action: &str,
        target: &str,
        tenant: impl Into<Option<&'a str>>,
    ) -> AuditEvent {
        self.by.audit_event(action, target).in_tenant(tenant)
    }

    /// Builds the audit event for renaming a record.
    fn renamed(
        &self,
        action: &str,
        target: &str,
        tenant: Option<&str>,
        [old, new]: [&String; 2],
    ) -> AuditEvent {
        let event = self
            .audit_event(action, target, tenant)
            .with(json!({"name": new, "changed": ["name"]}));
        event.changing(&json!({"name": old}), &json!({"name": new}))
    }

    /// Revokes `subject`, unless `reason` is `None`.
    async fn revoke(
        &self,
        db: &mut Db,
        subject: Subject<'_>,
        reason: impl Into<Option<Reason>>,
    ) -> Result<Revoked> {
        match reason.into() {
            Some(reason) => self.app.revoke(db, &self.by, subject, reason).await,
            None => Ok(Revoked::default()),
        }
    }

    fn expiry(&self, expires_in: Option<Seconds>, default: Seconds) -> Result<Timestamp> {
        const MAX: Seconds = Seconds::days(3650);
        let seconds = expires_in.unwrap_or(default);
        require!(
            (Seconds(1)..=MAX).contains(&seconds),
            InvalidRequest,
            "`expires_in` must be 1 to {MAX} seconds (ten years)."
        );
        Ok(self.by.now + seconds)
    }
}

fn checked_overlap(overlap: Seconds) -> Result<Seconds> {
    require!(
        (Seconds::ZERO..=Seconds::days(90)).contains(&overlap),
        InvalidRequest,
        "`overlap` must be 0 to {} seconds (90 days).",
        Seconds::days(90)
    );
    Ok(overlap)
}

/// The error for a missing record. Another tenant's record gets it too, so that its existence stays
/// hidden.
fn not_found(what: &str, id: &str) -> Error {
    Code::NotFound.because(format!(
        "There is no {what} with the id {}. List them to find it.",
        quoted(id)
    ))
}

async fn existing_tenant(db: &mut Db, id: &TenantId) -> Result<Tenant> {
    let missing = || {
        Code::InvalidRequest.because(format!(
            "There is no tenant {}. Create it first.",
            quoted(id)
        ))
    };
    db.tenant(id).await?.ok_or_else(missing)
}

/// The names of the fields that a PATCH sets, for the audit log.
fn changed_fields(patch: &Value) -> Value {
    json!({"changed": patch.as_object().map(|fields| fields.keys().collect::<Vec<_>>())})
}

/// Returns `current` with its fields replaced by those in `patch`.
fn apply<T: Serialize + DeserializeOwned>(current: &T, patch: &Value) -> Result<T> {
    let current = serde_json::to_value(current).map_err(Error::internal)?;
    crate::protocol::json::convert(crate::protocol::json::patched(current, patch.clone()))
}
