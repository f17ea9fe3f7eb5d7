//! Turns an approval into a grant and its code (RFC 6749 §4.1.2).

use std::net::IpAddr;
use std::sync::Arc;

use serde_json::{Value, json};

use super::issuing::Issuing;
use crate::access::entitlements::Holder;
use crate::access::grants::usable_tenant;
use crate::actors::rate_limiter::{Charge, Rule};
use crate::app::{AppState, Catalog};
use crate::crypto::secret::{Purpose, Secret};
use crate::protocol::authorization::{CODE_TTL, DEVICE_TTL};
use crate::protocol::error::{Code, Result, require};
use crate::protocol::id::{GrantId, ResourceId, TenantId, UserId};
use crate::protocol::identity_scopes::GROUPS;
use crate::protocol::json::without_blanks;
use crate::protocol::scope::Scopes;
use crate::protocol::scope_policy::is_identity_at;
use crate::protocol::stamp::Stamp;
use crate::protocol::time::Timestamp;
use crate::store::audit::Author;
use crate::store::clients::{Client, Origin};
use crate::store::devices::DeviceState;
use crate::store::grants::{CodeTerms, DownstreamAccess, Grant, GrantTerms};
use crate::store::holders::AccessLock;
use crate::store::{Db, Json};

/// What the user approved, with the stamps that were read when consent was requested.
pub(crate) struct Approve {
    /// Chosen when the request arrived, so that one consent form creates only one grant.
    pub(crate) grant_id: GrantId,
    pub(crate) client: Arc<Client>,
    /// `None` if the client had no row yet.
    pub(crate) client_stamp: Option<Stamp>,
    pub(crate) user_id: UserId,
    pub(crate) user_stamp: Stamp,
    pub(crate) auth_time: Timestamp,
    pub(crate) tenant_id: TenantId,
    pub(crate) tenant_stamp: Stamp,
    pub(crate) resource_id: Option<ResourceId>,
    pub(crate) scope: Scopes,
    pub(crate) downstream: Vec<DownstreamAccess>,
    pub(crate) origin: GrantOrigin,
    pub(crate) caller: IpAddr,
}

/// What the client redeems for the grant's first tokens.
pub(crate) enum GrantOrigin {
    Code(CodeTerms),
    DeviceCode,
    Assertion,
}

impl Issuing {
    pub(super) async fn approve(&self, approval: Approve) -> Result<Secret> {
        let catalog = self.app.catalog().await?;
        let code = Secret::generate(Purpose::Code);
        let code_digest = code.digest();
        let recorded = self.app.write(async move |app, db| {
            if matches!(approval.origin, GrantOrigin::DeviceCode) {
                require!(
                    db.decide_device(&approval.grant_id, DeviceState::Approved, app.now())
                        .await?,
                    InvalidRequest,
                    "This code has expired, or is already decided. If the device still waits, \
                     start again there."
                );
            }
            record(&app, db, &catalog, approval, code_digest).await
        });
        if let (_, Some(claimed)) = recorded.await? {
            self.limits.refund(claimed).await;
        }
        Ok(code)
    }
}

/// Stores the grant. Returns it, with any rate-limit charge still held for its client's
/// registration.
pub(super) async fn record(
    app: &AppState,
    db: &mut Db,
    catalog: &Catalog,
    mut approval: Approve,
    code_digest: Vec<u8>,
) -> Result<(Grant, Option<Charge>)> {
    db.lock_access(AccessLock::Shared).await?;
    let changed = |what: &str| {
        Code::AccessDenied.because(format!("{what}. Start again from the application."))
    };
    // With these locks, a concurrent revocation either comes first or sees this grant's audiences.
    let user = db
        .lock_user(&approval.user_id)
        .await?
        .filter(|user| user.stamp == approval.user_stamp);
    let mut user =
        user.ok_or_else(|| changed("Your access was revoked while you were deciding"))?;
    let version = db.access_version().await?;
    if version > user.access_version {
        user.access_version = version;
        db.note_policies_of_user(&user.id, version).await?;
    }
    app.check_may_delegate(&user)?;
    let mut client = stored_client(db, &approval)
        .await?
        .ok_or_else(|| changed("The application was changed or removed"))?;
    let resource = approval.resource_id.as_deref().map(|id| {
        catalog
            .resource(id)
            .ok_or_else(|| changed("The server was removed"))
    });
    let resource = resource.transpose()?;
    usable_tenant(catalog, &approval.tenant_id, resource)
        .filter(|tenant| tenant.stamp == approval.tenant_stamp && user.belongs_to(&tenant.id))
        .ok_or_else(|| {
            changed("Your organization's access changed, or does not cover this server")
        })?;
    // A second submission of the form replaces the code that the first never delivered.
    require!(
        db.lock_grant(&approval.grant_id)
            .await?
            .is_none_or(|earlier| earlier.generation == 0 && !earlier.revoked),
        InvalidRequest,
        "This request has already been approved. You can close this page."
    );

    client.check_not_among(&db.blocked_applications().await?)?;
    let spec = resource.map(|resource| &*resource.spec);
    if let Some(resource) = resource {
        let holder = Holder::user(&user, &approval.tenant_id, Some(&client.id));
        let entitlement = catalog.entitlement(db, resource, holder).await?;
        approval.scope = entitlement.narrow(&resource.spec, &approval.scope)?;
    }
    let shares_groups = approval.scope.contains(GROUPS) && is_identity_at(GROUPS, spec);

    let registration = client.unclaimed_from.take().map(|address| Charge {
        buckets: [Rule::RegistrationAttempts, Rule::UnclaimedRegistrations]
            .map(|rule| rule.keyed(&address))
            .into(),
        at: client.created_at,
    });
    if registration.is_some() {
        db.save_client(&client).await?;
    }
    let audience = resource.map_or_else(
        || app.issuer.userinfo_audience(),
        |resource| resource.spec.uri.clone(),
    );
    db.record_audience(&user.id, &audience).await?;
    db.record_audience(&client.id, &audience).await?;
    let downstream: Vec<Value> = approval
        .downstream
        .iter()
        .filter_map(|further| {
            Some(
                json!({"resource": catalog.resource(&further.resource_id)?.spec.uri, "scope": further.scope}),
            )
        })
        .collect();
    let (author, way) = match approval.origin {
        GrantOrigin::Code(_) => (("user", user.id.as_str()), None),
        GrantOrigin::DeviceCode => (("user", user.id.as_str()), Some("device")),
        GrantOrigin::Assertion => (("sso", approval.tenant_id.as_str()), Some("assertion")),
    };
    let detail = without_blanks(json!({
        "client_id": client.id, "client_name": client.name(), "resource": audience, "scope": approval.scope,
        "onward": Some(downstream).filter(|downstream| !downstream.is_empty()), "way": way, "user_id": way.map(|_| &user.id),
    }));
    let event = Author::new(author.0, author.1, approval.caller, app.now())
        .audit_event("consent", &approval.grant_id);
    db.audit(event.in_tenant(approval.tenant_id.as_str()).with(detail))
        .await?;
    let mut grant = new_grant(approval, client.stamp, code_digest, app.now());
    grant.terms.shares_groups = shares_groups;
    db.put_grant(&grant).await?;
    Ok((grant, registration))
}

/// Locks and returns the client's row, if it is unchanged since the user saw it. A metadata
/// document's row is created at its first approval.
async fn stored_client(db: &mut Db, approval: &Approve) -> Result<Option<Client>> {
    if *approval.client.origin == Origin::Document && approval.client_stamp.is_none() {
        let mut first = Client::clone(&approval.client);
        first.stamp = db.first_stamp().await?;
        first.unclaimed_from = None;
        db.insert_client(&first).await?;
    }
    let client = db.lock_client(&approval.client.id).await?;
    Ok(client.filter(|client| {
        !client.disabled
            && approval
                .client_stamp
                .is_none_or(|stamp| stamp == client.stamp)
    }))
}

fn new_grant(
    approval: Approve,
    client_stamp: Stamp,
    code_digest: Vec<u8>,
    now: Timestamp,
) -> Grant {
    let asserted = matches!(approval.origin, GrantOrigin::Assertion);
    let (code_terms, waits) = match approval.origin {
        GrantOrigin::Code(terms) => (Some(terms), CODE_TTL),
        GrantOrigin::DeviceCode | GrantOrigin::Assertion => (None, DEVICE_TTL),
    };
    Grant {
        id: approval.grant_id,
        user_id: approval.user_id,
        tenant_id: approval.tenant_id,
        client_id: approval.client.id.clone(),
        resource_id: approval.resource_id,
        scope: Json(approval.scope),
        user_stamp: approval.user_stamp,
        tenant_stamp: approval.tenant_stamp,
        client_stamp,
        auth_time: approval.auth_time,
        code_digest,
        terms: Json(GrantTerms {
            code: code_terms,
            downstream: approval.downstream,
            asserted,
            dpop_key: None,
            shares_groups: false,
        }),
        salt: rand::random::<[u8; 16]>().to_vec(),
        generation: 0,
        revoked: false,
        created_at: now,
        last_used_at: now,
        expires_at: now + waits,
    }
}
