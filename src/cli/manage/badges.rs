//! `hallpass badge`.

use std::path::{Path, PathBuf};

use clap::Subcommand;
use reqwest::Method;
use serde_json::{Value, json};

use super::input::{read_json, read_text};
use super::kinds::{BADGES, SERVICES, TENANTS};
use super::session::Session;
use super::words::{Browse, Common, seconds};
use crate::api::badges::NewBadge;
use crate::api::keys::KeyRotation;
use crate::cli::failure::{Failure, Outcome};
use crate::cli::output::{cell, say};
use crate::outbound::Outbound;
use crate::protocol::badge::{self, ToolChanges};
use crate::protocol::error::Code;
use crate::protocol::json::{convert, patched};
use crate::protocol::network::{ChosenBy, OutboundPolicy};
use crate::protocol::text::printable;
use crate::settings::{HumanDuration, environment_secret};

#[derive(Subcommand)]
pub(in crate::cli) enum Badge {
    /// Issue a badge. Set HALLPASS_MCP_TOKEN to list the tools of a server that requires a token
    /// and is not a registered resource
    #[command(alias = "add", alias = "create")]
    Issue {
        service: String,
        /// [default: 90d]
        #[arg(long, value_name = "DURATION")]
        expires_in: Option<HumanDuration>,
        /// For an agent: JSON in place of its A2A card
        #[arg(long, value_name = "FILE")]
        document: Option<PathBuf>,
        /// For a service with its own keys: an access token from its provider
        #[arg(long, value_name = "FILE")]
        token: Option<PathBuf>,
    },
    /// Ask the server whether a badge is valid. It needs no admin token
    Verify {
        /// The JWT, a file, or - for standard input
        badge: String,
        /// Also compare an MCP server's tools with those in the badge, with HALLPASS_MCP_TOKEN if
        /// it requires a token
        #[arg(long)]
        live: bool,
    },
    /// Revoke a badge
    Revoke { id: String },
    /// Replace the key that signs a tenant's badges
    RotateKey {
        #[arg(default_value = "default")]
        tenant: String,
        /// Also revoke every badge
        #[arg(long)]
        compromised: bool,
    },
    #[command(flatten)]
    Browse(Browse),
}

pub(super) async fn badge(session: Session, verb: Badge) -> Outcome {
    match verb {
        Badge::Issue {
            service,
            expires_in,
            document,
            token,
        } => {
            let body = NewBadge {
                expires_in: seconds(expires_in),
                document: read_json(document.as_deref())?,
                token: token
                    .as_deref()
                    .map(read_text)
                    .transpose()?
                    .map(|text| text.trim().to_owned().into()),
                server_token: environment_secret("HALLPASS_MCP_TOKEN")?,
            };
            session
                .act(Method::POST, &SERVICES, &service, "/badges", body)
                .await
        }
        Badge::Verify { badge, live } => verify(&session, &badge, live).await,
        Badge::Revoke { id } => session.common(&BADGES, Common::Remove { which: id }).await,
        Badge::RotateKey {
            tenant,
            compromised,
        } => {
            session
                .act(
                    Method::POST,
                    &TENANTS,
                    &tenant,
                    "/badge-key/rotate",
                    KeyRotation { compromised },
                )
                .await
        }
        Badge::Browse(verb) => session.browse(&BADGES, verb).await,
    }
}

async fn verify(session: &Session, given: &str, live: bool) -> Outcome {
    let is_jwt = given.starts_with("eyJ") && given.matches('.').count() == 2;
    let text = if is_jwt {
        given.to_owned()
    } else {
        read_text(Path::new(given))?
    };
    // Also accept the saved output of `badge issue --json`, or the response from a service's
    // well-known URL.
    let saved: Value = serde_json::from_str(&text).unwrap_or_default();
    let jwt = saved
        .get("badge")
        .or(saved.pointer("/vcs/0/value"))
        .and_then(Value::as_str)
        .unwrap_or(text.trim());
    let verdict = session
        .api
        .post_public("/badges/verify", &json!({"badge": jwt}))
        .await?;
    let credential = verdict
        .get("credential")
        .filter(|_| verdict.get("valid").is_some_and(|valid| valid == true));
    let changes = match credential.filter(|_| live) {
        Some(credential) => Some(compare(session, credential).await?),
        None => None,
    };
    if session.json {
        say(patched(verdict.clone(), json!({"changes": changes})));
    } else {
        describe(&verdict, credential, changes.as_ref());
    }
    match (credential, changes) {
        (None, _) => Err(Failure::refused("the badge is not valid")),
        (_, Some(changes)) if !changes.is_empty() => Err(Failure::refused(
            "the server's tools are not those in its badge",
        )),
        _ => Ok(()),
    }
}

fn describe(verdict: &Value, credential: Option<&Value>, changes: Option<&ToolChanges>) {
    say(format_args!(
        "{} {}",
        if credential.is_some() {
            "Valid."
        } else {
            "Not valid."
        },
        cell(verdict, "reason")
    ));
    let facts = [
        ("service", "/credentialSubject/badge/name"),
        ("tenant", "/evidence/0/tenant"),
        ("issuer", "/issuer"),
        ("until", "/validUntil"),
    ];
    for (label, pointer) in facts {
        if let Some(text) = credential.and_then(|credential| credential.pointer(pointer)?.as_str())
        {
            say(format_args!("  {label:9}{}", printable(text)));
        }
    }
    let Some(changes) = changes else { return };
    say(if changes.is_empty() {
        "The live server's tools are those in the badge."
    } else {
        "Since the badge was issued:"
    });
    for (label, names) in [
        ("added", &changes.added),
        ("removed", &changes.removed),
        ("reworded", &changes.reworded),
    ] {
        names
            .iter()
            .for_each(|name| say(format_args!("  {label:9}{}", printable(name))));
    }
}

/// Compares a badge's tools with the live server's, listed from this machine as a client would see
/// them. If the server requires a token and there is none, Hallpass lists them instead.
async fn compare(session: &Session, credential: &Value) -> Outcome<ToolChanges> {
    let is_server = credential
        .get("type")
        .and_then(Value::as_array)
        .is_some_and(|types| types.contains(&json!(badge::MCP_SERVER_BADGE)));
    let url = credential
        .pointer("/credentialSubject/badge/url")
        .and_then(Value::as_str)
        .filter(|_| is_server);
    let url = url.ok_or_else(|| {
        Failure::refused("the badge is valid, but --live compares only an MCP server's")
    })?;
    let anywhere = OutboundPolicy {
        allow_networks: ["0.0.0.0/0", "::/0"]
            .iter()
            .flat_map(|net| net.parse())
            .collect(),
        issuer_is_loopback: false,
    };
    let token = environment_secret("HALLPASS_MCP_TOKEN")?;
    match Outbound::new(anywhere, session.api.roots.clone())
        .list_mcp_server(url, ChosenBy::ServerAdmin, token.as_ref())
        .await
    {
        Ok(listing) => Ok(ToolChanges::between(credential, &listing.tools)),
        Err(error)
            if error.code == Code::AccessDenied && token.is_none() && session.api.has_token() =>
        {
            let path = format!(
                "/badges/{}/compare",
                badge::id_of(credential).unwrap_or_default()
            );
            convert(session.api.send(Method::POST, &path, &json!({})).await?)
                .map_err(Failure::refused)
        }
        Err(error) if error.code == Code::AccessDenied => Err(Failure::refused(format!(
            "{error} Set HALLPASS_MCP_TOKEN to a token that it takes."
        ))),
        Err(error) => Err(Failure::Unreachable(error.to_string())),
    }
}
