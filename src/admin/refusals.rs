//! Why did it fail?

use serde::Serialize;
use utoipa::ToSchema;

use super::Admin;
use crate::protocol::Timestamp;
use crate::protocol::attempt::{Comparison, Stage};
use crate::protocol::client_metadata::named;
use crate::protocol::error::{Code, Result};
use crate::protocol::params::Params;
use crate::store::refusals::RefusalFilter;
use crate::store::{Page, Paged};

pub(crate) const FILTERS: &[&str] = &["request_id", "client_id", "stage", "tenant"];

#[derive(Serialize, ToSchema)]
pub(crate) struct RefusalView {
    pub(crate) request_id: String,
    pub(crate) at: Timestamp,
    pub(crate) stage: Stage,
    /// As the request gave it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) client_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) client_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tenant: Option<String>,
    pub(crate) address: String,
    pub(crate) error: String,
    pub(crate) description: String,
    pub(crate) comparison: Vec<Comparison>,
}

pub(crate) async fn list(admin: Admin, params: Params, page: Page) -> Result<Paged<RefusalView>> {
    let unknown = || {
        Code::InvalidRequest.because("`stage` must be registration, authorization, token or single_sign_on.")
    };
    let filter = RefusalFilter {
        request_id: params.get("request_id")?.map(|id| id.trim().to_lowercase()),
        client_id: params.owned("client_id")?,
        stage: params.get("stage")?.map(|name| named(name).ok_or_else(unknown)).transpose()?,
        tenant: admin.tenant_meant(params.get("tenant")?)?,
    };
    admin.app.flush_statistics().await?;
    let refusals = admin.read(async move |_, db| db.list_refusals(&filter, &page).await).await?;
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
