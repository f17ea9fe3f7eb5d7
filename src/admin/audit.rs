//! Reading the audit log.

use std::collections::HashMap;

use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use super::Admin;
use crate::protocol::Timestamp;
use crate::protocol::error::Result;
use crate::protocol::params::Params;
use crate::store::audit::{AuditEvent, AuditFilter};
use crate::store::{Db, Page, Paged};

pub(crate) const FILTERS: &[&str] = &["actor", "action", "target", "tenant", "outcome", "since", "until"];

#[derive(Serialize, ToSchema)]
pub(crate) struct AuditView {
    id: i64,
    at: Timestamp,
    actor: String,
    /// The present name of the user, client or admin token, as is `target_name`.
    #[serde(skip_serializing_if = "Option::is_none")]
    actor_name: Option<String>,
    action: String,
    target: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    target_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tenant: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    address: Option<String>,
    /// `success` or `refused`.
    outcome: String,
    #[schema(value_type = Object)]
    detail: Value,
}

fn view(id: i64, event: AuditEvent, names: &HashMap<String, String>) -> AuditView {
    AuditView {
        id,
        at: event.at,
        actor_name: names.get(id_of(&event.actor)).cloned(),
        actor: event.actor,
        action: event.action,
        target_name: names.get(&event.target).cloned(),
        target: event.target,
        tenant: event.tenant_id,
        address: event.address,
        outcome: event.outcome,
        detail: event.detail.0,
    }
}

pub(crate) async fn list(admin: Admin, params: Params, page: Page) -> Result<Paged<AuditView>> {
    let mut filter = AuditFilter {
        after_id: None,
        actor: params.owned("actor")?,
        action: params.owned("action")?,
        target: params.owned("target")?,
        tenant: admin.tenant_meant(params.get("tenant")?)?,
        outcome: params.owned("outcome")?,
        since: params.whole_number("since")?,
        until: params.whole_number("until")?,
    };
    admin
        .read(async move |admin, db| {
            // An earlier tenant may have had the same id.
            if let Some(tenant) = admin.tenant() {
                filter.after_id = db.last_tenant_deletion(tenant).await?;
            }
            let mut events = db.list_audit(&filter, &page).await?;
            if let Some(tenant) = admin.tenant() {
                events.items.iter_mut().for_each(|(_, event)| hide_other_tenants(&mut event.detail, tenant));
            }
            let ids = events
                .items
                .iter()
                .flat_map(|(_, event)| [id_of(&event.actor).to_owned(), event.target.clone()])
                .collect();
            let names = names_of(db, ids).await?;
            Ok(events.map(|(id, event)| view(id, event, &names)))
        })
        .await
}

/// A user's old and new values can name further tenants.
fn hide_other_tenants(detail: &mut Value, own: &str) {
    for side in ["old", "new"] {
        for field in ["tenants", "admin_of", "sso_subjects"] {
            match detail.get_mut(side).and_then(|values| values.get_mut(field)) {
                Some(Value::Array(tenants)) => tenants.retain(|tenant| tenant == own),
                Some(Value::Object(by_tenant)) => by_tenant.retain(|tenant, _| tenant == own),
                _ => {}
            }
        }
    }
}

fn id_of(actor: &str) -> &str {
    actor.split_once(':').map_or(actor, |(_, id)| id)
}

async fn names_of(db: &mut Db, ids: Vec<String>) -> Result<HashMap<String, String>> {
    let mut names: HashMap<String, String> = db.usernames(&ids).await?.into_iter().collect();
    names.extend(db.admin_token_names(&ids).await?);
    names.extend(
        db.clients(&ids)
            .await?
            .iter()
            .filter_map(|client| Some((client.id.clone(), client.name()?.to_owned()))),
    );
    Ok(names)
}
