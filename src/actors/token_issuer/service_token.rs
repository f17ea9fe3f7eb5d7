//! A token that Hallpass gets on a service's behalf, while it issues or checks the service's badge.

use std::net::Ipv4Addr;

use super::issuing::Issuing;
use super::mint;
use super::request::Request;
use crate::access::grants::usable_tenant;
use crate::actors::client_registry::{Authenticate, Lookup};
use crate::crypto::secret::Secret;
use crate::protocol::claims::Claims;
use crate::protocol::client_auth::{ClientCredentials, Proof};
use crate::protocol::error::{Code, Result};
use crate::protocol::id::{ClientId, ResourceId};
use crate::protocol::params::Params;
use crate::store::audit::Author;

pub(crate) struct ServiceToken {
    pub(crate) client_id: ClientId,
    /// The service's client secret, given when its credential is to be verified.
    pub(crate) secret: Option<Secret>,
    /// The service's own resource. Without one, the token gives access to nothing.
    pub(crate) resource_id: Option<ResourceId>,
    pub(crate) by: Author,
}

impl Issuing {
    pub(super) async fn service_token(
        &self,
        ServiceToken {
            client_id: unverified_id,
            secret,
            resource_id,
            by,
        }: ServiceToken,
    ) -> Result<Secret> {
        let caller = by.address.unwrap_or(Ipv4Addr::LOCALHOST.into());
        let catalog = self.app.catalog().await?;
        let client = match secret.map(|secret| Proof::Secret(vec![secret.expose().to_owned()])) {
            Some(proof) => {
                self.clients
                    .ask(Authenticate {
                        credentials: ClientCredentials {
                            unverified_id: unverified_id.into(),
                            proof,
                        },
                        caller,
                    })
                    .await?
                    .client
            }
            None => {
                self.clients
                    .ask(Lookup {
                        unverified_id: unverified_id.into(),
                        caller,
                    })
                    .await?
                    .client
            }
        };
        let request = Request {
            params: Params::default(),
            client,
            client_version: 0,
            dpop_key: None,
            catalog,
            caller,
            now: self.app.now(),
        };
        let resource = resource_id.and_then(|id| request.catalog.resource(&id));
        let tenant = usable_tenant(&request.catalog, &request.client.machine_tenant(), resource);
        let tenant = tenant
            .filter(|_| {
                resource.is_none_or(|resource| {
                    !resource.spec.delegated_only && !resource.spec.require_dpop
                })
            })
            .ok_or_else(|| {
                Code::AccessDenied.because(
                    "The server is `delegated_only`, requires DPoP, or is not open to this tenant. \
                     Give a token that it takes as `server_token`.",
                )
            })?;
        let entitlement;
        let audience = match resource {
            Some(resource) => {
                entitlement = request
                    .catalog
                    .machine_entitlement(resource, &request.client)?;
                mint::Audience::Resource(resource, &entitlement)
            }
            None => mint::Audience::Own(self.app.issuer.url("/services")),
        };
        let claims = Claims {
            scope: resource
                .iter()
                .flat_map(|resource| &resource.spec.default_scopes)
                .collect(),
            ..mint::claims_of_client(&request.client, tenant)
        };
        Ok(mint::access_token(&self.app, &request, audience, claims)?.access_token)
    }
}
