//! Duo. Each credential is an integration with an issuer of its own, since resetting a secret in
//! place has no overlap.

use async_trait::async_trait;
use aws_lc_rs::{digest, hmac};
use reqwest::header::{CONTENT_TYPE, DATE};
use reqwest::{Method, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::remote::{Remote, after_acting};
use super::{Credential, Order, Provider, Withdrawn, label};
use crate::crypto::secret::{Secret, hex, uuid};
use crate::outbound::Answer;
use crate::protocol::error::Result;
use crate::protocol::params::encode;

const INTEGRATIONS: &str = "/admin/v3/integrations";
const MAX_PAGES: usize = 100;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Settings {
    integration_key: String,
    secret_key: Secret,
}

pub(super) struct Duo {
    pub(super) remote: Remote,
    pub(super) settings: Settings,
}

#[async_trait(?Send)]
impl Provider for Duo {
    async fn check(&self) -> Result<()> {
        let listed = self.api(Method::GET, "", "limit=1", None).await?;
        self.remote.permitted(
            "read integrations (Grant resource - Read)",
            StatusCode::OK,
            &listed,
        )?;
        let empty = self.api(Method::POST, "", "", Some(json!({}))).await?;
        self.remote.permitted(
            "write integrations (Grant applications)",
            StatusCode::BAD_REQUEST,
            &empty,
        )
    }

    async fn create(&self, order: &Order<'_>) -> Result<Credential> {
        let scopes: Vec<(String, &str)> = self
            .remote
            .scope
            .as_deref()
            .unwrap_or("agent")
            .split_whitespace()
            .map(|name| (uuid(), name))
            .collect();
        let client = json!({"name": order.client_name(), "client_id": order.id, "assigned_scopes_ids": scopes.iter().map(|(id, _)| id).collect::<Vec<_>>()});
        let scopes: Vec<Value> = scopes
            .iter()
            .map(|(id, name)| json!({"id": id, "name": name}))
            .collect();
        let body = json!({"name": order.client_name(), "type": "sso-oauth-client-credentials", "sso": {"oauth_config": {"scopes": scopes, "clients": [client]}}});
        let made = self.remote.body(
            "create an integration",
            &self.api(Method::POST, "", "", Some(body)).await?,
        )?;
        let text = |pointer| self.remote.text(&made, pointer);
        let credential = Credential {
            client_id: text("/response/sso/oauth_config/clients/0/client_id")?.to_owned(),
            client_secret: Some(
                text("/response/sso/oauth_config/clients/0/client_secret")?
                    .to_owned()
                    .into(),
            ),
            ..self
                .remote
                .credential_at(text("/response/sso/idp_metadata/issuer")?)
                .await
                .map_err(after_acting)?
        };
        Ok(credential.with_handle([("integration", text("/response/integration_key")?)]))
    }

    async fn withdraw(
        &self,
        order_id: &str,
        made: Option<&Credential>,
        _: Option<&Credential>,
    ) -> Result<Withdrawn> {
        let key = match made {
            Some(made) => Some(made.handle("integration").to_owned()),
            None => self.integration_named(&label(order_id)).await?,
        };
        let Some(key) = key else {
            return Ok(Withdrawn::NotSeen);
        };
        let answer = self
            .api(Method::DELETE, &format!("/{}", encode(&key)), "", None)
            .await?;
        self.remote
            .removed("delete an integration", &answer)
            .map(|()| Withdrawn::Gone)
    }
}

impl Duo {
    async fn integration_named(&self, start: &str) -> Result<Option<String>> {
        let mut offset = 0;
        for _ in 0..MAX_PAGES {
            let page = self.remote.body(
                "list integrations",
                &self
                    .api(Method::GET, "", &format!("limit=100&offset={offset}"), None)
                    .await?,
            )?;
            let mut listed = page
                .get("response")
                .and_then(Value::as_array)
                .into_iter()
                .flatten();
            if let Some(found) = listed.find(|one| {
                self.remote
                    .text(one, "/name")
                    .is_ok_and(|name| name.starts_with(start))
            }) {
                return Ok(Some(
                    self.remote.text(found, "/integration_key")?.to_owned(),
                ));
            }
            let Some(next) = page
                .pointer("/metadata/next_offset")
                .and_then(Value::as_u64)
            else {
                return Ok(None);
            };
            offset = next;
        }
        Err(self
            .remote
            .refusal("it has too many integrations to search"))
    }

    /// Calls Duo's Admin API with a version 5 signature. `query` must be sorted and encoded.
    async fn api(
        &self,
        method: Method,
        below: &str,
        query: &str,
        body: Option<Value>,
    ) -> Result<Answer> {
        let path = format!("{INTEGRATIONS}{below}");
        let body = body.map(|body| body.to_string());
        let now = self.remote.app.now().into();
        let date = httpdate::fmt_http_date(now).replace("GMT", "-0000");
        let host = url::Url::parse(&self.remote.url)
            .ok()
            .and_then(|url| Some(url.host_str()?.to_owned()))
            .unwrap_or_default();
        let sha512 = |text: &str| hex(digest::digest(&digest::SHA512, text.as_bytes()).as_ref());
        let signed = [
            &date,
            method.as_str(),
            &host,
            &path,
            query,
            &sha512(body.as_deref().unwrap_or_default()),
            &sha512(""),
        ]
        .join("\n");
        let key = hmac::Key::new(
            hmac::HMAC_SHA512,
            self.settings.secret_key.expose().as_bytes(),
        );
        let signature = hex(hmac::sign(&key, signed.as_bytes()).as_ref());
        let complete = |request: reqwest::RequestBuilder| {
            let request = request
                .header(DATE, &date)
                .basic_auth(&self.settings.integration_key, Some(signature));
            match body {
                Some(body) => request.header(CONTENT_TYPE, "application/json").body(body),
                None => request,
            }
        };
        self.remote
            .call(
                method,
                format!("{}{path}?{query}", self.remote.url).trim_end_matches('?'),
                complete,
            )
            .await
    }
}
