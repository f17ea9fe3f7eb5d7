//! Decides which scopes a caller may hold at a resource, and which groups their credential names.
//!
//! [`Policy::decide`] is the only source of an [`Entitlement`], and no token or API key for a
//! resource can be issued without one.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::principal::{CallerIndex, Principal};
use crate::protocol::claims::Claims;
use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::identity_scopes::GROUPS;
use crate::protocol::policy::{AccessEntry, Effect};
use crate::protocol::resource::ResourceSpec;
use crate::protocol::scope::Scopes;
use crate::store::groups::Group;

/// Half of the largest token that a verifier accepts.
const MAX_GROUP_BYTES: usize = 4096;

/// A resource's `access`, with what its tokens must say for its `rules`.
pub(crate) struct Policy {
    scopes: Vec<String>,
    /// `None` gives everyone every scope.
    entries: Option<Vec<AccessEntry>>,
    index: CallerIndex,
    /// The existing groups that the resource mentions, by id.
    groups: HashMap<String, Mention>,
}

struct Mention {
    /// The name as tokens carry it.
    name: String,
    tenant: String,
    in_rule: bool,
    in_deny_rule: bool,
}

/// What one caller may hold at one resource.
#[derive(Clone)]
pub(crate) struct Entitlement {
    /// `None` is all of the resource's scopes.
    scopes: Option<BTreeSet<String>>,
    /// The positions of the `access` entries that matched.
    entries: Vec<usize>,
    /// `None` if the resource mentions no group.
    groups: Option<Vec<String>>,
    group_ids: Vec<String>,
}

impl Policy {
    /// `existing` must hold every existing group that `spec` mentions, by id.
    pub(crate) fn new(spec: &ResourceSpec, existing: &HashMap<String, Group>) -> Self {
        let mut index = CallerIndex::default();
        for (position, entry) in spec.access.iter().flatten().enumerate() {
            index.add(position, &entry.groups, &entry.users);
        }
        let mut in_rules = HashSet::new();
        let mut in_deny_rules = HashSet::new();
        for rule in spec.rules.iter().flatten() {
            in_rules.extend(rule.groups.iter().flatten());
            if rule.effect == Effect::Deny {
                in_deny_rules.extend(rule.groups.iter().flatten());
            }
        }
        let mention = |id: &String| {
            let group = existing.get(id)?;
            let mention = Mention {
                name: group.qualified_name(),
                tenant: group.tenant_id.to_string(),
                in_rule: in_rules.contains(id),
                in_deny_rule: in_deny_rules.contains(id),
            };
            Some((id.clone(), mention))
        };
        Self {
            scopes: spec.scopes.clone(),
            entries: spec.access.clone(),
            index,
            groups: spec.mentioned_groups().filter_map(mention).collect(),
        }
    }

    /// If not, a decision does not need the caller's groups.
    pub(crate) fn mentions_groups(&self) -> bool {
        !self.groups.is_empty()
    }

    /// `who.groups` may hold groups of other tenants, which do not count.
    pub(crate) fn decide(&self, who: Principal<'_>, tenant: &str) -> Entitlement {
        let mut entries = Vec::new();
        let mut scopes = BTreeSet::new();
        for (position, entry) in self.entries_for(who, tenant) {
            if who.current_client_is_in(&entry.clients) {
                entries.push(position);
                scopes.extend(self.scopes_of(entry).iter().cloned());
            }
        }
        let mut groups = Vec::new();
        let mut group_ids = Vec::new();
        for (id, mention) in self.mentions_of(who, tenant) {
            groups.push(mention.name.clone());
            group_ids.extend(mention.in_rule.then(|| id.clone()));
        }
        groups.sort();
        Entitlement {
            scopes: self.entries.is_some().then_some(scopes),
            entries,
            groups: self.mentions_groups().then_some(groups),
            group_ids,
        }
    }

    /// Returns the clients through which the subject gets more than they do without a client.
    pub(crate) fn clients_for(&self, who: Principal<'_>, tenant: &str) -> BTreeSet<&String> {
        self.entries_for(who, tenant)
            .flat_map(|(_, entry)| entry.clients.iter().flatten())
            .collect()
    }

    /// Whether a credential that this policy gave to `then`, through any client, must be replaced
    /// now that the same subject is `now` under `next`. A pure gain waits for the next refresh.
    pub(crate) fn is_outdated_by(
        &self,
        then: Principal<'_>,
        next: &Self,
        now: Principal<'_>,
        tenant: &str,
    ) -> bool {
        let carried: HashMap<_, _> = self.mentions_of(then, tenant).collect();
        let due: HashMap<_, _> = next.mentions_of(now, tenant).collect();
        // A credential never names a group that it should not, so a later change need only look at
        // the groups that the resource mentions then.
        let names_too_much = carried.iter().any(|(id, old)| {
            due.get(id)
                .is_none_or(|new| new.name != old.name || (old.in_rule && !new.in_rule))
        });
        // The credential may be older than a membership that was a pure gain when it began.
        let names_too_little = due.iter().any(|(id, new)| {
            let was_denied = carried.get(id).is_some_and(|old| old.in_deny_rule);
            let was_in_rule = self.groups.get(*id).is_some_and(|old| old.in_rule);
            (new.in_deny_rule && !was_denied) || (new.in_rule && !was_in_rule)
        });
        // Until now, a token could hold this scope as one of OpenID Connect's.
        let has_groups_scope = |policy: &Self| policy.scopes.iter().any(|scope| scope == GROUPS);
        names_too_much
            || names_too_little
            || (has_groups_scope(next) && !has_groups_scope(self))
            || self.gave_more_than(then, next, now, tenant)
    }

    fn gave_more_than(
        &self,
        then: Principal<'_>,
        next: &Self,
        now: Principal<'_>,
        tenant: &str,
    ) -> bool {
        if next.entries.is_none() {
            return false;
        }
        let is_kept = |client: Option<&str>, scopes: &[String]| {
            let entitlement = next.decide(Principal { client, ..now }, tenant);
            scopes.iter().all(|scope| entitlement.allows(scope))
        };
        if self.entries.is_none() {
            return !is_kept(None, &self.scopes);
        }
        self.entries_for(then, tenant).any(|(_, entry)| {
            let scopes = self.scopes_of(entry);
            match &entry.clients {
                Some(clients) => !clients.iter().all(|id| is_kept(Some(id), scopes)),
                None => !is_kept(None, scopes),
            }
        })
    }

    fn scopes_of<'a>(&'a self, entry: &'a AccessEntry) -> &'a [String] {
        entry.scopes.as_deref().unwrap_or(&self.scopes)
    }

    fn mentions_of(
        &self,
        who: Principal<'_>,
        tenant: &str,
    ) -> impl Iterator<Item = (&String, &Mention)> {
        who.groups
            .iter()
            .filter_map(|id| self.groups.get_key_value(id))
            .filter(move |(_, mention)| mention.tenant == tenant)
    }

    /// Returns the entries that name the subject, whatever their `clients`.
    fn entries_for(
        &self,
        who: Principal<'_>,
        tenant: &str,
    ) -> impl Iterator<Item = (usize, &AccessEntry)> {
        let groups = self.mentions_of(who, tenant).map(|(id, _)| id);
        self.index
            .matching(who.subject, groups)
            .into_iter()
            .filter_map(|position| Some((position, self.entries.as_ref()?.get(position)?)))
    }
}

impl Entitlement {
    /// `scope` must be one of the resource's.
    pub(crate) fn allows(&self, scope: &str) -> bool {
        self.scopes
            .as_ref()
            .is_none_or(|scopes| scopes.contains(scope))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.scopes.as_ref().is_some_and(BTreeSet::is_empty)
    }

    pub(crate) fn matched_entries(&self) -> &[usize] {
        &self.entries
    }

    pub(crate) fn groups(&self) -> Option<&[String]> {
        self.groups.as_deref()
    }

    /// Returns the ids of the caller's groups that a rule names.
    pub(crate) fn group_ids(&self) -> &[String] {
        &self.group_ids
    }

    /// Groups are never left out to make a credential fit, because that could lift a `deny` rule.
    pub(crate) fn check_size(&self) -> Result<()> {
        let texts = self.groups.iter().flatten().chain(&self.group_ids);
        require!(
            texts.map(|text| text.len() + 3).sum::<usize>() <= MAX_GROUP_BYTES,
            AccessDenied,
            "This account is in more of the server's groups than a token can name. Ask an admin \
             to have the server's `access` and `rules` name fewer of them."
        );
        Ok(())
    }

    /// Drops those of the resource's scopes that the caller may not hold. Some must remain.
    pub(crate) fn narrow(&self, resource: &ResourceSpec, scopes: &Scopes) -> Result<Scopes> {
        self.check_size()?;
        let kept = scopes.keep(|scope| self.allows(scope) || !resource.has_scope(scope));
        if self.scopes.is_some() && !kept.iter().any(|scope| resource.has_scope(scope)) {
            return Err(no_access(resource));
        }
        Ok(kept)
    }

    /// Narrows the claims' scopes, and adds the caller's groups.
    pub(crate) fn apply(&self, resource: &ResourceSpec, claims: &mut Claims) -> Result<()> {
        claims.scope = self.narrow(resource, &claims.scope)?;
        claims.groups.clone_from(&self.groups);
        claims.group_ids.clone_from(&self.group_ids);
        Ok(())
    }
}

/// The refusal of a caller whom `access` does not let in, with whom to ask.
pub(crate) fn no_access(resource: &ResourceSpec) -> Error {
    Code::AccessDenied.because(format!(
        "This account does not have access to {} with this application and these scopes. Ask {} \
         for access.",
        resource.name,
        resource.contact.as_deref().unwrap_or("an admin")
    ))
}
