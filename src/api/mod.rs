//! The admin API's requests, responses and filters. The server, the commands, the console and
//! OpenAPI all use them.

pub(crate) mod access;
pub(crate) mod activity;
pub(crate) mod admin_tokens;
pub(crate) mod api_keys;
pub(crate) mod applications;
pub(crate) mod audit;
pub(crate) mod badges;
pub(crate) mod clients;
pub(crate) mod common;
pub(crate) mod document_rules;
pub(crate) mod grants;
pub(crate) mod groups;
pub(crate) mod idps;
pub(crate) mod initial_access_tokens;
pub(crate) mod keys;
pub(crate) mod record;
pub(crate) mod refusals;
pub(crate) mod resources;
pub(crate) mod services;
pub(crate) mod signal_streams;
pub(crate) mod subscribers;
pub(crate) mod tenants;
pub(crate) mod users;

use std::collections::BTreeSet;
use std::sync::LazyLock;

use self::record::fields_of;

/// The fields that a response shows only once.
pub(crate) static SECRET_FIELDS: LazyLock<BTreeSet<String>> = LazyLock::new(|| {
    let records = [
        fields_of::<admin_tokens::AdminTokenView>(),
        fields_of::<api_keys::ApiKeyView>(),
        fields_of::<badges::BadgeView>(),
        fields_of::<clients::ClientView>(),
        fields_of::<document_rules::RuleView>(),
        fields_of::<grants::GrantView>(),
        fields_of::<groups::GroupView>(),
        fields_of::<applications::ApplicationView>(),
        fields_of::<idps::IdpView>(),
        fields_of::<initial_access_tokens::TokenView>(),
        fields_of::<keys::KeyView>(),
        fields_of::<resources::ResourceView>(),
        fields_of::<services::ServiceView>(),
        fields_of::<signal_streams::SignalStreamView>(),
        fields_of::<tenants::TenantView>(),
        fields_of::<users::UserView>(),
        fields_of::<audit::AuditView>(),
        fields_of::<refusals::RefusalView>(),
        fields_of::<subscribers::SubscriberView>(),
    ];
    let secrets = records
        .into_iter()
        .flatten()
        .filter(|field| field.is_secret);
    secrets.map(|field| field.name).collect()
});

#[cfg(test)]
mod tests {
    #[test]
    fn secret_fields_are_found_by_their_type() {
        let names = [
            "client_secret",
            "key",
            "link",
            "registration_access_token",
            "service_key",
            "token",
        ];
        assert_eq!(Vec::from_iter(&*super::SECRET_FIELDS), names);
    }
}
