//! The fields of a client's metadata that have no default, and their checks.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;
use utoipa::ToSchema;

use super::client_policy::Policy;
use super::error::{Result, require};
use super::scope::Scopes;
use super::text::{label, optional_label};
use super::{assertion, json};

/// The client metadata fields that have no default.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub(crate) struct Details {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) client_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) scope: Option<Scopes>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) jwks: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) jwks_uri: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) token_endpoint_auth_signing_alg: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) application_type: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) client_uri: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) logo_uri: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) tos_uri: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) policy_uri: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) contacts: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) software_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) software_version: Option<String>,
    /// RFC 9449 §5.2
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) dpop_bound_access_tokens: Option<bool>,
    /// RFC 9126 §6
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) require_pushed_authorization_requests: Option<bool>,
}

impl Details {
    /// Parses the fields. A field that is only echoed back is dropped if it has the wrong type,
    /// since it is no reason to reject a client.
    pub(super) fn read(mut body: Value) -> Result<Self> {
        const ECHOED: [&str; 7] = [
            "application_type",
            "client_uri",
            "logo_uri",
            "tos_uri",
            "policy_uri",
            "software_id",
            "software_version",
        ];
        if let Some(fields) = body.as_object_mut() {
            fields.retain(|name, value| match (name.as_str(), value) {
                ("contacts", Value::Array(contacts)) => {
                    contacts.retain(Value::is_string);
                    true
                }
                ("contacts", _) => false,
                ("jwks", Value::Object(jwks)) => !jwks.is_empty(),
                (name, value) => value.is_string() || !ECHOED.contains(&name),
            });
        }
        json::convert(body)
    }

    pub(super) fn checked(mut self, policy: &Policy) -> Result<Self> {
        self.client_name = optional_label("client_name", self.client_name.as_deref(), 120)?;
        self.software_id = optional_label("software_id", self.software_id.as_deref(), 200)?;
        self.software_version =
            optional_label("software_version", self.software_version.as_deref(), 200)?;
        self.application_type
            .take_if(|kind| kind != "web" && kind != "native");
        self.scope.take_if(|scope| scope.is_empty());
        if let Some(scope) = &self.scope {
            label("scope", scope.as_str(), 2000)?;
        }
        if let Some(contacts) = &mut self.contacts {
            contacts.retain(|contact| !contact.trim().is_empty());
            require!(
                contacts.len() <= 10,
                InvalidClientMetadata,
                "Give at most 10 `contacts`."
            );
            for contact in contacts {
                label("contacts", contact, 254)?;
            }
        }
        // These are only ever echoed, so a `data:` logo or a `javascript:` link is left out, not
        // refused.
        for link in [
            &mut self.client_uri,
            &mut self.logo_uri,
            &mut self.tos_uri,
            &mut self.policy_uri,
        ] {
            link.take_if(|link| !is_web_url(link));
        }
        self.check_keys(policy)?;
        Ok(self)
    }

    fn check_keys(&mut self, policy: &Policy) -> Result<()> {
        require!(
            self.jwks.is_none() || self.jwks_uri.is_none(),
            InvalidClientMetadata,
            "Give `jwks` or `jwks_uri`, not both (RFC 7591 section 2)."
        );
        require!(
            self.jwks_uri.as_deref().is_none_or(
                |url| is_web_url(url) && (policy.plain_http || url.starts_with("https:"))
            ),
            InvalidClientMetadata,
            "`jwks_uri` must be an https URL."
        );
        if let Some(jwks) = &mut self.jwks {
            *jwks = serde_json::json!({"keys": assertion::public_keys(jwks).map_err(|error| error.within("`jwks`"))?});
        }
        require!(
            self.token_endpoint_auth_signing_alg
                .as_deref()
                .is_none_or(|alg| assertion::algorithm(alg).is_some()),
            InvalidClientMetadata,
            "`token_endpoint_auth_signing_alg` must be RS256, PS256, ES256 or EdDSA."
        );
        Ok(())
    }
}

pub(crate) fn is_web_url(text: &str) -> bool {
    text.len() <= 2000
        && text.bytes().all(|b| b.is_ascii_graphic())
        && Url::parse(text).is_ok_and(|url| matches!(url.scheme(), "http" | "https"))
}
