//! `hallpass user`, `grant` and `tenant`.

use clap::{Args, Subcommand};
use reqwest::Method;
use serde_json::json;

use super::kinds::{ADMIN_TOKENS, GRANTS, TENANTS, USERS};
use super::prompt;
use super::session::Session;
use super::words::{Browse, Common, one_of, pair, seconds};
use crate::api::tenants::{LinkedAccounts, NewTenant, SsoSpec};
use crate::api::users::{NewLink, NewPassword, UserSpec};
use crate::cli::failure::{Failure, Outcome};
use crate::cli::output::{self, cell, say};
use crate::crypto::secret::Secret;
use crate::protocol::group_mapping::GroupMapping;
use crate::protocol::id::TenantId;
use crate::protocol::params;
use crate::protocol::scope::Scopes;
use crate::settings::HumanDuration;

#[derive(Subcommand)]
pub(in crate::cli) enum User {
    /// Add a user. The password is asked for, or read from standard input
    #[command(alias = "create")]
    Add(Person),
    /// Add a user, and print a one-time link at which they choose their password
    Invite(Person),
    /// Print a one-time link at which a user chooses a new password
    Reset {
        which: String,
        /// [default: 1d, or 7d for someone without a password]
        #[arg(long, value_name = "DURATION")]
        expires_in: Option<HumanDuration>,
    },
    /// Remove a user's authenticator, which revokes all of their access
    RemoveTotp { which: String },
    /// Set a password, which revokes all of the user's access
    #[command(visible_alias = "passwd")]
    Password { which: String },
    /// Revoke a user's tokens, API keys and browser sessions
    Revoke { which: String },
    /// Revoke the admin tokens that a user created. For a deleted user, give the id
    RevokeAdminTokens { which: String },
    #[command(flatten)]
    Common(Common),
}

#[derive(Args)]
pub(in crate::cli) struct Person {
    /// Asked for if it is not given
    username: Option<String>,
    #[arg(long)]
    email: Option<String>,
    /// The full name
    #[arg(long)]
    name: Option<String>,
    /// An admin of the whole server. By default an admin cannot authorize agents
    #[arg(long)]
    admin: bool,
    #[arg(long = "tenant", value_name = "TENANT")]
    tenants: Vec<TenantId>,
    /// NAME, or TENANT/NAME
    #[arg(long = "group", value_name = "GROUP")]
    groups: Vec<String>,
}

pub(super) async fn user(session: Session, verb: User) -> Outcome {
    let changed_user = match &verb {
        User::Password { which }
        | User::Revoke { which }
        | User::Common(Common::Set { which, .. } | Common::Remove { which }) => {
            Some(session.id_of(&USERS, which).await?)
        }
        _ => None,
    };
    let is_edit = matches!(verb, User::Common(Common::Set { .. }));
    run_user_command(&session, verb).await?;
    if let Some(id) = changed_user {
        mention_admin_tokens(&session, &id, is_edit).await;
    }
    Ok(())
}

/// Tells the admin about the admin tokens that a user created. They outlast their creator's own
/// access, which is easily overlooked.
async fn mention_admin_tokens(session: &Session, user_id: &str, only_if_orphaned: bool) {
    let path = params::append(ADMIN_TOKENS.path, [("user_id", user_id)]);
    // A tenant's admin may not list them.
    let mut tokens = session
        .api
        .list(Method::GET, &path, ADMIN_TOKENS.plural, 20)
        .await
        .unwrap_or_default();
    tokens.retain(|token| !only_if_orphaned || token.get("orphaned").is_some());
    if !tokens.is_empty() {
        let names: Vec<String> = tokens.iter().map(|token| cell(token, "name")).collect();
        output::note(format_args!(
            "\nThis user created admin tokens that are not revoked: {}. To revoke them:\n  {} user \
             revoke-admin-tokens {user_id}",
            names.join(", "),
            output::program()
        ));
    }
}

async fn run_user_command(session: &Session, verb: User) -> Outcome {
    match verb {
        User::Add(person) => add(session, person, false).await,
        User::Invite(person) => add(session, person, true).await,
        User::RevokeAdminTokens { which } => {
            let id = match session.id_of(&USERS, &which).await {
                Err(Failure::Refused(_)) => which,
                found => found?,
            };
            let path = format!("{}/{}/admin-tokens", USERS.path, params::encode(&id));
            session.show(&session.api.send(Method::DELETE, &path, &json!({})).await?);
            Ok(())
        }
        User::Reset { which, expires_in } => {
            session
                .act(
                    Method::POST,
                    &USERS,
                    &which,
                    "/link",
                    NewLink {
                        expires_in: seconds(expires_in),
                    },
                )
                .await
        }
        User::RemoveTotp { which } => {
            session
                .act(Method::DELETE, &USERS, &which, "/totp", json!({}))
                .await
        }
        User::Password { which } => {
            let path = format!("{}/password", session.path_of(&USERS, &which).await?);
            let answer = session
                .api
                .send(
                    Method::PUT,
                    &path,
                    &NewPassword {
                        password: prompt::new_password()?.into(),
                    },
                )
                .await?;
            if session.json {
                say(answer);
            } else {
                say(format_args!(
                    "The password of {} is changed, and their earlier access is revoked.",
                    cell(&answer, "username")
                ));
                output::receipt(&answer);
            }
            Ok(())
        }
        User::Revoke { which } => {
            session
                .act(Method::POST, &USERS, &which, "/revoke", json!({}))
                .await
        }
        User::Common(verb) => session.common(&USERS, verb).await,
    }
}

async fn add(
    session: &Session,
    Person {
        username,
        email,
        name,
        admin,
        tenants,
        groups,
    }: Person,
    invite: bool,
) -> Outcome {
    let username = username.map_or_else(|| prompt::line("Username: "), Ok)?;
    let password = (!invite).then(prompt::new_password).transpose()?;
    let is_privileged = admin || tenants.len() > 1;
    let spec = UserSpec {
        username,
        password: password.map(Secret::from),
        invite,
        email,
        name,
        admin,
        tenants: Some(tenants),
        groups: Some(groups),
        ..UserSpec::default()
    };
    session.add(&USERS, spec).await?;
    if is_privileged {
        output::note(
            "\nUnless `agents.allow_privileged_accounts` is set, this account cannot authorize \
             agents. Add an ordinary one for that.",
        );
    }
    Ok(())
}

#[derive(Subcommand)]
pub(in crate::cli) enum Grant {
    /// Revoke one grant, with its tokens
    Revoke { id: String },
    #[command(flatten)]
    Browse(Browse),
}

pub(super) async fn grant(session: Session, verb: Grant) -> Outcome {
    match verb {
        Grant::Revoke { id } => session.common(&GRANTS, Common::Remove { which: id }).await,
        Grant::Browse(verb) => session.browse(&GRANTS, verb).await,
    }
}

#[derive(Subcommand)]
pub(in crate::cli) enum Tenant {
    /// Add a tenant
    #[command(alias = "create")]
    Add {
        id: String,
        #[arg(long)]
        name: Option<String>,
    },
    /// Send a tenant's people to an OpenID provider. The client secret is asked for, or read from
    /// standard input
    Sso {
        which: String,
        /// The provider's issuer URL
        #[arg(long, value_name = "URL")]
        provider: String,
        #[arg(long)]
        client_id: String,
        /// What the sign-in button calls the provider
        #[arg(long)]
        name: Option<String>,
        /// A claim that an ID token must have, such as hd=example.com
        #[arg(long = "require", value_name = "CLAIM=VALUE", value_parser = pair)]
        required_claims: Vec<(String, String)>,
        /// The claim that identifies a person, such as oid for Entra [default: sub]
        #[arg(long, value_name = "CLAIM")]
        subject_claim: Option<String>,
        /// When the provider, the client id or the subject claim changes: keep the links if
        /// everyone's subject stays the same
        #[arg(long, value_parser = one_of::<LinkedAccounts>())]
        linked_accounts: Option<LinkedAccounts>,
        /// The scopes to ask the provider for. Okta needs `groups` [default: openid profile email]
        #[arg(long)]
        scope: Option<String>,
    },
    /// Fill a tenant's groups from a claim of its provider, at each sign-in. It replaces any earlier mapping
    MapGroups {
        which: String,
        /// The claim's name or path, such as realm_access.roles
        #[arg(long, default_value = "groups")]
        claim: String,
        /// A value of the claim, and the group that it stands for
        #[arg(value_name = "VALUE=GROUP", value_parser = value_and_group, required = true)]
        groups: Vec<(String, String)>,
    },
    /// Stop filling groups from the provider, and end the memberships that it gave
    UnmapGroups { which: String },
    /// Turn a tenant's single sign-on off
    RemoveSso { which: String },
    #[command(flatten)]
    Common(Common),
}

/// Splits at the last `=`, since a value can be a distinguished name such as `CN=Ops,DC=example`.
fn value_and_group(text: &str) -> Result<(String, String), &'static str> {
    let (value, group) = text.rsplit_once('=').ok_or("write it as VALUE=GROUP")?;
    Ok((value.to_owned(), group.to_owned()))
}

pub(super) async fn tenant(session: Session, verb: Tenant) -> Outcome {
    match verb {
        Tenant::Add { id, name } => {
            session
                .add(
                    &TENANTS,
                    NewTenant {
                        id: id.into(),
                        name,
                        require_totp: false,
                    },
                )
                .await
        }
        Tenant::Sso {
            which,
            provider,
            client_id,
            name,
            required_claims,
            subject_claim,
            linked_accounts,
            scope,
        } => {
            let body = SsoSpec {
                issuer: provider,
                client_id,
                client_secret: Some(prompt::secret("Client secret: ")?.into()),
                name,
                scope: scope.as_deref().map(Scopes::parse),
                required_claims: required_claims.into_iter().collect(),
                subject_claim,
                linked_accounts,
            };
            session
                .act(Method::PUT, &TENANTS, &which, "/sso", body)
                .await
        }
        Tenant::MapGroups {
            which,
            claim,
            groups,
        } => {
            let groups = groups.into_iter().collect();
            let mapping = GroupMapping { claim, groups };
            session
                .act(Method::PUT, &TENANTS, &which, "/sso/groups", mapping)
                .await
        }
        Tenant::UnmapGroups { which } => {
            session
                .act(Method::DELETE, &TENANTS, &which, "/sso/groups", json!({}))
                .await
        }
        Tenant::RemoveSso { which } => {
            session
                .act(Method::DELETE, &TENANTS, &which, "/sso", json!({}))
                .await
        }
        Tenant::Common(verb) => session.common(&TENANTS, verb).await,
    }
}
