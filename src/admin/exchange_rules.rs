//! A resource's `may_exchange`.

use std::collections::HashSet;

use crate::app::Catalog;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::resource::{ExchangeRule, ResourceSpec};

/// Validates new `may_exchange` rules, and normalizes each target to its `uri`. An existing rule
/// may outlast its target, and then allows nothing.
pub(super) fn with_checked_rules(
    catalog: &Catalog,
    mut spec: ResourceSpec,
    earlier: &[ExchangeRule],
) -> Result<ResourceSpec> {
    for rule in spec
        .may_exchange
        .iter_mut()
        .filter(|rule| !earlier.contains(rule))
    {
        let target = catalog.find_resource(&rule.resource, |_| false);
        let target = &target
            .map_err(|error| {
                error
                    .refusing_as(Code::InvalidRequest)
                    .within("`may_exchange`")
            })?
            .spec;
        require!(
            target.uri != spec.uri,
            InvalidRequest,
            "`may_exchange` must name another resource than this one."
        );
        require!(
            (1..=50).contains(&rule.scopes.len())
                && rule.scopes.iter().all(|scope| target.has_scope(scope)),
            InvalidRequest,
            "`may_exchange`: give `{}` some of its `scopes`: {}.",
            target.uri,
            target.scopes.join(", ")
        );
        rule.resource.clone_from(&target.uri);
    }
    let targets: HashSet<&String> = spec
        .may_exchange
        .iter()
        .map(|rule| &rule.resource)
        .collect();
    require!(
        targets.len() == spec.may_exchange.len(),
        InvalidRequest,
        "`may_exchange` names a resource twice. Merge its rules."
    );
    Ok(spec)
}
