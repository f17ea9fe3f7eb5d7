//! Machine access: the resources and scopes that an admin allows for tokens without a user.

use super::Admin;
use crate::app::Catalog;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::scope::Scopes;
use crate::protocol::text::label;
use crate::store::clients::MachineAccess;

impl Admin {
    /// Validates the list of resources, and normalizes each to its registered URI.
    pub(super) fn machine_access(
        &self,
        catalog: &Catalog,
        uris: &[String],
        scope: Option<Scopes>,
    ) -> Result<MachineAccess> {
        require!(
            uris.len() <= 100,
            InvalidRequest,
            "Give at most 100 `resources`."
        );
        let scope = scope.filter(|scope| !scope.is_empty());
        if let Some(scope) = &scope {
            label("scope", scope.as_str(), 2000)?;
        }
        let mut resources = Vec::new();
        for uri in uris {
            let resource = catalog.find_resource(uri, |_| false).map_err(|error| {
                error
                    .within("`resources`")
                    .refusing_as(Code::InvalidRequest)
            })?;
            require!(
                self.sees_resource(resource),
                AccessDenied,
                "`{}` is not open to your tenant.",
                resource.spec.uri
            );
            if !resources.contains(&resource.spec.uri) {
                resources.push(resource.spec.uri.clone());
            }
        }
        Ok(MachineAccess { resources, scope })
    }
}

impl MachineAccess {
    /// Whether a token issued under `earlier` could hold more than `self` allows.
    pub(super) fn is_narrower_than(&self, earlier: &Self) -> bool {
        let keeps_scopes = match (&self.scope, &earlier.scope) {
            (Some(now), Some(then)) => then.iter().all(|scope| now.contains(scope)),
            (now, then) => now == then,
        };
        earlier
            .resources
            .iter()
            .any(|uri| !self.resources.contains(uri) || !keeps_scopes)
    }
}
