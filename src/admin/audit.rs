//! Reading the audit log.

use std::collections::HashMap;

use serde_json::Value;

use super::Admin;
use crate::api::audit::{AuditQuery, AuditView};
use crate::protocol::error::Result;
use crate::store::audit::{AuditEvent, AuditFilter};
use crate::store::{Db, Page, Paged};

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

pub(crate) async fn list(admin: Admin, query: AuditQuery, page: Page) -> Result<Paged<AuditView>> {
    let mut filter = AuditFilter {
        after_id: None,
        actor: query.actor,
        action: query.action,
        target: query.target,
        tenant: admin
            .tenant_meant(query.tenant.as_deref())?
            .map(String::from),
        outcome: query.outcome,
        since: query.since,
        until: query.until,
    };
    admin
        .read(async move |admin, db| {
            // Skip the events of a deleted tenant that had the same id.
            if let Some(tenant) = admin.tenant() {
                filter.after_id = db.last_tenant_deletion(tenant).await?;
            }
            let mut events = db.list_audit(&filter, &page).await?;
            if let Some(tenant) = admin.tenant() {
                events
                    .items
                    .iter_mut()
                    .for_each(|(_, event)| hide_other_tenants(&mut event.detail, tenant));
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

/// Removes other tenants from an event's detail, since a user's old and new values can name them.
fn hide_other_tenants(detail: &mut Value, own: &str) {
    for side in ["old", "new"] {
        for field in ["tenants", "admin_of", "sso_subjects"] {
            match detail
                .get_mut(side)
                .and_then(|values| values.get_mut(field))
            {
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
    let groups = db.groups_by_id(&ids).await?.into_iter();
    names.extend(groups.map(|(id, group)| (id, group.qualified_name())));
    names.extend(
        db.clients(&ids)
            .await?
            .iter()
            .filter_map(|client| Some((client.id.to_string(), client.name()?.to_owned()))),
    );
    Ok(names)
}
