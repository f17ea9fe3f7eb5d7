//! The device code grant (RFC 8628 §3.4, §3.5).

use super::grant_params::DeviceCodeRequest;
use super::issuing::Issuing;
use super::mint::{self, Outcome, Tokens};
use super::request::Request;
use crate::actors::rate_limiter::{Charge, Rule};
use crate::app::AppState;
use crate::crypto::secret::sha256;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::reason::Reason;
use crate::protocol::time::Seconds;
use crate::store::Db;
use crate::store::devices::{Device, DeviceState};

const SLOWER_BY: Seconds = Seconds(5);
/// Tolerance on the polling interval, since times are whole seconds and network delay varies.
const SLACK: Seconds = Seconds(1);

pub(super) async fn poll(
    issuing: &Issuing,
    request: Request,
    params: DeviceCodeRequest,
) -> Result<Tokens> {
    let digest = sha256(params.device_code.expose());
    let caller = request.caller;
    let polled = issuing.app.write(async move |app, db| {
        let device = db
            .lock_device(&digest)
            .await?
            .filter(|device| device.client_id == request.client.id);
        let device = device.ok_or_else(|| {
            Code::InvalidGrant
                .because("The device code is not known, or belongs to another client. Start again.")
        })?;
        Ok((
            device.created_at,
            answer(&app, db, request, &params.resource, device).await?,
        ))
    });
    let (asked_at, outcome) = polled.await?;
    let tokens = outcome.into_tokens(&issuing.app)?;
    issuing
        .limits
        .refund(Charge {
            buckets: vec![Rule::PendingRequests.of(caller)],
            at: asked_at,
        })
        .await;
    Ok(tokens)
}

async fn answer(
    app: &AppState,
    db: &mut Db,
    request: Request,
    resources: &[String],
    mut device: Device,
) -> Result<Outcome> {
    require!(
        *device.state != DeviceState::Denied,
        Denied,
        "The user denied the request."
    );
    require!(
        request.now < device.expires_at,
        ExpiredToken,
        "The device code has expired. Start again."
    );
    if *device.state == DeviceState::Waiting {
        let too_soon = request.now + SLACK < device.polled_at + device.poll_interval;
        device.poll_interval += if too_soon { SLOWER_BY } else { Seconds::ZERO };
        device.polled_at = request.now;
        db.save_device(&device).await?;
        let code = if too_soon {
            Code::SlowDown
        } else {
            Code::AuthorizationPending
        };
        return Ok(Outcome::Refused(code.because(format!(
            "The user has not decided yet. Ask again in {} seconds.",
            device.poll_interval
        ))));
    }
    let mut grant = db
        .lock_grant(&device.grant_id)
        .await?
        .ok_or_else(|| Code::InvalidGrant.because("The authorization was revoked. Start again."))?;
    if grant.generation > 0 {
        return mint::replayed(app, db, &request, &grant, Reason::CodeReplayed).await;
    }
    let valid = app
        .validate_grant(db, &request.catalog, &grant, &request.client)
        .await?;
    mint::check_resource(&request, &grant, resources)?;
    mint::advance(app, db, &request, &mut grant).await?;
    Ok(Outcome::granted(request, grant, valid, None))
}
