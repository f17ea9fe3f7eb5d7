//! Lets users view and revoke their own access.

use std::sync::Arc;

use super::pending_authorization::display_name;
use super::second_factor;
use super::sessions::{self, SignedIn, Visitor};
use crate::access::grants::usable_tenant;
use crate::access::principal::Principal;
use crate::actors::Actors;
use crate::app::{AppState, Catalog};
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::id::{GrantId, UserId};
use crate::protocol::reason::Reason;
use crate::protocol::redirect_uri::host_of;
use crate::revocation::{Revoked, Subject};
use crate::store::api_keys::ApiKey;
use crate::store::audit::Author;
use crate::store::clients::Origin;
use crate::store::grants::{Grant, GrantFilter, NamedGrant};
use crate::store::resources::Resource;
use crate::store::sessions::Session;
use crate::store::tenants::Tenant;
use crate::store::{Db, Page, Paged};

/// How many API keys and browser sessions are shown, newest first.
const MOST_SHOWN: i64 = 200;

/// A signed-in user's view of their account, limited to the tenants that the session is valid for.
#[derive(Clone)]
pub(crate) struct OwnAccount {
    pub(super) actors: Actors,
    pub(super) visitor: Visitor,
    pub(super) signed_in: SignedIn,
    pub(super) catalog: Arc<Catalog>,
    pub(super) tenants: Vec<Tenant>,
    pub(super) by: Author,
}

pub(crate) struct Overview {
    pub(crate) signed_in: SignedIn,
    pub(crate) agents: Paged<Agent>,
    /// The user's API keys, each with the name of its resource.
    pub(crate) api_keys: Vec<(ApiKey, String)>,
    /// The resources that a new key can be for, or the reason why no key can be created.
    pub(crate) key_resources: Result<Vec<Resource>>,
    /// The servers that the person may use.
    pub(crate) servers: Vec<Resource>,
    pub(crate) groups: Vec<String>,
    pub(crate) tenants: Vec<Tenant>,
    pub(crate) sessions: Vec<Session>,
    /// `None` without an authenticator.
    pub(crate) recovery_codes_left: Option<usize>,
    pub(crate) must_have_totp: bool,
}

pub(crate) struct Agent {
    pub(crate) name: String,
    /// The host that publishes the client's metadata document.
    pub(crate) publisher: Option<String>,
    pub(crate) server: Option<String>,
    pub(crate) grant: Grant,
}

fn not_yours() -> Error {
    Code::NotFound.because("That is not part of your account, or has already ended.")
}

impl OwnAccount {
    /// Returns `None` if nobody is signed in, or the session no longer gives any access.
    pub(crate) async fn open(actors: &Actors, visitor: &Visitor) -> Result<Option<Self>> {
        let app = &actors.app;
        let now = actors.app.now();
        let Some(signed_in) = sessions::current(app, visitor).await? else {
            return Ok(None);
        };
        let catalog = app.catalog().await?;
        let tenants: Vec<Tenant> = signed_in
            .tenants(&catalog, now)
            .into_iter()
            .cloned()
            .collect();
        let has_no_tenant = signed_in.user.memberships.is_empty() && signed_in.used_password();
        if tenants.is_empty() && !has_no_tenant && !signed_in.administers_server(&catalog, now) {
            return Ok(None);
        }
        let by = Author::new("user", &signed_in.user.id, visitor.address, now);
        Ok(Some(Self {
            actors: actors.clone(),
            visitor: visitor.clone(),
            signed_in,
            catalog,
            tenants,
            by,
        }))
    }

    pub(super) fn app(&self) -> &Arc<AppState> {
        &self.actors.app
    }

    pub(super) fn reaches(&self, tenant: &str) -> bool {
        self.tenants.iter().any(|own| own.id.as_str() == tenant)
    }

    fn owns(&self, user_id: Option<&UserId>, tenant: &str) -> bool {
        user_id == Some(&self.signed_in.user.id) && self.reaches(tenant)
    }

    pub(crate) async fn overview(&self, page: Page) -> Result<Overview> {
        let this = self.clone();
        self.app()
            .read(async move |app, db| {
                let user = &this.signed_in.user;
                let now = app.now();
                let server = |id: &str| {
                    this.catalog
                        .resource(id)
                        .map(|resource| resource.spec.name.clone())
                };
                let own_grants = GrantFilter {
                    user_id: Some(user.id.clone()),
                    ..GrantFilter::default()
                };
                let mut grants = db.list_grants(&own_grants, now, &page).await?;
                grants
                    .items
                    .retain(|named| this.reaches(&named.grant.tenant_id));
                let agents = grants.map(|NamedGrant { grant, client, .. }| Agent {
                    name: display_name(&client),
                    publisher: (*client.origin == Origin::Document).then(|| host_of(&client.id)),
                    server: grant.resource_id.as_deref().and_then(server),
                    grant,
                });
                let keys = this
                    .live_api_keys(db)
                    .await?
                    .into_iter()
                    .filter(|key| this.reaches(&key.tenant_id));
                let mut memberships = db.memberships_of(&[&user.id]).await?;
                memberships.retain(|(_, group)| this.reaches(&group.tenant_id));
                memberships.dedup_by(|(_, next), (_, previous)| next.id == previous.id);
                let (group_ids, groups): (Vec<String>, Vec<String>) = memberships
                    .into_iter()
                    .map(|(_, group)| (group.id.into(), group.name))
                    .unzip();
                let who = Principal::without_client(&user.id, &group_ids);
                let tenants: Vec<&str> = this.tenants.iter().map(|it| it.id.as_str()).collect();
                let open = || this.catalog.resources_open_to(who, &tenants);
                let takes_keys = |resource: &&Resource| {
                    let policy = this.catalog.policy(resource);
                    policy.is_ok_and(|it| tenants.iter().any(|id| !it.decide(who, id).is_empty()))
                };
                let servers = open().take(200).cloned().collect();
                let key_resources = open().filter(takes_keys).take(200).cloned().collect();
                Ok(Overview {
                    agents,
                    servers,
                    groups,
                    api_keys: keys
                        .filter_map(|key| server(&key.resource_id).map(|server| (key, server)))
                        .collect(),
                    key_resources: app.check_may_delegate(user).map(|()| key_resources),
                    sessions: this.sessions(db).await?,
                    recovery_codes_left: second_factor::recovery_codes_left(&app, db, user).await?,
                    must_have_totp: sessions::must_have_totp(user, &this.catalog),
                    tenants: this.tenants,
                    signed_in: this.signed_in,
                })
            })
            .await
    }

    /// The sessions that this one may see and end. A single sign-on session is limited to those
    /// from the same tenant's provider.
    async fn sessions(&self, db: &mut Db) -> Result<Vec<Session>> {
        let SignedIn { user, session } = &self.signed_in;
        let mut sessions = db
            .sessions_of(&user.id, user.stamp, self.by.now, MOST_SHOWN)
            .await?;
        let own_provider = session.proof.provider_tenant();
        sessions.retain(|other| {
            own_provider.is_none() || other.proof.provider_tenant() == own_provider
        });
        Ok(sessions)
    }

    pub(super) fn key_resources(&self) -> impl Iterator<Item = &Resource> {
        let serves = |resource: &&Resource| {
            self.tenants
                .iter()
                .any(|own| usable_tenant(&self.catalog, &own.id, Some(resource)).is_some())
        };
        self.catalog.enabled_resources().filter(serves)
    }

    pub(super) async fn live_api_keys(&self, db: &mut Db) -> Result<Vec<ApiKey>> {
        let mut keys = db
            .unexpired_api_keys(&self.signed_in.user, self.by.now)
            .await?;
        keys.retain(|key| {
            self.catalog
                .tenants
                .get(&key.tenant_id)
                .is_some_and(|tenant| tenant.stamp <= key.tenant_stamp)
        });
        Ok(keys)
    }

    pub(crate) async fn disconnect(&self, grant_id: GrantId) -> Result<Revoked> {
        let this = self.clone();
        self.app()
            .write(async move |app, db| {
                let grant = db.lock_grant(&grant_id).await?.filter(|grant| {
                    this.owns(Some(&grant.user_id), &grant.tenant_id) && !grant.revoked
                });
                app.revoke(
                    db,
                    &this.by,
                    Subject::Grant(&grant.ok_or_else(not_yours)?),
                    Reason::Requested,
                )
                .await
            })
            .await
    }

    pub(crate) async fn revoke_api_key(&self, id: String) -> Result<Revoked> {
        let this = self.clone();
        self.app()
            .write(async move |app, db| {
                let key = db
                    .api_key(&id)
                    .await?
                    .filter(|key| this.owns(key.user_id.as_ref(), &key.tenant_id) && !key.revoked);
                app.revoke(
                    db,
                    &this.by,
                    Subject::ApiKey(&key.ok_or_else(not_yours)?),
                    Reason::Requested,
                )
                .await
            })
            .await
    }

    /// Signs a browser out. The agents that were authorized from it keep their access.
    pub(crate) async fn end_session(&self, id: String) -> Result<()> {
        let this = self.clone();
        let end = async move |db: &mut Db| {
            let SignedIn { user, session } = &this.signed_in;
            let ending = this
                .sessions(db)
                .await?
                .into_iter()
                .chain([session.clone()])
                .find(|session| session.id == id);
            db.end_session(&ending.ok_or_else(not_yours)?.secret_digest)
                .await?;
            db.audit(
                this.by
                    .audit_event("sign_out", &user.id)
                    .in_tenant(user.only_tenant()),
            )
            .await
        };
        self.app().store.write(end).await
    }

    pub(crate) async fn sign_out(&self) -> Result<()> {
        self.end_session(self.signed_in.session.id.clone()).await
    }
}
