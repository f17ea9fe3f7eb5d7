//! The parameters of a refused request, recorded for admins. Only allowlisted parameters are kept,
//! so no secret is recorded.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::client_auth::{ClientCredentials, Proof};
use super::params::Params;
use super::text::excerpt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Stage {
    Registration,
    Authorization,
    Token,
    SingleSignOn,
}

/// One request parameter, with the value that was sent and the value that was expected.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Comparison {
    pub(crate) parameter: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) sent: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) expected: Option<String>,
}

pub(crate) struct Attempt {
    pub(crate) stage: Stage,
    pub(crate) unverified_client_id: Option<String>,
    pub(crate) client_name: Option<String>,
    /// The tenant, if it is known independently of the client.
    pub(crate) tenant: Option<String>,
    pub(crate) sent: Vec<(&'static str, Option<String>)>,
}

fn listed(params: &Params, names: &[&'static str]) -> Vec<(&'static str, Option<String>)> {
    let values = |name| {
        params
            .all(name)
            .take(5)
            .map(excerpt)
            .reduce(|all, next| format!("{all} {next}"))
    };
    names.iter().map(|name| (*name, values(name))).collect()
}

impl Attempt {
    pub(crate) fn new(stage: Stage, client_id: Option<&str>) -> Self {
        let unverified_client_id = client_id.filter(|id| id.len() <= 1000).map(str::to_owned);
        Self {
            stage,
            unverified_client_id,
            client_name: None,
            tenant: None,
            sent: Vec::new(),
        }
    }

    pub(crate) fn registration(body: &[u8]) -> Self {
        let body: Value = serde_json::from_slice(body).unwrap_or_default();
        let text = |value: &Value| {
            excerpt(
                &value
                    .as_str()
                    .map_or_else(|| value.to_string(), str::to_owned),
            )
        };
        let field = |name| {
            Some(match body.get(name)? {
                Value::Array(items) => items
                    .iter()
                    .take(10)
                    .map(text)
                    .collect::<Vec<_>>()
                    .join(" "),
                value => text(value),
            })
        };
        let names = [
            "redirect_uris",
            "grant_types",
            "response_types",
            "token_endpoint_auth_method",
            "scope",
        ];
        let sent = names.map(|name| (name, field(name))).into();
        Self {
            client_name: field("client_name"),
            sent,
            ..Self::new(Stage::Registration, None)
        }
    }

    pub(crate) fn authorization(params: &Params) -> Self {
        let sent = listed(
            params,
            &[
                "redirect_uri",
                "resource",
                "scope",
                "response_type",
                "code_challenge_method",
            ],
        );
        Self {
            sent,
            ..Self::new(Stage::Authorization, params.all("client_id").next())
        }
    }

    pub(crate) fn token(params: &Params, authorization: Option<&str>) -> Self {
        let credentials = ClientCredentials::read(authorization, params).ok();
        let proof = credentials
            .as_ref()
            .map(|credentials| match credentials.proof {
                Proof::None => "none",
                Proof::Secret(_) if params.all("client_secret").next().is_some() => {
                    "client_secret_post"
                }
                Proof::Secret(_) => "client_secret_basic",
                Proof::Assertion(_) => "private_key_jwt",
            });
        let mut sent = listed(params, &["grant_type", "redirect_uri", "resource", "scope"]);
        sent.retain(|(name, value)| value.is_some() || *name == "grant_type");
        sent.push(("token_endpoint_auth_method", proof.map(str::to_owned)));
        let id = credentials
            .as_ref()
            .map(|credentials| credentials.unverified_id.as_str());
        Self {
            sent,
            ..Self::new(Stage::Token, id.or(params.all("client_id").next()))
        }
    }
}
