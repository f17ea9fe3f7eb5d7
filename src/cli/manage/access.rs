//! `hallpass group`, `access` and `application`.

use clap::{Args, Subcommand};
use reqwest::Method;
use serde::Deserialize;
use serde_json::json;

use super::kinds::{ACCESS, APPLICATIONS, CLIENTS, GROUPS, MEMBERS, RESOURCES, USERS};
use super::session::Session;
use super::words::{Browse, Common, Listing};
use crate::api::access::Explanation;
use crate::api::applications::{ApplicationPatch, BlockedName};
use crate::api::groups::NewGroup;
use crate::cli::failure::{Failure, Outcome};
use crate::cli::output::{self, say};
use crate::protocol::id::TenantId;
use crate::protocol::text::printable;
use crate::protocol::{group_name, metadata_document, params};

#[derive(Subcommand)]
pub(in crate::cli) enum Group {
    /// Add a group
    #[command(alias = "create")]
    Add {
        /// NAME, or TENANT/NAME
        name: String,
        #[arg(long)]
        tenant: Option<TenantId>,
    },
    /// Add users or services to a group
    Join(Members),
    /// Remove users or services from a group
    Leave(Members),
    /// List a group's members
    Members {
        group: String,
        #[command(flatten)]
        listing: Listing,
    },
    #[command(flatten)]
    Common(Common),
}

#[derive(Args)]
pub(in crate::cli) struct Members {
    /// Its id, NAME or TENANT/NAME
    group: String,
    /// The id or the name of a user or a service
    #[arg(value_name = "MEMBER", required = true)]
    members: Vec<String>,
}

pub(super) async fn group(session: Session, verb: Group) -> Outcome {
    match verb {
        Group::Add { name, tenant } => {
            let new = match (tenant, group_name::parse(&name)) {
                (None, (tenant, name)) => NewGroup {
                    name,
                    tenant: tenant.map(TenantId::from),
                },
                (tenant, _) => NewGroup { name, tenant },
            };
            session.add(&GROUPS, new).await
        }
        Group::Join(members) => change_members(&session, Method::PUT, members).await,
        Group::Leave(members) => change_members(&session, Method::DELETE, members).await,
        Group::Members { group, listing } => {
            let path = format!(
                "{}{}",
                session.path_of(&GROUPS, &group).await?,
                MEMBERS.path
            );
            session.list_at(&path, &MEMBERS, &listing).await
        }
        Group::Common(verb) => session.common(&GROUPS, verb).await,
    }
}

async fn change_members(
    session: &Session,
    method: Method,
    Members { group, members }: Members,
) -> Outcome {
    for member in members {
        let below = format!("{}/{}", MEMBERS.path, params::encode(&member));
        session
            .act(method.clone(), &GROUPS, &group, &below, json!({}))
            .await?;
    }
    Ok(())
}

#[derive(Subcommand)]
pub(in crate::cli) enum Access {
    /// Say whether a user or a service may use a resource or call a tool, and why
    Explain(Question),
    /// List everyone who has access to a resource
    Users {
        resource: String,
        #[command(flatten)]
        listing: Listing,
    },
    /// List the resources that a user or a service can reach
    Resources {
        user: String,
        #[command(flatten)]
        listing: Listing,
    },
}

#[derive(Args)]
pub(in crate::cli) struct Question {
    user: String,
    resource: String,
    tool: Option<String>,
    /// Ask about a prompt
    #[arg(long, conflicts_with_all = ["tool", "uri"])]
    prompt: Option<String>,
    /// Ask about reading an MCP resource
    #[arg(long, conflicts_with = "tool")]
    uri: Option<String>,
    /// The call's arguments [default: any that would pass]
    #[arg(long, value_name = "JSON")]
    args: Option<String>,
    /// The client through which the user calls
    #[arg(long)]
    client: Option<String>,
    /// For a user in several tenants
    #[arg(long)]
    tenant: Option<String>,
}

pub(super) async fn access(session: Session, verb: Access) -> Outcome {
    let (owner, listing) = match verb {
        Access::Explain(question) => return explain(&session, question).await,
        Access::Users { resource, listing } => {
            (session.path_of(&RESOURCES, &resource).await?, listing)
        }
        Access::Resources { user, listing } => {
            (format!("{}/{}", USERS.path, params::encode(&user)), listing)
        }
    };
    session
        .list_at(&format!("{owner}{}", ACCESS.path), &ACCESS, &listing)
        .await
}

async fn explain(session: &Session, question: Question) -> Outcome {
    let client = match question.client {
        Some(url) if metadata_document::is_url(&url) => Some(url),
        other => session.id_if_any(&CLIENTS, other).await?,
    };
    let query = [
        ("user", Some(question.user)),
        ("tool", question.tool),
        ("prompt", question.prompt),
        ("uri", question.uri),
        ("args", question.args),
        ("client", client),
        ("tenant", question.tenant),
    ];
    let given = query
        .iter()
        .filter_map(|(name, value)| Some((*name, value.as_deref()?)));
    let path = format!(
        "{}/explain",
        session.path_of(&RESOURCES, &question.resource).await?
    );
    let answer = session.api.get(&params::append(&path, given)).await?;
    if session.json {
        say(answer);
        return Ok(());
    }
    let Explanation {
        allowed,
        reason,
        scopes,
        groups,
        ..
    } = Explanation::deserialize(&answer).map_err(Failure::refused)?;
    let verdict = if allowed { "Allowed" } else { "Denied" };
    say(format_args!("{verdict}. {}", printable(&reason)));
    output::record(&json!({"scopes": scopes, "groups": groups}));
    Ok(())
}

#[derive(Subcommand)]
pub(in crate::cli) enum Application {
    /// Revoke the tokens of every client that has this name
    Revoke { name: String },
    /// Revoke them, and refuse every client of this name. A program can still take another name
    Block { name: String },
    /// Let clients of this name be authorized again
    Unblock { name: String },
    #[command(flatten)]
    Browse(Browse),
}

pub(super) async fn application(session: Session, verb: Application) -> Outcome {
    match verb {
        Application::Revoke { name } => {
            session
                .common(&APPLICATIONS, Common::Remove { which: name })
                .await
        }
        Application::Block { name } => {
            session.add(&APPLICATIONS, BlockedName { name }).await?;
            output::note(
                "\nA client chooses its own name, so a name proves nothing, and this stops only a \
                 program that keeps it. To admit known clients alone, list them in a resource's \
                 `access`.",
            );
            Ok(())
        }
        Application::Unblock { name } => {
            let patch = ApplicationPatch { blocked: false };
            session
                .act(Method::PATCH, &APPLICATIONS, &name, "", patch)
                .await
        }
        Application::Browse(verb) => session.browse(&APPLICATIONS, verb).await,
    }
}
