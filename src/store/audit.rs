//! The audit log. An event is written in the same transaction as the change that it records.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde::Serialize;
use serde_json::{Value, json};

use super::activity::Counter;
use super::prelude::*;
use super::{Json, Page, Paged};

pub(super) const ANONYMOUS: &str = "anonymous";

/// The actor, the address and the time of an audited action.
#[derive(Clone)]
pub(crate) struct Author {
    /// Such as `user:ID`, `client:ID`, `admin-token:ID` or `system`.
    pub(crate) actor: String,
    pub(crate) address: Option<IpAddr>,
    pub(crate) now: Timestamp,
}

impl Author {
    pub(crate) fn new(kind: &str, id: &str, address: IpAddr, now: Timestamp) -> Self {
        Self {
            actor: format!("{kind}:{id}"),
            address: Some(address),
            now,
        }
    }

    pub(crate) fn system(now: Timestamp) -> Self {
        Self {
            actor: "system".to_owned(),
            address: None,
            now,
        }
    }

    /// The author for an unauthenticated caller.
    pub(crate) fn anonymous(address: IpAddr, now: Timestamp) -> Self {
        Self {
            actor: ANONYMOUS.to_owned(),
            address: Some(address),
            now,
        }
    }

    /// Creates the event for a successful action. `action` is a name such as `user.create`, and
    /// `target` is an id.
    pub(crate) fn audit_event(&self, action: &str, target: &str) -> AuditEvent {
        AuditEvent {
            at: self.now,
            actor: self.actor.clone(),
            action: action.to_owned(),
            target: target.to_owned(),
            tenant_id: None,
            address: self.address.map(|address| address.to_string()),
            outcome: "success".to_owned(),
            detail: Json(json!({})),
        }
    }
}

#[derive(Clone, Queryable, Selectable, Insertable)]
#[diesel(table_name = audit_events, treat_none_as_default_value = false)]
pub(crate) struct AuditEvent {
    pub(crate) at: Timestamp,
    pub(crate) actor: String,
    pub(crate) action: String,
    pub(crate) target: String,
    pub(crate) tenant_id: Option<String>,
    pub(crate) address: Option<String>,
    pub(crate) outcome: String,
    pub(crate) detail: Json<Value>,
}

impl AuditEvent {
    pub(crate) fn in_tenant<'a>(self, tenant: impl Into<Option<&'a str>>) -> Self {
        Self {
            tenant_id: tenant.into().map(str::to_owned),
            ..self
        }
    }

    pub(crate) fn with(self, detail: Value) -> Self {
        Self {
            detail: Json(crate::protocol::json::without_blanks(detail)),
            ..self
        }
    }

    /// Adds a new record to the detail, as `new`. The record must hold no secret.
    pub(crate) fn creating(self, record: &impl Serialize) -> Self {
        self.adding(json!({"new": record}))
    }

    /// Adds a deleted record to the detail, as `old`. The record must hold no secret.
    pub(crate) fn deleting(self, record: &impl Serialize) -> Self {
        self.adding(json!({"old": record}))
    }

    /// Adds the fields that differ to the detail, as `old` and `new`. The records must hold no
    /// secret.
    pub(crate) fn changing(self, before: &impl Serialize, after: &impl Serialize) -> Self {
        self.adding(difference(&json!(before), &json!(after)))
    }

    fn adding(self, more: Value) -> Self {
        Self {
            detail: Json(crate::protocol::json::patched(self.detail.0, more)),
            ..self
        }
    }

    fn counter(&self) -> Option<Counter> {
        match self.action.as_str() {
            _ if self.outcome != "success" => Some(Counter::Refusals),
            "sign_in" => Some(Counter::SignIns),
            "client.register" => Some(Counter::Registrations),
            action => action.ends_with(".revoke").then_some(Counter::Revocations),
        }
    }

    pub(crate) fn refused(self) -> Self {
        Self {
            outcome: "refused".to_owned(),
            ..self
        }
    }
}

/// Returns the fields that differ. A field that one side lacks is `null` on that side.
fn difference(before: &Value, after: &Value) -> Value {
    let fields = [before, after]
        .into_iter()
        .filter_map(Value::as_object)
        .flat_map(|record| record.keys());
    let changed: BTreeSet<&String> = fields
        .filter(|field| before.get(field) != after.get(field))
        .collect();
    let values_in = |record: &Value| -> Value {
        changed
            .iter()
            .map(|field| {
                (
                    field.as_str(),
                    record.get(field).cloned().unwrap_or_default(),
                )
            })
            .collect()
    };
    json!({"old": values_in(before), "new": values_in(after)})
}

#[derive(Clone, Default)]
pub(crate) struct AuditFilter {
    /// Only events with a higher id.
    pub(crate) after_id: Option<i64>,
    pub(crate) actor: Option<String>,
    pub(crate) action: Option<String>,
    pub(crate) target: Option<String>,
    pub(crate) tenant: Option<String>,
    pub(crate) outcome: Option<String>,
    pub(crate) since: Option<Timestamp>,
    pub(crate) until: Option<Timestamp>,
}

/// Expands an action filter: `*.revoke` matches every kind of revocation.
fn actions_named(action: &str) -> Vec<String> {
    let revoked = [
        "token",
        "grant",
        "user",
        "client",
        "api_key",
        "tenant",
        "key",
        "initial_access_token",
        "badge",
    ];
    if action == "*.revoke" {
        revoked.map(|kind| format!("{kind}.revoke")).into()
    } else {
        vec![action.to_owned()]
    }
}

impl Db {
    pub(crate) async fn audit(&mut self, event: AuditEvent) -> Result<()> {
        query!(self, |conn| diesel::insert_into(audit_events::table)
            .values(&event)
            .execute(conn)
            .await)?;
        let Some(counter) = event.counter() else {
            return Ok(());
        };
        self.add_to_counter(
            event.at,
            event.tenant_id.as_deref().unwrap_or_default(),
            counter,
            1,
        )
        .await
    }

    /// Returns the id of the newest event from unauthenticated callers, after skipping the latest
    /// `keep`.
    pub(crate) async fn newest_surplus_anonymous_event(
        &mut self,
        keep: i64,
    ) -> Result<Option<i64>> {
        let theirs = audit_events::table
            .filter(audit_events::actor.eq(ANONYMOUS))
            .order(audit_events::id.desc());
        query!(self, |conn| theirs
            .offset(keep)
            .select(audit_events::id)
            .first(conn)
            .await
            .optional())
    }

    /// Deletes a batch of anonymous events up to the id `newest`, and returns whether there were
    /// any.
    pub(crate) async fn delete_anonymous_events(&mut self, newest: i64) -> Result<bool> {
        let surplus = audit_events::table.filter(
            audit_events::actor
                .eq(ANONYMOUS)
                .and(audit_events::id.le(newest)),
        );
        let ids: Vec<i64> = query!(self, |conn| surplus
            .select(audit_events::id)
            .limit(500)
            .load(conn)
            .await)?;
        Ok(query!(self, |conn| diesel::delete(
            audit_events::table.filter(audit_events::id.eq_any(&ids))
        )
        .execute(conn)
        .await)?
            > 0)
    }

    /// Returns the id of the event that deleted the last tenant with this id, if the log still has
    /// it.
    pub(crate) async fn last_tenant_deletion(&mut self, tenant: &str) -> Result<Option<i64>> {
        let deletions = audit_events::table
            .filter(
                audit_events::target
                    .eq(tenant)
                    .and(audit_events::action.eq("tenant.delete")),
            )
            .order(audit_events::id.desc());
        query!(self, |conn| deletions
            .select(audit_events::id)
            .first(conn)
            .await
            .optional())
    }

    /// Events with their ids, newest first.
    pub(crate) async fn list_audit(
        &mut self,
        filter: &AuditFilter,
        page: &Page,
    ) -> Result<Paged<(i64, AuditEvent)>> {
        let rows = query!(self, |conn| {
            let query = audit_events::table
                .select((audit_events::id, AuditEvent::as_select()))
                .into_boxed();
            let query = filtered!(query, &page.before, |before| audit_events::id.lt(before.0));
            let query = filtered!(query, filter.after_id, |id| audit_events::id.gt(id));
            let query = filtered!(query, &filter.actor, |actor| audit_events::actor.eq(actor));
            let query = filtered!(query, &filter.action, |action| audit_events::action
                .eq_any(actions_named(action)));
            let query = filtered!(query, &filter.target, |target| audit_events::target
                .eq(target));
            let query = filtered!(query, &filter.tenant, |tenant| audit_events::tenant_id
                .eq(tenant));
            let query = filtered!(query, &filter.outcome, |outcome| audit_events::outcome
                .eq(outcome));
            let query = filtered!(query, filter.since, |since| audit_events::at.ge(since));
            let query = filtered!(query, filter.until, |until| audit_events::at.lt(until));
            query
                .order(audit_events::id.desc())
                .limit(page.limit + 1)
                .load(conn)
                .await
        })?;
        Ok(page.cut(rows, |(id, _): &(i64, AuditEvent)| (*id, "")))
    }
}
