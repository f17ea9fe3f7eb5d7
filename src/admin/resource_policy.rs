//! Checks the `access` and `rules` that an admin saves, and says what they will and will not do.

use std::collections::{BTreeMap, HashMap};

use serde_json::Value;
use strum::VariantArray;

use super::Admin;
use crate::access::condition::Condition;
use crate::api::resources::ResourceView;
use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::feed::Feature;
use crate::protocol::metadata_document;
use crate::protocol::policy::{AccessEntry, CallRule, Callers};
use crate::protocol::resource::ResourceSpec;
use crate::protocol::text::{name_key, quoted};
use crate::store::Db;

/// The most groups, users and clients that one resource may name.
const MAX_NAMED: usize = 5000;
/// The most subscribers that a warning lists.
const MAX_LISTED: usize = 10;

/// Compiles each `when` of `rules`. That can take a second, so it runs before the transaction and
/// on another thread.
pub(super) async fn check_conditions(rules: Option<&Value>) -> Result<()> {
    let rules = rules.and_then(Value::as_array).into_iter().flatten();
    let sources: Vec<(String, usize)> = rules
        .zip(1..=crate::protocol::policy::MAX_RULES)
        .filter_map(|(rule, number)| Some((rule.get("when")?.as_str()?.to_owned(), number)))
        .collect();
    if sources.is_empty() {
        return Ok(());
    }
    let compile = move || {
        sources.iter().try_for_each(|(source, number)| {
            let within = |error: Error| error.within(format_args!("`rules`, rule {number}"));
            Condition::compile(source).map(drop).map_err(within)
        })
    };
    tokio::task::spawn_blocking(compile)
        .await
        .map_err(Error::internal)?
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Named {
    Group,
    User,
    Client,
}

fn names_in(spec: &mut ResourceSpec) -> Vec<(Named, &mut String)> {
    let entries = spec.access.iter_mut().flatten().map(AccessEntry::callers);
    let rules = spec.rules.iter_mut().flatten().map(CallRule::callers);
    let mut names = Vec::new();
    for Callers {
        groups,
        users,
        clients,
    } in entries.chain(rules)
    {
        names.extend(groups.iter_mut().flatten().map(|it| (Named::Group, it)));
        names.extend(users.iter_mut().flatten().map(|it| (Named::User, it)));
        names.extend(clients.iter_mut().flatten().map(|it| (Named::Client, it)));
    }
    names
}

impl Admin {
    /// Replaces names by ids, and refuses an unknown one. An id that `earlier` has may stay,
    /// although its record may have been deleted.
    pub(super) async fn resolve_names(
        &self,
        db: &mut Db,
        spec: &mut ResourceSpec,
        earlier: &ResourceSpec,
    ) -> Result<()> {
        let mut ids: HashMap<(Named, String), String> = names_in(&mut earlier.clone())
            .into_iter()
            .map(|(kind, id)| ((kind, id.clone()), id.clone()))
            .collect();
        let names = names_in(spec);
        let distinct: std::collections::HashSet<_> = names.iter().collect();
        require!(
            distinct.len() <= MAX_NAMED,
            InvalidRequest,
            "`access` and `rules` may name at most {MAX_NAMED} groups, users and clients. Put the \
             users into groups."
        );
        for (kind, text) in names {
            let key = (kind, text.clone());
            *text = match ids.get(&key) {
                Some(id) => id.clone(),
                None => self.id_of(db, kind, text).await?,
            };
            ids.insert(key, text.clone());
        }
        Ok(())
    }

    async fn id_of(&self, db: &mut Db, kind: Named, text: &str) -> Result<String> {
        let unknown = |what: &str| Code::InvalidRequest.because(format!("{} {what}", quoted(text)));
        let as_invalid = |error: Error| error.refusing_as(Code::InvalidRequest);
        match kind {
            Named::Group => Ok(self
                .find_group(db, text)
                .await
                .map_err(as_invalid)?
                .id
                .into()),
            Named::User => {
                let user = match db.user(&text.into()).await? {
                    Some(user) => Some(user),
                    None => db.user_by_name(&name_key(text)).await?,
                };
                user.map(|user| user.row.id.into()).ok_or_else(|| {
                    unknown("is no user's id or name. For a service, name a group that it is in.")
                })
            }
            Named::Client if metadata_document::is_url(text) => {
                metadata_document::check_url(text).map_err(as_invalid)?;
                Ok(text.to_owned())
            }
            Named::Client => db
                .client(&text.into())
                .await?
                .map(|it| it.id.into())
                .ok_or_else(|| {
                    unknown(
                        "is no client's id. Give an id or the URL of a metadata document: a client \
                     chooses its own name, so a name proves nothing.",
                    )
                }),
        }
    }

    /// Adds the names behind the policy's ids, and the warnings.
    pub(super) async fn with_policy_details(
        &self,
        db: &mut Db,
        mut view: ResourceView,
    ) -> Result<ResourceView> {
        let groups = db
            .groups_by_id(view.spec.mentioned_groups().collect::<Vec<_>>())
            .await?;
        let visible = groups
            .iter()
            .filter(|(_, it)| self.sees(it.tenant_id.as_str()));
        view.names = visible
            .map(|(id, it)| (id.clone(), it.qualified_name()))
            .collect();
        if self.tenant.is_some() {
            return Ok(view);
        }
        let mut users = names_in(&mut view.spec);
        users.retain(|(kind, _)| *kind == Named::User);
        let mut users: Vec<String> = users.into_iter().map(|(_, id)| id.clone()).collect();
        users.sort();
        users.dedup();
        view.names.extend(db.usernames(&users).await?);

        let uris = [view.spec.uri.clone()];
        let subscribers = db.lease_holders(Some(&uris), self.by.now).await?;
        let mut not_enforced = BTreeMap::new();
        for &feature in Feature::VARIANTS {
            let names: Vec<String> = subscribers
                .iter()
                .filter(|subscriber| !feature.is_in(&subscriber.enforces))
                .map(|it| it.name.clone().unwrap_or_else(|| it.instance.clone()))
                .take(MAX_LISTED)
                .collect();
            if names.is_empty() {
                continue;
            }
            if view.spec.uses(feature) {
                view.warnings.push(feature.warning(&names));
            }
            not_enforced.insert(feature.name().to_owned(), names);
        }
        view.not_enforced = not_enforced;
        if view
            .spec
            .mentioned_groups()
            .any(|id| !groups.contains_key(id))
        {
            view.warnings
                .push("A group that it names was deleted, and matches nobody.".to_owned());
        }
        let rules = view.spec.rules.as_deref().unwrap_or_default();
        if let Some(position) = rules.iter().position(CallRule::is_final)
            && position + 1 < rules.len()
        {
            view.warnings.push(format!(
                "Rule {} matches every call, so the rules after it are never reached. Move it to \
                 the end.",
                position + 1
            ));
        }
        Ok(view)
    }
}
