//! An OAuth client.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use super::*;

pub const CALLBACK: &str = "http://127.0.0.1:8976/callback";
// The example of RFC 7636, appendix B.
pub const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
pub const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";

#[derive(Clone)]
pub struct Agent {
    pub base: String,
    /// The answer to its registration.
    pub client: Value,
    pub key: Option<ClientKey>,
}

pub fn public_client() -> Value {
    json!({"client_name": "Test agent", "redirect_uris": [CALLBACK], "token_endpoint_auth_method": "none"})
}

pub fn claims(jwt: &Value) -> Value {
    jwt_part(jwt, 1)
}

pub fn jwt_part(jwt: &Value, part: usize) -> Value {
    serde_json::from_slice(
        &BASE64_URL_SAFE_NO_PAD
            .decode(text(jwt).split('.').nth(part).unwrap())
            .unwrap(),
    )
    .unwrap()
}

impl World {
    pub async fn register(&self, body: Value) -> Reply {
        send(self.request("POST", "/oauth/register").json(&body)).await
    }

    pub fn agent_of(&self, client: Value) -> Agent {
        Agent {
            base: self.base.clone(),
            client,
            key: None,
        }
    }

    /// A public client that has registered itself.
    pub async fn agent(&self) -> Agent {
        self.agent_with(json!({})).await
    }

    pub async fn agent_with(&self, changes: Value) -> Agent {
        self.agent_of(
            self.register(with(public_client(), changes))
                .await
                .expect(201),
        )
    }

    /// A client with a secret that has registered itself.
    pub async fn confidential_agent(&self) -> Agent {
        self.agent_with(json!({"token_endpoint_auth_method": "client_secret_post"}))
            .await
    }

    /// A client that acts for itself at [`RESOURCE`].
    pub async fn machine(&self, changes: Value) -> Agent {
        self.agent_of(
            self.create(
                "/clients",
                with(
                    json!({"grant_types": ["client_credentials"], "resources": [RESOURCE]}),
                    changes,
                ),
            )
            .await,
        )
    }

    /// Alice's access token, by a new client.
    pub async fn token(&self) -> Value {
        self.agent().await.connect().await["access_token"].clone()
    }
}

impl Agent {
    pub fn id(&self) -> &str {
        text(&self.client["client_id"])
    }

    pub fn admin_path(&self, below: &str) -> String {
        format!("/clients/{}{below}", encoded(self.id()))
    }

    pub fn authorize_url(&self, changes: Value) -> String {
        let usual = json!({
            "response_type": "code", "client_id": self.id(), "redirect_uri": self.client["redirect_uris"][0],
            "code_challenge": CHALLENGE, "code_challenge_method": "S256", "state": "xyz", "resource": RESOURCE,
        });
        url::Url::parse_with_params(
            &format!("{}/oauth/authorize", self.base),
            fields(&with(usual, changes)),
        )
        .unwrap()
        .into()
    }

    /// Alice goes through the request in a new browser.
    pub async fn authorize(&self, changes: Value) -> Reply {
        self.authorize_as("alice", changes).await
    }

    pub async fn authorize_as(&self, username: &str, changes: Value) -> Reply {
        Browser::new(&self.base, username)
            .go_through(&self.authorize_url(changes))
            .await
    }

    pub async fn code(&self) -> String {
        self.authorize(json!({})).await.code()
    }

    pub async fn connect(&self) -> Value {
        self.connect_with(json!({})).await
    }

    pub async fn connect_with(&self, changes: Value) -> Value {
        self.connect_as("alice", changes).await
    }

    pub async fn connect_as(&self, username: &str, changes: Value) -> Value {
        self.redeem(
            &self.authorize_as(username, changes).await.code(),
            json!({}),
        )
        .await
        .ok()
    }

    pub async fn redeem(&self, code: &str, changes: Value) -> Reply {
        self.post(
            "/oauth/token",
            with(
                json!({"grant_type": "authorization_code", "code": code, "code_verifier": VERIFIER}),
                changes,
            ),
        )
        .await
    }

    pub async fn refresh(&self, tokens: &Value) -> Reply {
        self.refresh_with(tokens, json!({})).await
    }

    pub async fn refresh_with(&self, tokens: &Value, changes: Value) -> Reply {
        self.post(
            "/oauth/token",
            with(
                json!({"grant_type": "refresh_token", "refresh_token": tokens["refresh_token"]}),
                changes,
            ),
        )
        .await
    }

    pub async fn own_token(&self, changes: Value) -> Reply {
        self.post(
            "/oauth/token",
            with(json!({"grant_type": "client_credentials"}), changes),
        )
        .await
    }

    pub async fn revoke(&self, token: &Value) -> Reply {
        self.post("/oauth/revoke", json!({"token": token})).await
    }

    /// Authenticates in the way that it registered.
    pub async fn post(&self, path: &str, form: Value) -> Reply {
        let mut request = http().post(format!("{}{path}", self.base));
        let credentials = match (&self.key, self.client["client_secret"].as_str()) {
            (Some(key), _) => key.credentials(self, json!({}), json!({})),
            (None, Some(secret))
                if self.client["token_endpoint_auth_method"] == "client_secret_basic" =>
            {
                request = request.basic_auth(self.id(), Some(secret));
                json!({})
            }
            (None, secret) => with(
                json!({"client_id": self.id()}),
                json!({"client_secret": secret}),
            ),
        };
        send(request.form(&fields(&with(credentials, form)))).await
    }

    /// RFC 7592
    pub async fn manage(&self, method: &str, body: Value) -> Reply {
        let request = http().request(
            method.parse().unwrap(),
            text(&self.client["registration_client_uri"]),
        );
        send(
            request
                .bearer_auth(text(&self.client["registration_access_token"]))
                .json(&body),
        )
        .await
    }
}
