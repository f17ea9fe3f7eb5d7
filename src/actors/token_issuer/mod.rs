//! Issues codes and tokens, and introspects and revokes tokens. Each HTTP worker has one issuer.

mod approve;
mod authorization_code;
mod client_credentials;
mod device_code;
pub(crate) mod grant_params;
mod introspect;
mod issuing;
mod jwt_bearer;
mod mint;
mod refresh_token;
mod request;
mod revoke;
mod service_token;
mod token_endpoint;
mod token_exchange;
mod userinfo;

pub(crate) use self::introspect::Introspect;
pub(crate) use self::request::ClientForm;
pub(crate) use self::revoke::RevokeToken;
pub(crate) use self::token_endpoint::IssueTokens;
use std::rc::Rc;
use std::sync::Arc;

use actix::{Actor, Context, Supervised};

pub(crate) use self::approve::{Approve, GrantOrigin};
use self::issuing::Issuing;
pub(crate) use self::mint::{Identity, Tokens};
pub(crate) use self::service_token::ServiceToken;
pub(crate) use self::userinfo::UserInfo;
use super::Mailbox;
use super::client_registry::ClientRegistry;
use super::rate_limiter::Limits;
use crate::app::AppState;
use crate::crypto::secret::Secret;
use crate::protocol::claims::Introspection;

pub(crate) struct TokenIssuer(Rc<Issuing>);

impl TokenIssuer {
    pub(super) fn new(
        app: Arc<AppState>,
        clients: Mailbox<ClientRegistry>,
        limits: Limits,
    ) -> Self {
        Self(Rc::new(Issuing {
            app,
            clients,
            limits,
        }))
    }
}

impl Actor for TokenIssuer {
    type Context = Context<Self>;
}

impl Supervised for TokenIssuer {}

answers!(TokenIssuer {
    Approve => Issuing::approve: Secret,
    IssueTokens => Issuing::issue_tokens: Tokens,
    Introspect => Issuing::introspect: Introspection,
    RevokeToken => Issuing::revoke_token: (),
    ServiceToken => Issuing::service_token: Secret,
    UserInfo => Issuing::userinfo: Identity,
});
