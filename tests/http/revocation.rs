//! Every cause of a revocation makes an entry that refuses the token. Also RFC 7009 and RFC 7662.

use hallpass::verifier::Refusal;

use crate::support::*;

#[tokio::test]
async fn every_cause_makes_an_entry_that_refuses_the_token() {
    let world = World::start().await;
    world.create("/tenants", json!({"id": "spare"})).await;
    let mut feed = world.feed().await;
    let verifier = world.verifier().await;
    let causes = [
        (
            "PUT",
            "/users/{sub}/password",
            json!({"password": "a new password"}),
            "user",
            "password_changed",
        ),
        ("POST", "/users/{sub}/revoke", json!({}), "user", "revoked"),
        (
            "PATCH",
            "/users/{sub}",
            json!({"agent_access": false}),
            "user",
            "agent_access_withdrawn",
        ),
        (
            "PATCH",
            "/users/{sub}",
            json!({"disabled": true}),
            "user",
            "disabled",
        ),
        (
            "PATCH",
            "/users/{sub}",
            json!({"tenants": ["spare"]}),
            "user",
            "left_tenant",
        ),
        (
            "PATCH",
            "/users/{sub}",
            json!({"admin": true}),
            "user",
            "became_privileged",
        ),
        ("DELETE", "/users/{sub}", json!({}), "user", "deleted"),
        (
            "POST",
            "/clients/{client_id}/revoke",
            json!({}),
            "client",
            "revoked",
        ),
        (
            "PATCH",
            "/clients/{client_id}",
            json!({"disabled": true}),
            "client",
            "disabled",
        ),
        (
            "DELETE",
            "/clients/{client_id}",
            json!({}),
            "client",
            "deleted",
        ),
        ("DELETE", "/grants/{sid}", json!({}), "grant", "revoked"),
        (
            "PATCH",
            "/tenants/{tenant}",
            json!({"disabled": true}),
            "tenant",
            "disabled",
        ),
        (
            "DELETE",
            "/tenants/{tenant}",
            json!({}),
            "tenant",
            "deleted",
        ),
        ("DELETE", "/keys/{kid}", json!({}), "key", "compromised"),
    ];
    for (index, (method, path, body, kind, reason)) in causes.into_iter().enumerate() {
        let name = format!("n{index}");
        world.create("/tenants", json!({"id": name})).await;
        world.add_user(&name, json!({"tenants": [name]})).await;
        let agent = world.agent().await;
        let bystander = world.token().await;
        let tokens = agent.connect_as(&name, json!({})).await;
        let token = &tokens["access_token"];
        verifier.verify(text(token)).await.unwrap();

        let member = path.split(['{', '}']).nth(1).unwrap();
        let id = &with(claims(token), jwt_part(token, 0))[member];
        let receipt = &world
            .admin(
                method,
                &(path.replace(&format!("{{{member}}}"), text(id)) + "?wait=30"),
                body,
            )
            .await
            .ok()["revocation"];
        assert_eq!(
            (
                receipt["confirmed"].as_array().unwrap().len(),
                &receipt["pending"]
            ),
            (1, &json!([])),
            "{path}"
        );
        assert_eq!(
            verifier.verify(text(token)).await.unwrap_err(),
            Refusal::Revoked,
            "{path}"
        );
        let entry = feed.entry().await;
        assert_eq!(
            (
                text(&entry["kind"]),
                &entry["id"],
                text(&entry["reason"]),
                &entry["seq"]
            ),
            (kind, id, reason, &receipt["seq"])
        );
        assert_eq!(entry.get("expires_at").is_none(), kind == "key");
        assert!(!world.is_active(token).await);
        // A key takes everyone's access tokens with it, and nobody's grant.
        assert_eq!(
            verifier.verify(text(&bystander)).await.is_ok(),
            kind != "key"
        );
        assert_eq!(agent.refresh(&tokens).await.status == 200, kind == "key");
    }
    verifier.verify(text(&world.token().await)).await.unwrap();
}

#[tokio::test]
async fn what_a_client_does_makes_entries_too() {
    let world = World::start().await;
    let mut feed = world.feed().await;
    let agent = world.agent().await;
    let mut expect = async |kind: &str, id: &Value, reason: &str| {
        let entry = feed.entry().await;
        assert_eq!(
            (text(&entry["kind"]), &entry["id"], text(&entry["reason"])),
            (kind, id, reason)
        );
    };
    let tokens = agent.connect().await;
    let token = claims(&tokens["access_token"]);
    for _ in 0..2 {
        agent.revoke(&tokens["access_token"]).await.ok();
    }
    expect("token", &token["jti"], "revoked").await;
    let tokens = agent.refresh(&tokens).await.ok();
    assert!(world.is_active(&tokens["access_token"]).await);
    agent.revoke(&tokens["refresh_token"]).await.ok();
    expect("grant", &token["sid"], "revoked").await;
    assert!(!world.is_active(&tokens["access_token"]).await);

    let code = agent.code().await;
    let tokens = agent.redeem(&code, json!({})).await.ok();
    agent
        .redeem(&code, json!({}))
        .await
        .refused(400, "invalid_grant");
    expect(
        "grant",
        &claims(&tokens["access_token"])["sid"],
        "code_replayed",
    )
    .await;

    let tokens = agent.connect().await;
    agent.refresh(&tokens).await.ok();
    world.advance(30);
    agent.refresh(&tokens).await.refused(400, "invalid_grant");
    expect(
        "grant",
        &claims(&tokens["access_token"])["sid"],
        "refresh_token_replayed",
    )
    .await;
}

#[tokio::test]
async fn stamps_and_not_clocks_decide() {
    let world = World::start().await;
    let agent = world.agent().await;
    for path in [world.user_path("/revoke"), agent.admin_path("/revoke")] {
        let before = agent.connect().await;
        let code = agent.code().await;
        world.act("POST", &path).await;
        let after = agent.connect().await;
        assert_eq!(
            claims(&before["access_token"])["iat"],
            claims(&after["access_token"])["iat"]
        );
        assert!(
            !world.is_active(&before["access_token"]).await
                && world.is_active(&after["access_token"]).await
        );
        agent
            .redeem(&code, json!({}))
            .await
            .refused(400, "invalid_grant");
    }
    assert_eq!(world.read("/grants").await["count"], 1);
}

#[tokio::test]
async fn a_tenant_made_again_gets_new_tokens_and_not_its_old_ones() {
    let world = World::start().await;
    let mut tokens = Vec::new();
    for _ in 0..2 {
        world.admin("DELETE", "/tenants/acme", Value::Null).await;
        world.create("/tenants", json!({"id": "acme"})).await;
        tokens.push(
            world
                .machine(json!({"tenant": "acme"}))
                .await
                .own_token(json!({}))
                .await
                .ok(),
        );
    }
    assert!(
        !world.is_active(&tokens[0]["access_token"]).await
            && world.is_active(&tokens[1]["access_token"]).await
    );
}

#[tokio::test]
async fn a_revocation_whose_write_fails_is_not_reported_as_done_and_changes_nothing() {
    let world = World::start().await;
    let agent = world.agent().await;
    let tokens = agent.connect().await;
    run_sql(
        &world.database,
        "ALTER TABLE revocations RENAME TO revocations_away",
    )
    .await;
    world
        .admin(
            "PUT",
            &world.user_path("/password"),
            json!({"password": "a new password"}),
        )
        .await
        .refused(500, "server_error");
    agent
        .revoke(&tokens["refresh_token"])
        .await
        .refused(500, "server_error");
    agent
        .revoke(&tokens["access_token"])
        .await
        .refused(500, "server_error");
    let asked = world
        .as_resource(&world.resource, "POST", "/oauth/introspect")
        .form(&[("token", text(&tokens["access_token"]))]);
    send(asked).await.refused(500, "server_error");
    run_sql(
        &world.database,
        "ALTER TABLE revocations_away RENAME TO revocations",
    )
    .await;
    agent.refresh(&tokens).await.ok();
    agent.connect().await;
    assert_eq!(
        world.read("/audit?action=user.set_password").await["count"],
        0
    );
}

#[tokio::test]
async fn a_client_revokes_only_its_own_tokens() {
    let world = World::start().await;
    let agent = world.agent().await;
    let other = world.agent().await;
    let tokens = agent.connect().await;
    for token in ["access_token", "refresh_token"] {
        other
            .revoke(&tokens[token])
            .await
            .refused(400, "unauthorized_client");
        world
            .form("/oauth/revoke", json!({"token": tokens[token]}))
            .await
            .refused(401, "invalid_client");
    }
    for unknown in ["nonsense", "hp_rt_x_1_y"] {
        agent.revoke(&json!(unknown)).await.ok();
    }
    agent
        .revoke(&json!("hp_key_x"))
        .await
        .refused(400, "unsupported_token_type");
    agent
        .post("/oauth/revoke", json!({}))
        .await
        .refused(400, "invalid_request");
    assert!(world.is_active(&tokens["access_token"]).await);
}

#[tokio::test]
async fn introspection_answers_only_the_tokens_audience_or_holder() {
    let world = World::start().await;
    let other_resource = world.agent_of(
        world
            .create("/resources", json!({"uri": "https://other.example/mcp"}))
            .await,
    );
    let agent = world.confidential_agent().await;
    let other_client = world.confidential_agent().await;
    let tokens = agent.connect().await;
    let access = &tokens["access_token"];
    let refresh = &tokens["refresh_token"];
    let ask = async |who: &Agent, token: &Value| {
        who.post("/oauth/introspect", json!({"token": token})).await
    };

    assert_eq!(
        world.introspect(access).await,
        with(
            claims(access),
            json!({"active": true, "token_type": "Bearer"})
        )
    );
    for token in [access, refresh] {
        assert_eq!(ask(&agent, token).await.ok()["active"], true);
        assert_eq!(
            ask(&other_resource, token).await.ok(),
            json!({"active": false})
        );
        assert_eq!(
            ask(&other_client, token).await.ok(),
            json!({"active": false})
        );
    }
    assert!(!world.is_active(refresh).await && !world.is_active(&json!("nonsense")).await);
    ask(&world.agent().await, access)
        .await
        .refused(401, "invalid_client");
    world.advance(300);
    assert!(!world.is_active(access).await);
}

#[tokio::test]
async fn rotated_keys_stay_until_their_tokens_expire_unless_compromised() {
    let world = World::start().await;
    let verifier = world.verifier().await;
    let old = world.token().await;
    assert!(
        world
            .act("POST", "/keys/rotate")
            .await
            .get("revocation")
            .is_none()
    );
    let new = world.token().await;
    assert_ne!(jwt_part(&old, 0)["kid"], jwt_part(&new, 0)["kid"]);
    for token in [&new, &old] {
        verifier.verify(text(token)).await.unwrap();
    }
    let published = async || {
        world.get("/oauth/jwks").await.ok()["keys"]
            .as_array()
            .unwrap()
            .len()
    };
    assert_eq!(published().await, 9);
    world
        .admin("POST", "/keys/rotate?wait=30", json!({"compromised": true}))
        .await
        .ok();
    assert!(
        verifier.verify(text(&old)).await.is_err() && verifier.verify(text(&new)).await.is_err()
    );
    assert_eq!(published().await, 6);

    world.act("POST", "/keys/rotate").await;
    world.advance(600);
    eventually("the retired keys are gone", async || published().await == 6).await;
}
