//! Drives the real server over HTTP. It uses SQLite, or PostgreSQL if `HALLPASS_TEST_POSTGRES` holds a server's URL.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing,
    reason = "a test fails by panicking"
)]

mod access;
mod access_changes;
mod access_interleaving;
mod account;
mod admin_api;
mod admin_permissions;
mod admin_tokens;
mod api_keys;
mod applications;
mod assertions;
mod audit;
mod authorization;
mod backup;
mod badges;
mod call_rules;
mod client_credentials;
mod client_management;
mod client_privileges;
mod commands;
mod compatibility;
mod consent_choices;
mod console;
mod device;
mod discovery;
mod doctor;
mod documents;
mod dpop;
mod enterprise;
mod exchange;
mod feed;
mod groups;
mod guard;
mod guard_cutoff;
mod guard_operation;
mod guard_paths;
mod guard_rules;
mod guard_tasks;
mod import;
mod interleaving;
mod links;
mod list_filters;
mod mcp_servers;
mod operating;
mod protect;
mod pushed;
mod real_clients;
mod receipts;
mod refusals;
mod registration;
mod revocation;
mod second_factor;
mod services;
mod sign_in;
mod signals;
mod sso;
mod sso_changes;
mod sso_groups;
mod stdio;
mod stdio_eras;
mod support;
mod tenant_boundaries;
mod theft;
mod tightening;
mod tokens;
mod verifier;
