//! The admin's view of a client, including its effective scopes.

use std::collections::{BTreeMap, BTreeSet};

use super::Admin;
use crate::api::clients::{ClientInformation, ClientView};
use crate::app::Catalog;
use crate::protocol::grant_type::GrantType;
use crate::protocol::scope::Scopes;
use crate::store::clients::Client;

const MAX_CONSENT_SCOPES: usize = 200;

impl Admin {
    pub(super) fn client_view(
        &self,
        catalog: &Catalog,
        client: &Client,
        mut information: ClientInformation,
    ) -> ClientView {
        let listed = client.machine_access.resources.iter();
        let resource_scopes: BTreeMap<String, Scopes> = listed
            .filter_map(|uri| catalog.find_resource(uri, |_| false).ok())
            .map(|resource| {
                (
                    resource.spec.uri.clone(),
                    client.scope_ceiling(&resource.spec),
                )
            })
            .collect();

        let scope = &mut information.metadata.details.scope;
        let mut requested_scope = None;
        if !resource_scopes.is_empty() && *scope != client.machine_access.scope {
            let ceiling = resource_scopes.values().flat_map(Scopes::iter).collect();
            requested_scope = scope.replace(client.machine_access.scope.clone().unwrap_or(ceiling));
        }
        ClientView {
            information,
            origin: *client.origin,
            tenant: client.machine_tenant().to_owned(),
            shared: client.tenant_id.is_none(),
            resources: client.machine_access.resources.clone(),
            resource_scopes,
            consent_scopes: self.consent_scopes(catalog, client),
            requested_scope,
            original_name: client.admin_decisions.original_name.clone(),
            registered_with: client.registered_with.clone(),
            disabled: client.disabled,
            claimed: client.unclaimed_from.is_none(),
        }
    }

    /// Returns the scopes that a user can approve for the client. `None` if it never acts for a
    /// user.
    fn consent_scopes(&self, catalog: &Catalog, client: &Client) -> Option<Scopes> {
        let for_users = [
            GrantType::AuthorizationCode,
            GrantType::DeviceCode,
            GrantType::JwtBearer,
        ];
        if !for_users
            .into_iter()
            .any(|grant_type| client.metadata.has_grant(grant_type))
        {
            return None;
        }
        let tenant = client.tenant_id.as_deref().or(self.tenant());
        let mut seen = BTreeSet::new();
        let scopes = catalog
            .enabled_resources()
            .map(|resource| &resource.spec)
            .filter(|spec| tenant.is_none_or(|tenant| spec.serves_tenant(tenant)))
            .flat_map(|spec| {
                spec.scopes
                    .iter()
                    .filter(|scope| spec.offers(scope, client.origin.is_trusted()))
            })
            .filter(|scope| seen.insert(*scope));
        Some(scopes.take(MAX_CONSENT_SCOPES).collect())
    }
}
