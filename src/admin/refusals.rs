//! Reads the log of refused requests, which tells an admin why a request failed.

use super::Admin;
use crate::api::refusals::{RefusalQuery, RefusalView};
use crate::protocol::error::Result;
use crate::store::refusals::RefusalFilter;
use crate::store::{Page, Paged};

pub(crate) async fn list(
    admin: Admin,
    query: RefusalQuery,
    page: Page,
) -> Result<Paged<RefusalView>> {
    let filter = RefusalFilter {
        request_id: query
            .request_id
            .as_deref()
            .map(|id| id.trim().to_lowercase()),
        client_id: query.client_id,
        stage: query.stage,
        tenant: admin
            .tenant_meant(query.tenant.as_deref())?
            .map(String::from),
    };
    admin.app.flush_statistics().await?;
    let refusals = admin
        .read(async move |_, db| db.list_refusals(&filter, &page).await)
        .await?;
    Ok(refusals.map(|refusal| RefusalView {
        request_id: refusal.request_id,
        at: refusal.at,
        stage: *refusal.stage,
        client_id: refusal.client_id,
        client_name: refusal.client_name,
        tenant: refusal.tenant_id,
        address: refusal.address,
        error: refusal.error,
        description: refusal.description,
        comparison: refusal.comparison.0,
    }))
}
