//! A client's request while a person signs in and decides. It is not stored: the browser carries
//! it, sealed.

use serde::{Deserialize, Serialize};

use super::sessions::{SignedIn, Visitor};
use crate::access::grants::usable_tenant;
use crate::actors::Actors;
use crate::actors::client_registry::{Found, Lookup};
use crate::app::{AppState, Catalog};
use crate::crypto::secret::uuid;
use crate::protocol::authorization::{Prompt, ReturnAddress};
use crate::protocol::error::{Result, require};
use crate::protocol::id::{ClientId, GrantId, ResourceId, TenantId, UserId};
use crate::protocol::scope::Scopes;
use crate::protocol::stamp::Stamp;
use crate::protocol::time::Timestamp;
use crate::protocol::user_code::UserCode;
use crate::store::clients::Client;
use crate::store::grants::DownstreamAccess;
use crate::store::tenants::Tenant;

/// How the client learns of the decision.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Delivery {
    Redirect {
        to: ReturnAddress,
        challenge: String,
        nonce: Option<String>,
        dpop_key: Option<String>,
    },
    /// The device polls the token endpoint.
    Device(UserCode),
}

/// A request that has passed every check.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PendingAuthorization {
    pub(super) grant_id: GrantId,
    pub(crate) client_id: ClientId,
    pub(super) client_name: String,
    pub(super) client_tenant: Option<TenantId>,
    /// `None` if the client had no row yet.
    pub(super) client_stamp: Option<Stamp>,
    pub(super) delivery: Delivery,
    pub(super) resource_id: Option<ResourceId>,
    pub(super) scope: Scopes,
    /// The downstream access, set when the consent page shows it.
    #[serde(rename = "onward")]
    pub(super) downstream: Vec<DownstreamAccess>,
    /// The resource's scopes that the consent page offered.
    #[serde(default)]
    pub(super) offered: Scopes,
    pub(super) prompt: Prompt,
    /// The user whom `id_token_hint` names.
    pub(super) expected_user: Option<String>,
    /// Whether the identity provider must reauthenticate the user rather than reuse its session.
    pub(super) fresh: bool,
    pub(super) expires_at: Timestamp,
    /// Set only once a sign-in has met the request's `prompt` and `max_age`, so that the step
    /// cannot be skipped.
    pub(super) user: Option<AuthenticatedUser>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct AuthenticatedUser {
    pub(super) id: UserId,
    pub(super) stamp: Stamp,
    pub(super) auth_time: Timestamp,
    /// The stamp of each of the user's tenants.
    pub(super) tenant_stamps: Vec<(TenantId, Stamp)>,
}

impl PendingAuthorization {
    pub(super) fn new(
        Found { client, stored, .. }: &Found,
        delivery: Delivery,
        resource_id: Option<ResourceId>,
        scope: Scopes,
        expires_at: Timestamp,
    ) -> Self {
        Self {
            grant_id: uuid().into(),
            client_id: client.id.clone(),
            client_name: display_name(client),
            client_tenant: client
                .tenant_id
                .clone()
                .map(String::from)
                .map(TenantId::from),
            client_stamp: stored.then_some(client.stamp),
            delivery,
            resource_id,
            scope,
            downstream: Vec::new(),
            offered: Scopes::default(),
            prompt: Prompt::default(),
            expected_user: None,
            fresh: false,
            expires_at,
            user: None,
        }
    }

    pub(super) fn return_address(&self) -> Option<ReturnAddress> {
        match &self.delivery {
            Delivery::Redirect { to, .. } => Some(to.clone()),
            Delivery::Device(_) => None,
        }
    }

    pub(crate) async fn signed_in_as(
        mut self,
        app: &AppState,
        SignedIn { user, session }: &SignedIn,
    ) -> Result<Self> {
        let catalog = app.catalog().await?;
        let tenant_stamps = user
            .tenant_ids()
            .filter_map(|id| Some((id.to_owned(), catalog.tenants.get(id)?.stamp)))
            .collect();
        self.user = Some(AuthenticatedUser {
            id: user.id.clone(),
            stamp: user.stamp,
            auth_time: session.auth_time,
            tenant_stamps,
        });
        Ok(self)
    }

    /// Loads the current client, and fails if it was changed or revoked after this request began.
    pub(super) async fn client(&self, actors: &Actors, visitor: &Visitor) -> Result<Found> {
        let found = actors
            .clients
            .ask(Lookup {
                unverified_id: self.client_id.clone().into(),
                caller: visitor.address,
            })
            .await?;
        require!(
            self.client_stamp
                .is_none_or(|stamp| stamp == found.client.stamp)
                && self
                    .return_address()
                    .is_none_or(|to| found.client.metadata.has_redirect_uri(&to.redirect_uri)),
            InvalidRequest,
            "The application was changed or revoked after this request began. Start again from the \
             application."
        );
        Ok(found)
    }

    /// Whether the client and the resource are available to this tenant's users.
    pub(super) fn is_open_to(&self, catalog: &Catalog, tenant: &Tenant) -> bool {
        let resource = self
            .resource_id
            .as_deref()
            .and_then(|id| catalog.resource(id));
        self.client_tenant
            .as_ref()
            .is_none_or(|own| *own == tenant.id)
            && usable_tenant(catalog, &tenant.id, resource).is_some()
    }
}

pub(super) fn display_name(client: &Client) -> String {
    client.name().unwrap_or("An unnamed application").to_owned()
}
