//! How much has been happening.

use serde::Serialize;
use utoipa::ToSchema;

use super::{Admin, DAY};
use crate::protocol::Timestamp;
use crate::protocol::error::{Code, Result};
use crate::protocol::params::Params;
use crate::store::activity::{Counter, HOUR};

/// Each list has a count for each step, oldest first: 24 hours, or 30 days.
#[derive(Serialize, ToSchema)]
pub(crate) struct Activity {
    /// When the first step began.
    pub(crate) since: Timestamp,
    /// Seconds.
    pub(crate) step: i64,
    pub(crate) sign_ins: Vec<i64>,
    pub(crate) registrations: Vec<i64>,
    pub(crate) tokens: Vec<i64>,
    pub(crate) refusals: Vec<i64>,
    pub(crate) revocations: Vec<i64>,
}

pub(crate) async fn read(admin: Admin, params: &Params) -> Result<Activity> {
    let (step, steps) = match params.get("step")? {
        None | Some("hour") => (HOUR, 24),
        Some("day") => (DAY, 30),
        Some(_) => return Err(Code::InvalidRequest.because("`step` must be hour or day.")),
    };
    let tenant = admin.tenant_meant(params.get("tenant")?)?;
    // The last step is the one that is under way.
    let since = (admin.by.now / step + 1 - steps) * step;
    admin.app.flush_statistics().await?;
    let hours = admin.read(async move |_, db| db.activity_counts(tenant.as_deref(), since).await).await?;
    let series = |wanted: Counter| {
        let total = |index| {
            hours
                .iter()
                .filter(|(at, kind, _)| **kind == wanted && (at - since) / step == index)
                .map(|hour| hour.2)
                .sum()
        };
        (0..steps).map(total).collect()
    };
    Ok(Activity {
        since,
        step,
        sign_ins: series(Counter::SignIns),
        registrations: series(Counter::Registrations),
        tokens: series(Counter::Tokens),
        refusals: series(Counter::Refusals),
        revocations: series(Counter::Revocations),
    })
}
