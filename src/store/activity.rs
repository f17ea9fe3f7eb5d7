//! Hourly activity counters.

use serde::{Deserialize, Serialize};

use super::Json;
use super::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Counter {
    SignIns,
    Registrations,
    Refusals,
    Revocations,
    Tokens,
}

impl Db {
    pub(crate) async fn add_to_counter(
        &mut self,
        at: Timestamp,
        tenant: &str,
        kind: Counter,
        more: i64,
    ) -> Result<()> {
        let key = (
            activity_counters::at.eq(at.round_down(Seconds::hours(1))),
            activity_counters::tenant_id.eq(tenant),
            activity_counters::kind.eq(Json(kind)),
        );
        let upsert = diesel::insert_into(activity_counters::table)
            .values((key, activity_counters::total.eq(more)))
            .on_conflict((
                activity_counters::at,
                activity_counters::tenant_id,
                activity_counters::kind,
            ))
            .do_update()
            .set(activity_counters::total.eq(activity_counters::total + more));
        query!(self, |conn| upsert.execute(conn).await).map(drop)
    }

    /// Each hour's totals, for one tenant or for all together.
    pub(crate) async fn activity_counts(
        &mut self,
        tenant: Option<&str>,
        since: Timestamp,
    ) -> Result<Vec<(Timestamp, Json<Counter>, i64)>> {
        // The sum of BIGINTs is NUMERIC on PostgreSQL.
        let total = || diesel::dsl::sql::<diesel::sql_types::BigInt>("CAST(SUM(total) AS BIGINT)");
        query!(self, |conn| {
            let hours = activity_counters::table
                .group_by((activity_counters::at, activity_counters::kind))
                .select((activity_counters::at, activity_counters::kind, total()));
            let hours = hours.into_boxed().filter(activity_counters::at.ge(since));
            filtered!(hours, tenant, |id| activity_counters::tenant_id.eq(id))
                .load(conn)
                .await
        })
    }
}
