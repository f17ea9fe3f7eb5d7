//! `hallpass resource`, `client` and `document-rule`.

use std::path::PathBuf;

use clap::Subcommand;
use reqwest::Method;
use serde::Deserialize;
use serde_json::json;

use super::kinds::{CLIENTS, RESOURCES, RULES, SIGNAL_STREAMS};
use super::prompt;
use super::session::Session;
use super::words::{Browse, Common, MachineAccessArgs, one_of};
use crate::api::clients::{ClientSpec, Rotation};
use crate::api::document_rules::NewRule;
use crate::cli::failure::Outcome;
use crate::cli::output::{cell, note, program, say};
use crate::cli::transfer;
use crate::protocol::client_metadata::AuthMethod;
use crate::protocol::feed::Feature;
use crate::protocol::grant_type::GrantType;
use crate::protocol::guard_command::{GuardCommand, UNKNOWN_UPSTREAM, usual_upstream};
use crate::protocol::id::TenantId;
use crate::protocol::json::patched;
use crate::protocol::metadata_document::Verdict;
use crate::protocol::resource::ResourceSpec;
use crate::protocol::text::printable;
use crate::settings::HumanDuration;

#[derive(Subcommand)]
pub(in crate::cli) enum Resource {
    /// Add a resource, and print the command that guards it
    #[command(alias = "create")]
    Add {
        /// The URL that clients call, such as https://mcp.example.com/mcp
        uri: String,
        #[arg(long)]
        name: Option<String>,
        /// [default: mcp, mcp:full, api]
        #[arg(long = "scope", value_name = "SCOPE")]
        scopes: Vec<String>,
        /// An additional URI of the same resource
        #[arg(long = "alias", value_name = "URI")]
        aliases: Vec<String>,
        /// Where your MCP server listens, for the printed command [default for the first resource:
        /// http://127.0.0.1:3000]
        #[arg(long, value_name = "URL")]
        upstream: Option<String>,
    },
    /// Give a resource a new secret, and print the command that guards it
    Rotate {
        which: String,
        /// How long the old secret keeps working
        #[arg(long, value_name = "DURATION", default_value = "1d")]
        overlap: HumanDuration,
        /// Where your MCP server listens, for the printed command
        #[arg(long, value_name = "URL")]
        upstream: Option<String>,
    },
    #[command(flatten)]
    Common(Common),
}

pub(super) async fn resource(session: Session, verb: Resource) -> Outcome {
    let (uri, name, scopes, aliases, upstream) = match verb {
        Resource::Add {
            uri,
            name,
            scopes,
            aliases,
            upstream,
        } => (uri, name, scopes, aliases, upstream),
        Resource::Rotate {
            which,
            overlap,
            upstream,
        } => return rotate_resource(&session, &which, overlap, upstream).await,
        Resource::Common(verb) => {
            if let Common::Set { which, fields } = &verb {
                warn_of_subscribers(&session, which, fields).await?;
            }
            return session.common(&RESOURCES, verb).await;
        }
    };
    // Fetch the issuer first, so that a failure cannot lose the new secret.
    let issuer = session.api.issuer().await?;
    let is_first = session.api.get("/resources?limit=1").await?.get("count") == Some(&json!(0));
    let upstream = upstream
        .as_deref()
        .or(is_first.then(|| usual_upstream(&uri)));
    let created = session
        .create(
            &RESOURCES,
            ResourceSpec {
                uri: uri.clone(),
                name: name.unwrap_or_default(),
                scopes,
                aliases,
                ..ResourceSpec::default()
            },
        )
        .await?;
    let credentials = (
        &*cell(&created, "client_id"),
        &*cell(&created, "client_secret"),
    );
    let command = GuardCommand {
        program: &program(),
        issuer: &issuer,
        uri: &uri,
        credentials,
        upstream: upstream.unwrap_or(UNKNOWN_UPSTREAM),
    }
    .to_string();
    match session.json {
        true => say(patched(created, json!({"guard_command": command}))),
        false => say(format_args!(
            "Added {} with the scopes {}.\nEveryone who can sign in can use it, until you set its \
             `access`.\n\n{RUN_GUARD}\n\n  {command}",
            cell(&created, "uri"),
            cell(&created, "scopes")
        )),
    }
    Ok(())
}

const RUN_GUARD: &str =
    "Run its guard, with your MCP server as --upstream. The secret is shown only this once.";

async fn rotate_resource(
    session: &Session,
    which: &str,
    overlap: HumanDuration,
    upstream: Option<String>,
) -> Outcome {
    let issuer = session.api.issuer().await?;
    let resource = session
        .api
        .get(&session.path_of(&RESOURCES, which).await?)
        .await?;
    let client_id = cell(&resource, "client_id");
    let path = format!("/clients/{client_id}/rotate");
    let rotation = Rotation {
        overlap: Some(overlap.0),
    };
    let rotated = session
        .api
        .send(Method::POST, &path, &json!(rotation))
        .await?;
    let command = GuardCommand {
        program: &program(),
        issuer: &issuer,
        uri: &cell(&resource, "uri"),
        credentials: (&client_id, &cell(&rotated, "client_secret")),
        upstream: upstream.as_deref().unwrap_or(UNKNOWN_UPSTREAM),
    }
    .to_string();
    if session.json {
        say(patched(rotated, json!({"guard_command": command})));
    } else if format!("{}/", cell(&resource, "uri")).starts_with(&format!("{issuer}/mcp/")) {
        note(
            "The built-in guard, which serves this URL, needs no secret. This one is for any other subscriber.",
        );
        session.show(&rotated);
    } else {
        say(format_args!(
            "The old secret works for {overlap} more.\n\n{RUN_GUARD}\n\n  {command}"
        ));
        crate::cli::output::receipt(&rotated);
    }
    Ok(())
}

/// Says, before `fields` are saved, which running subscribers would not enforce them.
async fn warn_of_subscribers(
    session: &Session,
    which: &str,
    fields: &[(String, String)],
) -> Outcome {
    let resource = session
        .api
        .get(&session.path_of(&RESOURCES, which).await?)
        .await?;
    let mut has_warned = false;
    for (name, value) in fields {
        let feature = match name.as_str() {
            _ if value == "null" => continue,
            "rules" => Feature::Rules,
            "allowed_origins" => Feature::AllowedOrigins,
            "tool_scopes" | "path_scopes" if value.contains('*') => Feature::ToolPatterns,
            _ => continue,
        };
        let names = resource
            .get("not_enforced")
            .and_then(|all| all.get(feature.name()));
        if let Some(Ok(names)) = names.map(Vec::<String>::deserialize) {
            note(format_args!(
                "Before this is saved: {}",
                printable(&feature.warning(&names))
            ));
            has_warned = true;
        }
    }
    match has_warned {
        true => prompt::confirm("Save it anyway?"),
        false => Ok(()),
    }
}

#[derive(Subcommand)]
pub(in crate::cli) enum Client {
    /// Add a client. If it has a secret, users are not asked for consent to its --resource and
    /// --scope
    #[command(alias = "create")]
    Add {
        name: String,
        #[arg(long = "redirect-uri", value_name = "URI")]
        redirect_uris: Vec<String>,
        /// Give it no secret
        #[arg(long)]
        public: bool,
        #[command(flatten)]
        access: MachineAccessArgs,
    },
    /// Revoke a client's tokens, for all its users
    Revoke { which: String },
    /// Give a client, or a resource's client, a new secret
    Rotate {
        which: String,
        /// How long the old secret keeps working. 0 replaces the registration token too
        #[arg(long, value_name = "DURATION", default_value = "1d")]
        overlap: HumanDuration,
    },
    /// Write the clients as JSON, with hashes of their secrets
    Export {
        /// A new file [default: standard output]
        file: Option<PathBuf>,
    },
    /// Add the clients of an export, or of another server's file store: all of them, or none
    Import {
        file: PathBuf,
        /// Check everything, and store nothing
        #[arg(long)]
        dry_run: bool,
        /// Skip clients whose ids are taken
        #[arg(long)]
        skip_existing: bool,
    },
    #[command(flatten)]
    Common(Common),
}

pub(super) async fn client(session: Session, verb: Client) -> Outcome {
    match verb {
        Client::Add {
            name,
            redirect_uris,
            public,
            access,
        } => {
            let for_users = [GrantType::AuthorizationCode, GrantType::RefreshToken]
                .into_iter()
                .filter(|_| !redirect_uris.is_empty());
            let grant_types: Vec<_> = for_users
                .chain((!access.resources.is_empty()).then_some(GrantType::ClientCredentials))
                .collect();
            let method = public.then_some(AuthMethod::None);
            let metadata = json!({"client_name": name, "redirect_uris": redirect_uris, "grant_types": grant_types, "token_endpoint_auth_method": method, "scope": access.scope});
            let spec = ClientSpec {
                tenant: access.tenant.map(TenantId::from),
                resources: Some(access.resources),
                disabled: None,
                metadata,
            };
            session.add(&CLIENTS, spec).await
        }
        Client::Revoke { which } => {
            session
                .act(Method::POST, &CLIENTS, &which, "/revoke", json!({}))
                .await
        }
        Client::Rotate { which, overlap } => {
            session
                .act(
                    Method::POST,
                    &CLIENTS,
                    &which,
                    "/rotate",
                    Rotation {
                        overlap: Some(overlap.0),
                    },
                )
                .await
        }
        Client::Export { file } => transfer::export(&session.api, file.as_deref()).await,
        Client::Import {
            file,
            dry_run,
            skip_existing,
        } => transfer::import(&session.api, &file, dry_run, skip_existing, session.json).await,
        Client::Common(verb) => session.common(&CLIENTS, verb).await,
    }
}

#[derive(Subcommand)]
pub(in crate::cli) enum DocumentRule {
    /// Add a rule. Blocking also revokes
    #[command(alias = "create")]
    Add {
        #[arg(value_parser = one_of::<Verdict>())]
        verdict: Verdict,
        /// A host, or a document's URL
        pattern: String,
    },
    #[command(flatten)]
    Common(Common),
}

pub(super) async fn document_rule(session: Session, verb: DocumentRule) -> Outcome {
    match verb {
        DocumentRule::Add { verdict, pattern } => {
            session.add(&RULES, NewRule { pattern, verdict }).await
        }
        DocumentRule::Common(verb) => session.common(&RULES, verb).await,
    }
}

#[derive(Subcommand)]
pub(in crate::cli) enum SignalStream {
    /// Delete a stream, so that its receiver gets no more events
    #[command(alias = "delete")]
    Remove { id: String },
    #[command(flatten)]
    Browse(Browse),
}

pub(super) async fn signal_stream(session: Session, verb: SignalStream) -> Outcome {
    match verb {
        SignalStream::Remove { id } => {
            session
                .common(&SIGNAL_STREAMS, Common::Remove { which: id })
                .await
        }
        SignalStream::Browse(verb) => session.browse(&SIGNAL_STREAMS, verb).await,
    }
}
