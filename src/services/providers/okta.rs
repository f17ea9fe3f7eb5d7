//! Okta. A service is an API Services app, which can have two secrets at once.

use async_trait::async_trait;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use reqwest::{Method, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use super::remote::{Remote, after_acting};
use super::{Credential, Order, Provider, Withdrawn, label};
use crate::crypto::secret::{Secret, random_id};
use crate::outbound::Answer;
use crate::protocol::assertion;
use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::params::encode;
use crate::protocol::time::Seconds;

const SCOPES: [&str; 2] = ["okta.apps.read", "okta.apps.manage"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Settings {
    client_id: String,
    /// RSA or P-256, as PEM.
    private_key: Secret,
    key_id: Option<String>,
    authorization_server: Option<String>,
}

pub(super) struct Okta {
    remote: Remote,
    settings: Settings,
    key: (Algorithm, EncodingKey),
    token: OnceCell<Secret>,
}

#[async_trait(?Send)]
impl Provider for Okta {
    /// Tries both kinds of call, since scopes do not show whether the app also has an admin role.
    async fn check(&self) -> Result<()> {
        let listed = self.api(Method::GET, "?limit=1", None).await?;
        self.remote.permitted(
            "read apps (an admin role, with `okta.apps.read`)",
            StatusCode::OK,
            &listed,
        )?;
        let empty = self.api(Method::POST, "", Some(json!({}))).await?;
        self.remote.permitted(
            "write apps (an admin role, with `okta.apps.manage`)",
            StatusCode::BAD_REQUEST,
            &empty,
        )?;
        self.remote
            .issuer(&self.issuer())
            .anew()
            .metadata()
            .await
            .map(drop)
    }

    async fn create(&self, order: &Order<'_>) -> Result<Credential> {
        let base = self.remote.credential_at(&self.issuer()).await?;
        let app = json!({
            "name": "oidc_client",
            "label": order.client_name(),
            "signOnMode": "OPENID_CONNECT",
            "credentials": {"oauthClient": {"token_endpoint_auth_method": "client_secret_basic"}},
            "settings": {"oauthClient": {"application_type": "service", "grant_types": ["client_credentials"], "response_types": ["token"]}},
        });
        let app = self.remote.body(
            "create an app",
            &self.api(Method::POST, "?activate=true", Some(app)).await?,
        )?;
        let text = |pointer| self.remote.text(&app, pointer);
        let id = text("/id")?;
        let secret = text("/credentials/oauthClient/client_secret")?;
        let secrets = json!(self.secrets_of(id).await.map_err(after_acting)?);
        let client_id = text("/credentials/oauthClient/client_id")?.to_owned();
        let handle = [
            ("app", id),
            ("secret", self.remote.text(&secrets, "/0/id")?),
        ];
        Ok(Credential {
            client_id,
            client_secret: Some(secret.to_owned().into()),
            ..base
        }
        .with_handle(handle))
    }

    async fn renew(&self, order: &Order<'_>, current: &Credential) -> Result<Credential> {
        self.keep_only(current).await?;
        let app = current.handle("app");
        let added = self
            .api(
                Method::POST,
                &format!("/{}/credentials/secrets", encode(app)),
                Some(json!({})),
            )
            .await?;
        if added.status == StatusCode::NOT_FOUND {
            return self.create(order).await;
        }
        let added = self.remote.body("add a secret", &added)?;
        let client_secret = Some(
            self.remote
                .text(&added, "/client_secret")?
                .to_owned()
                .into(),
        );
        Ok(Credential {
            client_secret,
            ..current.clone()
        }
        .with_handle([("app", app), ("secret", self.remote.text(&added, "/id")?)]))
    }

    async fn withdraw(
        &self,
        order_id: &str,
        made: Option<&Credential>,
        keep: Option<&Credential>,
    ) -> Result<Withdrawn> {
        if let Some(keep) = keep {
            self.keep_only(keep).await?;
        }
        let apps = match made {
            Some(made) => vec![made.handle("app").to_owned()],
            None => self.apps_labelled(&label(order_id)).await?,
        };
        for app in apps
            .iter()
            .filter(|app| keep.is_none_or(|keep| keep.handle("app") != *app))
        {
            self.deactivate_and_delete("an app", &format!("/{}", encode(app)))
                .await?;
        }
        Ok(if apps.is_empty() {
            Withdrawn::NotSeen
        } else {
            Withdrawn::Gone
        })
    }
}

impl Okta {
    pub(super) fn new(remote: Remote, settings: Settings) -> Result<Self> {
        require!(
            remote.scope.is_some(),
            InvalidRequest,
            "Okta gives a service no token without a `scope`. Give a custom one of its \
             authorization server."
        );
        let pem = settings.private_key.expose().as_bytes();
        let key = EncodingKey::from_rsa_pem(pem).map(|key| (Algorithm::RS256, key));
        let key = key
            .or_else(|_| EncodingKey::from_ec_pem(pem).map(|key| (Algorithm::ES256, key)))
            .map_err(|_| unusable_key())?;
        Ok(Self {
            remote,
            settings,
            key,
            token: OnceCell::new(),
        })
    }

    fn issuer(&self) -> String {
        format!(
            "{}/oauth2/{}",
            self.remote.url,
            encode(
                self.settings
                    .authorization_server
                    .as_deref()
                    .unwrap_or("default")
            )
        )
    }

    async fn secrets_of(&self, app: &str) -> Result<Vec<Value>> {
        let listed = self
            .api(
                Method::GET,
                &format!("/{}/credentials/secrets", encode(app)),
                None,
            )
            .await?;
        if listed.status == StatusCode::NOT_FOUND {
            return Ok(Vec::new());
        }
        Ok(self
            .remote
            .body("list an app's secrets", &listed)?
            .as_array()
            .cloned()
            .unwrap_or_default())
    }

    async fn keep_only(&self, keep: &Credential) -> Result<()> {
        let app = keep.handle("app");
        for secret in self.secrets_of(app).await? {
            let id = self.remote.text(&secret, "/id")?;
            if id != keep.handle("secret") {
                self.deactivate_and_delete(
                    "a secret",
                    &format!("/{}/credentials/secrets/{}", encode(app), encode(id)),
                )
                .await?;
            }
        }
        Ok(())
    }

    async fn apps_labelled(&self, start: &str) -> Result<Vec<String>> {
        let found = self
            .api(
                Method::GET,
                &format!("?q={}&includeNonDeleted=true", encode(start)),
                None,
            )
            .await?;
        let found = self.remote.body("find an app", &found)?;
        let ours = found.as_array().into_iter().flatten().filter(|app| {
            self.remote
                .text(app, "/label")
                .is_ok_and(|own| own.starts_with(start))
        });
        ours.map(|app| self.remote.text(app, "/id").map(str::to_owned))
            .collect()
    }

    async fn deactivate_and_delete(&self, what: &str, path: &str) -> Result<()> {
        // Only the deletion's status is checked, since an earlier attempt may have done the
        // deactivation.
        self.api(Method::POST, &format!("{path}/lifecycle/deactivate"), None)
            .await?;
        self.remote.removed(
            &format!("delete {what}"),
            &self.api(Method::DELETE, path, None).await?,
        )
    }

    async fn api(&self, method: Method, below_apps: &str, body: Option<Value>) -> Result<Answer> {
        let token = self.token.get_or_try_init(|| self.sign_in()).await?;
        let complete = |request: reqwest::RequestBuilder| {
            let request = request.bearer_auth(token.expose());
            match &body {
                Some(body) => request.json(body),
                None => request,
            }
        };
        self.remote
            .call(
                method,
                &format!("{}/api/v1/apps{below_apps}", self.remote.url),
                complete,
            )
            .await
    }

    async fn sign_in(&self) -> Result<Secret> {
        let url = format!("{}/oauth2/v1/token", self.remote.url);
        let id = &self.settings.client_id;
        let now = self.remote.app.now();
        let mut header = Header::new(self.key.0);
        header.kid.clone_from(&self.settings.key_id);
        let claims = json!({"iss": id, "sub": id, "aud": url, "iat": now, "exp": now + Seconds(300), "jti": random_id()});
        let jwt =
            jsonwebtoken::encode(&header, &claims, &self.key.1).map_err(|_| unusable_key())?;
        let scope = SCOPES.join(" ");
        let form = [
            ("grant_type", "client_credentials"),
            ("scope", &scope),
            ("client_assertion_type", assertion::TYPE),
            ("client_assertion", &jwt),
        ];
        let answer = self
            .remote
            .call(Method::POST, &url, |request| request.form(&form))
            .await?;
        let body = answer.json();
        let granted = match body.get("error").and_then(Value::as_str) {
            Some("invalid_client") => {
                return Err(self
                    .remote
                    .refusal("it does not accept this `client_id` and `private_key`"));
            }
            Some("invalid_dpop_proof") => {
                return Err(self
                    .remote
                    .refusal("its app requires DPoP; turn that off in the app's settings"));
            }
            Some("consent_required" | "invalid_scope") => "",
            _ => self
                .remote
                .body("give us a token", &answer)
                .and_then(|_| self.remote.text(&body, "/scope"))?,
        };
        let missing: Vec<&str> = SCOPES
            .into_iter()
            .filter(|scope| !granted.split(' ').any(|own| own == *scope))
            .collect();
        if !missing.is_empty() {
            return Err(self.remote.refusal(&format!(
                "the permission `{}` is missing; grant it to the app",
                missing.join("` and `")
            )));
        }
        Ok(body
            .get("access_token")
            .and_then(Value::as_str)
            .unwrap_or_default()
            .to_owned()
            .into())
    }
}

fn unusable_key() -> Error {
    Code::InvalidRequest.because("`private_key` must be an RSA or P-256 private key as PEM.")
}
