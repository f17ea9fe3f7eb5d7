//! `hallpass client export` and `import`. Plaintext secrets are hashed here, and never reach the
//! server.

use std::io::Write;
use std::path::Path;

use indicatif::{ProgressBar, ProgressStyle};
use reqwest::Method;
use serde::Deserialize;
use serde_json::{Value, json};

use super::api::Api;
use super::failure::{Failure, Outcome};
use super::output::{cell, note, say};
use crate::admin::client_transfer::{FORMAT, MAX_IMPORT_BYTES, entry_name};
use crate::api::clients::{Import, PortableClient};
use crate::crypto::hasher::{self, GENERATED_SECRET_COST};
use crate::crypto::secret::Secret;
use crate::data_dir::private_file;
use crate::protocol::error::{Result, require};
use crate::protocol::json;
use crate::protocol::time::Timestamp;
use crate::store::clients::{MachineAccess, Origin, StoredSecret};
use crate::text_file;

/// A secret this long is assumed to be random. A shorter one may have been chosen by a person, and
/// gets a slow hash.
const RANDOM_SECRET_LENGTH: usize = 20;
const CHOSEN_SECRET_COST: u32 = 10;

pub(super) async fn export(api: &Api, file: Option<&Path>) -> Outcome {
    let clients = api
        .list(Method::POST, "/clients/export", "clients", usize::MAX)
        .await?;
    let text = format!(
        "{:#}",
        json!({"format": FORMAT, "version": 1, "clients": clients})
    );
    let Some(path) = file else {
        say(text);
        return Ok(());
    };
    let write = private_file()
        .create_new(true)
        .open(path)
        .and_then(|mut file| writeln!(file, "{text}").and_then(|()| file.sync_all()));
    write.map_err(|error| {
        Failure::refused(format!(
            "cannot write {}: {error}; name a new file",
            path.display()
        ))
    })?;
    note(format_args!(
        "Exported {} clients to {}.",
        clients.len(),
        path.display()
    ));
    Ok(())
}

#[derive(Deserialize)]
struct ClientFile {
    /// The export format. Absent from another server's store.
    format: Option<String>,
    version: u32,
    clients: Vec<Value>,
}

pub(super) async fn import(
    api: &Api,
    path: &Path,
    dry_run: bool,
    skip_existing: bool,
    as_json: bool,
) -> Outcome {
    let nothing_imported =
        |why: &dyn std::fmt::Display| format!("{}: {why} Nothing was imported.", path.display());
    let text = text_file::read(path, 2 * MAX_IMPORT_BYTES as u64).map_err(Failure::refused)?;
    let clients =
        read_clients(&text).map_err(|error| Failure::Refused(nothing_imported(&error)))?;
    let body = Import {
        clients,
        dry_run,
        skip_existing,
    };
    // One transaction, so there are no steps to count.
    let storing = ProgressBar::new_spinner().with_message(format!(
        "Checking and storing {} clients",
        body.clients.len()
    ));
    storing.enable_steady_tick(std::time::Duration::from_millis(100));
    let answer = api.send(Method::POST, "/clients/import", &body).await;
    storing.finish_and_clear();
    let answer = answer.map_err(|failure| match failure {
        Failure::Refused(why) => Failure::Refused(nothing_imported(&why)),
        unknown_outcome => unknown_outcome,
    })?;
    let verb = if dry_run { "Would import" } else { "Imported" };
    match as_json {
        true => say(answer),
        false => say(format_args!(
            "{verb} {} clients; skipped {} that exist.",
            cell(&answer, "imported"),
            cell(&answer, "skipped")
        )),
    }
    Ok(())
}

fn read_clients(text: &str) -> Result<Vec<Value>> {
    let file: ClientFile = json::parse(text.as_bytes())?;
    require!(
        file.version == 1 && file.format.as_deref().is_none_or(|format| format == FORMAT),
        InvalidRequest,
        "This version reads only client files with `\"version\": 1`."
    );
    if file.format.is_some() {
        return Ok(file.clients);
    }
    let style = ProgressStyle::with_template("Hashing secrets {wide_bar} {pos}/{len}, {eta} left")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let progress = ProgressBar::new(file.clients.len() as u64).with_style(style);
    let convert = |(position, entry): (usize, Value)| {
        let name = entry_name(position, &entry);
        from_registration(entry)
            .map(|client| json!(client))
            .map_err(|error| error.within(name))
    };
    progress
        .wrap_iter(file.clients.into_iter().enumerate())
        .map(convert)
        .collect()
}

/// The fields of an RFC 7591 response that are not metadata.
#[derive(Deserialize)]
struct Issued {
    client_id: String,
    client_id_issued_at: Option<Timestamp>,
    client_secret: Option<Secret>,
    client_secret_expires_at: Option<Timestamp>,
    token_endpoint_auth_method: Option<String>,
}

/// Converts an RFC 7591 response. No admin here has approved such a client, so it is treated as an
/// open registration.
fn from_registration(entry: Value) -> Result<PortableClient> {
    require!(
        entry.is_object(),
        InvalidRequest,
        "It must be a JSON object."
    );
    let entry = json::without_blanks(entry);
    let issued: Issued = json::convert(entry.clone())?;
    // RFC 7591 §2 makes Basic the default; a client that was given no secret must have been public.
    let default_method = if issued.client_secret.is_some() {
        "client_secret_basic"
    } else {
        "none"
    };
    let method = issued
        .token_endpoint_auth_method
        .unwrap_or_else(|| default_method.to_owned());
    let mut secrets = Vec::new();
    if let Some(secret) = issued
        .client_secret
        .filter(|_| method.starts_with("client_secret"))
    {
        let cost = if secret.expose().len() >= RANDOM_SECRET_LENGTH {
            GENERATED_SECRET_COST
        } else {
            CHOSEN_SECRET_COST
        };
        secrets.push(StoredSecret {
            hash: hasher::hash_now(&secret, cost)?,
            expires_at: issued.client_secret_expires_at.unwrap_or(Timestamp::EPOCH),
        });
    }
    let metadata = json!({"client_secret": null, "registration_access_token": null, "token_endpoint_auth_method": method});
    Ok(PortableClient {
        client_id: issued.client_id.into(),
        client_id_issued_at: issued.client_id_issued_at,
        origin: Origin::Open,
        tenant: None,
        disabled: false,
        metadata: json::patched(entry, metadata),
        machine_access: MachineAccess::default(),
        secrets,
        admin_decisions: None,
        registered_with: None,
        registration_token_sha256: None,
    })
}
