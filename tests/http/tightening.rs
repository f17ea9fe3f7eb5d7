//! A rule that is tightened reaches the sessions, API keys and cached keys that already exist.

use jsonwebtoken::Algorithm;

use crate::support::*;

#[tokio::test]
async fn a_persons_own_key_loses_a_scope_that_becomes_restricted() {
    let world = World::start().await;
    let upstream = StandIn::http().await;
    let guard = world.guard(&upstream).await;
    let both = world.browser().create_api_key("mcp mcp:full").await;
    let only = world.browser().create_api_key("mcp:full").await;
    let given = world
        .create(
            "/api-keys",
            json!({"user_id": world.user["id"], "scope": "mcp:full"}),
        )
        .await;
    let scope_at_guard = async || {
        send(guard.request("GET", "/mcp", &both)).await.ok()["headers"]["x-hallpass-scope"].clone()
    };
    assert_eq!(scope_at_guard().await, "mcp mcp:full");

    world
        .change_resource(json!({"restricted_scopes": ["mcp:full"]}))
        .await;
    assert_eq!(world.introspect(&both).await["scope"], "mcp");
    assert!(!world.is_active(&only).await);
    assert_eq!(world.introspect(&given["key"]).await["scope"], "mcp:full");
    eventually("the guard asks about the key again", async || {
        scope_at_guard().await == "mcp"
    })
    .await;
}

#[tokio::test]
async fn a_session_from_before_a_required_claim_must_sign_in_again() {
    let world = World::with(&may_fetch()).await;
    let provider = Provider::of(&world, "default").await;
    let agent = world.agent().await;
    let mut browser = world.browser();
    let account = provider
        .sign_in(
            &world,
            &mut browser,
            "/account",
            json!({"groups": ["guests"]}),
        )
        .await;
    let consent = browser.open(&agent.authorize_url(json!({}))).await;

    provider
        .set_up(
            &world,
            ADMIN_TOKEN,
            json!({"required_claims": {"groups": "staff"}}),
        )
        .await
        .ok();
    browser.approve(&consent).await.page(403, "Sign in again");
    let key = json!({"action": "create-key", "resource": RESOURCE});
    assert!(
        !browser
            .submit(&account, key)
            .await
            .page(200, "<h1>Sign in")
            .body
            .contains("hp_key_")
    );
    provider
        .sign_in(
            &world,
            &mut browser,
            "/account",
            json!({"groups": ["guests"]}),
        )
        .await
        .page(403, "groups");

    provider
        .sign_in(
            &world,
            &mut browser,
            "/account",
            json!({"groups": ["staff"]}),
        )
        .await
        .page(200, "sam");
    provider.set_up(&world, ADMIN_TOKEN, json!({})).await.ok();
    browser.open("/account").await.page(200, "sam");
}

#[tokio::test]
async fn revoking_a_client_drops_its_cached_key_set() {
    let world = World::with(&may_fetch()).await;
    let host = StandIn::https().await;
    let [old, new] = [(); 2].map(|()| ClientKey::new(Algorithm::ES256, &world.clock));
    let for_a_day = [("cache-control", "max-age=86400")];
    let uri = host.serve("/jwks", 200, &for_a_day, &old.jwks());
    let client = world
        .machine(json!({"token_endpoint_auth_method": "private_key_jwt", "jwks_uri": uri}))
        .await;
    let [thief, owner] = [&old, &new].map(|key| Agent {
        key: Some(key.clone()),
        ..client.clone()
    });
    thief.own_token(json!({})).await.ok();

    host.serve("/jwks", 503, &[], &json!({}));
    world.act("POST", &client.admin_path("/revoke")).await;
    thief
        .own_token(json!({}))
        .await
        .refused(503, "temporarily_unavailable");
    host.serve("/jwks", 200, &for_a_day, &new.jwks());
    thief
        .own_token(json!({}))
        .await
        .refused(401, "invalid_client");
    owner.own_token(json!({})).await.ok();
}

#[tokio::test]
async fn revoking_a_client_drops_its_cached_metadata_document() {
    let world = World::with(&may_fetch()).await;
    let host = StandIn::https().await;
    let [old, new] = [(); 2].map(|()| ClientKey::new(Algorithm::ES256, &world.clock));
    let publish = |key: &ClientKey| {
        let keys = json!({"token_endpoint_auth_method": "private_key_jwt", "jwks": key.jwks()});
        let headers = [("cache-control", "max-age=86400")];
        Agent {
            key: Some(key.clone()),
            ..host.publish(&world, "/c.json", &headers, with(public_client(), keys))
        }
    };
    let thief = publish(&old);
    thief.connect().await;

    host.serve("/c.json", 503, &[], &json!({}));
    world.act("POST", &thief.admin_path("/revoke")).await;
    thief
        .revoke(&json!("any"))
        .await
        .refused(503, "temporarily_unavailable");
    let owner = publish(&new);
    thief
        .revoke(&json!("any"))
        .await
        .refused(401, "invalid_client");
    owner.connect().await;
}
