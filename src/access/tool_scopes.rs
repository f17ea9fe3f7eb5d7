//! Which scopes a resource's `tool_scopes` require for a call.

use std::collections::{BTreeMap, BTreeSet};

use crate::protocol::pattern;
use crate::protocol::scope::Scopes;
use crate::protocol::text::folded;

/// The scopes that `tools` need. For each tool the most specific rule applies, both for its exact
/// name and for its folded name.
pub(crate) fn scopes_for_tools(rules: &BTreeMap<String, String>, tools: &[String]) -> Scopes {
    if tools.is_empty() {
        return Scopes::default();
    }
    let as_spelled: Vec<String> = rules.keys().cloned().collect();
    let as_folded: Vec<String> = rules.keys().map(|pattern| folded(pattern)).collect();
    let mut deciding = BTreeSet::new();
    for tool in tools.iter().collect::<BTreeSet<_>>() {
        deciding.extend(most_specific(&as_spelled, tool));
        deciding.extend(most_specific(&as_folded, &folded(tool)));
    }
    rules
        .values()
        .enumerate()
        .filter(|(index, _)| deciding.contains(index))
        .map(|(_, scope)| scope)
        .collect()
}

/// The positions of the most specific patterns that match. There are several only if they are
/// equally specific.
fn most_specific(patterns: &[String], tool: &str) -> Vec<usize> {
    let matching = patterns
        .iter()
        .enumerate()
        .filter(|(_, own)| pattern::matches(own, tool));
    let ranked: Vec<_> = matching
        .map(|(index, own)| (index, pattern::specificity(own)))
        .collect();
    let highest = ranked.iter().map(|(_, rank)| *rank).max();
    ranked
        .into_iter()
        .filter(|(_, rank)| Some(*rank) == highest)
        .map(|(index, _)| index)
        .collect()
}
