//! What the console shows of each collection, and which forms it offers.

mod applications;
mod credentials;
mod people;
mod services;

use super::fields::{Field, Kind, field};
use super::section::{Section, listed};
use crate::admin::audit;

pub(super) static ALL: &[Section] = &[
    people::GRANTS,
    people::USERS,
    applications::CLIENTS,
    applications::RESOURCES,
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
    ..Section::listing(
        "audit",
        "Audit",
        "Every sign-in, consent, registration, admin change and revocation.",
        |admin, params, page| listed(audit::list(admin, params, page)),
    )
};

const HISTORY: [&str; 4] = ["History", "audit", "target", "id"];
const NAME: Field = field(Kind::Text, "name", "Name");
const TENANT: Field = field(Kind::Text, "tenant", "Tenant");
const DISABLED: Field = field(Kind::Flag, "disabled", "Disabled")
    .help("Revokes its access, and refuses it until this is cleared.");
const EXPIRES_IN: Field = field(Kind::Days, "expires_in", "Days until it expires");
const RESOURCES: Field = field(Kind::Lines, "resources", "Resources that it may reach without asking a user")
    .help("Their URIs, one on each line.");
const SCOPE: Field = field(Kind::Text, "scope", "Scopes")
    .help("Divided by spaces. Empty means each resource's default scopes.");
