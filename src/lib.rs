//! Hallpass is an OAuth 2.1 and OpenID Connect server for AI agents and MCP servers.
//!
//! A resource server needs only [`verifier`], which builds without the server:
//!
//! ```toml
//! hallpass = { version = "0.1", default-features = false, features = ["actix-web"] }
//! ```
//!
//! With the default feature `server`, a program can also run a `Server` or a `Guard` of its own.

mod clock;
mod crypto;
mod protocol;
mod startup;
pub mod verifier;

pub use clock::Clock;
pub use startup::StartError;

#[cfg(feature = "server")]
mod access;
#[cfg(feature = "server")]
mod actors;
#[cfg(feature = "server")]
mod admin;
#[cfg(feature = "server")]
mod api;
#[cfg(feature = "server")]
mod app;
#[cfg(feature = "server")]
mod backup;
#[cfg(feature = "server")]
mod cli;
#[cfg(feature = "server")]
mod data_dir;
#[cfg(feature = "server")]
mod directory;
#[cfg(all(feature = "server", any(fuzzing, test)))]
pub mod fuzzing;
#[cfg(feature = "server")]
mod guard;
#[cfg(feature = "server")]
mod http;
#[cfg(feature = "server")]
mod jobs;
#[cfg(feature = "server")]
mod listener;
#[cfg(feature = "server")]
mod login;
#[cfg(feature = "server")]
mod outbound;
#[cfg(feature = "server")]
mod revocation;
#[cfg(feature = "server")]
mod server;
#[cfg(feature = "server")]
mod services;
#[cfg(feature = "server")]
mod settings;
#[cfg(feature = "server")]
mod store;
#[cfg(feature = "server")]
mod text_file;

#[cfg(feature = "server")]
pub use {
    cli::main,
    guard::{Guard, GuardSettings},
    server::Server,
    settings::Settings,
};
