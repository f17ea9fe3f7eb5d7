//! The token endpoint: codes, refresh, client authentication and OpenID Connect.

use futures_util::future::join_all;
use jsonwebtoken::{DecodingKey, Validation};

use crate::support::*;

async fn verified(world: &World, jwt: &Value, audience: &str) -> Value {
    let header = jsonwebtoken::decode_header(text(jwt)).unwrap();
    let keys: jsonwebtoken::jwk::JwkSet =
        serde_json::from_value(world.get("/oauth/jwks").await.ok()).unwrap();
    let mut validation = Validation::new(header.alg);
    validation.set_audience(&[audience]);
    validation.set_issuer(&[&world.base]);
    jsonwebtoken::decode(
        text(jwt),
        &DecodingKey::from_jwk(keys.find(&header.kid.unwrap()).unwrap()).unwrap(),
        &validation,
    )
    .unwrap()
    .claims
}

#[tokio::test]
async fn an_access_token_is_an_rfc_9068_jwt() {
    let world = World::start().await;
    let agent = world.agent().await;
    let reply = agent
        .redeem(
            &agent.code().await,
            json!({"redirect_uri": CALLBACK, "resource": RESOURCE}),
        )
        .await;
    assert_eq!(reply.header("cache-control"), "no-store");
    let tokens = reply.ok();
    assert_eq!(
        (
            &tokens["token_type"],
            &tokens["expires_in"],
            tokens.get("id_token")
        ),
        (&json!("Bearer"), &json!(300), None)
    );
    let header = jwt_part(&tokens["access_token"], 0);
    let claims = verified(&world, &tokens["access_token"], RESOURCE).await;
    assert_eq!(
        (text(&header["typ"]), text(&header["alg"])),
        ("at+jwt", "ES256")
    );
    let expected = json!({
        "iss": world.base, "sub": world.user["id"], "aud": RESOURCE, "client_id": agent.id(), "scope": "mcp", "iat": world.clock.now(),
        "exp": world.clock.now() + 300, "jti": text(&claims["jti"]), "tenant": "default", "client_stamp": 0, "tenant_stamp": 0,
        "sid": world.read("/grants").await["grants"][0]["id"], "stamp": 0,
    });
    assert_eq!(claims, expected);
}

#[tokio::test]
async fn a_resource_chooses_its_algorithm_and_lifetime() {
    let world = World::start().await;
    let verifier = world.verifier().await;
    for algorithm in ["RS256", "EdDSA"] {
        world
            .change_resource(json!({"signing_alg": algorithm, "access_ttl": 3600}))
            .await;
        let token = world.token().await;
        assert_eq!(jwt_part(&token, 0)["alg"], algorithm);
        assert_eq!(
            verified(&world, &token, RESOURCE).await["exp"],
            world.clock.now() + 3600
        );
        verifier.verify(text(&token)).await.unwrap();
    }
}

#[tokio::test]
async fn a_refused_redemption_does_not_use_the_code_up() {
    let world = World::start().await;
    world
        .create("/resources", json!({"uri": "https://other.example/mcp"}))
        .await;
    let agent = world.agent().await;
    let thief = world.agent().await;
    let code = agent.code().await;
    let cases = [
        (json!({"code_verifier": "v".repeat(43)}), "invalid_grant"),
        (json!({"code_verifier": CHALLENGE}), "invalid_grant"),
        (json!({"code_verifier": "short"}), "invalid_grant"),
        (json!({"code_verifier": null}), "invalid_request"),
        (json!({"code": null}), "invalid_request"),
        (json!({"code": [code, code]}), "invalid_request"),
        (json!({"code": "hp_code_unknown"}), "invalid_grant"),
        (
            json!({"redirect_uri": "http://127.0.0.1:1/callback"}),
            "invalid_grant",
        ),
        (
            json!({"resource": "https://other.example/mcp"}),
            "invalid_target",
        ),
        (json!({"grant_type": null}), "invalid_request"),
        (json!({"grant_type": "password"}), "unsupported_grant_type"),
    ];
    for (change, error) in cases {
        agent.redeem(&code, change).await.refused(400, error);
    }
    thief
        .redeem(&code, json!({}))
        .await
        .refused(400, "invalid_grant");
    send(
        world
            .request("POST", "/oauth/token")
            .json(&json!({"grant_type": "authorization_code"})),
    )
    .await
    .refused(400, "invalid_request");
    world.advance(59);
    agent.redeem(&code, json!({})).await.ok();
}

#[tokio::test]
async fn a_code_lasts_a_minute() {
    let world = World::start().await;
    let agent = world.agent().await;
    let code = agent.code().await;
    world.advance(60);
    assert!(
        agent
            .redeem(&code, json!({}))
            .await
            .refused(400, "invalid_grant")
            .contains("expired")
    );
}

#[tokio::test]
async fn of_simultaneous_redemptions_one_wins_and_the_replay_revokes() {
    let world = World::start().await;
    let agent = world.agent().await;
    let code = agent.code().await;
    let replies = join_all((0..10).map(|_| agent.redeem(&code, json!({})))).await;
    let (won, lost): (Vec<Reply>, Vec<Reply>) =
        replies.into_iter().partition(|reply| reply.status == 200);
    assert_eq!(won.len(), 1);
    assert!(
        lost.iter()
            .all(|reply| reply.refused(400, "invalid_grant").contains("used twice"))
    );
    assert!(!world.is_active(&won[0].json["access_token"]).await);
    agent
        .refresh(&won[0].json)
        .await
        .refused(400, "invalid_grant");
}

#[tokio::test]
async fn only_an_otherwise_valid_replay_revokes() {
    let world = World::start().await;
    let agent = world.agent().await;
    let thief = world.agent().await;
    let code = agent.code().await;
    let first = agent.redeem(&code, json!({})).await.ok();
    let second = agent.refresh(&first).await.ok();
    world.advance(31);
    agent
        .redeem(&code, json!({"code_verifier": "v".repeat(43)}))
        .await
        .refused(400, "invalid_grant");
    thief
        .redeem(&code, json!({}))
        .await
        .refused(400, "invalid_grant");
    thief.refresh(&first).await.refused(400, "invalid_grant");
    let forged = text(&second["refresh_token"]).replacen("_2_", "_1_", 1);
    agent
        .refresh(&json!({"refresh_token": forged}))
        .await
        .refused(400, "invalid_grant");
    agent.refresh(&second).await.ok();
}

#[tokio::test]
async fn a_replaced_refresh_token_gets_the_same_successor_and_later_revokes() {
    let world = World::start().await;
    let agent = world.agent().await;
    let first = agent.connect().await;
    let windows: Vec<Value> = join_all((0..6).map(|_| agent.refresh(&first)))
        .await
        .into_iter()
        .map(Reply::ok)
        .collect();
    assert!(windows.iter().all(
        |tokens| tokens["refresh_token"] == windows[0]["refresh_token"]
            && tokens["refresh_token"] != first["refresh_token"]
    ));
    world.advance(29);
    assert_eq!(
        agent.refresh(&first).await.ok()["refresh_token"],
        windows[0]["refresh_token"]
    );
    world.advance(1);
    agent.refresh(&first).await.refused(400, "invalid_grant");
    agent
        .refresh(&windows[0])
        .await
        .refused(400, "invalid_grant");
    assert!(!world.is_active(&windows[0]["access_token"]).await);
}

#[tokio::test]
async fn an_older_refresh_token_revokes_even_within_the_grace() {
    let world = World::start().await;
    let agent = world.agent().await;
    let first = agent.connect().await;
    let third = agent.refresh(&agent.refresh(&first).await.ok()).await.ok();
    agent.refresh(&first).await.refused(400, "invalid_grant");
    agent.refresh(&third).await.refused(400, "invalid_grant");
}

#[tokio::test]
async fn a_grant_outlives_the_session_and_ends_when_idle() {
    let world = World::start().await;
    let agent = world.agent().await;
    let mut tokens = agent.connect().await;
    for _ in 0..2 {
        world.advance(30 * DAY - 1);
        tokens = agent.refresh(&tokens).await.ok();
    }
    world.advance(30 * DAY);
    agent.refresh(&tokens).await.refused(400, "invalid_grant");
}

#[tokio::test]
async fn scope_and_audience_never_widen_at_refresh_and_a_refusal_uses_nothing_up() {
    let world = World::with("tokens.refresh_grace = 0").await;
    world
        .create("/resources", json!({"uri": "https://other.example/mcp"}))
        .await;
    let agent = world.agent().await;
    let tokens = agent.connect_with(json!({"scope": "mcp api"})).await;
    agent
        .refresh_with(&tokens, json!({"scope": "mcp:full"}))
        .await
        .refused(400, "invalid_scope");
    agent
        .refresh_with(&tokens, json!({"resource": "https://other.example/mcp"}))
        .await
        .refused(400, "invalid_target");
    let narrowed = agent
        .refresh_with(&tokens, json!({"scope": "api mcp:full openid"}))
        .await
        .ok();
    assert_eq!(
        (
            text(&narrowed["scope"]),
            text(&claims(&narrowed["access_token"])["scope"])
        ),
        ("api", "api")
    );
    assert_eq!(agent.refresh(&narrowed).await.ok()["scope"], "mcp api");
}

#[tokio::test]
async fn a_refresh_token_needs_the_grant_type_and_if_so_set_offline_access() {
    let world = World::with("tokens.refresh_requires_offline_access = true").await;
    let agent = world.agent().await;
    assert!(agent.connect().await.get("refresh_token").is_none());
    assert!(
        agent.connect_with(json!({"scope": "offline_access"})).await["refresh_token"].is_string()
    );
    let once = world
        .agent_with(json!({"grant_types": ["authorization_code"]}))
        .await;
    let tokens = once.connect_with(json!({"scope": "offline_access"})).await;
    assert_eq!(
        (tokens.get("refresh_token"), text(&tokens["scope"])),
        (None, "mcp")
    );
    once.refresh(&json!({"refresh_token": "x"}))
        .await
        .refused(400, "unauthorized_client");
}

#[tokio::test]
async fn a_grant_checks_again_whether_its_user_client_tenant_or_resource_is_disabled() {
    let world = World::start().await;
    let agent = world.agent().await;
    let resource = format!("/resources/{}", text(&world.resource["id"]));
    for (path, status, error) in [
        (world.user_path(""), 400, "invalid_grant"),
        (agent.admin_path(""), 401, "invalid_client"),
        ("/tenants/default".to_owned(), 400, "invalid_grant"),
        (resource, 400, "invalid_grant"),
    ] {
        let tokens = agent.connect().await;
        let code = agent.code().await;
        world.patch(&path, json!({"disabled": true})).await;
        agent.refresh(&tokens).await.refused(status, error);
        agent.redeem(&code, json!({})).await.refused(status, error);
        world.patch(&path, json!({"disabled": false})).await;
    }
}

#[tokio::test]
async fn client_authentication_is_not_lenient() {
    let world = World::start().await;
    let agent = world.confidential_agent().await;
    let other = world.confidential_agent().await;
    let public = world.agent().await;
    let code = agent.code().await;
    let secret = text(&agent.client["client_secret"]);
    let redemption =
        json!({"grant_type": "authorization_code", "code": code, "code_verifier": VERIFIER});
    let credentials = json!({"client_id": agent.id(), "client_secret": secret});
    for change in [
        json!({"client_secret": null}),
        json!({"client_secret": other.client["client_secret"]}),
        json!({"client_id": null}),
        json!({"client_id": "unknown"}),
    ] {
        let reply = world
            .form(
                "/oauth/token",
                with(with(redemption.clone(), credentials.clone()), change),
            )
            .await;
        reply.refused(401, "invalid_client");
        assert!(reply.header("www-authenticate").starts_with("Basic"));
    }
    assert!(
        !agent
            .redeem(&code, json!({"client_id": secret}))
            .await
            .refused(401, "invalid_client")
            .contains(secret)
    );
    public
        .redeem(&public.code().await, json!({"client_secret": "any"}))
        .await
        .refused(401, "invalid_client");
    let basic = async |more: Value| {
        let form = with(redemption.clone(), more);
        send(
            world
                .request("POST", "/oauth/token")
                .basic_auth(agent.id(), Some(secret))
                .form(&fields(&form)),
        )
        .await
    };
    basic(json!({"client_id": other.id()}))
        .await
        .refused(401, "invalid_client");
    basic(json!({"client_secret": "another"}))
        .await
        .refused(400, "invalid_request");
    send(
        world
            .request("POST", "/oauth/token")
            .header("authorization", "Basic !")
            .form(&[("grant_type", "refresh_token")]),
    )
    .await
    .refused(401, "invalid_client");
    basic(json!({})).await.ok();
}

#[tokio::test]
async fn wrong_secrets_are_limited_and_do_not_stop_the_right_one_or_other_clients() {
    let world = World::with(&format!(
        "{LIMITED}\nrate_limit.client_failures_per_minute = 3"
    ))
    .await;
    let machine = world.machine(json!({})).await;
    let other = world.machine(json!({})).await;
    assert!(
        join_all((0..20).map(|_| machine.own_token(json!({}))))
            .await
            .iter()
            .all(|reply| reply.status == 200)
    );
    for (guess, status) in [401, 401, 401, 429].into_iter().enumerate() {
        assert_eq!(
            machine
                .own_token(json!({"client_secret": guess}))
                .await
                .status,
            status
        );
    }
    machine.own_token(json!({})).await.ok();
    other.own_token(json!({})).await.ok();
}

#[tokio::test]
async fn id_tokens_and_userinfo_tell_what_the_scopes_allow() {
    let world = World::start().await;
    world
        .patch(
            &world.user_path(""),
            json!({"name": "Alice", "email": "alice@example.com"}),
        )
        .await;
    let agent = world.agent().await;
    let userinfo = async |token: &Value| {
        send(
            world
                .request("GET", "/oauth/userinfo")
                .bearer_auth(text(token)),
        )
        .await
    };
    let full = agent
        .connect_with(json!({"scope": "openid profile email", "nonce": "n-1"}))
        .await;
    let identity = json!({"sub": world.user["id"], "tenant": "default", "name": "Alice", "preferred_username": "alice", "email": "alice@example.com", "email_verified": false});
    let now = world.clock.now();
    let frame = json!({"iss": world.base, "aud": agent.id(), "iat": now, "exp": now + 300, "auth_time": now, "nonce": "n-1"});
    assert_eq!(jwt_part(&full["id_token"], 0)["alg"], "RS256");
    assert_eq!(
        verified(&world, &full["id_token"], agent.id()).await,
        with(identity.clone(), frame)
    );
    assert_eq!(userinfo(&full["access_token"]).await.ok(), identity);

    let bare = agent.connect_with(json!({"scope": "openid"})).await;
    assert_eq!(
        userinfo(&bare["access_token"]).await.ok(),
        json!({"sub": world.user["id"], "tenant": "default"})
    );
    userinfo(&agent.connect().await["access_token"])
        .await
        .refused(403, "insufficient_scope");
    userinfo(&full["id_token"])
        .await
        .refused(401, "invalid_token");
    assert!(!world.is_active(&full["id_token"]).await);

    world.advance(300);
    userinfo(&full["access_token"])
        .await
        .refused(401, "invalid_token");
    let refreshed = claims(&agent.refresh(&full).await.ok()["id_token"]);
    assert_eq!(
        (&refreshed["auth_time"], refreshed.get("nonce")),
        (&json!(now), None)
    );
}

#[tokio::test]
async fn a_query_that_cannot_work_is_500_and_uses_nothing_up() {
    let world = World::with("tokens.refresh_grace = 0").await;
    let agent = world.agent().await;
    let unseen = world.confidential_agent().await;
    let tokens = agent.connect().await;
    let code = agent.code().await;
    run_sql(
        &world.database,
        "ALTER TABLE clients RENAME TO clients_away; ALTER TABLE grants RENAME TO grants_away",
    )
    .await;
    for reply in [
        agent.refresh(&tokens).await,
        agent.redeem(&code, json!({})).await,
        unseen.redeem("x", json!({})).await,
        world.register(public_client()).await,
    ] {
        reply.refused(500, "server_error");
        assert!(
            !reply.body.contains("_away") && !reply.body.contains("table"),
            "{}",
            reply.body
        );
    }
    run_sql(
        &world.database,
        "ALTER TABLE clients_away RENAME TO clients; ALTER TABLE grants_away RENAME TO grants",
    )
    .await;
    agent.refresh(&tokens).await.ok();
    agent.redeem(&code, json!({})).await.ok();
}

#[tokio::test]
async fn a_redemption_that_timed_out_does_not_commit_later() {
    let world = World::start().await;
    let agent = world.agent().await;
    let code = agent.code().await;
    let stall = run_sql(
        &world.database,
        "BEGIN; UPDATE grants SET revoked = revoked",
    )
    .await;
    let reply = agent.redeem(&code, json!({})).await;
    reply.refused(503, "temporarily_unavailable");
    assert_eq!(reply.header("retry-after"), "1");
    drop(stall);
    agent.redeem(&code, json!({})).await.ok();
}

#[tokio::test]
async fn a_token_that_was_found_active_is_judged_again_each_time() {
    let world = World::start().await;
    let revoked = world.agent().await;
    let kept = world.token().await;
    let token = revoked.connect().await["access_token"].clone();
    for _ in 0..2 {
        assert!(world.is_active(&token).await && world.is_active(&kept).await);
    }
    world.act("POST", &revoked.admin_path("/revoke")).await;
    for _ in 0..2 {
        assert!(!world.is_active(&token).await);
    }
    world.advance(299);
    assert!(world.is_active(&kept).await);
    world.advance(1);
    assert!(!world.is_active(&kept).await);
}
