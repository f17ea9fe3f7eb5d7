//! An upstream OpenID provider that says whatever a test wants.

use jsonwebtoken::Algorithm;

use super::*;

pub struct Provider {
    pub host: StandIn,
    pub key: ClientKey,
    pub tenant: &'static str,
}

impl Provider {
    pub async fn start(world: &World, tenant: &'static str) -> Self {
        let host = StandIn::https().await;
        let key = ClientKey::new(Algorithm::ES256, &world.clock);
        let at = |path: &str| format!("{}{path}", host.url);
        let metadata = json!({
            "issuer": host.url, "authorization_endpoint": at("/authorize"), "token_endpoint": at("/token"),
            "userinfo_endpoint": at("/me"), "jwks_uri": host.serve("/jwks", 200, &[], &key.jwks()),
        });
        host.serve("/.well-known/openid-configuration", 200, &[], &metadata);
        Self { host, key, tenant }
    }

    /// Started, and set up by the server's admin.
    pub async fn of(world: &World, tenant: &'static str) -> Self {
        let provider = Self::start(world, tenant).await;
        provider.set_up(world, ADMIN_TOKEN, json!({})).await.ok();
        provider
    }

    pub async fn set_up(&self, world: &World, token: &str, changes: Value) -> Reply {
        let body = json!({"issuer": self.host.url, "client_id": "hallpass", "client_secret": "upstream secret", "name": "Upstream"});
        world
            .admin_as(
                token,
                "PUT",
                &format!("/tenants/{}/sso", self.tenant),
                with(body, changes),
            )
            .await
    }

    pub fn claims(&self, world: &World, changes: Value) -> Value {
        let now = world.clock.now();
        with(
            json!({"iss": self.host.url, "aud": "hallpass", "sub": "subject-1", "iat": now, "exp": now + 120}),
            changes,
        )
    }

    /// Presses the button on a sign-in page, and returns the parameters that the provider gets.
    pub async fn leave(&self, browser: &mut Browser, page: &Reply) -> Value {
        browser
            .post(
                "/sign-in/sso",
                json!({"request": page.ticket(), "tenant": self.tenant}),
            )
            .await
            .returned()
    }

    /// Makes `id_token` the next answer, and returns the URL at which the browser comes back.
    pub fn answer(&self, request: &Value, id_token: &str) -> String {
        self.host.serve(
            "/token",
            200,
            &[],
            &json!({"id_token": id_token, "access_token": "for userinfo"}),
        );
        format!(
            "{}?code=the-code&state={}",
            text(&request["redirect_uri"]),
            text(&request["state"])
        )
    }

    /// From the sign-in page at `url` to the page after the provider.
    pub async fn sign_in(
        &self,
        world: &World,
        browser: &mut Browser,
        url: &str,
        changes: Value,
    ) -> Reply {
        let page = browser.open(url).await;
        let request = self.leave(browser, &page).await;
        let claims = self.claims(
            world,
            json!({"nonce": request["nonce"], "preferred_username": "sam"}),
        );
        browser
            .open(&self.answer(&request, &self.key.sign(json!({}), &with(claims, changes))))
            .await
    }

    pub async fn connect(&self, world: &World, agent: &Agent, changes: Value) -> Value {
        let mut browser = world.browser();
        let consent = self
            .sign_in(
                world,
                &mut browser,
                &agent.authorize_url(json!({})),
                changes,
            )
            .await;
        agent
            .redeem(&browser.approve(&consent).await.code(), json!({}))
            .await
            .ok()
    }
}
