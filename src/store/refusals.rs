//! The latest refused requests.

use super::prelude::*;
use super::{Json, Page, Paged};
use crate::protocol::attempt::{Comparison, Stage};

const MOST_KEPT: i64 = 10_000;

#[derive(Queryable, Selectable, Insertable)]
#[diesel(table_name = refusals, treat_none_as_default_value = false)]
pub(crate) struct Refusal {
    pub(crate) request_id: String,
    pub(crate) at: Timestamp,
    pub(crate) stage: Json<Stage>,
    pub(crate) client_id: Option<String>,
    pub(crate) client_name: Option<String>,
    pub(crate) tenant_id: Option<String>,
    pub(crate) address: String,
    pub(crate) error: String,
    pub(crate) description: String,
    pub(crate) comparison: Json<Vec<Comparison>>,
}

#[derive(Default)]
pub(crate) struct RefusalFilter {
    pub(crate) request_id: Option<String>,
    pub(crate) client_id: Option<String>,
    pub(crate) tenant: Option<String>,
    pub(crate) stage: Option<Stage>,
}

impl Db {
    /// Inserts a refusal. At the limit, the oldest is evicted.
    pub(crate) async fn insert_refusal(&mut self, refusal: &Refusal) -> Result<()> {
        let insert = diesel::insert_into(refusals::table)
            .values(refusal)
            .returning(refusals::position);
        let position: i64 = query!(self, |conn| insert.get_result(conn).await)?;
        let surplus = refusals::table.filter(refusals::position.le(position - MOST_KEPT));
        query!(self, |conn| diesel::delete(surplus).execute(conn).await).map(drop)
    }

    pub(crate) async fn list_refusals(
        &mut self,
        filter: &RefusalFilter,
        page: &Page,
    ) -> Result<Paged<Refusal>> {
        let rows = query!(self, |conn| {
            let query = refusals::table
                .select((refusals::position, Refusal::as_select()))
                .into_boxed();
            let query = filtered!(query, &page.before, |before| refusals::position
                .lt(before.0));
            let query = filtered!(query, &filter.request_id, |id| refusals::request_id.eq(id));
            let query = filtered!(query, &filter.client_id, |id| refusals::client_id.eq(id));
            let query = filtered!(query, &filter.tenant, |id| refusals::tenant_id.eq(id));
            let query = filtered!(query, filter.stage, |stage| refusals::stage.eq(Json(stage)));
            query
                .order(refusals::position.desc())
                .limit(page.limit + 1)
                .load(conn)
                .await
        })?;
        Ok(page
            .cut(rows, |(position, _): &(i64, Refusal)| (*position, ""))
            .map(|(_, refusal)| refusal))
    }
}
