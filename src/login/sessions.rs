//! Browser sessions, and the tenants and privileges that each is valid for.

use std::net::IpAddr;

use serde_json::json;

use crate::access::grants::federation_expiry;
use crate::app::{AppState, Catalog};
use crate::crypto::secret::{Purpose, Secret, uuid};
use crate::protocol::error::Result;
use crate::protocol::network::ChosenBy;
use crate::protocol::sign_in_rules::Proof;
use crate::protocol::sso::RECENT;
use crate::protocol::time::Timestamp;
use crate::store::audit::Author;
use crate::store::sessions::Session;
use crate::store::tenants::Tenant;
use crate::store::users::User;
use crate::store::{Db, Json};

/// The address and cookies of a browser's request.
#[derive(Clone)]
pub(crate) struct Visitor {
    pub(crate) address: IpAddr,
    /// Ties a form to the browser that it was shown in.
    pub(crate) browser: Secret,
    pub(crate) session: Option<Secret>,
    /// Proof of an earlier sign-in from this browser.
    pub(crate) known_device: Option<Secret>,
}

#[derive(Clone)]
pub(crate) struct SignedIn {
    pub(crate) user: User,
    pub(crate) session: Session,
}

pub(crate) async fn current(app: &AppState, visitor: &Visitor) -> Result<Option<SignedIn>> {
    let Some(digest) = visitor.session.as_ref().map(Secret::digest) else {
        return Ok(None);
    };
    let now = app.now();
    let read = async move |db: &mut Db| {
        let Some(session) = db.session(&digest, now).await? else {
            return Ok(None);
        };
        let user = db
            .user(&session.user_id)
            .await?
            .filter(|user| user.stamp == session.user_stamp && !user.disabled);
        // A password-only session from before the enrolment could otherwise replace the
        // authenticator.
        let user = user.filter(|user| !user.has_totp || *session.proof != Proof::Password);
        Ok(user.map(|user| SignedIn { user, session }))
    };
    app.store.read(read).await
}

/// Starts a session for a locked user. It gets a new id, which prevents session fixation.
pub(super) async fn start(
    app: &AppState,
    db: &mut Db,
    visitor: &Visitor,
    user: User,
    proof: Proof,
    auth_time: Timestamp,
) -> Result<(SignedIn, Secret)> {
    let secret = Secret::generate(Purpose::Session);
    let now = app.now();
    let tenant = proof.provider_tenant().or(user.only_tenant());
    let event = Author::new("user", &user.id, visitor.address, now)
        .audit_event("sign_in", &user.id)
        .in_tenant(tenant);
    db.audit(event.with(json!({"method": proof.name()})))
        .await?;
    if let Some(earlier) = &visitor.session {
        db.end_session(&earlier.digest()).await?;
    }
    let session = Session {
        id: uuid(),
        secret_digest: secret.digest(),
        user_id: user.id.clone(),
        user_stamp: user.stamp,
        proof: Json(proof),
        auth_time,
        address: visitor.address.to_string(),
        created_at: now,
        expires_at: now + app.settings.accounts.session_ttl.0,
    };
    db.insert_session(&session).await?;
    Ok((SignedIn { user, session }, secret))
}

/// The user's tenants, disabled ones too.
pub(super) fn tenants_of<'a>(user: &User, catalog: &'a Catalog) -> Vec<&'a Tenant> {
    user.tenant_ids()
        .filter_map(|id| catalog.tenants.get(id))
        .collect()
}

/// Whether `proof` satisfies this tenant's sign-in rules for this user.
pub(super) fn admits(tenant: &Tenant, user: &User, proof: &Proof, now: Timestamp) -> bool {
    tenant.rules.accept(&tenant.id, proof) && now < federation_expiry(user, tenant, now)
}

/// Whether the user may not sign in with a password alone.
pub(super) fn must_have_totp(user: &User, catalog: &Catalog) -> bool {
    let takes_password = |tenant: &Tenant| tenant.rules.local_passwords || user.admin;
    tenants_of(user, catalog)
        .into_iter()
        .any(|tenant| tenant.rules.require_totp && takes_password(tenant))
}

impl SignedIn {
    /// The user's tenants whose current sign-in rules this session meets.
    pub(crate) fn tenants<'a>(&self, catalog: &'a Catalog, now: Timestamp) -> Vec<&'a Tenant> {
        let mut tenants = tenants_of(&self.user, catalog);
        tenants.retain(|tenant| admits(tenant, &self.user, &self.session.proof, now));
        tenants
    }

    /// Whether the session has server admin rights. A server admin's password works regardless of
    /// tenant rules, so that a broken provider locks nobody out. A provider chosen by a tenant's
    /// admin never gives rights outside that tenant.
    pub(crate) fn administers_server(&self, catalog: &Catalog, now: Timestamp) -> bool {
        self.user.admin
            && match *self.session.proof {
                Proof::Password => !must_have_totp(&self.user, catalog),
                Proof::PasswordAndCode => true,
                Proof::Provider { .. } => self.tenants(catalog, now).iter().any(|tenant| {
                    !tenant.disabled
                        && tenant
                            .rules
                            .sso
                            .as_ref()
                            .is_some_and(|sso| sso.chosen_by == ChosenBy::ServerAdmin)
                }),
            }
    }

    /// Whether a single sign-on is recent enough to replace the password for a sensitive operation.
    pub(crate) fn is_recent_single_sign_on(&self, now: Timestamp) -> bool {
        !self.used_password() && self.is_recent(now)
    }

    pub(crate) fn is_recent(&self, now: Timestamp) -> bool {
        now < self.session.auth_time + RECENT
    }

    pub(crate) fn used_password(&self) -> bool {
        !matches!(*self.session.proof, Proof::Provider { .. })
    }
}
