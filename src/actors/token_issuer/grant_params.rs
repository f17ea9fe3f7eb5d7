//! The parameters of a token request, for each grant. Client authentication parameters are in
//! `client_auth`.

use serde::Deserialize;
use utoipa::ToSchema;

use crate::api::record::fields_of;
use crate::crypto::secret::Secret;
use crate::protocol::grant_type::GrantType;
use crate::protocol::scope::Scopes;

/// RFC 6749 §4.1.3
#[derive(Deserialize, ToSchema)]
pub(crate) struct AuthorizationCodeRequest {
    pub(crate) code: Secret,
    pub(crate) code_verifier: Secret,
    pub(crate) redirect_uri: Option<String>,
    /// RFC 8707
    #[serde(default)]
    pub(crate) resource: Vec<String>,
}

/// RFC 6749 §6
#[derive(Deserialize, ToSchema)]
pub(crate) struct RefreshTokenRequest {
    pub(crate) refresh_token: Secret,
    #[serde(default)]
    pub(crate) scope: Scopes,
    /// RFC 8707
    #[serde(default)]
    pub(crate) resource: Vec<String>,
}

/// RFC 6749 §4.4.2
#[derive(Deserialize, ToSchema)]
pub(crate) struct ClientCredentialsRequest {
    #[serde(default)]
    pub(crate) scope: Scopes,
    /// RFC 8707
    #[serde(default)]
    pub(crate) resource: Vec<String>,
}

/// RFC 8628 §3.4
#[derive(Deserialize, ToSchema)]
pub(crate) struct DeviceCodeRequest {
    pub(crate) device_code: Secret,
    /// RFC 8707
    #[serde(default)]
    pub(crate) resource: Vec<String>,
}

/// RFC 7523 §2.1
#[derive(Deserialize, ToSchema)]
pub(crate) struct JwtBearerRequest {
    pub(crate) assertion: Secret,
    #[serde(default)]
    pub(crate) scope: Scopes,
    /// RFC 8707
    #[serde(default)]
    pub(crate) resource: Vec<String>,
}

/// RFC 8693 §2.1
#[derive(Deserialize, ToSchema)]
pub(crate) struct TokenExchangeRequest {
    pub(crate) subject_token: Secret,
    pub(crate) subject_token_type: String,
    pub(crate) requested_token_type: Option<String>,
    pub(crate) actor_token: Option<Secret>,
    pub(crate) actor_token_type: Option<String>,
    #[serde(default)]
    pub(crate) scope: Scopes,
    /// RFC 8707
    #[serde(default)]
    pub(crate) resource: Vec<String>,
    #[serde(default)]
    pub(crate) audience: Vec<String>,
}

impl GrantType {
    /// The names of this grant's parameters.
    pub(crate) fn parameters(self) -> Vec<String> {
        let fields = match self {
            Self::AuthorizationCode => fields_of::<AuthorizationCodeRequest>(),
            Self::RefreshToken => fields_of::<RefreshTokenRequest>(),
            Self::ClientCredentials => fields_of::<ClientCredentialsRequest>(),
            Self::DeviceCode => fields_of::<DeviceCodeRequest>(),
            Self::TokenExchange => fields_of::<TokenExchangeRequest>(),
            Self::JwtBearer => fields_of::<JwtBearerRequest>(),
        };
        fields.into_iter().map(|field| field.name).collect()
    }
}
