//! The downstream resources that a token can reach by token exchange (RFC 8693).

use std::collections::BTreeSet;

use crate::app::Catalog;
use crate::protocol::error::Result;
use crate::protocol::resource::ExchangeRule;
use crate::protocol::scope::Scopes;
use crate::store::Db;
use crate::store::clients::Origin;
use crate::store::grants::DownstreamAccess;
use crate::store::resources::Resource;

/// The maximum length of a chain of exchanges.
pub(crate) const MAX_HOPS: usize = 4;
/// The most downstream resources on a consent page. Users would not read a longer list.
const MAX_SHOWN: usize = 20;

impl Catalog {
    /// A rule's target, and those of its scopes that a client of this origin may hold there.
    pub(crate) fn exchange_offer(
        &self,
        rule: &ExchangeRule,
        origin: Origin,
    ) -> Option<(&Resource, Scopes)> {
        // Match only the primary URI, even if the rule's URI has since become an alias: revocations
        // follow the URI in the rule.
        let is_named = |target: &&Resource| !target.disabled && target.spec.uri == rule.resource;
        let target = self
            .find_resource(&rule.resource, |_| false)
            .ok()
            .filter(is_named)?;
        let may_hold = |scope: &&String| target.spec.offers(scope, origin.is_trusted());
        Some((target, rule.scopes.iter().filter(may_hold).collect()))
    }

    /// Returns every resource that the exchange rules lead to from `first`, nearest first, for
    /// users of these tenants.
    pub(crate) fn downstream_of(
        &self,
        first: Option<&Resource>,
        origin: Origin,
        tenants: &[&str],
    ) -> Vec<DownstreamAccess> {
        let mut found = Vec::<DownstreamAccess>::new();
        let mut frontier = Vec::from_iter(first);
        for _ in 0..MAX_HOPS {
            let rules = std::mem::take(&mut frontier)
                .into_iter()
                .flat_map(|resource| &resource.spec.may_exchange);
            for (target, scope) in rules.filter_map(|rule| self.exchange_offer(rule, origin)) {
                if scope.is_empty()
                    || !tenants
                        .iter()
                        .any(|tenant| target.spec.serves_tenant(tenant))
                {
                    continue;
                }
                if let Some(known) = found
                    .iter_mut()
                    .find(|known| known.resource_id == target.id)
                {
                    known.scope = known.scope.union(&scope);
                } else if found.len() < MAX_SHOWN {
                    found.push(DownstreamAccess {
                        resource_id: target.id.clone(),
                        scope,
                    });
                    frontier.push(target);
                }
            }
        }
        found
    }
}

fn rules_of(uri: &str) -> String {
    format!("exchange {uri}")
}

/// Records the targets of a resource's exchange rules. The record outlasts the rule, as do the
/// tokens that were exchanged under it.
pub(crate) async fn note_rules(db: &mut Db, resource: &Resource) -> Result<()> {
    for rule in &resource.spec.may_exchange {
        db.record_audience(&rules_of(&resource.spec.uri), &rule.resource)
            .await?;
    }
    Ok(())
}

/// Extends these audiences with every resource for which their tokens may have been exchanged.
pub(crate) async fn with_downstream(
    db: &mut Db,
    mut unvisited: Vec<String>,
) -> Result<Vec<String>> {
    let mut all = BTreeSet::new();
    while let Some(audience) = unvisited.pop() {
        if !all.contains(&audience) {
            unvisited.extend(db.audiences(&rules_of(&audience)).await?);
            all.insert(audience);
        }
    }
    Ok(all.into_iter().collect())
}

/// Returns this audience, and all whose tokens may have been exchanged to it.
pub(crate) async fn with_upstream(db: &mut Db, audience: &str) -> Result<Vec<String>> {
    let prefix = rules_of("");
    let mut all = BTreeSet::new();
    let mut unvisited = vec![audience.to_owned()];
    while let Some(audience) = unvisited.pop() {
        if !all.contains(&audience) {
            let sources = db.subjects_at(&audience, &prefix).await?;
            let uris = sources.iter().filter_map(|it| it.strip_prefix(&prefix));
            unvisited.extend(uris.map(str::to_owned));
            all.insert(audience);
        }
    }
    Ok(all.into_iter().collect())
}
