//! Client metadata (RFC 7591 §2), validated and with the defaults filled in.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use strum::VariantArray;
use utoipa::ToSchema;

use super::client_details::Details;
use super::client_policy::Policy;
use super::error::{Code, Result, require};
use super::grant_type::GrantType;
use super::text::quoted;
use super::{json, redirect_uri};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, VariantArray)]
#[serde(rename_all = "snake_case")]
pub(crate) enum AuthMethod {
    None,
    ClientSecretPost,
    ClientSecretBasic,
    PrivateKeyJwt,
}

impl AuthMethod {
    pub(crate) fn uses_secret(self) -> bool {
        matches!(self, Self::ClientSecretPost | Self::ClientSecretBasic)
    }
}

/// Parses an enum variant from its serialized name.
pub(crate) fn named<T: serde::de::DeserializeOwned>(name: &str) -> Option<T> {
    T::deserialize(serde::de::value::StrDeserializer::<serde::de::value::Error>::new(name)).ok()
}

/// Returns the serialized name of an enum variant.
pub(crate) fn name_of(variant: impl Serialize) -> String {
    serde_json::to_value(variant)
        .ok()
        .and_then(|name| name.as_str().map(str::to_owned))
        .unwrap_or_default()
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub(crate) struct ClientMetadata {
    pub(crate) redirect_uris: Vec<String>,
    pub(crate) grant_types: Vec<GrantType>,
    pub(crate) response_types: Vec<String>,
    pub(crate) token_endpoint_auth_method: AuthMethod,
    #[serde(flatten)]
    pub(crate) details: Details,
}

/// The names of all metadata fields that a client can have.
pub(crate) const FIELDS: [&str; 19] = [
    "redirect_uris",
    "grant_types",
    "response_types",
    "token_endpoint_auth_method",
    "client_name",
    "scope",
    "jwks",
    "jwks_uri",
    "token_endpoint_auth_signing_alg",
    "application_type",
    "client_uri",
    "logo_uri",
    "tos_uri",
    "policy_uri",
    "contacts",
    "software_id",
    "software_version",
    "dpop_bound_access_tokens",
    "require_pushed_authorization_requests",
];

/// The client metadata fields that the server negotiates. Unknown fields are ignored (RFC 7591 §2).
#[derive(Deserialize, ToSchema)]
#[schema(as = Wishes)]
pub(crate) struct RegistrationRequest {
    redirect_uris: Option<Vec<String>>,
    grant_types: Option<Vec<String>>,
    response_types: Option<Vec<String>>,
    token_endpoint_auth_method: Option<String>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
}

impl ClientMetadata {
    pub(crate) fn from_json(body: Value, policy: &Policy) -> Result<Self> {
        Self::negotiate(json::without_blanks(body), policy).map_err(|error| match error.code {
            Code::InvalidRedirectUri => error,
            _ => error.refusing_as(Code::InvalidClientMetadata),
        })
    }

    fn negotiate(body: Value, policy: &Policy) -> Result<Self> {
        let requested: RegistrationRequest = json::convert(body.clone())?;
        let details = Details::read(body)?.checked(policy)?;
        let auth_method = requested.auth_method(policy, &details)?;
        let grant_types = requested.grant_types(policy, auth_method)?;
        let mut response_types = Vec::new();
        let redirect_uris = requested.redirect_uris.unwrap_or_default();
        if grant_types.contains(&GrantType::AuthorizationCode) {
            require!(
                requested
                    .response_types
                    .is_none_or(|types| types.is_empty() || types.iter().any(|t| t == "code")),
                InvalidClientMetadata,
                "`response_types` must include `code`, the only one offered."
            );
            require!(
                !redirect_uris.is_empty(),
                InvalidClientMetadata,
                "Give at least one URI in `redirect_uris`."
            );
            response_types.push("code".to_owned());
        }
        require!(
            redirect_uris.len() <= 10,
            InvalidClientMetadata,
            "Give at most 10 `redirect_uris`."
        );
        for uri in &redirect_uris {
            redirect_uri::validate(uri, policy.native_schemes)?;
        }
        Ok(Self {
            redirect_uris,
            grant_types,
            response_types,
            token_endpoint_auth_method: auth_method,
            details,
        })
    }

    /// Metadata for a machine client, which only acts on its own behalf.
    pub(crate) fn for_machine(name: &str) -> Self {
        Self {
            redirect_uris: Vec::new(),
            grant_types: vec![GrantType::ClientCredentials],
            response_types: Vec::new(),
            token_endpoint_auth_method: AuthMethod::ClientSecretBasic,
            details: Details {
                client_name: Some(name.to_owned()),
                ..Details::default()
            },
        }
    }

    pub(crate) fn has_grant(&self, grant_type: GrantType) -> bool {
        self.grant_types.contains(&grant_type)
    }

    pub(crate) fn is_confidential(&self) -> bool {
        self.token_endpoint_auth_method != AuthMethod::None
    }

    pub(crate) fn has_redirect_uri(&self, uri: &str) -> bool {
        self.redirect_uris
            .iter()
            .any(|registered| redirect_uri::matches(registered, uri))
    }

    /// Whether `self` could deliver codes or tokens to a party that `earlier` excluded. If so,
    /// consent given to `earlier` must not carry over.
    pub(crate) fn outgrows_consent_to(&self, earlier: &Self) -> bool {
        self.redirect_uris
            .iter()
            .any(|uri| !earlier.has_redirect_uri(uri))
            || (earlier.is_confidential() && !self.is_confidential())
    }
}

impl RegistrationRequest {
    fn auth_method(&self, policy: &Policy, details: &Details) -> Result<AuthMethod> {
        let plural = self.token_endpoint_auth_methods_supported.iter().flatten();
        let declared: Vec<&String> = self
            .token_endpoint_auth_method
            .iter()
            .chain(plural)
            .collect();
        let known: Vec<AuthMethod> = declared.iter().filter_map(|name| named(name)).collect();
        require!(
            policy.secrets
                || !declared
                    .iter()
                    .any(|name| name.starts_with("client_secret")),
            InvalidClientMetadata,
            "A metadata document cannot use a shared secret. Declare `none` or `private_key_jwt`."
        );
        // A client that can authenticate with a key must always do so, or anyone could impersonate
        // it.
        if known.contains(&AuthMethod::PrivateKeyJwt) {
            require!(
                details.jwks.is_some() || details.jwks_uri.is_some(),
                InvalidClientMetadata,
                "`private_key_jwt` needs the client's public keys. Give `jwks` or `jwks_uri`."
            );
            return Ok(AuthMethod::PrivateKeyJwt);
        }
        match (known.first(), declared.first()) {
            (Some(&method), _) => Ok(method),
            (None, None) => Ok(if policy.secrets {
                AuthMethod::ClientSecretPost
            } else {
                AuthMethod::None
            }),
            (None, Some(unknown)) => Err(Code::InvalidClientMetadata.because(format!(
                "The authentication method {} is not offered. Use one of: {}.",
                quoted(unknown),
                AuthMethod::VARIANTS
                    .iter()
                    .map(name_of)
                    .collect::<Vec<_>>()
                    .join(", ")
            ))),
        }
    }

    /// Returns the requested grant types that the policy allows (RFC 7591 §3.2.1 lets the server
    /// choose).
    fn grant_types(&self, policy: &Policy, auth_method: AuthMethod) -> Result<Vec<GrantType>> {
        let asked: Vec<GrantType> = match self.grant_types.as_deref() {
            None | Some([]) => vec![GrantType::AuthorizationCode, GrantType::RefreshToken],
            Some(names) => names.iter().filter_map(|name| named(name)).collect(),
        };
        let mut granted = policy.grant_types.clone();
        granted.retain(|grant_type| {
            asked.contains(grant_type)
                && match grant_type {
                    GrantType::AuthorizationCode | GrantType::DeviceCode => true,
                    GrantType::RefreshToken => {
                        [GrantType::AuthorizationCode, GrantType::DeviceCode]
                            .iter()
                            .any(|first| {
                                asked.contains(first) && policy.grant_types.contains(first)
                            })
                    }
                    GrantType::ClientCredentials | GrantType::JwtBearer => {
                        auth_method != AuthMethod::None
                    }
                    // Only a resource's own client may exchange tokens, under an admin's rule.
                    GrantType::TokenExchange => false,
                }
        });
        require!(
            !granted.is_empty(),
            InvalidClientMetadata,
            "This client may have none of its `grant_types`. Ask for `authorization_code`. \
             `client_credentials` needs a secret or a key, and an admin or an initial access token \
             that names resources."
        );
        Ok(granted)
    }
}
