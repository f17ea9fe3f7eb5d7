//! Reads a service's credentials: their records from the database, and the one in use from the
//! vault.

use std::sync::Arc;

use super::providers::Credential;
use super::vault::Entry;
use crate::app::AppState;
use crate::protocol::error::Result;
use crate::protocol::id::ServiceId;
use crate::store::credentials::{CredentialRecord, State};

pub(super) async fn current(
    app: &Arc<AppState>,
    service_id: &ServiceId,
) -> Result<Option<Credential>> {
    match records_of(app, service_id)
        .await?
        .into_iter()
        .find(|record| *record.state == State::Current)
    {
        Some(record) => Entry::credential(&record.tenant_id, &record.id)
            .require(app)
            .await
            .map(Some),
        None => Ok(None),
    }
}

pub(super) async fn records_of(
    app: &AppState,
    service_id: &ServiceId,
) -> Result<Vec<CredentialRecord>> {
    let id = service_id.to_owned();
    app.store
        .read(async move |db| db.credentials_of(&id).await)
        .await
}
