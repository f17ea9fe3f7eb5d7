//! Stores a pushed authorization request until the browser presents its `request_uri`.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::actors::Actors;
use crate::actors::rate_limiter::{Charge, Rule};
use crate::crypto::secret::sha256;
use crate::protocol::error::{Code, Result};
use crate::protocol::id::ClientId;
use crate::protocol::params::Params;
use crate::protocol::time::Timestamp;

pub(super) const PREFIX: &str = "urn:ietf:params:oauth:request_uri:";

#[derive(Serialize, Deserialize)]
pub(super) struct Held {
    pub(super) params: Params,
    pub(super) from: IpAddr,
    pub(super) at: Timestamp,
}

/// Returns the pushed parameters, only once and only for the client that pushed them.
pub(super) async fn take(
    actors: &Actors,
    client_id: &ClientId,
    request_uri: &str,
) -> Result<Params> {
    let app = &actors.app;
    let name = name_of(client_id, request_uri);
    let digest = sha256(&name);
    let now = app.now();
    let sealed = app
        .store
        .write(async move |db| db.take_request(&digest, now).await)
        .await?;
    let held: Held = sealed
        .and_then(|sealed| app.browser_vault.open_value(&name, &sealed))
        .ok_or_else(|| {
            Code::InvalidRequestUri.because(
                "This request has expired, has been used, or is another application's. Start again \
                 from the application.",
            )
        })?;
    actors
        .limits
        .refund(Charge {
            buckets: vec![Rule::PendingRequests.of(held.from)],
            at: held.at,
        })
        .await;
    Ok(held.params)
}

pub(super) fn name_of(client_id: &ClientId, request_uri: &str) -> String {
    serde_json::json!(["pushed", client_id, request_uri]).to_string()
}
