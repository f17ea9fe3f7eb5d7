//! Pushed authorization requests (RFC 9126). A request is validated when it is pushed, and again
//! when it is used.

use serde::Serialize;
use utoipa::ToSchema;

use super::authorization;
use super::pushed_requests::{Held, PREFIX, name_of};
use crate::actors::Actors;
use crate::actors::rate_limiter::Rule;
use crate::actors::token_issuer::ClientForm;
use crate::crypto::secret::{Purpose, Secret, sha256};
use crate::protocol::authorization::ReturnAddress;
use crate::protocol::error::{Result, require};
use crate::protocol::time::Seconds;

const TTL: Seconds = Seconds(90);
const MAX_BYTES: usize = 16 * 1024;

/// RFC 9126 §2.2
#[derive(Serialize, ToSchema)]
pub(crate) struct Pushed {
    request_uri: String,
    #[schema(value_type = i64)]
    expires_in: Seconds,
}

pub(crate) async fn push(actors: &Actors, form: ClientForm) -> Result<Pushed> {
    let app = &actors.app;
    let at = actors.app.now();
    let found = form.authenticate(&actors.clients).await?;
    let ClientForm {
        params,
        proofs,
        caller,
        ..
    } = form;
    require!(
        params.get("request_uri")?.is_none(),
        InvalidRequest,
        "A pushed request cannot have `request_uri`. Leave it out."
    );
    let mut params =
        params.without(&["client_secret", "client_assertion", "client_assertion_type"]);
    let size = serde_json::json!(params).to_string().len();
    require!(
        size <= MAX_BYTES,
        TooLarge,
        "The request is larger than the limit of {MAX_BYTES} bytes."
    );
    authorization::check(
        app,
        &params,
        &found,
        ReturnAddress::read(&params, &found.client.metadata)?,
    )
    .await?;
    actors
        .limits
        .take(caller, at, &[Rule::PendingRequests.of(caller)])
        .await?;
    // RFC 9449 §10.1
    if let Some(key) = app.proved_key(&proofs, None).await? {
        require!(
            params.get("dpop_jkt")?.is_none_or(|named| named == key),
            InvalidDpopProof,
            "`dpop_jkt` is not the key of the DPoP proof. Leave it out."
        );
        params = params.with("dpop_jkt", &key);
    }

    authorization::protect_from_sweep(app, &found, at + TTL).await?;

    let request_uri = format!(
        "{PREFIX}{}",
        Secret::generate(Purpose::PushedRequest).expose()
    );
    let name = name_of(&found.client.id, &request_uri);
    let sealed = app.browser_vault.seal_value(
        &name,
        &Held {
            params,
            from: caller,
            at,
        },
    )?;
    app.store
        .write(async move |db| db.hold_request(&sha256(&name), &sealed, at + TTL).await)
        .await?;
    Ok(Pushed {
        request_uri,
        expires_in: TTL,
    })
}
