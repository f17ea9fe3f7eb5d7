//! Creating and rotating a service, for an admin, for the service itself, or on schedule.

use std::net::IpAddr;
use std::sync::Arc;

use jsonwebtoken::jwk::Jwk;
use serde::Deserialize;
use serde_json::Value;
use utoipa::ToSchema;

use super::providers::Credential;
use super::provision::{self, Job, Occasion};
use super::urls::home_of;
use crate::actors::Actors;
use crate::actors::client_registry::find_initial_access_token;
use crate::api::services::ServiceView;
use crate::app::AppState;
use crate::crypto::secret::{Purpose, Secret, uuid};
use crate::protocol::assertion;
use crate::protocol::client_details::is_web_url;
use crate::protocol::client_metadata::ClientMetadata;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::id::TenantId;
use crate::protocol::network::ChosenBy;
use crate::protocol::text::{label, name_key, quoted};
use crate::protocol::time::Seconds;
use crate::store::Json;
use crate::store::audit::Author;
use crate::store::clients::{Client, MachineAccess, Origin};
use crate::store::idps::IdpKind;
use crate::store::initial_access_tokens::Registers;
use crate::store::services::{Service, ServiceKind};
use crate::store::tenants::DEFAULT_TENANT;

pub(crate) const USUAL_OVERLAP: Seconds = Seconds::hours(1);
const MAX_SECONDS: Seconds = Seconds::days(3650);
/// The delay before a failed scheduled rotation is retried.
const RETRY_AFTER: Seconds = Seconds(300);

/// What a service may say about itself.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Profile {
    pub(crate) name: String,
    #[serde(default)]
    pub(crate) kind: ServiceKind,
    /// Needed for an `mcp_server`.
    pub(crate) url: Option<String>,
    /// Its own public keys, with a `cimd` provider.
    #[schema(value_type = Option<Object>)]
    pub(crate) jwks: Option<Value>,
}

/// The settings of a service that an admin decides.
pub(crate) struct Terms {
    pub(crate) tenant: TenantId,
    pub(crate) idp: Option<String>,
    pub(crate) machine_access: MachineAccess,
    pub(crate) rotate_every: Option<Seconds>,
    pub(crate) chosen_by: ChosenBy,
    /// The id of the initial access token that the service registers with.
    pub(crate) token: Option<String>,
}

impl ServiceView {
    pub(crate) fn of(app: &AppState, service: Service) -> Self {
        let Service {
            id,
            name,
            url,
            issuer,
            rotate_every,
            next_rotation_at,
            rotated_at,
            created_at,
            ..
        } = service;
        let home = home_of(app, &id);
        Self {
            id,
            name,
            kind: *service.kind,
            tenant: service.tenant_id,
            url,
            local_client_id: service
                .idp_id
                .as_ref()
                .map(|_| service.client_id)
                .map(String::from),
            issuer: if service.idp_id.is_some() {
                issuer
            } else {
                app.issuer.to_string()
            },
            idp: service.idp_id,
            client_id: service.provider_client_id,
            client_secret: None,
            service_key: None,
            old_credential_still_works: false,
            credential_uri: format!("{home}/credential"),
            badges_uri: format!("{home}/.well-known/vcs.json"),
            rotate_every,
            next_rotation_at,
            rotated_at,
            created_at,
        }
    }

    fn with_secret(app: &AppState, (service, credential): (Service, Credential)) -> Self {
        Self {
            client_secret: credential.client_secret,
            ..Self::of(app, service)
        }
    }
}

/// Validates a service's editable fields, and sets the fields derived from them.
pub(crate) fn checked(mut service: Service) -> Result<Service> {
    service.name = label("name", &service.name, 120)?;
    service.name_key = name_key(&service.name);
    require!(
        service
            .url
            .as_deref()
            .map_or(*service.kind == ServiceKind::Agent, is_web_url),
        InvalidRequest,
        "`url` must be an http or https URL. Only an `agent` may have none."
    );
    if let Some(every) = service.rotate_every {
        require!(
            (Seconds(60)..=MAX_SECONDS).contains(&every),
            InvalidRequest,
            "`rotate_every` must be 60 to {MAX_SECONDS} seconds."
        );
        require!(
            !service.own_keys,
            InvalidRequest,
            "A service with its own keys must bring each new one, so it cannot have `rotate_every`."
        );
    }
    service.next_rotation_at = service
        .rotate_every
        .map(|every| service.rotated_at.unwrap_or(service.created_at) + every);
    Ok(service)
}

pub(crate) async fn create(
    app: &Arc<AppState>,
    by: Author,
    profile: Profile,
    terms: Terms,
) -> Result<ServiceView> {
    require!(
        app.catalog().await?.tenants.contains_key(&terms.tenant),
        InvalidRequest,
        "There is no tenant {}. Create it first.",
        quoted(&terms.tenant)
    );
    let own_keys = own_keys(app, &terms.tenant, terms.idp.clone(), profile.jwks.as_ref()).await?;
    require!(
        terms.idp.is_none() || terms.machine_access.resources.is_empty(),
        InvalidRequest,
        "`resources` are for tokens from Hallpass. What an outside provider's tokens reach is set \
         there."
    );
    let key = Secret::generate(Purpose::ServiceKey);
    let service = checked(Service {
        id: uuid().into(),
        name: profile.name,
        name_key: String::new(),
        kind: Json(profile.kind),
        tenant_id: terms.tenant,
        url: profile.url,
        url_chosen_by: Json(terms.chosen_by),
        client_id: uuid().into(),
        key_digest: key.digest(),
        idp_id: terms.idp,
        issuer: String::new(),
        provider_client_id: String::new(),
        provider_client_since: by.now,
        own_keys: !own_keys.is_empty(),
        rotate_every: terms.rotate_every,
        next_rotation_at: None,
        rotated_at: None,
        created_at: by.now,
    })?;
    let mut client = Box::new(Client::new(
        service.client_id.clone(),
        Origin::Service,
        ClientMetadata::for_machine(&service.name),
        by.now,
    ));
    client.tenant_id = Some(service.tenant_id.clone());
    client.machine_access = Json(terms.machine_access);
    let made = provision::run(
        app,
        Job {
            by,
            service,
            own_keys,
            occasion: Occasion::Creation {
                client,
                token: terms.token,
            },
        },
    )
    .await?;
    Ok(ServiceView {
        service_key: Some(key),
        ..ServiceView::with_secret(app, made)
    })
}

/// Handles a service's self-registration. The initial access token determines everything but its
/// profile.
pub(crate) async fn register(
    actors: &Actors,
    token: &Secret,
    caller: IpAddr,
    body: impl Future<Output = Result<Profile>>,
) -> Result<ServiceView> {
    let token = find_initial_access_token(&actors.app, &actors.limits, token, caller).await?;
    let Registers::Services { idp } = token.registers.0 else {
        return Err(Code::InvalidToken.because(
            "This token registers clients. Ask an admin for one whose `purpose` is `service`.",
        ));
    };
    let terms = Terms {
        tenant: token
            .tenant_id
            .unwrap_or_else(|| DEFAULT_TENANT.to_owned().into()),
        idp,
        machine_access: token.machine_access.0,
        rotate_every: None,
        chosen_by: ChosenBy::Untrusted,
        token: Some(token.id.clone()),
    };
    require!(
        actors
            .app
            .catalog()
            .await?
            .enabled_tenant(&terms.tenant)
            .is_some(),
        AccessDenied,
        "This token's tenant is disabled."
    );
    create(
        &actors.app,
        Author::new("initial-access-token", &token.id, caller, actors.app.now()),
        body.await?,
        terms,
    )
    .await
}

pub(crate) async fn rotate(
    app: &Arc<AppState>,
    by: Author,
    service: Service,
    overlap: Seconds,
    jwks: Option<&Value>,
) -> Result<ServiceView> {
    let own_keys = own_keys(app, &service.tenant_id, service.idp_id.clone(), jwks).await?;
    require!(
        !service.own_keys || !own_keys.is_empty(),
        InvalidRequest,
        "This service has its own keys. Give the new ones as `jwks`."
    );
    let job = Job {
        by,
        service,
        own_keys,
        occasion: Occasion::Rotation {
            overlap,
            scheduled: false,
        },
    };
    let view = ServiceView::with_secret(app, provision::run(app, job).await?);
    // The new secret must be returned even if this read fails.
    let records = super::credentials::records_of(app, &view.id)
        .await
        .unwrap_or_default();
    Ok(ServiceView {
        old_credential_still_works: records.iter().any(|record| record.failures > 0),
        ..view
    })
}

pub(crate) async fn rotate_on_schedule(app: &Arc<AppState>, service: Service) -> Result<()> {
    let id = service.id.clone();
    let due_at = service.next_rotation_at;
    let every = service.rotate_every.unwrap_or(MAX_SECONDS);
    let occasion = Occasion::Rotation {
        overlap: USUAL_OVERLAP.min(every / 2),
        scheduled: true,
    };
    let job = Job {
        by: Author::system(app.now()),
        service,
        own_keys: Vec::new(),
        occasion,
    };
    let Err(error) = provision::run(app, job).await else {
        return Ok(());
    };
    // Another operation holds the service's lock, or another node has rotated it.
    if error.code == Code::Conflict {
        return Ok(());
    }
    tracing::warn!(service = %id, %error, "a scheduled rotation failed, and will be tried again");
    app.write(async move |app, db| {
        let Some(service) = db
            .lock_service(&id)
            .await?
            .filter(|service| service.next_rotation_at == due_at)
        else {
            return Ok(());
        };
        db.put_service(&Service {
            next_rotation_at: Some(app.now() + RETRY_AFTER.min(every)),
            ..service
        })
        .await
    })
    .await
}

/// Validates the service's own public keys, and checks that the provider belongs to the tenant.
async fn own_keys(
    app: &AppState,
    tenant: &str,
    idp_id: Option<String>,
    jwks: Option<&Value>,
) -> Result<Vec<Jwk>> {
    let mut kind = None;
    if let Some(id) = idp_id {
        let unknown = Code::InvalidRequest.because(format!(
            "The tenant `{tenant}` has no provider with the id {}.",
            quoted(&id)
        ));
        let idp = app.store.read(async move |db| db.idp(&id).await).await?;
        kind = Some(
            *idp.filter(|idp| idp.tenant_id.as_str() == tenant)
                .ok_or(unknown)?
                .kind,
        );
    }
    let Some(jwks) = jwks else {
        return Ok(Vec::new());
    };
    require!(
        kind == Some(IdpKind::Cimd),
        InvalidRequest,
        "`jwks` is only for a service whose provider is of the kind `cimd`."
    );
    let keys = assertion::public_keys(jwks).map_err(|error| error.within("`jwks`"))?;
    require!(
        keys.len() <= 4,
        InvalidRequest,
        "`jwks` may have at most 4 keys."
    );
    Ok(keys)
}
