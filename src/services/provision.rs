//! Gives a service a new credential. The provider, the vault and the database cannot be updated
//! atomically, so:
//!
//! 1. the intent is recorded;
//! 2. the provider creates the credential, alongside any that is in use;
//! 3. the vault stores it;
//! 4. one transaction activates it.
//!
//! If anything fails before step 4, the credential in use still works, and the record identifies
//! what must be undone.

use std::sync::Arc;
use std::time::Duration;

use jsonwebtoken::jwk::Jwk;
use serde_json::json;

use super::providers::{self, Credential, Order};
use super::vault::Entry;
use super::{credentials, lock, withdraw};
use crate::actors::client_registry::use_initial_access_token;
use crate::app::AppState;
use crate::crypto::secret::uuid;
use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::json::patched;
use crate::protocol::time::{Seconds, Timestamp};
use crate::store::audit::Author;
use crate::store::clients::{Client, StoredSecret};
use crate::store::credentials::{CredentialRecord, State};
use crate::store::services::Service;
use crate::store::{Db, Json};

const LOCK_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Job {
    pub(super) by: Author,
    pub(super) service: Service,
    pub(super) own_keys: Vec<Jwk>,
    pub(super) occasion: Occasion,
}

pub(super) enum Occasion {
    /// A new service, with its client in Hallpass and the id of the initial access token that it is
    /// using.
    Creation {
        client: Box<Client>,
        token: Option<String>,
    },
    Rotation {
        overlap: Seconds,
        scheduled: bool,
    },
}

impl Occasion {
    fn action(&self) -> &'static str {
        if matches!(self, Self::Creation { .. }) {
            "service.create"
        } else {
            "service.rotate"
        }
    }
}

pub(super) async fn run(app: &Arc<AppState>, job: Job) -> Result<(Service, Credential)> {
    let own_node = Arc::clone(app);
    let id = job.service.id.clone();
    lock::holding(app, &id, LOCK_TIMEOUT, async move {
        let failed = job
            .by
            .audit_event(job.occasion.action(), &job.service.id)
            .in_tenant(job.service.tenant_id.as_str());
        let outcome = provision(&own_node, job).await;
        if let Some(error) = outcome.as_ref().err().filter(|error| error.is_transient()) {
            let event = failed.with(json!({"reason": error.description})).refused();
            own_node
                .store
                .write(async move |db| db.audit(event).await)
                .await
                .ok();
        }
        outcome
    })
    .await
}

async fn provision(app: &Arc<AppState>, job: Job) -> Result<(Service, Credential)> {
    let service = job.service.clone();
    let provider = providers::open(app, job.service.idp_id.as_deref()).await?;
    if let Occasion::Rotation { scheduled, .. } = job.occasion {
        let id = service.id.clone();
        let stored = app
            .store
            .read(async move |db| db.service(&id).await)
            .await?
            .ok_or_else(gone)?;
        require!(
            !scheduled || stored.next_rotation_at == service.next_rotation_at,
            Conflict,
            "Another node has rotated it."
        );
        // A provider may allow only two credentials at once.
        withdraw::leftovers(app, &service.id, withdraw::Which::All).await?;
    }
    let current = credentials::current(app, &service.id).await?;
    let record = record_intent(app, &service).await?;
    let order = Order {
        id: &record.id,
        service: &service,
        own_keys: &job.own_keys,
    };
    let made = match &current {
        Some(current) => provider.renew(&order, current).await,
        None => provider.create(&order).await,
    };
    let credential = match made {
        Ok(credential) => credential,
        Err(error) => {
            withdraw::undo(app, record, None, error.code != Code::BadGateway).await;
            return Err(error);
        }
    };
    let adopt = async {
        Entry::credential(&record.tenant_id, &record.id)
            .write_or_hold(app, &credential)
            .await?;
        let record = record.clone();
        let credential = credential.clone();
        app.write(async move |app, db| adopt(&app, db, job, record, &credential).await)
            .await
    };
    match adopt.await {
        Ok(service) => {
            // Without an overlap, the old credential is due for withdrawal at once. If this fails,
            // it stays due.
            withdraw::leftovers(app, &service.id, withdraw::Which::Due)
                .await
                .ok();
            Ok((service, credential))
        }
        Err(error) => {
            withdraw::undo(app, record, Some(credential), true).await;
            Err(error)
        }
    }
}

async fn record_intent(app: &Arc<AppState>, service: &Service) -> Result<CredentialRecord> {
    let record = CredentialRecord {
        id: uuid(),
        service_id: service.id.clone(),
        tenant_id: service.tenant_id.clone(),
        idp_id: service.idp_id.clone(),
        state: Json(State::Creating),
        public_keys: Json::default(),
        failures: 0,
        // The record is due for cleanup at once, and only the service's lock holds that off.
        due_at: Some(app.now()),
    };
    app.store
        .write(async move |db| {
            db.insert_credential(&record).await?;
            Entry::credential(&record.tenant_id, &record.id)
                .keep(db)
                .await
                .map(|()| record)
        })
        .await
}

async fn adopt(
    app: &AppState,
    db: &mut Db,
    job: Job,
    record: CredentialRecord,
    credential: &Credential,
) -> Result<Service> {
    let now = app.now();
    let event = job
        .by
        .audit_event(job.occasion.action(), &record.service_id)
        .in_tenant(record.tenant_id.as_str());
    let secret_here = credential.secret_hash_here().map(|hash| StoredSecret {
        hash: hash.to_owned(),
        expires_at: Timestamp::EPOCH,
    });
    // What the audit log shows of a new service's client, or of the service before a rotation.
    let mut created_client = None;
    let mut before = None;
    let mut service = match job.occasion {
        Occasion::Creation { mut client, token } => {
            if let Some(id) = token {
                use_initial_access_token(db, &id, now).await?;
                client.registered_with = Some(id);
            }
            client.secrets.extend(secret_here);
            db.insert_client(&client).await?;
            created_client = Some(client.machine_access.0);
            job.service
        }
        Occasion::Rotation { overlap, .. } => {
            let service = db
                .lock_service(&record.service_id)
                .await?
                .ok_or_else(gone)?;
            before = Some(service.audited());
            if let Some(secret) = secret_here {
                let mut client = db.lock_client(&service.client_id).await?.ok_or_else(gone)?;
                client.replace_secret(secret, now, overlap);
                db.save_client(&client).await?;
            }
            db.retire_credentials(&service.id, now + overlap).await?;
            Service {
                rotated_at: Some(now),
                ..service
            }
        }
    };
    let current = CredentialRecord {
        state: Json(State::Current),
        public_keys: Json(credential.public_keys.clone()),
        due_at: None,
        ..record
    };
    require!(
        db.move_credential(State::Creating, &current).await?,
        Conflict,
        "This took so long that it was undone. Try again."
    );
    if service.provider_client_id != credential.client_id {
        service.provider_client_id = credential.client_id.clone();
        service.provider_client_since = now;
    }
    service.issuer = credential.issuer.clone();
    service.own_keys = !job.own_keys.is_empty();
    service.rotate_every = service.rotate_every.filter(|_| !service.own_keys);
    service.next_rotation_at = service.rotate_every.map(|every| now + every);
    db.put_service(&service).await?;
    let event = event
        .with(json!({"name": service.name, "client_id": credential.client_id, "issuer": credential.issuer}));
    db.audit(match before {
        Some(before) => event.changing(&before, &service.audited()),
        None => event.creating(&patched(service.audited(), json!(created_client))),
    })
    .await?;
    Ok(service)
}

fn gone() -> Error {
    Code::NotFound.because("The service has just been deleted.")
}
