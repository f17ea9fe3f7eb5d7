//! Open and protected registration (RFC 7591), and their limits.

use futures_util::future::join_all;

use crate::support::*;

async fn register_from(world: &World, address: &str, body: Value) -> Reply {
    send(
        world
            .request("POST", "/oauth/register")
            .header("x-forwarded-for", address)
            .json(&body),
    )
    .await
}

async fn register_with(world: &World, token: &Value, body: Value) -> Reply {
    send(
        world
            .request("POST", "/admin/register")
            .bearer_auth(text(token))
            .json(&body),
    )
    .await
}

#[tokio::test]
async fn a_registration_gets_the_defaults_and_its_secrets_once() {
    let world = World::start().await;
    let reply = world.register(json!({"redirect_uris": [CALLBACK]})).await;
    assert_eq!(reply.header("cache-control"), "no-store");
    let agent = world.agent_of(reply.expect(201));
    let expected = json!({
        "client_id": agent.id(), "client_id_issued_at": world.clock.now(), "client_secret_expires_at": world.clock.now() + 30 * DAY as i64,
        "redirect_uris": [CALLBACK], "grant_types": ["authorization_code", "refresh_token"], "response_types": ["code"],
        "token_endpoint_auth_method": "client_secret_post", "registration_access_token": agent.client["registration_access_token"],
        "registration_client_uri": format!("{}/oauth/register/{}", world.base, agent.id()),
    });
    assert!(text(&agent.client["client_secret"]).starts_with("hp_cs_"));
    assert_eq!(
        with(agent.client.clone(), json!({"client_secret": null})),
        expected
    );
    assert_eq!(agent.manage("GET", Value::Null).await.ok(), expected);
}

#[tokio::test]
async fn bad_redirect_uris_are_refused() {
    let world = World::start().await;
    let long = format!("https://app.example/{}", "a".repeat(2000));
    let bad = [
        "http://app.example/cb",
        "/cb",
        "",
        "https://app.example/cb#x",
        "https://app.example/cb#",
        "https://*.app.example/cb",
        "https://user@app.example/cb",
        "https://@app.example/cb",
        "http://127.0.0.1:80@app.example/",
        "http://localhost.app.example/cb",
        "https://10.0.0.1/cb",
        "https://169.254.169.254/",
        "https://[fe80::1]/",
        "https://[::ffff:192.168.0.1]/",
        "https://0xa000001/",
        "javascript:alert(1)",
        "data:text/html,x",
        "file:///etc/passwd",
        "otherapp://cb",
        "https:app.example",
        "https:///cb",
        "https://app.example\\@other.example/",
        "https://app.example/a b",
        "https://app.example/\r\nSet-Cookie: x",
        &long,
    ];
    for uri in bad {
        world
            .register(json!({"redirect_uris": [CALLBACK, uri]}))
            .await
            .refused(400, "invalid_redirect_uri");
    }
    assert_eq!(world.read("/clients?origin=open").await["count"], 0);
}

#[tokio::test]
async fn bad_metadata_is_refused() {
    let world = World::start().await;
    let bad = [
        json!({"redirect_uris": null}),
        json!({"redirect_uris": []}),
        json!({"redirect_uris": CALLBACK}),
        json!({"redirect_uris": vec![CALLBACK; 11]}),
        json!({"client_name": "é".repeat(121)}),
        json!({"client_name": "a\nb"}),
        json!({"client_name": "a\u{202e}b"}),
        json!({"client_name": 7}),
        json!({"grant_types": ["implicit", "password"]}),
        json!({"grant_types": ["refresh_token"]}),
        json!({"response_types": ["token"]}),
        json!({"grant_types": ["client_credentials"], "token_endpoint_auth_method": "client_secret_basic"}),
        json!({"token_endpoint_auth_method": "tls_client_auth"}),
        json!({"token_endpoint_auth_method": "private_key_jwt"}),
        json!({"jwks": {"keys": [{"kty": "oct", "k": "c2VjcmV0"}]}}),
        json!({"jwks": {"keys": []}}),
        json!({"jwks_uri": "http://app.example/keys"}),
        json!({"jwks_uri": "https://app.example/keys", "jwks": {"keys": []}}),
        json!({"token_endpoint_auth_signing_alg": "HS256"}),
        json!({"contacts": vec!["a@app.example"; 11]}),
    ];
    for change in bad {
        world
            .register(with(public_client(), change))
            .await
            .refused(400, "invalid_client_metadata");
    }
    send(world.request("POST", "/oauth/register").body("{"))
        .await
        .refused(400, "invalid_request");
    world
        .register(with(
            public_client(),
            json!({"client_name": "é".repeat(120)}),
        ))
        .await
        .expect(201);
}

#[tokio::test]
async fn a_registration_cannot_set_what_only_an_admin_may() {
    let world = World::start().await;
    let wishes = json!({
        "client_id": "chosen", "client_secret": "chosen", "origin": "admin", "resources": [RESOURCE], "tenant": "other", "client_uri": "javascript:alert(1)",
        "token_endpoint_auth_method": "client_secret_post", "grant_types": ["authorization_code", "client_credentials"],
    });
    let agent = world.agent_with(wishes).await;
    assert!(
        agent.id() != "chosen"
            && agent.client["client_secret"] != "chosen"
            && agent.client.get("client_uri").is_none()
    );
    assert_eq!(agent.client["grant_types"], json!(["authorization_code"]));
    let stored = world.read(&agent.admin_path("")).await;
    assert_eq!(
        (&stored["origin"], &stored["resources"], &stored["tenant"]),
        (&json!("open"), &json!([]), &json!("default"))
    );
    agent
        .own_token(json!({}))
        .await
        .refused(400, "unauthorized_client");
    world
        .admin(
            "PATCH",
            &agent.admin_path(""),
            json!({"resources": [RESOURCE]}),
        )
        .await
        .refused(400, "invalid_request");
}

#[tokio::test]
async fn without_native_schemes_only_https_and_loopback_are_left() {
    let world = World::with("registration.native_schemes = []").await;
    world
        .register(json!({"redirect_uris": ["cursor://app/cb"]}))
        .await
        .refused(400, "invalid_redirect_uri");
    world
        .register(json!({"redirect_uris": ["https://app.example/cb", "http://[::1]/cb"]}))
        .await
        .expect(201);
}

#[tokio::test]
async fn attempts_are_limited_for_each_address_over_all_aliases() {
    let world = World::with(LIMITED).await;
    for path in [
        "/oauth/register",
        "/register",
        "/connect/register",
        "/api/register",
    ]
    .iter()
    .cycle()
    .take(10)
    {
        send(
            world
                .request("POST", path)
                .header("x-forwarded-for", "2001:db8::1")
                .json(&json!({})),
        )
        .await
        .refused(400, "invalid_client_metadata");
    }
    let refused = register_from(&world, "198.51.100.9, 2001:db8::2", public_client()).await;
    refused.refused(429, "rate_limited");
    assert_eq!(refused.header("retry-after"), "60");
    register_from(&world, "2001:db8:0:1::1", public_client())
        .await
        .expect(201);
    world.advance(60);
    register_from(&world, "2001:db8::1", public_client())
        .await
        .expect(201);
}

#[tokio::test]
async fn a_forwarded_address_is_believed_only_from_a_trusted_proxy() {
    let world =
        World::with("rate_limit.exempt = []\nrate_limit.registration_attempts_per_minute = 1")
            .await;
    register_from(&world, "198.51.100.1", public_client())
        .await
        .expect(201);
    register_from(&world, "198.51.100.2", public_client())
        .await
        .refused(429, "rate_limited");
}

#[tokio::test]
async fn only_unclaimed_registrations_count_against_an_address() {
    let world = World::with(LIMITED).await;
    for _ in 0..12 {
        world
            .agent_of(
                register_from(&world, "198.51.100.1", public_client())
                    .await
                    .expect(201),
            )
            .code()
            .await;
    }
    let replies =
        join_all((0..8).map(|_| register_from(&world, "198.51.100.1", public_client()))).await;
    assert_eq!(
        replies.iter().filter(|reply| reply.status == 201).count(),
        5
    );
    world.advance(3599);
    register_from(&world, "198.51.100.1", public_client())
        .await
        .refused(429, "rate_limited");
    world.advance(1);
    register_from(&world, "198.51.100.1", public_client())
        .await
        .expect(201);
}

#[tokio::test]
async fn unclaimed_clients_are_swept_after_a_day_and_claimed_ones_never() {
    let world = World::start().await;
    let idle = world.agent().await;
    let claimed = world.agent().await;
    claimed.connect().await;
    world.advance(DAY + 60);
    eventually("the idle client is swept", async || {
        world
            .admin("GET", &idle.admin_path(""), Value::Null)
            .await
            .status
            == 404
    })
    .await;
    idle.redeem("code", json!({}))
        .await
        .refused(401, "invalid_client");
    world.advance(400 * DAY);
    claimed.connect().await;
}

#[tokio::test]
async fn at_the_cap_the_oldest_with_no_sign_in_under_way_makes_room() {
    let world = World::with("registration.max_unclaimed = 2").await;
    let signing_in = world.agent().await;
    let mut browser = world.browser();
    let page = browser.open(&signing_in.authorize_url(json!({}))).await;
    world.advance(1);
    let idle = world.agent().await;
    world.advance(1);
    let newest = world.agent().await;
    idle.manage("GET", Value::Null)
        .await
        .refused(401, "invalid_token");

    world.browser().open(&newest.authorize_url(json!({}))).await;
    assert!(
        world
            .register(public_client())
            .await
            .refused(429, "rate_limited")
            .contains("limit of 2")
    );
    let consent = browser.sign_in(&page).await;
    signing_in
        .redeem(&browser.approve(&consent).await.code(), json!({}))
        .await
        .ok();
    world.register(public_client()).await.expect(201);
}

#[tokio::test]
async fn use_renews_a_secret_and_an_expired_one_says_so() {
    let world = World::with("tokens.refresh_ttl = '100d'").await;
    let agent = world.confidential_agent().await;
    let mut tokens = agent.connect().await;
    for _ in 0..3 {
        world.advance(29 * DAY);
        tokens = agent.refresh(&tokens).await.ok();
    }
    world.advance(30 * DAY);
    assert!(
        agent
            .refresh(&tokens)
            .await
            .refused(401, "invalid_client")
            .contains("expired")
    );
    assert!(
        !agent
            .refresh_with(&tokens, json!({"client_secret": "wrong"}))
            .await
            .refused(401, "invalid_client")
            .contains("expired")
    );
}

#[tokio::test]
async fn without_renewal_a_secret_ends_on_its_day() {
    let world = World::with("registration.renew_secret_on_use = false").await;
    let agent = world.confidential_agent().await;
    let tokens = agent.connect().await;
    world.advance(29 * DAY);
    let tokens = agent.refresh(&tokens).await.ok();
    world.advance(DAY);
    assert!(
        agent
            .refresh(&tokens)
            .await
            .refused(401, "invalid_client")
            .contains("expired")
    );
}

#[tokio::test]
async fn a_protected_client_gets_a_year_all_scopes_and_the_tokens_resources() {
    let world = World::with("registration.mode = 'token'").await;
    world
        .change_resource(json!({"restricted_scopes": ["mcp:full"]}))
        .await;
    let other = world
        .create("/resources", json!({"uri": "https://other.example/mcp"}))
        .await;
    let token = &world
        .create("/tokens", json!({"resources": [RESOURCE]}))
        .await["token"];
    world
        .register(public_client())
        .await
        .refused(401, "invalid_token");
    send(
        world
            .request("POST", "/oauth/register")
            .bearer_auth(text(token))
            .json(&public_client()),
    )
    .await
    .expect(201);

    let body = json!({"redirect_uris": [CALLBACK], "grant_types": ["authorization_code", "client_credentials"], "resources": [other["uri"]]});
    let agent = world.agent_of(register_with(&world, token, body).await.expect(201));
    assert_eq!(
        agent.client["client_secret_expires_at"],
        world.clock.now() + 365 * DAY as i64
    );
    assert_eq!(
        agent.connect_with(json!({"scope": "mcp:full"})).await["scope"],
        "mcp:full"
    );
    assert_eq!(
        agent.own_token(json!({"scope": "mcp:full"})).await.ok()["scope"],
        "mcp:full"
    );
    agent
        .own_token(json!({"resource": other["uri"]}))
        .await
        .refused(400, "invalid_target");

    let plain = &world.create("/tokens", json!({})).await["token"];
    register_with(
        &world,
        plain,
        json!({"grant_types": ["client_credentials"]}),
    )
    .await
    .refused(400, "invalid_client_metadata");
    world
        .admin_as(text(token), "GET", "/users", Value::Null)
        .await
        .refused(401, "invalid_token");
    register_with(&world, &json!(ADMIN_TOKEN), public_client())
        .await
        .refused(401, "invalid_token");
}

#[tokio::test]
async fn max_uses_holds_under_simultaneous_use_and_each_use_is_audited() {
    let world = World::start().await;
    let token = world.create("/tokens", json!({"max_uses": 3})).await;
    register_with(&world, &token["token"], json!({}))
        .await
        .refused(400, "invalid_client_metadata");
    let replies =
        join_all((0..12).map(|_| register_with(&world, &token["token"], public_client()))).await;
    let (registered, refused): (Vec<Reply>, Vec<Reply>) =
        replies.into_iter().partition(|reply| reply.status == 201);
    assert_eq!(registered.len(), 3);
    assert!(
        refused
            .iter()
            .all(|reply| reply.refused(401, "invalid_token").contains("used up"))
    );
    let stored = world.read(&format!("/tokens/{}", text(&token["id"]))).await;
    assert_eq!(
        (
            &stored["usage_count"],
            &stored["last_used_at"],
            stored.get("token")
        ),
        (&json!(3), &json!(world.clock.now()), None)
    );
    assert_eq!(
        world
            .read(&format!(
                "/audit?actor=initial-access-token:{}",
                text(&token["id"])
            ))
            .await["count"],
        3
    );
}

#[tokio::test]
async fn initial_access_tokens_expire_are_revoked_and_are_cleaned_up() {
    let world = World::start().await;
    let path = |token: &Value| format!("/tokens/{}", text(&token["id"]));
    let [live, expired, revoked, deleted, used_up] = join_all(
        [
            json!({}),
            json!({"expires_in": 5}),
            json!({}),
            json!({}),
            json!({"max_uses": 1}),
        ]
        .map(|body| world.create("/tokens", body)),
    )
    .await
    .try_into()
    .unwrap();
    assert_eq!(live["expires_at"], world.clock.now() + 30 * DAY as i64);
    assert_eq!(
        world.act("DELETE", &path(&revoked)).await,
        json!({"success": true, "action": "revoked"})
    );
    assert_eq!(
        world
            .act("DELETE", &(path(&deleted) + "?permanent=true"))
            .await,
        json!({"success": true, "action": "deleted"})
    );
    register_with(&world, &used_up["token"], public_client())
        .await
        .expect(201);
    world.advance(5);
    for spent in [&expired, &revoked, &deleted, &used_up] {
        register_with(&world, &spent["token"], public_client())
            .await
            .refused(401, "invalid_token");
    }
    for (query, count) in [
        ("", 2),
        ("?include_revoked=true", 3),
        ("?include_revoked=true&include_expired=true", 4),
    ] {
        assert_eq!(world.read(&format!("/tokens{query}")).await["count"], count);
    }
    assert_eq!(
        world.act("POST", "/tokens/cleanup").await,
        json!({"success": true, "cleaned_count": 3})
    );
    register_with(&world, &live["token"], public_client())
        .await
        .expect(201);
}

#[tokio::test]
async fn protected_registration_has_a_limit_of_its_own() {
    let world = World::with(&format!(
        "{LIMITED}\nrate_limit.protected_registrations_per_hour = 12"
    ))
    .await;
    let token = &world.create("/tokens", json!({})).await["token"];
    for _ in 0..12 {
        register_with(&world, token, public_client())
            .await
            .expect(201);
    }
    register_with(&world, token, public_client())
        .await
        .refused(429, "rate_limited");
    world.register(public_client()).await.expect(201);
}
