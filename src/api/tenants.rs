//! The admin API's types for tenants.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use strum::{EnumString, VariantNames};
use utoipa::{IntoParams, ToSchema};

use super::record::Record;
use crate::crypto::secret::Secret;
use crate::protocol::group_mapping::GroupMapping;
use crate::protocol::id::TenantId;
use crate::protocol::scope::Scopes;
use crate::protocol::sign_in_rules::SsoProvider;
use crate::protocol::time::{Seconds, Timestamp};

#[derive(Deserialize, ToSchema, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewTenant {
    /// Lower-case letters, digits, `-` and `_`.
    #[schema(value_type = String)]
    pub(crate) id: TenantId,
    pub(crate) name: Option<String>,
    #[serde(default)]
    pub(crate) require_totp: bool,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct TenantPatch {
    pub(crate) name: String,
    pub(crate) disabled: bool,
    /// Whether users who sign in with a password must also have an authenticator.
    pub(crate) require_totp: bool,
    /// `false` leaves only single sign-on.
    pub(crate) local_passwords: Option<bool>,
    /// How many seconds a user's agents keep working after the user's last single sign-on. The
    /// default is 30 days.
    #[schema(value_type = Option<i64>)]
    pub(crate) vouch_ttl: Option<Seconds>,
    /// Whether the single-sign-on provider may give clients access by identity assertions, with no
    /// consent page. Only a server admin can turn it on.
    pub(crate) enterprise_grants: bool,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct TenantView {
    #[schema(value_type = String)]
    pub(crate) id: TenantId,
    pub(crate) name: String,
    pub(crate) disabled: bool,
    pub(crate) require_totp: bool,
    pub(crate) local_passwords: bool,
    #[schema(value_type = i64)]
    pub(crate) vouch_ttl: Seconds,
    pub(crate) enterprise_grants: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) sso: Option<SsoView>,
    /// Which values of the provider's claim stand for which groups, by their ids.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) sso_groups: Option<GroupMapping>,
    /// The redirect URI to register at the provider, along with `sso_logout_uri`.
    pub(crate) sso_redirect_uri: String,
    pub(crate) sso_logout_uri: String,
    pub(crate) created_at: Timestamp,
}

#[derive(Deserialize, ToSchema, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SsoSpec {
    pub(crate) issuer: String,
    pub(crate) client_id: String,
    /// Absent for a public client. It is never shown.
    pub(crate) client_secret: Option<Secret>,
    /// The provider's name on the sign-in button. The default is the issuer's host.
    pub(crate) name: Option<String>,
    /// The default is `openid profile email`.
    pub(crate) scope: Option<Scopes>,
    /// Claims that an ID token must have, as the value or in a list. Google needs `hd`.
    #[serde(default)]
    pub(crate) required_claims: BTreeMap<String, String>,
    /// The claim that identifies a user. The default is `sub`; for Entra, `oid` is better.
    pub(crate) subject_claim: Option<String>,
    /// Required for a change after which linked accounts might have different subjects at the
    /// provider.
    pub(crate) linked_accounts: Option<LinkedAccounts>,
}

/// What happens to the accounts that are linked under the provider's previous settings.
#[derive(
    Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema, VariantNames, EnumString,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub(crate) enum LinkedAccounts {
    /// Every user's subject is unchanged. Only a server admin can choose this.
    Keep,
    /// A server admin links each account again, with `sso_subjects`.
    Relink,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct SsoView {
    pub(crate) name: String,
    pub(crate) issuer: String,
    pub(crate) client_id: String,
    pub(crate) scope: Scopes,
    pub(crate) required_claims: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) subject_claim: Option<String>,
}

impl From<SsoProvider> for SsoView {
    fn from(
        SsoProvider {
            name,
            issuer,
            client_id,
            scope,
            required_claims,
            subject_claim,
            ..
        }: SsoProvider,
    ) -> Self {
        Self {
            name,
            issuer,
            client_id,
            scope,
            required_claims,
            subject_claim,
        }
    }
}

/// The filters for a list.
#[derive(Clone, Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
pub(crate) struct TenantQuery {
    /// A case-insensitive prefix of the name.
    pub(crate) search: Option<String>,
}

impl Record for TenantView {
    const PATH: &str = "/tenants";
    const PLURAL: &str = "tenants";
}
