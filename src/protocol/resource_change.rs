//! Compares a resource's settings before and after a change. When in doubt, a change is a reduction.

use std::collections::BTreeSet;

use super::feed::Feature;
use super::identity_scopes::GROUPS;
use super::policy::Effect;
use super::resource::ResourceSpec;

impl ResourceSpec {
    /// Whether `next` may refuse a request that this allows, so that the change needs a receipt.
    pub(crate) fn may_allow_more_than(&self, next: &Self) -> bool {
        let closes_to_a_tenant = !next.tenants.is_empty()
            && (self.tenants.is_empty() || lacks_any(&next.tenants, &self.tenants));
        let closes_to_an_origin = next.allowed_origins.as_ref().is_some_and(|next| {
            let before = self.allowed_origins.as_ref();
            before.is_none_or(|before| lacks_any(next, before))
        });
        self.gives_more_access_than(next)
            || closes_to_a_tenant
            || closes_to_an_origin
            || (next.rules.is_some() && next.rules != self.rules)
            || (!next.tool_scopes.is_empty() && next.tool_scopes != self.tool_scopes)
            || (!next.path_scopes.is_empty() && next.path_scopes != self.path_scopes)
            || (next.require_dpop && !self.require_dpop)
            || (next.delegated_only && !self.delegated_only)
    }

    /// Whether a token that was issued under this could have wrong scopes or groups under `next`.
    pub(crate) fn may_outdate_tokens(&self, next: &Self) -> bool {
        self.gives_more_access_than(next)
            || self.group_mentions() != next.group_mentions()
            || (next.has_scope(GROUPS) && !self.has_scope(GROUPS))
    }

    pub(crate) fn uses(&self, feature: Feature) -> bool {
        match feature {
            Feature::Rules => self.rules.is_some(),
            Feature::AllowedOrigins => self.allowed_origins.is_some(),
            Feature::ToolPatterns => {
                let mut patterns = self.tool_scopes.keys().chain(self.path_scopes.keys());
                patterns.any(|pattern| pattern.contains('*'))
            }
        }
    }

    pub(crate) fn denies_group(&self, id: &String) -> bool {
        self.group_mentions().contains(&(id, Some(true)))
    }

    fn gives_more_access_than(&self, next: &Self) -> bool {
        next.access.as_ref().is_some_and(|entries| {
            let before = self.access.as_ref();
            before.is_none_or(|before| lacks_any(entries, before))
                || lacks_any(&next.scopes, &self.scopes)
        })
    }

    /// Returns each group with its place: `None` for `access`, or whether its rule denies.
    fn group_mentions(&self) -> BTreeSet<(&String, Option<bool>)> {
        let mut mentions = BTreeSet::new();
        for entry in self.access.iter().flatten() {
            mentions.extend(entry.groups.iter().flatten().map(|id| (id, None)));
        }
        for rule in self.rules.iter().flatten() {
            let denies = Some(rule.effect == Effect::Deny);
            mentions.extend(rule.groups.iter().flatten().map(|id| (id, denies)));
        }
        mentions
    }
}

fn lacks_any<T: PartialEq>(list: &[T], wanted: &[T]) -> bool {
    wanted.iter().any(|item| !list.contains(item))
}
