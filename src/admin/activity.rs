//! Counts of recent activity.

use super::Admin;
use crate::api::activity::{Activity, ActivityQuery, Step};
use crate::protocol::error::Result;
use crate::protocol::time::Seconds;
use crate::store::activity::Counter;

pub(crate) async fn read(admin: Admin, query: ActivityQuery) -> Result<Activity> {
    let (step, steps) = match query.step {
        None | Some(Step::Hour) => (Seconds::hours(1), 24),
        Some(Step::Day) => (Seconds::days(1), 30),
    };
    let tenant = admin.tenant_meant(query.tenant.as_deref())?;
    // The last step is the current, incomplete one.
    let since = admin.by.now.round_down(step) - step * (steps - 1);
    admin.app.flush_statistics().await?;
    let hours = admin
        .read(async move |_, db| db.activity_counts(tenant.as_deref(), since).await)
        .await?;
    let series = |wanted: Counter| {
        let total = |index| {
            hours
                .iter()
                .filter(|(at, kind, _)| {
                    **kind == wanted && at.round_down(step) == since + step * index
                })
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
