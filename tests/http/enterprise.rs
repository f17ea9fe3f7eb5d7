//! Grants by a tenant's provider's assertion.

use crate::support::*;

const GRANT: &str = "urn:ietf:params:oauth:grant-type:jwt-bearer";

async fn enterprise() -> (World, Provider, Agent) {
    let world = World::with(&may_fetch()).await;
    let provider = Provider::of(&world, "default").await;
    world
        .patch("/tenants/default", json!({"enterprise_grants": true}))
        .await;
    let client = json!({"grant_types": [GRANT, "authorization_code", "refresh_token"], "redirect_uris": [CALLBACK]});
    let agent = world.agent_of(world.create("/clients", client).await);
    (world, provider, agent)
}

fn assertion(world: &World, provider: &Provider, agent: &Agent, changes: Value) -> String {
    let usual = json!({"aud": world.base, "client_id": agent.id(), "resource": RESOURCE, "scope": "mcp api", "jti": rand::random::<u64>().to_string()});
    provider.key.sign(
        json!({"typ": "oauth-id-jag+jwt"}),
        &with(provider.claims(world, usual), changes),
    )
}

async fn present(agent: &Agent, assertion: &str, more: Value) -> Reply {
    agent
        .post(
            "/oauth/token",
            with(json!({"grant_type": GRANT, "assertion": assertion}), more),
        )
        .await
}

#[tokio::test]
async fn an_assertion_makes_one_grant_until_it_expires_or_is_revoked() {
    let (world, provider, agent) = enterprise().await;
    let jwt = assertion(&world, &provider, &agent, json!({}));
    let (first, second) = tokio::join!(
        present(&agent, &jwt, json!({})),
        present(&agent, &jwt, json!({"scope": "api mcp:full"}))
    );
    let first = first.ok();
    let second = second.ok();
    assert!(first["refresh_token"].is_null() && first["resource"] == RESOURCE);
    assert_eq!(
        (&first["scope"], &second["scope"]),
        (&json!("mcp api"), &json!("api"))
    );
    let grant = claims(&first["access_token"])["sid"].clone();
    assert_eq!(claims(&second["access_token"])["sid"], grant);
    world
        .act("DELETE", &format!("/grants/{}", text(&grant)))
        .await;
    assert!(!world.is_active(&second["access_token"]).await);
    present(&agent, &jwt, json!({}))
        .await
        .refused(400, "invalid_grant");

    let jwt = assertion(&world, &provider, &agent, json!({}));
    present(&agent, &jwt, json!({})).await.ok();
    world.advance(150);
    assert!(
        present(&agent, &jwt, json!({}))
            .await
            .refused(400, "invalid_grant")
            .contains("expired")
    );
}

#[tokio::test]
async fn the_rules_of_signing_in_hold_and_a_deleted_user_does_not_come_back() {
    let (world, provider, agent) = enterprise().await;
    let fresh = || assertion(&world, &provider, &agent, json!({}));
    let first = fresh();
    let tokens = present(&agent, &first, json!({})).await.ok();
    let user = format!("/users/{}", text(&claims(&tokens["access_token"])["sub"]));
    for (member, barred) in [("agent_access", false), ("disabled", true)] {
        world.patch(&user, json!({member: barred})).await;
        present(&agent, &fresh(), json!({}))
            .await
            .refused(400, "invalid_grant");
        world.patch(&user, json!({member: !barred})).await;
        present(&agent, &fresh(), json!({})).await.ok();
    }
    world.act("DELETE", &user).await;
    present(&agent, &first, json!({}))
        .await
        .refused(400, "invalid_grant");
    world
        .patch("/tenants/default", json!({"enterprise_grants": false}))
        .await;
    present(&agent, &fresh(), json!({}))
        .await
        .refused(400, "invalid_grant");
}

#[tokio::test]
async fn a_first_assertion_that_waits_for_its_key_gets_nothing_that_was_closed_meanwhile() {
    let (world, provider, agent) = enterprise().await;
    let keys = provider.key.jwks().to_string();
    let (release, released) = tokio::sync::watch::channel(false);
    provider.host.on("/jwks", move |_| {
        let mut released = released.clone();
        let keys = keys.clone();
        async move {
            released.wait_for(|is_released| *is_released).await.unwrap();
            response(200, &[], keys)
        }
    });
    let fetches = provider.host.requests("/jwks").len();
    let jwt = assertion(&world, &provider, &agent, json!({}));
    let close = async {
        eventually("the key is asked for", async || {
            provider.host.requests("/jwks").len() > fetches
        })
        .await;
        world.tighten(json!({"access": []})).await;
        release.send(true).unwrap();
    };
    let (answer, ()) = tokio::join!(present(&agent, &jwt, json!({})), close);
    answer.refused(400, "invalid_grant");
}

#[tokio::test]
async fn every_fault_of_an_assertion_is_refused() {
    let (world, provider, agent) = enterprise().await;
    let now = world.clock.now();
    for (change, says) in [
        (json!({"iss": "https://other.example"}), "trusts"),
        (json!({"aud": "hallpass"}), "audience"),
        (json!({"aud": [world.base, "other"]}), "audience"),
        (json!({"aud_tenant": "other"}), "trusts"),
        (json!({"client_id": "other"}), "`client_id`"),
        (json!({"resource": null}), "`resource`"),
        (json!({"resource": "https://unknown.example"}), "`resource`"),
        (json!({"sub": ""}), "`sub`"),
        (json!({"jti": null}), "required claim"),
        (json!({"exp": now + 3601}), "limit"),
        (json!({"nbf": now + 31}), "not valid yet"),
        (json!({"cnf": {"jkt": "a key"}}), "bound"),
    ] {
        let refusal = present(
            &agent,
            &assertion(&world, &provider, &agent, change),
            json!({}),
        )
        .await
        .refused(400, "invalid_grant");
        assert!(refusal.contains(says), "{says}: {refusal}");
    }
    let good = assertion(&world, &provider, &agent, json!({}));
    let mut forger = ClientKey::new(provider.key.algorithm, &world.clock);
    forger.kid.clone_from(&provider.key.kid);
    for (key, typ) in [(&provider.key, "JWT"), (&forger, "oauth-id-jag+jwt")] {
        present(
            &agent,
            &key.sign(json!({"typ": typ}), &claims(&json!(good))),
            json!({}),
        )
        .await
        .refused(400, "invalid_grant");
    }
    let other = world
        .create("/resources", json!({"uri": "https://other.example.com"}))
        .await;
    present(&agent, &good, json!({"resource": other["uri"]}))
        .await
        .refused(400, "invalid_target");
    present(&agent, &good, json!({"scope": "mcp:full"}))
        .await
        .refused(400, "invalid_scope");
    let stranger = world.agent_with(json!({"grant_types": ["authorization_code", GRANT], "token_endpoint_auth_method": "client_secret_post"})).await;
    present(
        &stranger,
        &assertion(&world, &provider, &stranger, json!({})),
        json!({}),
    )
    .await
    .refused(400, "unauthorized_client");
    present(&agent, &good, json!({})).await.ok();
}

#[tokio::test]
async fn a_tenants_admin_cannot_choose_whose_assertions_count() {
    let (world, provider, _) = enterprise().await;
    let token = world.admin_token(json!({"tenant": "default"})).await;
    assert_eq!(
        provider
            .set_up(&world, &token, json!({"name": "Renamed"}))
            .await
            .ok()["enterprise_grants"],
        true
    );
    let other = Provider::start(&world, "default").await;
    assert_eq!(
        other.set_up(&world, &token, json!({})).await.ok()["enterprise_grants"],
        false
    );
    world
        .admin_as(
            &token,
            "PATCH",
            "/tenants/default",
            json!({"enterprise_grants": true}),
        )
        .await
        .refused(403, "access_denied");
}

#[tokio::test]
async fn a_new_key_that_cannot_be_fetched_is_an_outage_and_no_refusal() {
    let (world, mut provider, agent) = enterprise().await;
    present(
        &agent,
        &assertion(&world, &provider, &agent, json!({})),
        json!({}),
    )
    .await
    .ok();
    provider.key = ClientKey::new(provider.key.algorithm, &world.clock);
    provider.host.serve("/jwks", 500, &[], &json!({}));
    let jwt = assertion(&world, &provider, &agent, json!({}));
    for _ in 0..2 {
        assert!(present(&agent, &jwt, json!({})).await.status >= 500);
    }
    provider.host.serve("/jwks", 200, &[], &provider.key.jwks());
    world.advance(10);
    present(&agent, &jwt, json!({})).await.ok();
}
