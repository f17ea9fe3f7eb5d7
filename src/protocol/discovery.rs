//! Authorization server metadata (RFC 8414 §2), which is also OpenID provider metadata.

use serde_json::{Value, json};
use strum::VariantArray;

use super::client_metadata::AuthMethod;
use super::grant_type::GrantType;
use super::issuer::Issuer;
use super::scope::Scopes;
use super::{assertion, identity_assertion};

/// The features that are enabled. Only these are advertised.
pub(crate) struct Offer {
    pub(crate) grant_types: Vec<GrantType>,
    pub(crate) scopes: Scopes,
    pub(crate) registration: bool,
    pub(crate) metadata_documents: bool,
}

pub(crate) fn metadata(issuer: &Issuer, offer: &Offer) -> Value {
    let confidential: Vec<_> = AuthMethod::VARIANTS
        .iter()
        .copied()
        .filter(|method| *method != AuthMethod::None)
        .collect();
    let has = |grant_type| offer.grant_types.contains(&grant_type);
    super::json::without_blanks(json!({
        "issuer": issuer.as_str(),
        "authorization_endpoint": issuer.url("/oauth/authorize"),
        "token_endpoint": issuer.url("/oauth/token"),
        "registration_endpoint": offer.registration.then(|| issuer.url("/oauth/register")),
        "device_authorization_endpoint": has(GrantType::DeviceCode).then(|| issuer.url("/oauth/device")),
        "pushed_authorization_request_endpoint": issuer.url("/oauth/par"),
        "dpop_signing_alg_values_supported": assertion::ALGORITHM_NAMES,
        "authorization_grant_profiles_supported": has(GrantType::JwtBearer).then_some([identity_assertion::PROFILE]),
        "revocation_endpoint": issuer.url("/oauth/revoke"),
        "introspection_endpoint": issuer.url("/oauth/introspect"),
        "userinfo_endpoint": issuer.url("/oauth/userinfo"),
        "jwks_uri": issuer.url("/oauth/jwks"),
        "service_documentation": issuer.url("/auth.md"),
        "scopes_supported": offer.scopes.iter().collect::<Vec<_>>(),
        "response_types_supported": ["code"],
        "response_modes_supported": ["query"],
        "grant_types_supported": offer.grant_types,
        "code_challenge_methods_supported": ["S256"],
        "token_endpoint_auth_methods_supported": AuthMethod::VARIANTS,
        "token_endpoint_auth_signing_alg_values_supported": assertion::ALGORITHM_NAMES,
        "revocation_endpoint_auth_methods_supported": AuthMethod::VARIANTS,
        "revocation_endpoint_auth_signing_alg_values_supported": assertion::ALGORITHM_NAMES,
        "introspection_endpoint_auth_methods_supported": confidential,
        "introspection_endpoint_auth_signing_alg_values_supported": assertion::ALGORITHM_NAMES,
        "authorization_response_iss_parameter_supported": true,
        "client_id_metadata_document_supported": offer.metadata_documents,
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["RS256"],
        "prompt_values_supported": ["none", "login", "consent", "select_account"],
        "claims_supported":
            ["iss", "sub", "aud", "exp", "iat", "auth_time", "nonce", "name", "preferred_username", "email", "email_verified", "tenant", "groups"],
        // OpenID Connect Discovery §3 makes this one true unless it is stated.
        "request_uri_parameter_supported": false,
    }))
}
