//! User-facing flows: sign-in, consent and account self-service.

pub(crate) mod api_keys;
pub(crate) mod authorization;
pub(crate) mod consent;
mod consent_scopes;
pub(crate) mod device;
pub(crate) mod flow;
pub(crate) mod links;
pub(crate) mod own_account;
mod own_credentials;
pub(crate) mod passwords;
pub(crate) mod pending_authorization;
pub(crate) mod pushed;
mod pushed_requests;
pub(crate) mod second_factor;
pub(crate) mod sessions;
pub(crate) mod sign_in;
pub(crate) mod sso;
pub(crate) mod step;
