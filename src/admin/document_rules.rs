//! Allows, verifies or blocks clients with metadata documents, by host or by URL.

use serde_json::{Value, json};

use super::{Admin, Collection, Editable, not_found};
use crate::api::common::{NoOptions, Removal};
use crate::api::document_rules::{NewRule, RulePatch, RuleView};
use crate::crypto::secret::uuid;
use crate::protocol::error::{Result, require};
use crate::protocol::json;
use crate::protocol::metadata_document::{self, Verdict};
use crate::protocol::reason::Reason;
use crate::revocation::{Revoked, Subject};
use crate::settings::DocumentMode;
use crate::store::document_rules::DocumentRule;
use crate::store::{Db, Json, Page, Paged};

const MAX_RULES: usize = 10_000;

pub(crate) struct DocumentRules;

fn view(
    DocumentRule {
        id,
        pattern,
        verdict,
        created_at,
    }: DocumentRule,
) -> RuleView {
    RuleView {
        id,
        pattern,
        verdict: *verdict,
        created_at,
    }
}

async fn find(admin: &Admin, db: &mut Db, id: &str) -> Result<DocumentRule> {
    admin.require_server()?;
    db.document_rule(id)
        .await?
        .ok_or_else(|| not_found("rule", id))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Edit {
    Create,
    Update,
    Delete,
}

impl Edit {
    fn audit_action(self) -> &'static str {
        match self {
            Self::Create => "document_rule.create",
            Self::Update => "document_rule.update",
            Self::Delete => "document_rule.delete",
        }
    }
}

/// Stores or deletes the rule, and revokes every client that the change blocks.
async fn commit(admin: &Admin, db: &mut Db, rule: &DocumentRule, edit: Edit) -> Result<Revoked> {
    db.take_global_lock().await?;
    let before = db.all_document_rules().await?;
    require!(
        edit != Edit::Create || before.len() < MAX_RULES,
        Conflict,
        "The limit of {MAX_RULES} rules is reached. Delete some."
    );
    require!(
        before
            .iter()
            .all(|other| other.id == rule.id || other.pattern != rule.pattern),
        Conflict,
        "There is a rule for `{}`. Change that one.",
        rule.pattern
    );
    match edit {
        Edit::Delete => db.delete_document_rule(&rule.id).await?,
        Edit::Create | Edit::Update => db.put_document_rule(rule).await?,
    }
    let audited = |rule: &DocumentRule| json!({"pattern": rule.pattern, "verdict": *rule.verdict});
    let event = admin
        .audit_event(edit.audit_action(), &rule.id, None)
        .with(audited(rule));
    db.audit(match edit {
        Edit::Create => event.creating(&audited(rule)),
        Edit::Delete => event.deleting(&audited(rule)),
        Edit::Update => {
            let earlier = before
                .iter()
                .find(|earlier| earlier.id == rule.id)
                .map(audited);
            let detail = json::patched(audited(rule), json!({"changed": ["verdict"]}));
            event.with(detail).changing(&earlier, &audited(rule))
        }
    })
    .await?;

    let after = db.all_document_rules().await?;
    let admits = |rules: &[DocumentRule], id: &str| {
        let find = |pattern: &str| {
            rules
                .iter()
                .find(|rule| rule.pattern == pattern)
                .map(|rule| *rule.verdict)
        };
        let verdict = url::Url::parse(id)
            .ok()
            .and_then(|url| metadata_document::verdict(&url, find));
        verdict.map_or(
            admin.app.settings.document_mode() == DocumentMode::Any,
            |verdict| verdict != Verdict::Block,
        )
    };
    let mut revoked = Revoked::default();
    for id in db.document_client_ids().await? {
        if admits(&before, &id) && !admits(&after, &id) {
            let mut client = admin.own_client(db, &id).await?;
            revoked.add(
                admin
                    .revoke(db, Subject::Client(&mut client), Reason::Blocked)
                    .await?,
            );
        }
    }
    Ok(revoked)
}

impl Collection for DocumentRules {
    type Id = String;
    type View = RuleView;
    type Query = NoOptions;
    type Deletion = NoOptions;

    async fn list(admin: Admin, _: NoOptions, page: Page) -> Result<Paged<RuleView>> {
        admin.require_server()?;
        admin
            .read(async move |_, db| Ok(db.list_document_rules(&page).await?.map(view)))
            .await
    }

    async fn get(admin: Admin, id: String) -> Result<RuleView> {
        admin
            .read(async move |admin, db| find(&admin, db, &id).await.map(view))
            .await
    }

    async fn delete(admin: Admin, id: String, _: NoOptions) -> Result<(Removal, Revoked)> {
        admin
            .change(async move |admin, db| {
                let rule = find(&admin, db, &id).await?;
                Ok((
                    Removal::DELETED,
                    commit(&admin, db, &rule, Edit::Delete).await?,
                ))
            })
            .await
    }
}

impl Editable for DocumentRules {
    type New = NewRule;
    type Patch = RulePatch;

    async fn create(admin: Admin, new: NewRule) -> Result<(RuleView, Revoked)> {
        admin.require_server()?;
        let pattern = metadata_document::rule_pattern(&new.pattern)?;
        let rule = DocumentRule {
            id: uuid(),
            pattern,
            verdict: Json(new.verdict),
            created_at: admin.by.now,
        };
        admin
            .change(async move |admin, db| {
                commit(&admin, db, &rule, Edit::Create)
                    .await
                    .map(|revoked| (view(rule), revoked))
            })
            .await
    }

    async fn update(admin: Admin, id: String, patch: Value) -> Result<(RuleView, Revoked)> {
        let verdict = Json(json::convert::<RulePatch>(patch)?.verdict);
        admin
            .change(async move |admin, db| {
                let rule = DocumentRule {
                    verdict,
                    ..find(&admin, db, &id).await?
                };
                commit(&admin, db, &rule, Edit::Update)
                    .await
                    .map(|revoked| (view(rule), revoked))
            })
            .await
    }
}
