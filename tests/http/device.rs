//! The device flow.

use crate::support::*;

const GRANT: &str = "urn:ietf:params:oauth:grant-type:device_code";

async fn device(world: &World) -> (Agent, Value) {
    let agent = world
        .agent_with(json!({"grant_types": [GRANT, "refresh_token"], "redirect_uris": null}))
        .await;
    let codes = agent
        .post("/oauth/device", json!({"resource": RESOURCE}))
        .await
        .ok();
    (agent, codes)
}

async fn poll(agent: &Agent, codes: &Value) -> Reply {
    agent
        .post(
            "/oauth/token",
            json!({"grant_type": GRANT, "device_code": codes["device_code"]}),
        )
        .await
}

#[tokio::test]
async fn a_code_typed_carelessly_connects_the_device_once() {
    let world = World::start().await;
    let (agent, codes) = device(&world).await;
    let mut browser = world.browser();
    poll(&agent, &codes)
        .await
        .refused(400, "authorization_pending");
    poll(
        &world.agent_with(json!({"grant_types": [GRANT]})).await,
        &codes,
    )
    .await
    .refused(400, "invalid_grant");
    let typed = text(&codes["user_code"]).to_lowercase().replace('-', " ");
    let page = browser.post("/device", json!({"user_code": typed})).await;
    let consent = browser.sign_in(&page).await;
    consent
        .page(200, text(&codes["user_code"]))
        .page(200, "Did someone send you this code");
    browser
        .approve(&consent)
        .await
        .page(200, "Device connected");
    browser.approve(&consent).await.page(400, "already decided");
    browser
        .submit(&consent, json!({"decision": "deny"}))
        .await
        .page(400, "already decided");
    browser
        .open(text(&codes["verification_uri_complete"]))
        .await
        .page(400, "wrong, used or expired");

    world.advance(120);
    let tokens = agent.refresh(&poll(&agent, &codes).await.ok()).await.ok();
    assert_eq!(
        world.introspect(&tokens["access_token"]).await["sub"],
        world.user["id"]
    );
    poll(&agent, &codes).await.refused(400, "invalid_grant");
    assert!(!world.is_active(&tokens["access_token"]).await);
}

#[tokio::test]
async fn each_early_poll_adds_five_seconds_and_the_code_expires() {
    let world = World::start().await;
    let (agent, codes) = device(&world).await;
    let mut browser = world.browser();
    for (wait, answer) in [
        (0, "authorization_pending"),
        (3, "slow_down"),
        (8, "slow_down"),
        (15, "authorization_pending"),
    ] {
        world.advance(wait);
        poll(&agent, &codes).await.refused(400, answer);
    }
    let consent = browser
        .open_signed_in(text(&codes["verification_uri_complete"]))
        .await;
    world.advance(574);
    browser.approve(&consent).await.page(400, "too long");
    poll(&agent, &codes).await.refused(400, "expired_token");
}

#[tokio::test]
async fn even_a_preapproved_client_is_asked_about_and_hears_a_denial() {
    let world = World::start().await;
    let agent = world.agent_of(
        world
            .create("/clients", json!({"grant_types": [GRANT]}))
            .await,
    );
    let codes = agent.post("/oauth/device", json!({})).await.ok();
    let mut browser = world.browser();
    let consent = browser
        .open_signed_in(text(&codes["verification_uri_complete"]))
        .await;
    browser
        .submit(&consent, json!({"decision": "deny"}))
        .await
        .page(200, "Access denied");
    poll(&agent, &codes).await.refused(400, "access_denied");
}

#[tokio::test]
async fn guesses_and_waiting_requests_are_limited() {
    let world = World::with(&format!(
        "{LIMITED}\nrate_limit.unfinished_sign_ins_per_address = 1"
    ))
    .await;
    let (agent, codes) = device(&world).await;
    let mut browser = world.browser();
    agent
        .post("/oauth/device", json!({}))
        .await
        .refused(429, "rate_limited");
    for _ in 0..10 {
        browser
            .open("/device?user_code=BBBB-BBBB")
            .await
            .page(400, "wrong, used or expired");
    }
    assert_eq!(
        browser
            .open(text(&codes["verification_uri_complete"]))
            .await
            .status,
        429
    );
    world.advance(301);
    assert!(
        browser
            .open(text(&codes["verification_uri_complete"]))
            .await
            .asks_for_password()
    );
}

#[tokio::test]
async fn it_needs_the_grant_and_can_be_turned_off() {
    let mut world = World::start().await;
    world
        .agent()
        .await
        .post("/oauth/device", json!({}))
        .await
        .refused(400, "unauthorized_client");
    let (agent, codes) = device(&world).await;
    world
        .restart(
            "tokens.device_flow = false\ntokens.token_exchange = false\ntokens.enterprise_grants = false",
        )
        .await;
    agent
        .post("/oauth/device", json!({}))
        .await
        .refused(400, "unsupported_grant_type");
    poll(&agent, &codes)
        .await
        .refused(400, "unsupported_grant_type");
    assert_eq!(world.get("/device").await.status, 404);
    let metadata = world
        .get("/.well-known/oauth-authorization-server")
        .await
        .ok()
        .to_string();
    for word in ["device", "token-exchange", "jwt-bearer", "id-jag"] {
        assert!(!metadata.contains(word), "{word}");
    }
}
