//! Builds `/openapi.json` from the route table.

use utoipa::openapi::security::{HttpAuthScheme, HttpBuilder, SecurityScheme};
use utoipa::openapi::{
    ComponentsBuilder, InfoBuilder, LicenseBuilder, OpenApi, OpenApiBuilder, Paths, Server,
};
use utoipa::openapi::{RefOr, Schema};

use super::openapi::Components;
use super::routes::Routes;
use crate::protocol::client_metadata::named;
use crate::protocol::error::{Error, Result};
use crate::protocol::issuer::Issuer;

const SECURITY_SCHEMES: [(&str, HttpAuthScheme, &str); 6] = [
    ("admin_token", HttpAuthScheme::Bearer, "An admin token"),
    (
        "access_token",
        HttpAuthScheme::Bearer,
        "An access token from the token endpoint",
    ),
    (
        "initial_access_token",
        HttpAuthScheme::Bearer,
        "An initial access token from an admin",
    ),
    ("service_key", HttpAuthScheme::Bearer, "A service's own key"),
    (
        "registration_token",
        HttpAuthScheme::Bearer,
        "A client's registration_access_token",
    ),
    (
        "client_secret",
        HttpAuthScheme::Basic,
        "A client's or a resource's id and secret",
    ),
];

pub(super) fn build(routes: &Routes, issuer: &Issuer) -> Result<OpenApi> {
    let mut paths = Paths::new();
    let mut schemas = Components::new();
    for route in &routes.0 {
        if let Some((path, description)) = route.paths.first().zip(route.description.as_ref()) {
            let method = named(&route.method.as_str().to_lowercase());
            let method =
                method.ok_or_else(|| Error::internal("a route has a method that OpenAPI lacks"))?;
            paths.add_path_operation(
                path,
                vec![method],
                description.operation(path, &mut schemas),
            );
        }
    }
    schemas.values_mut().for_each(open_parts);
    let mut components = ComponentsBuilder::new().schemas_from_iter(schemas);
    for (name, scheme, description) in SECURITY_SCHEMES {
        let scheme = HttpBuilder::new()
            .scheme(scheme)
            .description(Some(description))
            .build();
        components = components.security_scheme(name, SecurityScheme::Http(scheme));
    }
    let license = LicenseBuilder::new()
        .name("Apache-2.0")
        .identifier(Some("Apache-2.0"))
        .build();
    Ok(OpenApiBuilder::new()
        .info(
            InfoBuilder::new()
                .title("Hallpass")
                .version(env!("CARGO_PKG_VERSION"))
                .license(Some(license)),
        )
        .servers(Some([Server::new(issuer.as_str())]))
        .paths(paths)
        .components(Some(components.build()))
        .build())
}

/// A flattened struct that refuses unknown fields would otherwise refuse the fields beside it.
fn open_parts(schema: &mut RefOr<Schema>) {
    let RefOr::T(Schema::AllOf(whole)) = schema else {
        return;
    };
    for part in &mut whole.items {
        if let RefOr::T(Schema::Object(object)) = part {
            object.additional_properties = None;
        }
    }
}
