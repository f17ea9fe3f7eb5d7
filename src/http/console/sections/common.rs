//! The fields and links that several sections have.

use crate::http::console::fields::{Field, Kind, field};

pub(super) const HISTORY: [&str; 4] = ["History", "audit", "target", "id"];

pub(super) const NAME: Field = field(Kind::Text, "name", "Name");

pub(super) const TENANT: Field = field(Kind::Text, "tenant", "Tenant");

pub(super) const DISABLED: Field = field(Kind::Flag, "disabled", "Disabled")
    .help("Revokes its access, and refuses it until this is cleared.");

pub(super) const EXPIRES_IN: Field = field(Kind::Days, "expires_in", "Days until it expires");

pub(super) const RESOURCES: Field = field(
    Kind::Lines,
    "resources",
    "Resources that it may reach without asking a user",
)
.help("Their URIs, one on each line.");

pub(super) const SCOPE: Field = field(Kind::Text, "scope", "Scopes")
    .help("Divided by spaces. Empty means each resource's default scopes.");
