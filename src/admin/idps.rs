//! A tenant's external identity providers, at which its services' clients are registered.

use serde_json::{Value, json};

use super::{Admin, Collection, Editable, changed_fields, existing_tenant, not_found};
use crate::api::common::Removal;
use crate::api::idps::{IdpDeletion, IdpPatch, IdpQuery, IdpView, NewIdp};
use crate::crypto::secret::uuid;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::json;
use crate::protocol::redirect_uri::host_of;
use crate::protocol::text::{label, optional_label};
use crate::revocation::Revoked;
use crate::services::providers::{self, Settings, address_field};
use crate::services::vault::Entry;
use crate::services::withdraw::{self, Which};
use crate::store::credentials::{CredentialRecord, State};
use crate::store::idps::Idp;
use crate::store::services::ServiceFilter;
use crate::store::tenants::DEFAULT_TENANT;
use crate::store::{Db, Json, Page, Paged};

const MAX_SETTINGS_BYTES: usize = 16 * 1024;
/// The settings whose values the audit log shows. For any other, it shows only that it changed.
const PUBLIC_SETTINGS: [&str; 5] = [
    "client_id",
    "key_id",
    "authorization_server",
    "scope",
    "resource",
];

pub(crate) struct Idps;

async fn view(
    admin: &Admin,
    db: &mut Db,
    Idp {
        id,
        tenant_id: tenant,
        name,
        kind,
        url,
        created_at,
        ..
    }: Idp,
) -> Result<IdpView> {
    let leftovers = db
        .leftovers_at(&id)
        .await?
        .into_iter()
        .filter(|record| *record.state != State::Unseen);
    let unfinished = leftovers
        .filter(|record| record.failures > 0 || record.due_at <= Some(admin.app.now()))
        .count();
    Ok(IdpView {
        id,
        name,
        kind: *kind,
        tenant,
        url,
        unfinished,
        created_at,
    })
}

fn audited(idp: &Idp, settings: &Value) -> Value {
    let public: Value = PUBLIC_SETTINGS
        .into_iter()
        .filter_map(|name| Some((name, settings.get(name)?.clone())))
        .collect();
    json::patched(
        json!({"name": idp.name, "kind": *idp.kind, "url": idp.url}),
        public,
    )
}

async fn find(admin: &Admin, db: &mut Db, id: &str) -> Result<Idp> {
    db.idp(id)
        .await?
        .filter(|idp| admin.sees(idp.tenant_id.as_str()))
        .ok_or_else(|| not_found("provider", id))
}

/// Checks the settings against the provider, and stores them if they work.
async fn prove_and_store(admin: &Admin, idp: &Idp, settings: Value) -> Result<()> {
    require!(
        settings.to_string().len() <= MAX_SETTINGS_BYTES,
        InvalidRequest,
        "A provider's settings may have {MAX_SETTINGS_BYTES} bytes at most."
    );
    let parsed = Settings::parse(*idp.kind, settings.clone())?;
    let checked = providers::with_settings(&admin.app, idp, parsed)?
        .check()
        .await;
    checked.map_err(|error| match (error.code, error.retry_after) {
        (Code::BadGateway, None) => {
            Code::InvalidRequest.because(format!("{error} Nothing was stored."))
        }
        _ => error,
    })?;
    Entry::idp(&idp.tenant_id, &idp.id)
        .write(&admin.app, &settings)
        .await
}

impl Collection for Idps {
    type Id = String;
    type View = IdpView;
    type Query = IdpQuery;
    type Deletion = IdpDeletion;

    async fn list(admin: Admin, query: IdpQuery, page: Page) -> Result<Paged<IdpView>> {
        let tenant = admin.tenant_meant(query.tenant.as_deref())?;
        admin
            .read(async move |admin, db| {
                let Paged { items: idps, next } = db.list_idps(tenant.as_ref(), &page).await?;
                let mut items = Vec::new();
                for idp in idps {
                    items.push(view(&admin, db, idp).await?);
                }
                Ok(Paged { items, next })
            })
            .await
    }

    async fn get(admin: Admin, id: String) -> Result<IdpView> {
        admin
            .read(async move |admin, db| {
                let idp = find(&admin, db, &id).await?;
                view(&admin, db, idp).await
            })
            .await
    }

    /// Deletes a provider. `abandon` is for one that is permanently gone: credentials that could
    /// not be withdrawn are forgotten.
    async fn delete(admin: Admin, id: String, options: IdpDeletion) -> Result<(Removal, Revoked)> {
        admin.require_write()?;
        let abandon = options.abandon;
        let own_id = id.clone();
        let leftovers = admin
            .clone()
            .read(async move |admin, db| {
                unused(&admin, db, &own_id)
                    .await
                    .map(|(_, leftovers)| leftovers)
            })
            .await?;
        for record in leftovers.iter().filter(|_| !abandon) {
            if withdraw::finish(&admin.app, &record.service_id, Which::AllForGood)
                .await
                .is_err()
            {
                break;
            }
        }
        admin
            .change(async move |admin, db| {
                let (idp, leftovers) = unused(&admin, db, &id).await?;
                require!(
                    leftovers.is_empty() || abandon,
                    Conflict,
                    "{} credentials are still to be withdrawn from this provider. \
                     Wait, fix its settings, or add `?abandon=true` to leave them there.",
                    leftovers.len()
                );
                let left: Vec<String> = leftovers
                    .iter()
                    .map(|record| providers::label(&record.id))
                    .collect();
                for record in leftovers {
                    withdraw::drop_record(&admin.app, db, &record).await?;
                }
                db.delete_idp(&id).await?;
                Entry::idp(&idp.tenant_id, &id)
                    .discard(&admin.app, db)
                    .await?;
                let event = admin.audit_event("idp.delete", &id, idp.tenant_id.as_str());
                db.audit(
                    event
                        .with(json!({"url": idp.url, "abandoned": left}))
                        .deleting(&audited(&idp, &Value::Null)),
                )
                .await?;
                Ok((Removal::DELETED, Revoked::default()))
            })
            .await
    }
}

/// Returns the provider and the credentials left at it. Fails if a service still uses it.
async fn unused(admin: &Admin, db: &mut Db, id: &str) -> Result<(Idp, Vec<CredentialRecord>)> {
    let idp = find(admin, db, id).await?;
    let filter = ServiceFilter {
        idp_id: Some(idp.id.clone()),
        ..ServiceFilter::default()
    };
    let services = db.list_services(&filter, &Page::first(1)).await?;
    require!(
        services.items.is_empty(),
        Conflict,
        "Services have their clients at this provider. Delete them first."
    );
    Ok((idp, db.leftovers_at(id).await?))
}

impl Editable for Idps {
    type New = NewIdp;
    type Patch = IdpPatch;

    async fn create(
        admin: Admin,
        NewIdp {
            kind,
            tenant,
            name,
            mut settings,
        }: NewIdp,
    ) -> Result<(IdpView, Revoked)> {
        admin.require_write()?;
        let tenant_id = admin
            .tenant_meant(tenant.as_deref())?
            .unwrap_or_else(|| DEFAULT_TENANT.to_owned().into());
        let field = address_field(kind);
        let url = settings
            .as_object_mut()
            .and_then(|fields| fields.remove(field));
        let url = label(
            field,
            url.as_ref().and_then(Value::as_str).unwrap_or_default(),
            500,
        )?;
        let name = optional_label("name", name.as_deref(), 120)?.unwrap_or_else(|| host_of(&url));
        let idp = Idp {
            id: uuid(),
            tenant_id,
            name,
            kind: Json(kind),
            url,
            chosen_by: Json(admin.chosen_by()),
            created_at: admin.by.now,
        };
        let tenant = idp.tenant_id.clone();
        admin
            .clone()
            .read(async move |_, db| existing_tenant(db, &tenant).await)
            .await?;
        let record = audited(&idp, &settings);
        prove_and_store(&admin, &idp, json::without_blanks(settings)).await?;
        admin
            .change(async move |admin, db| {
                db.insert_idp(&idp).await?;
                Entry::idp(&idp.tenant_id, &idp.id).keep(db).await?;
                let event = admin.audit_event("idp.create", &idp.id, idp.tenant_id.as_str());
                db.audit(
                    event
                        .with(json!({"kind": kind, "url": idp.url}))
                        .creating(&record),
                )
                .await?;
                Ok((view(&admin, db, idp).await?, Revoked::default()))
            })
            .await
    }

    async fn update(admin: Admin, id: String, patch: Value) -> Result<(IdpView, Revoked)> {
        admin.require_write()?;
        let mut idp = admin
            .clone()
            .read(async move |admin, db| find(&admin, db, &id).await)
            .await?;
        let IdpPatch { name, settings } = json::convert(patch.clone())?;
        let earlier = idp.clone();
        idp.name = optional_label("name", name.as_deref(), 120)?.unwrap_or(idp.name);
        // Otherwise whoever changed the address could have the stored secrets sent to them.
        require!(
            settings.get("url").is_none() && settings.get("issuer").is_none(),
            InvalidRequest,
            "A provider's address cannot change. Add another provider."
        );
        let mut stored = Value::Null;
        let changes_settings = settings
            .as_object()
            .is_some_and(|fields| !fields.is_empty());
        if changes_settings {
            stored = Entry::idp(&idp.tenant_id, &idp.id)
                .require(&admin.app)
                .await?;
        }
        let before = audited(&earlier, &stored);
        let settings = json::patched(stored, settings);
        let after = audited(&idp, &settings);
        if changes_settings {
            prove_and_store(&admin, &idp, settings).await?;
        }
        admin
            .change(async move |admin, db| {
                db.save_idp(&idp).await?;
                db.audit(
                    admin
                        .audit_event("idp.update", &idp.id, idp.tenant_id.as_str())
                        .with(changed_fields(&patch))
                        .changing(&before, &after),
                )
                .await?;
                Ok((view(&admin, db, idp).await?, Revoked::default()))
            })
            .await
    }
}
