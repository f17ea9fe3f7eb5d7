//! Secrets, hashes, keys and the vault. The primitives are aws-lc-rs, bcrypt and jsonwebtoken.

pub(crate) mod dpop;
pub(crate) mod jwt;
pub(crate) mod secret;

#[cfg(feature = "server")]
pub(crate) mod foreign_jwt;
#[cfg(feature = "server")]
pub(crate) mod hasher;
#[cfg(feature = "server")]
pub(crate) mod mac;
#[cfg(feature = "server")]
pub(crate) mod refresh_token;
#[cfg(feature = "server")]
pub(crate) mod signing_key;
#[cfg(feature = "server")]
pub(crate) mod siv;
#[cfg(feature = "server")]
pub(crate) mod totp;
#[cfg(feature = "server")]
pub(crate) mod vault;
