//! Device authorization (RFC 8628): the device's request, and the user's steps from entering the
//! code to the consent page.

use serde::Serialize;
use utoipa::ToSchema;

use super::pending_authorization::{Delivery, PendingAuthorization};
use super::sessions::{self, Visitor};
use super::step::Step;
use super::{authorization, consent};
use crate::actors::Actors;
use crate::actors::client_registry::Lookup;
use crate::actors::rate_limiter::Rule;
use crate::actors::token_issuer::ClientForm;
use crate::crypto::secret::{Purpose, Secret, sha256, uuid};
use crate::protocol::authorization::DEVICE_TTL;
use crate::protocol::client_metadata::name_of;
use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::grant_type::GrantType;
use crate::protocol::id::ResourceId;
use crate::protocol::time::{Seconds, Timestamp};
use crate::protocol::user_code::UserCode;
use crate::store::Json;
use crate::store::devices::{Device, DeviceState};

const POLL_INTERVAL: Seconds = Seconds(5);

/// RFC 8628 §3.2
#[derive(Serialize, ToSchema)]
pub(crate) struct DeviceCodes {
    device_code: Secret,
    user_code: String,
    verification_uri: String,
    verification_uri_complete: String,
    #[schema(value_type = i64)]
    expires_in: Seconds,
    #[schema(value_type = i64)]
    interval: Seconds,
}

pub(crate) async fn request(actors: &Actors, form: ClientForm) -> Result<DeviceCodes> {
    let app = &actors.app;
    let now = actors.app.now();
    require!(
        app.settings.tokens.device_flow,
        UnsupportedGrantType,
        "The device flow is turned off here. Use the `authorization_code` grant."
    );
    let found = form.authenticate(&actors.clients).await?;
    require!(
        found.client.metadata.has_grant(GrantType::DeviceCode),
        UnauthorizedClient,
        "This client is not registered for the `{}` grant. Add it to `grant_types`.",
        name_of(GrantType::DeviceCode)
    );
    let asked = form.params.scopes()?;
    let (resource_id, scope) =
        authorization::access_asked(app, &form.params, &asked, &found.client).await?;
    actors
        .limits
        .take(form.caller, now, &[Rule::PendingRequests.of(form.caller)])
        .await?;
    authorization::protect_from_sweep(app, &found, now + DEVICE_TTL).await?;

    let device_code = Secret::generate(Purpose::DeviceCode);
    let user_code = UserCode::generate();
    let device = Device {
        grant_id: uuid().into(),
        device_code_digest: device_code.digest(),
        user_code_digest: sha256(user_code.as_str()).to_vec(),
        client_id: found.client.id.clone(),
        client_stamp: found.stored.then_some(found.client.stamp),
        resource_id: resource_id.map(ResourceId::from),
        scope: Json(scope),
        state: Json(DeviceState::Waiting),
        poll_interval: POLL_INTERVAL,
        polled_at: Timestamp::EPOCH,
        created_at: now,
        expires_at: now + DEVICE_TTL,
    };
    if !app
        .store
        .write(async move |db| db.insert_device(&device).await)
        .await?
    {
        return Err(Error::unavailable(
            "The code that was drawn is in use. Try again.",
        ));
    }
    let verification_uri = app.issuer.url("/device");
    Ok(DeviceCodes {
        device_code,
        user_code: user_code.to_string(),
        verification_uri_complete: format!("{verification_uri}?user_code={user_code}"),
        verification_uri,
        expires_in: DEVICE_TTL,
        interval: POLL_INTERVAL,
    })
}

/// Handles a user code that has been entered.
pub(crate) async fn enter(actors: &Actors, visitor: &Visitor, typed: &str) -> Result<Step> {
    let app = &actors.app;
    let now = actors.app.now();
    let user_code = UserCode::parse(typed).ok_or_else(|| {
        Code::InvalidRequest
            .because("A code has eight letters, such as WDJB-MJHT. Check what you typed.")
    })?;
    // RFC 8628 §5.1
    let guess = actors
        .limits
        .take(
            visitor.address,
            now,
            &[Rule::DeviceCodeGuesses.of(visitor.address)],
        )
        .await?;
    let digest = sha256(user_code.as_str());
    let device = app
        .store
        .read(async move |db| db.device_by_user_code(&digest).await)
        .await?;
    let device = device
        .filter(|device| *device.state == DeviceState::Waiting && now < device.expires_at)
        .ok_or_else(|| {
            Code::InvalidRequest.because(
                "That code is wrong, used or expired. Check it, or start again on the device.",
            )
        })?;
    actors.limits.refund(guess).await;

    let found = actors
        .clients
        .ask(Lookup {
            unverified_id: device.client_id.into(),
            caller: visitor.address,
        })
        .await?;
    let mut pending = PendingAuthorization::new(
        &found,
        Delivery::Device(user_code),
        device.resource_id,
        device.scope.0,
        device.expires_at,
    );
    pending.grant_id = device.grant_id;
    pending.client_stamp = device.client_stamp;
    // The user may have been sent the code by an attacker, so consent is always required (§5.4).
    pending.prompt.consent = true;
    match sessions::current(app, visitor).await? {
        Some(signed_in) => {
            consent::proceed(
                actors,
                visitor,
                pending.signed_in_as(app, &signed_in).await?,
                None,
            )
            .await
        }
        None => pending.sign_in_step(app, visitor, None).await,
    }
}
