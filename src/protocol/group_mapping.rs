//! Reads a person's groups from what a single-sign-on provider says about them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::error::{Code, Result, require};

/// Which values of a provider's claim put a person into which groups.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct GroupMapping {
    /// The claim's name, or a path with dots, such as `realm_access.roles`.
    pub(crate) claim: String,
    /// The group for each value. Other values are ignored.
    pub(crate) groups: BTreeMap<String, String>,
}

impl GroupMapping {
    /// Returns the claim's values, or `None` if it is absent. A claim that the provider withheld is
    /// an error, because a lost membership could lift a `deny` rule.
    pub(crate) fn values_in(&self, claims: &Value) -> Result<Option<Vec<String>>> {
        let Some(found) = find(claims, &self.claim).filter(|found| !found.is_null()) else {
            require!(
                !self.is_withheld(claims),
                AccessDenied,
                "The provider left out `{}`, as it does for someone in too many groups. Have an \
                 admin limit the groups that it sends, or map its roles instead.",
                self.claim
            );
            return Ok(None);
        };
        let items = match found {
            Value::Array(items) => items.as_slice(),
            single => std::slice::from_ref(single),
        };
        let text = |item: &Value| match item {
            Value::String(text) => Ok(text.clone()),
            Value::Number(number) => Ok(number.to_string()),
            _ => Err(Code::AccessDenied.because(format!(
                "The provider's `{}` is not a list of names. Tell an admin.",
                self.claim
            ))),
        };
        items.iter().map(text).collect::<Result<_>>().map(Some)
    }

    /// Detects a distributed claim (OpenID Connect Core §5.6.2), and Entra's `hasgroups`.
    fn is_withheld(&self, claims: &Value) -> bool {
        let root = self.claim.split('.').next().unwrap_or_default();
        let is_distributed = claims
            .get("_claim_names")
            .is_some_and(|names| names.get(&self.claim).or(names.get(root)).is_some());
        let has_groups = claims
            .get("hasgroups")
            .is_some_and(|flag| flag == true || flag == "true");
        is_distributed || (has_groups && self.claim == "groups")
    }
}

/// A claim's own name may contain dots, as a URL does, so each dot is tried as the separator.
fn find<'a>(claims: &'a Value, path: &str) -> Option<&'a Value> {
    claims.get(path).or_else(|| {
        path.match_indices('.').find_map(|(at, _)| {
            let (name, rest) = path.split_at(at);
            find(claims.get(name)?, rest.strip_prefix('.')?)
        })
    })
}
