//! The `client_credentials` grant (RFC 6749 §4.4). It gives access only to what an admin listed,
//! and does not touch the database.

use super::grant_params::ClientCredentialsRequest;
use super::mint::{self, Audience, Tokens};
use super::request::Request;
use crate::access::grants::usable_tenant;
use crate::access::policy::{Entitlement, no_access};
use crate::app::AppState;
use crate::protocol::claims::Claims;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::scope::Scopes;
use crate::protocol::{scope_policy, signals};
use crate::store::clients::{Client, Origin};
use crate::store::resources::Resource;

pub(super) fn issue(
    app: &AppState,
    request: &Request,
    params: &ClientCredentialsRequest,
) -> Result<Tokens> {
    let Request {
        client, catalog, ..
    } = request;

    let entitlement;
    let (audience, resource, scope) = if *client.origin == Origin::Resource {
        let scope = signals_scope(request, params)?;
        (Audience::Own(app.issuer.to_string()), None, scope)
    } else {
        let resource = listed_resource(request, &params.resource)?;
        entitlement = catalog.machine_entitlement(resource, client)?;
        let scope = resource_scope(client, resource, &entitlement, &params.scope)?;
        (
            Audience::Resource(resource, &entitlement),
            Some(resource),
            scope,
        )
    };
    let tenant = usable_tenant(catalog, &client.machine_tenant(), resource).ok_or_else(|| {
        Code::UnauthorizedClient.because(
            "This client's tenant is disabled, or the resource is not open to it. Ask an admin.",
        )
    })?;
    let claims = Claims {
        scope,
        ..mint::claims_of_client(client, tenant)
    };
    mint::access_token(app, request, audience, claims)
}

fn listed_resource<'a>(request: &'a Request, named: &[String]) -> Result<&'a Resource> {
    let listed = &request.client.machine_access.resources;
    let is_listed = |resource: &Resource| listed.contains(&resource.spec.uri);
    let resource = match (
        request.catalog.requested_resource(named, is_listed)?,
        listed.as_slice(),
    ) {
        (Some(resource), _) => resource,
        (None, [only]) => request.catalog.find_resource(only, is_listed)?,
        (None, []) => {
            return Err(Code::InvalidTarget
                .because("An admin has given this client no `resources`. Ask one to."));
        }
        (None, _) => {
            return Err(Code::InvalidTarget
                .because("This client may reach several resources. Send `resource`."));
        }
    };
    require!(
        is_listed(resource),
        InvalidTarget,
        "`{}` is not among this client's `resources`. Ask an admin.",
        resource.spec.uri
    );
    require!(
        !resource.spec.delegated_only,
        InvalidTarget,
        "`{}` takes only tokens that act for a user. Use the `authorization_code` grant.",
        resource.spec.uri
    );
    Ok(resource)
}

fn resource_scope(
    client: &Client,
    resource: &Resource,
    entitlement: &Entitlement,
    asked: &Scopes,
) -> Result<Scopes> {
    if entitlement.is_empty() {
        return Err(no_access(&resource.spec).refusing_as(Code::UnauthorizedClient));
    }
    let exists = |scope: &str| resource.spec.has_scope(scope);
    let ceiling = client.scope_ceiling(&resource.spec);
    let fallback = match client.machine_access.scope {
        Some(_) => ceiling.clone(),
        None => resource.spec.default_scopes.iter().collect(),
    };
    require!(
        !ceiling.is_empty(),
        InvalidScope,
        "This client's `scope` has none of the resource's scopes. Ask an admin."
    );
    scope_policy::narrow(asked, &ceiling, &fallback, exists)
}

/// The scopes for a resource's own credentials, which give access to Shared Signals only.
fn signals_scope(request: &Request, params: &ClientCredentialsRequest) -> Result<Scopes> {
    require!(
        request
            .catalog
            .resource_of_client(&request.client.id)
            .is_some(),
        UnauthorizedClient,
        "This resource is disabled. Ask an admin."
    );
    require!(
        params.resource.is_empty(),
        InvalidTarget,
        "A resource's own credentials get only a Shared Signals token. Leave `resource` out."
    );
    let ceiling = Scopes::from_iter([signals::MANAGE_SCOPE, signals::READ_SCOPE]);
    scope_policy::narrow(
        &params.scope,
        &ceiling,
        &Scopes::parse(signals::MANAGE_SCOPE),
        |_| true,
    )
}
