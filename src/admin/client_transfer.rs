//! Moves clients between installations, with hashes of their secrets and never the secrets.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};

use super::{Admin, existing_tenant};
use crate::api::clients::{Import, Imported, PortableClient};
use crate::crypto::hasher;
use crate::protocol::client_metadata::{ClientMetadata, FIELDS};
use crate::protocol::error::{Code, Result, require};
use crate::protocol::grant_type::GrantType;
use crate::protocol::json;
use crate::protocol::text::{optional_label, quoted};
use crate::protocol::time::Timestamp;
use crate::store::clients::{AdminDecisions, Client, ClientFilter, Origin, StoredSecret};
use crate::store::{Db, Json, Page, Paged};

pub(crate) const FORMAT: &str = "hallpass-clients";
pub(crate) const MAX_IMPORT_BYTES: usize = 64 << 20;
const MAX_IMPORT: usize = 50_000;
const IMPORT_TIMEOUT: Duration = Duration::from_secs(600);

/// Whether clients of this origin can be exported. The others belong to a resource, a service or a
/// metadata document, and make no sense without it.
fn is_portable(origin: Origin) -> bool {
    matches!(origin, Origin::Open | Origin::Protected | Origin::Admin)
}

/// Names an entry of an import file for messages, counting from 1.
pub(crate) fn entry_name(position: usize, entry: &Value) -> String {
    let id = entry
        .get("client_id")
        .and_then(Value::as_str)
        .map(|id| format!(" ({})", quoted(id)));
    format!("Entry {}{}", position + 1, id.unwrap_or_default())
}

pub(crate) async fn export(admin: Admin, page: Page) -> Result<Paged<PortableClient>> {
    admin.require_server()?;
    // The export runs as a write, because it is audited and because a read-only token must not
    // obtain the hashes.
    admin
        .change(async move |admin, db| {
            let mut clients = db.list_clients(&ClientFilter::default(), &page).await?;
            clients.items.retain(|client| is_portable(*client.origin));
            db.audit(
                admin
                    .audit_event("client.export", "clients", None)
                    .with(json!({"count": clients.items.len()})),
            )
            .await?;
            Ok(clients.map(|client| PortableClient {
                client_id_issued_at: Some(client.created_at),
                origin: *client.origin,
                disabled: client.disabled,
                metadata: json!(*client.metadata),
                client_id: client.id,
                tenant: client.tenant_id,
                machine_access: client.machine_access.0,
                secrets: client.secrets.0,
                registered_with: client.registered_with,
                registration_token_sha256: client.registration_token_digest,
                admin_decisions: Some(client.admin_decisions.0)
                    .filter(|made| *made != AdminDecisions::default()),
            }))
        })
        .await
}

/// Imports all of the clients, or none.
pub(crate) async fn import(
    admin: Admin,
    Import {
        clients,
        dry_run,
        skip_existing,
    }: Import,
) -> Result<Imported> {
    admin.require_server()?;
    admin.require_write()?;
    require!(
        clients.len() <= MAX_IMPORT,
        InvalidRequest,
        "Import at most {MAX_IMPORT} clients at a time. Split the file."
    );
    let app = Arc::clone(&admin.app);
    let closure = async move |db: &mut Db| {
        admin.check_not_revoked(db).await?;
        let total = clients.len();
        let mut ids = std::collections::HashSet::new();
        let mut new = Vec::new();
        for (position, entry) in clients.into_iter().enumerate() {
            let name = entry_name(position, &entry);
            let check = async {
                let client = checked(&admin, json::convert(entry)?)?;
                require!(
                    ids.insert(client.id.clone()),
                    InvalidRequest,
                    "An earlier entry has the same `client_id`. Remove one."
                );
                existing_tenant(db, &client.machine_tenant()).await?;
                let exists = db.client(&client.id).await?.is_some()
                    || db.user(&client.id.as_str().into()).await?.is_some();
                require!(
                    !exists || skip_existing,
                    Conflict,
                    "That id is taken here. Remove the entry, or skip existing clients."
                );
                Ok((!exists).then_some(client))
            };
            let client: Result<_> = check.await;
            new.extend(client.map_err(|error| error.within(name))?);
        }
        let imported = Imported {
            imported: new.len(),
            skipped: total - new.len(),
            dry_run,
        };
        if !dry_run {
            let stamp = db.first_stamp().await?;
            for mut client in new {
                client.stamp = stamp;
                require!(
                    db.insert_client(&client).await?,
                    Conflict,
                    "{} was created meanwhile. Import again.",
                    quoted(&client.id)
                );
                let event =
                    admin.audit_event("client.create", &client.id, client.tenant_id.as_deref());
                db.audit(
                    event
                        .with(json!({"imported": true}))
                        .creating(&client.audited()),
                )
                .await?;
            }
            db.audit(
                admin
                    .audit_event("client.import", "clients", None)
                    .with(json!({"count": imported.imported})),
            )
            .await?;
        }
        Ok(imported)
    };
    app.store.long_write(IMPORT_TIMEOUT, closure).await
}

/// Validates an imported client like a registration. It counts as claimed, since users may rely on
/// it.
fn checked(admin: &Admin, portable: PortableClient) -> Result<Client> {
    let PortableClient {
        client_id,
        origin,
        secrets,
        machine_access,
        ..
    } = portable;
    let is_plain = (1..=255).contains(&client_id.len())
        && client_id
            .bytes()
            .all(|b| b.is_ascii_alphanumeric() || b"-._~@=".contains(&b));
    require!(
        is_plain,
        InvalidRequest,
        "`client_id` must be 1 to 255 letters, digits or `-._~@=`."
    );
    require!(
        is_portable(origin),
        InvalidRequest,
        "`origin` must be open, protected or admin."
    );
    let metadata = ClientMetadata::from_json(
        portable.metadata,
        &admin.app.client_policy(origin, origin.is_trusted()),
    )?;
    let needs_secret = metadata.token_endpoint_auth_method.uses_secret();
    require!(
        secrets.len() <= 2 && secrets.is_empty() != needs_secret,
        InvalidRequest,
        "It must have a secret if its `token_endpoint_auth_method` uses one, and otherwise none."
    );
    let is_hash = |secret: &StoredSecret| {
        hasher::cost_of(&secret.hash).is_some_and(|cost| (4..=12).contains(&cost))
    };
    require!(
        secrets.iter().all(is_hash),
        InvalidRequest,
        "Each of `secrets` must have a `hash` that Hallpass exported."
    );
    require!(
        machine_access.resources.len() <= 100,
        InvalidRequest,
        "Give at most 100 `resources`."
    );
    for uri in &machine_access.resources {
        crate::protocol::resource_uri::UriKey::parse(uri)
            .map_err(|error| error.refusing_as(Code::InvalidRequest))?;
    }

    let issued_at = portable
        .client_id_issued_at
        .filter(|at| (Timestamp::EPOCH..=admin.by.now).contains(at));
    let mut client = Client::new(
        client_id,
        origin,
        metadata,
        issued_at.unwrap_or(admin.by.now),
    );
    client.registered_with =
        optional_label("registered_with", portable.registered_with.as_deref(), 100)?;
    if let Some(mut decisions) = portable.admin_decisions {
        decisions
            .fields
            .retain(|field| FIELDS.contains(&field.as_str()));
        optional_label("original_name", decisions.original_name.as_deref(), 120)?;
        client.admin_decisions = Json(decisions);
        client.set_metadata(client.metadata.0.clone());
    }
    if origin == Origin::Admin || client.metadata.has_grant(GrantType::ClientCredentials) {
        client.machine_access = Json(machine_access);
    }
    client.tenant_id = portable.tenant;
    client.disabled = portable.disabled;
    client.secrets = Json(secrets);
    client.registration_token_digest = portable
        .registration_token_sha256
        .filter(|digest| digest.len() == 32);
    Ok(client)
}
