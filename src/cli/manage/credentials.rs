//! `hallpass token`, `api-key`, `admin-token` and `key`.

use clap::Subcommand;
use reqwest::Method;
use serde_json::{Value, json};

use super::kinds::{ADMIN_TOKENS, API_KEYS, IDPS, KEYS, SERVICES, TOKENS, USERS};
use super::session::Session;
use super::words::{Browse, Common, MachineAccessArgs, one_of, seconds};
use crate::api::admin_tokens::NewAdminToken;
use crate::api::api_keys::NewApiKey;
use crate::api::initial_access_tokens::{NewToken, TokenPurpose};
use crate::api::keys::KeyRotation;
use crate::cli::failure::{Failure, Outcome};
use crate::cli::output::{self, say};
use crate::protocol::id::{ServiceId, TenantId, UserId};
use crate::protocol::params;
use crate::protocol::scope::Scopes;
use crate::settings::HumanDuration;

#[derive(Subcommand)]
pub(in crate::cli) enum Token {
    /// Create an initial access token
    #[command(alias = "create")]
    Add {
        #[arg(long)]
        description: Option<String>,
        /// [default: 30d]
        #[arg(long, value_name = "DURATION")]
        expires_in: Option<HumanDuration>,
        /// [default: unlimited]
        #[arg(long)]
        max_uses: Option<u32>,
        /// What it registers
        #[arg(long, value_parser = one_of::<TokenPurpose>(), default_value = "client")]
        purpose: TokenPurpose,
        /// The provider of those services [default: Hallpass itself]
        #[arg(long)]
        idp: Option<String>,
        #[command(flatten)]
        access: MachineAccessArgs,
    },
    /// Stop a token from registering more clients, and keep its record
    Revoke {
        which: String,
        /// Also delete every client and service that it registered
        #[arg(long)]
        delete_clients: bool,
    },
    /// Delete the expired, revoked and used-up tokens
    Cleanup,
    #[command(flatten)]
    Common(Common),
}

pub(super) async fn token(session: Session, verb: Token) -> Outcome {
    match verb {
        Token::Add {
            description,
            expires_in,
            max_uses,
            purpose,
            idp,
            access,
        } => {
            let new = NewToken {
                description,
                expires_in: seconds(expires_in),
                max_uses,
                purpose,
                idp: session.id_if_any(&IDPS, idp).await?,
                scope: access.scopes(),
                resources: access.resources,
                tenant: access.tenant.map(TenantId::from),
            };
            session.add(&TOKENS, new).await
        }
        Token::Revoke {
            which,
            delete_clients,
        } => {
            // The clients of a deleted token can be found only by the token's id.
            let id = match session.id_of(&TOKENS, &which).await {
                Err(Failure::Refused(_)) if delete_clients => which,
                found => found?,
            };
            let path = format!(
                "{}/{}?delete_clients={delete_clients}",
                TOKENS.path,
                params::encode(&id)
            );
            session.show(&session.api.send(Method::DELETE, &path, &json!({})).await?);
            Ok(())
        }
        Token::Common(Common::Remove { which }) => {
            session
                .act(
                    Method::DELETE,
                    &TOKENS,
                    &which,
                    "?permanent=true",
                    json!({}),
                )
                .await
        }
        Token::Cleanup => session
            .api
            .send(Method::POST, "/tokens/cleanup", &json!({}))
            .await
            .map(|answer| session.show(&answer)),
        Token::Common(verb) => session.common(&TOKENS, verb).await,
    }
}

#[derive(Subcommand)]
pub(in crate::cli) enum ApiKey {
    /// Create an API key for a user or a service
    #[command(alias = "create")]
    Add {
        name: String,
        #[arg(long, required_unless_present = "service", conflicts_with = "service")]
        user: Option<String>,
        #[arg(long)]
        service: Option<String>,
        /// [default: the only resource]
        #[arg(long, value_name = "URI")]
        resource: Option<String>,
        /// [default: the resource's default scopes]
        #[arg(long)]
        scope: Option<String>,
        #[arg(long)]
        tenant: Option<String>,
        /// [default: 90d]
        #[arg(long, value_name = "DURATION")]
        expires_in: Option<HumanDuration>,
    },
    /// Revoke a key
    Revoke { which: String },
    #[command(flatten)]
    Common(Common),
}

pub(super) async fn api_key(session: Session, verb: ApiKey) -> Outcome {
    match verb {
        ApiKey::Add {
            name,
            user,
            service,
            resource,
            scope,
            tenant,
            expires_in,
        } => {
            let new = NewApiKey {
                name: Some(name),
                user_id: session.id_if_any(&USERS, user).await?.map(UserId::from),
                service_id: session
                    .id_if_any(&SERVICES, service)
                    .await?
                    .map(ServiceId::from),
                resource,
                scope: Scopes::parse(&scope.unwrap_or_default()),
                tenant: tenant.map(TenantId::from),
                expires_in: seconds(expires_in),
            };
            session.add(&API_KEYS, new).await
        }
        ApiKey::Revoke { which } => session.common(&API_KEYS, Common::Remove { which }).await,
        ApiKey::Common(verb) => session.common(&API_KEYS, verb).await,
    }
}

#[derive(Subcommand)]
pub(in crate::cli) enum AdminToken {
    /// Create an admin token
    #[command(alias = "create")]
    Add {
        name: String,
        /// Limit it to this tenant
        #[arg(long)]
        tenant: Option<String>,
        #[arg(long)]
        read_only: bool,
        /// [default: 90d]
        #[arg(long, value_name = "DURATION")]
        expires_in: Option<HumanDuration>,
    },
    #[command(flatten)]
    Common(Common),
}

pub(super) async fn admin_token(session: Session, verb: AdminToken) -> Outcome {
    match verb {
        AdminToken::Add {
            name,
            tenant,
            read_only,
            expires_in,
        } => {
            session
                .add(
                    &ADMIN_TOKENS,
                    NewAdminToken {
                        name,
                        tenant: tenant.map(TenantId::from),
                        read_only,
                        expires_in: seconds(expires_in),
                    },
                )
                .await
        }
        AdminToken::Common(verb) => session.common(&ADMIN_TOKENS, verb).await,
    }
}

#[derive(Subcommand)]
pub(in crate::cli) enum Key {
    /// Replace the signing keys
    Rotate {
        /// Also revoke every token that the earlier keys signed
        #[arg(long)]
        compromised: bool,
    },
    /// Declare one key compromised, which revokes every token that it signed
    Revoke {
        #[arg(allow_hyphen_values = true)]
        id: String,
    },
    #[command(flatten)]
    Browse(Browse),
}

pub(super) async fn key(session: Session, verb: Key) -> Outcome {
    match verb {
        Key::Rotate { compromised } => {
            let answer = session
                .api
                .send(Method::POST, "/keys/rotate", &KeyRotation { compromised })
                .await?;
            match answer
                .get("keys")
                .and_then(Value::as_array)
                .filter(|_| !session.json)
            {
                Some(keys) => {
                    output::table(keys, KEYS.columns);
                    output::receipt(&answer);
                }
                None => say(answer),
            }
            Ok(())
        }
        Key::Revoke { id } => session.common(&KEYS, Common::Remove { which: id }).await,
        Key::Browse(verb) => session.browse(&KEYS, verb).await,
    }
}
