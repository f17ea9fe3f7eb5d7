//! Changes one member's groups, with the audit events and the entries that this calls for.

use serde_json::json;

use crate::app::AppState;
use crate::crypto::secret::uuid;
use crate::protocol::claims::Kind;
use crate::protocol::error::{Result, require};
use crate::revocation::Revoked;
use crate::revocation::access_change::{AccessChange, Holder};
use crate::store::audit::Author;
use crate::store::groups::{Group, GroupMember, MemberSource};
use crate::store::{Db, Json};

const MAX_GROUPS_OF_MEMBER: usize = 1000;

/// A user, or a service by its client. Its row must be locked, after the access lock: shared for a
/// user, and exclusive for a service.
#[derive(Clone, Copy)]
pub(crate) enum Member<'a> {
    User(&'a str),
    Service { client_id: &'a str },
}

/// A membership to begin.
pub(crate) struct Join {
    pub(crate) group: Group,
    pub(crate) source: MemberSource,
    pub(crate) claim_value: Option<String>,
}

/// What changes about one member.
#[derive(Default)]
pub(crate) struct Edit {
    pub(crate) join: Vec<Join>,
    pub(crate) leave: Vec<(GroupMember, Group)>,
}

impl<'a> Member<'a> {
    pub(crate) fn subject(self) -> &'a str {
        match self {
            Self::User(id) | Self::Service { client_id: id } => id,
        }
    }

    fn kind(self) -> Kind {
        match self {
            Self::User(_) => Kind::User,
            Self::Service { .. } => Kind::Client,
        }
    }
}

impl Edit {
    /// Writes the memberships and their audit events. Call it directly only for a member who
    /// cannot have a credential yet.
    pub(crate) async fn write(self, db: &mut Db, by: &Author, member: Member<'_>) -> Result<()> {
        let subject = member.subject();
        let event = |action, group: &Group, source| {
            by.audit_event(action, subject)
                .in_tenant(group.tenant_id.as_str())
                .with(json!({"group_id": group.id, "group": group.name, "source": source}))
        };
        for (row, group) in &self.leave {
            db.delete_member(row).await?;
            db.audit(event("group.leave", group, *row.source)).await?;
        }
        if self.join.is_empty() {
            return Ok(());
        }
        require!(
            db.group_ids_of(subject).await?.len() + self.join.len() <= MAX_GROUPS_OF_MEMBER,
            Conflict,
            "A member may be in at most {MAX_GROUPS_OF_MEMBER} groups. Leave some first."
        );
        let access_version = db.access_version().await?;
        for join in self.join {
            let row = GroupMember {
                id: uuid(),
                group_id: join.group.id.clone(),
                subject: subject.to_owned(),
                user_id: (member.kind() == Kind::User).then(|| subject.into()),
                client_id: (member.kind() == Kind::Client).then(|| subject.into()),
                source: Json(join.source),
                claim_value: join.claim_value,
                access_version,
                created_at: by.now,
            };
            db.insert_member(&row).await?;
            db.audit(event("group.join", &join.group, join.source))
                .await?;
        }
        Ok(())
    }
}

impl AppState {
    /// Writes `edit`, and ends the member's tokens wherever it makes them wrong.
    pub(crate) async fn change_groups(
        &self,
        db: &mut Db,
        by: &Author,
        member: Member<'_>,
        edit: Edit,
    ) -> Result<Revoked> {
        let joined = edit.join.iter().map(|join| &join.group);
        let left = edit.leave.iter().map(|(_, group)| group);
        let mut by_tenant = std::collections::BTreeMap::<_, Vec<String>>::new();
        for group in joined.chain(left) {
            let ids = by_tenant.entry(group.tenant_id.clone()).or_default();
            ids.push(group.id.to_string());
        }
        let mut changes = Vec::new();
        for (tenant, ids) in by_tenant {
            let event = by
                .audit_event("access.change", member.subject())
                .in_tenant(tenant.as_str());
            let holder = Holder {
                kind: member.kind(),
                subject: member.subject().to_owned(),
                tenant,
            };
            changes.push((AccessChange::of_member(db, holder, &ids).await?, event));
        }
        edit.write(db, by, member).await?;
        let mut revoked = Revoked::default();
        for (change, event) in changes {
            revoked.add(change.finish(self, db, event).await?);
        }
        Ok(revoked)
    }
}
