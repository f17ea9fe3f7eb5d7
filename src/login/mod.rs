//! People: how they sign in, what they are asked to approve, and what they may do to their own account.

pub(crate) mod api_keys;
pub(crate) mod authorization;
pub(crate) mod consent;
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
