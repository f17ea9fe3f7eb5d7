//! Compares what a refused request sent with what would have been accepted, for admins to read.

use strum::VariantArray;

use crate::app::statistics::Refused;
use crate::app::{AppState, Catalog};
use crate::protocol::attempt::{Comparison, Stage};
use crate::protocol::client_metadata::{AuthMethod, name_of};
use crate::protocol::grant_type::GrantType;
use crate::protocol::id::ClientId;
use crate::protocol::text::{excerpt, printable};
use crate::store::Json;
use crate::store::clients::Client;
use crate::store::refusals::Refusal;

impl AppState {
    pub(crate) fn explain(
        &self,
        catalog: &Catalog,
        client: Option<&Client>,
        Refused {
            id,
            at,
            caller,
            attempt,
            error,
        }: Refused,
    ) -> Refusal {
        let compare = |(parameter, sent): (&'static str, Option<String>)| {
            let expected = match &error.expected {
                Some(stated) if stated.0 == parameter => Some(stated.1.clone()),
                _ if attempt.stage == Stage::Registration => {
                    self.expected_at_registration(parameter)
                }
                _ => expected_of(catalog, client, parameter),
            };
            Comparison {
                parameter: parameter.to_owned(),
                sent,
                expected: expected
                    .filter(|text| !text.is_empty())
                    .map(|text| shortened(&text)),
            }
        };
        Refusal {
            request_id: id.to_string(),
            at,
            stage: Json(attempt.stage),
            client_id: client
                .map(|client| client.id.clone())
                .or(attempt
                    .unverified_client_id
                    .as_deref()
                    .map(excerpt)
                    .map(ClientId::from))
                .map(String::from),
            client_name: client
                .and_then(Client::name)
                .map(str::to_owned)
                .or(attempt.client_name),
            tenant_id: attempt
                .tenant
                .filter(|id| catalog.tenants.contains_key(id.as_str()))
                .or(client
                    .and_then(|client| client.tenant_id.clone())
                    .map(String::from)),
            address: caller.to_string(),
            error: error.code.name().to_owned(),
            description: shortened(&error.description),
            comparison: Json(
                attempt
                    .sent
                    .into_iter()
                    .map(compare)
                    .filter(|row| row.sent.is_some() || row.expected.is_some())
                    .collect(),
            ),
        }
    }

    fn expected_at_registration(&self, parameter: &str) -> Option<String> {
        Some(match parameter {
            "redirect_uris" => {
                let schemes = self
                    .settings
                    .registration
                    .native_schemes
                    .iter()
                    .map(|scheme| format!(", {scheme}://"));
                format!(
                    "https://, http:// on loopback{}",
                    schemes.collect::<String>()
                )
            }
            "grant_types" => names(&self.settings.grant_types()),
            "response_types" => "code".to_owned(),
            "token_endpoint_auth_method" => AuthMethod::VARIANTS
                .iter()
                .map(name_of)
                .collect::<Vec<_>>()
                .join(" "),
            _ => return None,
        })
    }
}

fn expected_of(catalog: &Catalog, client: Option<&Client>, parameter: &str) -> Option<String> {
    let tenant = client.and_then(|client| client.tenant_id.as_deref());
    let resources = catalog
        .enabled_resources()
        .filter(|resource| tenant.is_none_or(|id| resource.spec.serves_tenant(id)));
    let resources = resources.take(10).map(|resource| &resource.spec);
    Some(match parameter {
        "response_type" => "code".to_owned(),
        "code_challenge_method" => "S256".to_owned(),
        "resource" => resources
            .map(|spec| spec.uri.as_str())
            .collect::<Vec<_>>()
            .join(" "),
        "scope" => resources
            .flat_map(|spec| &spec.scopes)
            .collect::<crate::protocol::scope::Scopes>()
            .to_string(),
        "redirect_uri" => client?.metadata.redirect_uris.join(" "),
        "grant_type" => names(&client?.metadata.grant_types),
        "token_endpoint_auth_method" => name_of(client?.metadata.token_endpoint_auth_method),
        _ => return None,
    })
}

fn names(grant_types: &[GrantType]) -> String {
    grant_types
        .iter()
        .map(name_of)
        .collect::<Vec<_>>()
        .join(" ")
}

fn shortened(text: &str) -> String {
    printable(&text.chars().take(1000).collect::<String>())
}
