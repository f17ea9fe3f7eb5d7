//! Ory Network, or Hydra. A client keeps its earlier secrets after a rotation. Where the rotation
//! API is not available, a rotation creates a second client.

use async_trait::async_trait;
use reqwest::{Method, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::remote::Remote;
use super::{Credential, Order, Provider, Withdrawn, label};
use crate::crypto::secret::{Secret, uuid};
use crate::outbound::Answer;
use crate::protocol::error::Result;
use crate::protocol::json::without_blanks;
use crate::protocol::params::encode;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Settings {
    api_key: Secret,
    /// The issuer, if it differs from `url`, as with a custom domain.
    issuer: Option<String>,
}

pub(super) struct Ory {
    pub(super) remote: Remote,
    pub(super) settings: Settings,
}

#[async_trait(?Send)]
impl Provider for Ory {
    async fn check(&self) -> Result<()> {
        self.remote.permitted(
            "read clients",
            StatusCode::OK,
            &self.api(Method::GET, "?page_size=1", None).await?,
        )?;
        // An empty POST would create a client.
        self.remote.permitted(
            "write clients",
            StatusCode::NOT_FOUND,
            &self
                .api(Method::DELETE, &format!("/{}", uuid()), None)
                .await?,
        )?;
        self.remote
            .issuer(self.issuer())
            .anew()
            .metadata()
            .await
            .map(drop)
    }

    async fn create(&self, order: &Order<'_>) -> Result<Credential> {
        let base = self.remote.credential_at(self.issuer()).await?;
        let client = without_blanks(json!({
            "client_name": order.service.name,
            "owner": label(order.id),
            "grant_types": ["client_credentials"],
            "response_types": ["token"],
            "token_endpoint_auth_method": "client_secret_basic",
            "access_token_strategy": "jwt",
            "scope": self.remote.scope,
        }));
        self.credential_in(&self.api(Method::POST, "", Some(client)).await?, base)
    }

    async fn renew(&self, order: &Order<'_>, current: &Credential) -> Result<Credential> {
        match self
            .api(
                Method::POST,
                &format!("/{}/secrets/rotate", encode(&current.client_id)),
                None,
            )
            .await?
        {
            answer if answer.status == StatusCode::NOT_FOUND => self.create(order).await,
            answer => self.credential_in(&answer, current.clone()),
        }
    }

    async fn withdraw(
        &self,
        order_id: &str,
        made: Option<&Credential>,
        keep: Option<&Credential>,
    ) -> Result<Withdrawn> {
        if let Some(keep) =
            keep.filter(|keep| made.is_none_or(|made| made.client_id == keep.client_id))
        {
            self.keep_only(keep).await?;
        }
        let mut ids = match made {
            Some(made) => vec![made.client_id.clone()],
            None => self.clients_of(&label(order_id)).await?,
        };
        let withdrawn = if ids.is_empty() {
            Withdrawn::NotSeen
        } else {
            Withdrawn::Gone
        };
        ids.retain(|id| keep.is_none_or(|keep| keep.client_id != *id));
        for id in ids {
            self.remote.removed(
                "delete a client",
                &self
                    .api(Method::DELETE, &format!("/{}", encode(&id)), None)
                    .await?,
            )?;
        }
        Ok(withdrawn)
    }
}

impl Ory {
    fn issuer(&self) -> &str {
        self.settings.issuer.as_deref().unwrap_or(&self.remote.url)
    }

    fn credential_in(&self, answer: &Answer, base: Credential) -> Result<Credential> {
        let client = self.remote.body("make a client or a secret", answer)?;
        let client_secret = Some(
            self.remote
                .text(&client, "/client_secret")?
                .to_owned()
                .into(),
        );
        Ok(Credential {
            client_id: self.remote.text(&client, "/client_id")?.to_owned(),
            client_secret,
            ..base
        })
    }

    /// Drops every secret but `keep`, older or newer, by setting it as the client's secret.
    async fn keep_only(&self, keep: &Credential) -> Result<()> {
        let patch =
            json!([{"op": "replace", "path": "/client_secret", "value": keep.client_secret}]);
        self.remote.removed(
            "set a secret",
            &self
                .api(
                    Method::PATCH,
                    &format!("/{}", encode(&keep.client_id)),
                    Some(patch),
                )
                .await?,
        )
    }

    async fn clients_of(&self, owner: &str) -> Result<Vec<String>> {
        let found = self.remote.body(
            "find a client",
            &self
                .api(Method::GET, &format!("?owner={}", encode(owner)), None)
                .await?,
        )?;
        let ours = found
            .as_array()
            .into_iter()
            .flatten()
            .filter(|client| client.get("owner").is_some_and(|own| own == owner));
        ours.map(|client| self.remote.text(client, "/client_id").map(str::to_owned))
            .collect()
    }

    async fn api(
        &self,
        method: Method,
        below_clients: &str,
        body: Option<Value>,
    ) -> Result<Answer> {
        let complete = |request: reqwest::RequestBuilder| {
            let request = request.bearer_auth(self.settings.api_key.expose());
            match &body {
                Some(body) => request.json(body),
                None => request,
            }
        };
        self.remote
            .call(
                method,
                &format!("{}/admin/clients{below_clients}", self.remote.url),
                complete,
            )
            .await
    }
}
