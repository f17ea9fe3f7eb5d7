//! A tenant's sign-in requirements, and whether a session meets them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::group_mapping::GroupMapping;
use super::network::ChosenBy;
use super::scope::Scopes;
use super::time::Seconds;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SignInRules {
    pub(crate) local_passwords: bool,
    /// Applies to password sign-in only. An SSO provider has its own second factors.
    pub(crate) require_totp: bool,
    pub(crate) sso: Option<SsoProvider>,
    /// While single sign-on is off, the previous provider, to which accounts may still be linked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) former_sso: Option<SsoProvider>,
    /// How long the provider's confirmation of a user stays valid, in seconds.
    pub(crate) vouch_ttl: Seconds,
    /// Whether the provider's assertions give clients access, with no consent page.
    pub(crate) enterprise_grants: bool,
    /// Which of the provider's groups stand for which of the tenant's, by id.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) sso_groups: Option<GroupMapping>,
}

impl Default for SignInRules {
    fn default() -> Self {
        Self {
            local_passwords: true,
            require_totp: false,
            sso: None,
            former_sso: None,
            vouch_ttl: Seconds::days(30),
            enterprise_grants: false,
            sso_groups: None,
        }
    }
}

/// An upstream OpenID provider. Our secret there is in the vault.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SsoProvider {
    /// The label of the sign-in button.
    pub(crate) name: String,
    pub(crate) issuer: String,
    pub(crate) client_id: String,
    pub(crate) scope: Scopes,
    /// Claims that an ID token must carry besides the user's identity, such as Google's `hd`.
    pub(crate) required_claims: BTreeMap<String, String>,
    pub(crate) chosen_by: ChosenBy,
    /// The claim that identifies a person, if it is not `sub`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) subject_claim: Option<String>,
}

pub(crate) const GOOGLE: &str = "https://accounts.google.com";

impl SsoProvider {
    /// The namespace in which subjects are unique. An account link stores it with the subject. It
    /// includes the claim's name, so that a value of one claim never matches an account that was
    /// linked by another.
    pub(crate) fn namespace(&self) -> String {
        match &self.subject_claim {
            Some(claim) => format!("{}#{claim}", self.issuer),
            None => self.issuer.clone(),
        }
    }

    /// The namespace for links whose subjects are valid only for this client id. They are moved
    /// there when the tenant switches to another client id.
    pub(crate) fn namespace_of_client(&self) -> String {
        format!("{} {}", self.namespace(), self.client_id)
    }

    pub(crate) fn subject_claim(&self) -> &str {
        self.subject_claim.as_deref().unwrap_or("sub")
    }

    pub(crate) fn subject_in<'a>(&self, claims: &'a serde_json::Value) -> Option<&'a str> {
        let subject = claims.get(self.subject_claim())?.as_str()?;
        ((1..=255).contains(&subject.len()) && !subject.contains('\0')).then_some(subject)
    }
    /// The first required claim that `claims` lack. A claim that is a list must contain the value.
    pub(crate) fn missing_claim(&self, claims: &serde_json::Value) -> Option<&str> {
        let holds = |name: &str, wanted: &str| match claims.get(name) {
            Some(serde_json::Value::Array(values)) => values.iter().any(|value| value == wanted),
            value => value.is_some_and(|value| value == wanted),
        };
        self.required_claims
            .iter()
            .find(|(name, wanted)| !holds(name, wanted))
            .map(|(name, _)| name.as_str())
    }
}

/// How the user of a browser session authenticated.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Proof {
    Password,
    PasswordAndCode,
    Provider {
        tenant: String,
        /// The provider's [namespace](SsoProvider::namespace).
        issuer: String,
        /// The claims that the tenant required at the time, and that the person had.
        #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
        claims: BTreeMap<String, String>,
    },
}

impl Proof {
    /// The tenant whose provider signed the person in.
    pub(crate) fn provider_tenant(&self) -> Option<&str> {
        match self {
            Self::Provider { tenant, .. } => Some(tenant),
            Self::Password | Self::PasswordAndCode => None,
        }
    }
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Password => "password",
            Self::PasswordAndCode => "password and code",
            Self::Provider { .. } => "single sign-on",
        }
    }
}

impl SignInRules {
    /// Whether `proof` meets these rules. A provider's sign-in is valid only for the tenant that
    /// configured the provider.
    pub(crate) fn accept(&self, tenant_id: &str, proof: &Proof) -> bool {
        match proof {
            Proof::Password => self.local_passwords && !self.require_totp,
            Proof::PasswordAndCode => self.local_passwords,
            Proof::Provider {
                tenant,
                issuer,
                claims,
            } => self.sso.as_ref().is_some_and(|sso| {
                tenant == tenant_id
                    && sso.namespace() == *issuer
                    && sso
                        .required_claims
                        .iter()
                        .all(|(name, value)| claims.get(name) == Some(value))
            }),
        }
    }
}
