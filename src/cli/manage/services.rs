//! `hallpass service` and `idp`.

use std::path::{Path, PathBuf};

use clap::Subcommand;
use reqwest::Method;
use serde_json::{Value, json};

use super::input::{read_json, read_text};
use super::kinds::{IDPS, SERVICES};
use super::session::Session;
use super::words::{Common, MachineAccessArgs, one_of, pair, seconds};
use crate::api::idps::NewIdp;
use crate::api::services::{NewService, ServiceRotation};
use crate::cli::failure::Outcome;
use crate::protocol::id::TenantId;
use crate::protocol::json::patched;
use crate::settings::HumanDuration;
use crate::store::idps::IdpKind;
use crate::store::services::ServiceKind;

#[derive(Subcommand)]
pub(in crate::cli) enum Service {
    /// Add a service, with a client of its own
    #[command(alias = "create")]
    Add {
        name: String,
        #[arg(long, value_parser = one_of::<ServiceKind>(), default_value = "agent")]
        kind: ServiceKind,
        /// Where an MCP server runs
        #[arg(long, value_name = "URL")]
        at: Option<String>,
        /// Its provider [default: Hallpass itself]
        #[arg(long)]
        idp: Option<String>,
        #[arg(long, value_name = "DURATION")]
        rotate_every: Option<HumanDuration>,
        /// Its own public keys, with a cimd provider
        #[arg(long, value_name = "FILE")]
        jwks: Option<PathBuf>,
        #[command(flatten)]
        access: MachineAccessArgs,
    },
    /// Replace its credential, at its provider and in the vault
    Rotate {
        which: String,
        /// How long the old credential keeps working [default: 1h]
        #[arg(long, value_name = "DURATION")]
        overlap: Option<HumanDuration>,
        /// Its new public keys, if it has its own
        #[arg(long, value_name = "FILE")]
        jwks: Option<PathBuf>,
    },
    /// Replace the key with which it fetches its credential
    Key { which: String },
    #[command(flatten)]
    Common(Common),
}

pub(super) async fn service(session: Session, verb: Service) -> Outcome {
    match verb {
        Service::Add {
            name,
            kind,
            at,
            idp,
            rotate_every,
            jwks,
            access,
        } => {
            let new = NewService {
                name,
                kind,
                url: at,
                idp: session.id_if_any(&IDPS, idp).await?,
                rotate_every: seconds(rotate_every),
                jwks: read_json(jwks.as_deref())?,
                scope: access.scopes(),
                resources: access.resources,
                tenant: access.tenant.map(TenantId::from),
            };
            session.add(&SERVICES, new).await
        }
        Service::Rotate {
            which,
            overlap,
            jwks,
        } => {
            let body = ServiceRotation {
                overlap: seconds(overlap),
                jwks: read_json(jwks.as_deref())?,
            };
            session
                .act(Method::POST, &SERVICES, &which, "/rotate", body)
                .await
        }
        Service::Key { which } => {
            session
                .act(Method::POST, &SERVICES, &which, "/key", json!({}))
                .await
        }
        Service::Common(verb) => session.common(&SERVICES, verb).await,
    }
}

#[derive(Subcommand)]
pub(in crate::cli) enum Idp {
    /// Add a provider, after checking that the settings work
    #[command(alias = "create")]
    Add {
        #[arg(value_parser = one_of::<IdpKind>())]
        kind: IdpKind,
        /// Such as url=https://example.okta.com or issuer=https://auth.example.com
        #[arg(value_name = "SETTING=VALUE", value_parser = pair)]
        settings: Vec<(String, String)>,
        /// A secret setting, from a file; - is standard input
        #[arg(long = "secret", value_name = "SETTING=FILE", value_parser = pair)]
        secrets: Vec<(String, String)>,
        #[arg(long)]
        name: Option<String>,
        #[arg(long)]
        tenant: Option<String>,
    },
    /// Replace secret settings, from files; - is standard input
    Secret {
        which: String,
        #[arg(value_name = "SETTING=FILE", value_parser = pair, required = true)]
        secrets: Vec<(String, String)>,
    },
    /// Delete a provider that is permanently gone, leaving any credentials that could not be
    /// withdrawn
    Abandon { which: String },
    #[command(flatten)]
    Common(Common),
}

pub(super) async fn idp(session: Session, verb: Idp) -> Outcome {
    match verb {
        Idp::Add {
            kind,
            settings,
            secrets,
            name,
            tenant,
        } => {
            let settings = patched(settings.into_iter().collect(), read_secrets(secrets)?);
            session
                .add(
                    &IDPS,
                    NewIdp {
                        kind,
                        tenant: tenant.map(TenantId::from),
                        name,
                        settings,
                    },
                )
                .await
        }
        Idp::Secret { which, secrets } => {
            session
                .act(Method::PATCH, &IDPS, &which, "", read_secrets(secrets)?)
                .await
        }
        Idp::Abandon { which } => {
            session
                .act(Method::DELETE, &IDPS, &which, "?abandon=true", json!({}))
                .await
        }
        Idp::Common(verb) => session.common(&IDPS, verb).await,
    }
}

fn read_secrets(files: Vec<(String, String)>) -> Outcome<Value> {
    files
        .into_iter()
        .map(|(name, path)| Ok((name, read_text(Path::new(&path))?.trim().to_owned())))
        .collect()
}
