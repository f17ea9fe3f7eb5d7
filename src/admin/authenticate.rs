//! Admin authentication: a token for the API, or a browser session for the console.

use std::net::IpAddr;

use super::{Admin, AdminCredential};
use crate::actors::Actors;
use crate::app::Catalog;
use crate::crypto::secret::{Purpose, Secret, same};
use crate::login::passwords;
use crate::login::sessions::{SignedIn, Visitor};
use crate::protocol::error::{Code, Result, require};
use crate::protocol::id::TenantId;
use crate::store::Db;
use crate::store::audit::Author;
use crate::store::tenants::Tenant;

impl Admin {
    pub(crate) async fn authenticate(
        actors: &Actors,
        token: Option<Secret>,
        address: IpAddr,
    ) -> Result<Self> {
        let app = &actors.app;
        let refused = || {
            Code::InvalidToken.because(
                "Send an admin token as a Bearer token: HALLPASS_ADMIN_TOKEN, the file admin-token \
                 in the data directory, or a named one that has not expired.",
            )
        };
        let token = token
            .filter(|token| !token.expose().is_empty())
            .ok_or_else(refused)?;
        let now = app.now();
        let author = |id: &str| Author::new("admin-token", id, address, now);
        let digest = token.digest();
        if app
            .settings
            .admin_token
            .as_ref()
            .is_some_and(|root| same(&root.digest(), &digest))
        {
            return Ok(Self::new(
                actors,
                author("root"),
                AdminCredential::Root,
                None,
            ));
        }
        if !token.expose().starts_with(Purpose::AdminToken.prefix()) {
            return Err(refused());
        }
        let named = app
            .store
            .read(async move |db| db.admin_token_by_secret(&digest).await)
            .await?;
        let named = named
            .filter(|named| now < named.expires_at)
            .ok_or_else(refused)?;
        if let Some(tenant) = &named.tenant_id {
            require!(
                app.catalog().await?.enabled_tenant(tenant).is_some(),
                AccessDenied,
                "This token's tenant is disabled."
            );
        }
        let credential = AdminCredential::Token {
            id: named.id.clone(),
        };
        Ok(Self {
            read_only: named.read_only,
            ..Self::new(
                actors,
                author(&named.id),
                credential,
                named.tenant_id.map(String::from).map(TenantId::from),
            )
        })
    }

    /// Returns the admin for a browser session, with the tenants that a tenant admin may choose
    /// from. `None` if the session gives no admin access.
    pub(crate) fn of_session(
        actors: &Actors,
        catalog: &Catalog,
        signed_in: &SignedIn,
        preferred_tenant: Option<&str>,
        address: IpAddr,
    ) -> Option<(Self, Vec<Tenant>)> {
        let user = &signed_in.user;
        let now = actors.app.now();
        let credential = AdminCredential::Session {
            user_id: user.id.clone(),
            stamp: user.stamp,
            used_password: signed_in.used_password(),
            reauthenticated: signed_in.is_recent_single_sign_on(now),
        };
        let admin = |tenant| {
            Self::new(
                actors,
                Author::new("user", &user.id, address, now),
                credential.clone(),
                tenant,
            )
        };
        if signed_in.administers_server(catalog, now) {
            return Some((admin(None), Vec::new()));
        }
        let is_theirs = |tenant: &&Tenant| {
            !tenant.disabled
                && user
                    .membership(&tenant.id)
                    .is_some_and(|membership| membership.admin)
        };
        let tenants: Vec<Tenant> = signed_in
            .tenants(catalog, now)
            .into_iter()
            .filter(is_theirs)
            .cloned()
            .collect();
        let chosen = tenants
            .iter()
            .find(|tenant| Some(tenant.id.as_str()) == preferred_tenant)
            .or(tenants.first())?;
        Some((admin(Some(chosen.id.clone())), tenants))
    }

    /// Returns this admin, reauthenticated for one operation that needs their password again.
    pub(crate) async fn reauthenticated(
        mut self,
        visitor: &Visitor,
        signed_in: &SignedIn,
        password: &Secret,
    ) -> Result<Self> {
        if let AdminCredential::Session {
            used_password: true,
            reauthenticated,
            ..
        } = &mut self.credential
        {
            passwords::confirm(&self.actors, visitor, &signed_in.user, password).await?;
            *reauthenticated = true;
            let id = signed_in.session.id.clone();
            self.app
                .write(async move |app, db| db.renew_auth_time(&id, app.now()).await)
                .await?;
        }
        Ok(self)
    }

    /// Requires reauthentication. Call it before any operation that leads to admin access that
    /// would outlast a stolen session cookie.
    pub(crate) fn require_reauthentication(&self) -> Result<()> {
        match self.credential {
            AdminCredential::Session {
                reauthenticated: false,
                used_password: true,
                ..
            } => Err(Code::AccessDenied
                .because("This can give lasting access. Enter your password to confirm it.")),
            AdminCredential::Session {
                reauthenticated: false,
                ..
            } => Err(Code::AccessDenied.because(
                "This can give lasting access. Sign in again, from your account page, and then \
                 repeat it.",
            )),
            AdminCredential::Session { .. }
            | AdminCredential::Token { .. }
            | AdminCredential::Root => Ok(()),
        }
    }

    /// Checks again that the admin's credential is valid, since a caller can delay a request's body
    /// until after the credential is revoked.
    pub(super) async fn check_not_revoked(&self, db: &mut Db) -> Result<()> {
        let is_valid = match &self.credential {
            AdminCredential::Root => true,
            AdminCredential::Token { id } => db.admin_token(id).await?.is_some(),
            AdminCredential::Session { user_id, stamp, .. } => db
                .user(user_id)
                .await?
                .is_some_and(|user| user.stamp == *stamp),
        };
        require!(
            is_valid,
            InvalidToken,
            "Your admin access was revoked during this request."
        );
        Ok(())
    }
}
