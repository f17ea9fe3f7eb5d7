//! What the console shows of each collection, and which forms it offers.

mod access;
mod applications;
mod common;
mod credentials;
mod people;
mod services;

use super::section::{Section, listed};
use crate::admin::audit;
use crate::api::audit::AuditView;

pub(super) static ALL: &[Section] = &[
    people::GRANTS,
    people::USERS,
    access::GROUPS,
    applications::CLIENTS,
    access::APPLICATIONS,
    applications::RESOURCES,
    access::ACCESS,
    applications::SIGNAL_STREAMS,
    services::SERVICES,
    services::IDPS,
    services::BADGES,
    credentials::API_KEYS,
    credentials::INITIAL_ACCESS_TOKENS,
    people::TENANTS,
    credentials::ADMIN_TOKENS,
    AUDIT,
];

const AUDIT: Section = Section {
    columns: &[
        ("action", "What"),
        ("at", "When"),
        ("actor", "Who"),
        ("target", "On whom"),
        ("address", "From"),
        ("detail", "Detail"),
    ],
    filters: &[
        ("action", "Action"),
        ("actor", "Actor, as user:ID"),
        ("target", "Target's id"),
        ("outcome", "Outcome"),
    ],
    ..Section::listing::<AuditView>(
        "Audit",
        "Every sign-in, consent, registration, admin change and revocation.",
        |admin, params, page| listed(async move { audit::list(admin, params.read()?, page).await }),
    )
};

#[cfg(test)]
mod tests {
    #[test]
    fn each_section_names_only_fields_that_its_records_have() {
        for section in super::ALL {
            let fields = (section.fields)();
            let columns = section.columns.iter().map(|(key, _)| *key);
            for key in columns
                .chain(section.related.iter().map(|[.., key]| *key))
                .chain([section.id])
            {
                assert!(
                    fields.iter().any(|field| field.name == key),
                    "{}: {key}",
                    section.slug
                );
            }
        }
    }
}
