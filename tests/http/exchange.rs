//! Token exchange between resources.

use hallpass::verifier::{Refusal, Verifier};

use crate::support::*;

const NEXT: &str = "https://next.example.com/api";
const TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:access_token";

async fn allow(world: &World, from: &Value, to: &str, scopes: &[&str]) {
    let rules = json!({"may_exchange": [{"resource": to, "scopes": scopes}]});
    world
        .patch(&format!("/resources/{}", text(&from["id"])), rules)
        .await;
}

/// [`RESOURCE`] may reach [`NEXT`], which is returned.
async fn chain() -> (World, Value) {
    let world = World::start().await;
    let spec =
        json!({"uri": NEXT, "scopes": ["read", "write", "admin"], "restricted_scopes": ["admin"]});
    let next = world.create("/resources", spec).await;
    allow(&world, &world.resource, NEXT, &["read", "admin"]).await;
    (world, next)
}

async fn exchange(world: &World, by: &Value, token: &Value, changes: Value) -> Reply {
    let form = json!({
        "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
        "subject_token": token, "subject_token_type": TOKEN_TYPE, "resource": NEXT,
    });
    send(
        world
            .as_resource(by, "POST", "/oauth/token")
            .form(&fields(&with(form, changes))),
    )
    .await
}

#[tokio::test]
async fn the_new_token_has_only_what_was_shown_and_ends_with_its_parent() {
    let (world, _) = chain().await;
    let agent = world.agent().await;
    let mut browser = world.browser();
    let consent = browser
        .open_signed_in(&agent.authorize_url(json!({})))
        .await;
    assert!(
        !consent
            .page(200, &format!("read at {NEXT}"))
            .body
            .contains("admin at")
    );
    allow(&world, &world.resource, NEXT, &["read", "write", "admin"]).await;
    let parent = &agent
        .redeem(&browser.approve(&consent).await.code(), json!({}))
        .await
        .ok()["access_token"];

    world.advance(100);
    let answer = exchange(&world, &world.resource, parent, json!({}))
        .await
        .ok();
    let old = claims(parent);
    let new = claims(&answer["access_token"]);
    assert_eq!(
        (&answer["scope"], &answer["expires_in"], &new["aud"]),
        (&json!("read"), &json!(200), &json!(NEXT))
    );
    assert_eq!(new["act"], json!({"sub": world.resource["client_id"]}));
    assert_eq!(
        world.read(&format!("/grants/{}", text(&old["sid"]))).await["onward"],
        json!({NEXT: "read"})
    );
    for kept in ["sub", "tenant", "exp", "sid"] {
        assert_eq!(new[kept], old[kept], "{kept}");
    }
    for scope in ["write", "admin"] {
        exchange(&world, &world.resource, parent, json!({"scope": scope}))
            .await
            .refused(400, "invalid_scope");
    }
    world.advance(200);
    exchange(&world, &world.resource, parent, json!({}))
        .await
        .refused(400, "invalid_request");
}

#[tokio::test]
async fn only_a_users_token_at_its_own_resource_is_exchanged_and_only_under_a_rule() {
    let (world, next) = chain().await;
    let token = world.token().await;
    let machine = world.machine(json!({})).await;
    let other = world
        .create("/resources", json!({"uri": "https://other.example.com"}))
        .await;
    exchange(&world, &next, &token, json!({}))
        .await
        .refused(400, "invalid_request");
    exchange(&world, &machine.client, &token, json!({}))
        .await
        .refused(400, "unauthorized_client");
    for (change, code) in [
        (
            json!({"subject_token": machine.own_token(json!({})).await.ok()["access_token"]}),
            "invalid_request",
        ),
        (json!({"subject_token": "nonsense"}), "invalid_request"),
        (
            json!({"subject_token_type": "urn:ietf:params:oauth:token-type:id_token"}),
            "invalid_request",
        ),
        (
            json!({"requested_token_type": "urn:ietf:params:oauth:token-type:refresh_token"}),
            "invalid_request",
        ),
        (
            json!({"actor_token": token, "actor_token_type": TOKEN_TYPE}),
            "invalid_request",
        ),
        (json!({"resource": null}), "invalid_target"),
        (json!({"resource": other["uri"]}), "invalid_target"),
        (json!({"audience": other["uri"]}), "invalid_target"),
    ] {
        exchange(&world, &world.resource, &token, change)
            .await
            .refused(400, code);
    }
    allow(&world, &world.resource, text(&other["uri"]), &["mcp"]).await;
    let late = exchange(
        &world,
        &world.resource,
        &token,
        json!({"resource": other["uri"]}),
    )
    .await;
    assert!(late.refused(400, "invalid_target").contains("consent"));

    let rule = |resource: &str, scopes: Value| json!({"resource": resource, "scopes": scopes});
    for rules in [
        json!([rule("https://unknown.example.com", json!(["mcp"]))]),
        json!([rule(RESOURCE, json!(["mcp"]))]),
        json!([rule(NEXT, json!([]))]),
        json!([rule(NEXT, json!(["mcp"]))]),
        json!([rule(NEXT, json!(["read"])), rule(NEXT, json!(["write"]))]),
    ] {
        let path = format!("/resources/{}", text(&world.resource["id"]));
        world
            .admin("PATCH", &path, json!({"may_exchange": rules}))
            .await
            .refused(400, "invalid_request");
    }
}

#[tokio::test]
async fn a_chain_has_at_most_four_hops() {
    let (world, next) = chain().await;
    allow(&world, &next, RESOURCE, &["mcp"]).await;
    let mut token = world.token().await;
    for (by, to) in [(&world.resource, NEXT), (&next, RESOURCE)].repeat(2) {
        token = exchange(&world, by, &token, json!({"resource": to}))
            .await
            .ok()["access_token"]
            .clone();
    }
    assert_eq!(
        world
            .verifier()
            .await
            .verify(text(&token))
            .await
            .unwrap()
            .actors()
            .count(),
        4
    );
    assert!(
        exchange(&world, &world.resource, &token, json!({}))
            .await
            .refused(400, "invalid_request")
            .contains("limit")
    );
}

#[tokio::test]
async fn every_revocation_at_the_start_reaches_the_last_server_even_without_the_rules() {
    let (world, next) = chain().await;
    let last = world
        .create("/resources", json!({"uri": "https://last.example.com"}))
        .await;
    let at_last = Verifier::builder(
        &world.base,
        text(&last["client_id"]),
        text(&last["client_secret"]),
    );
    let at_first = world.verifier().await;
    let at_last = at_last.clock(world.clock.clone()).start().unwrap();
    soon(at_last.ready()).await.unwrap();
    for cause in ["token", "grant", "client", "user", "first server"] {
        allow(&world, &next, text(&last["uri"]), &["mcp"]).await;
        let agent = world.agent().await;
        let tokens = agent.connect().await;
        let second = at_first
            .exchange(text(&tokens["access_token"]), NEXT, None)
            .await
            .unwrap();
        let third = exchange(
            &world,
            &next,
            &json!(second.access_token()),
            json!({"resource": last["uri"]}),
        )
        .await
        .ok();
        let caller = at_last.verify(text(&third["access_token"])).await.unwrap();
        world
            .patch(
                &format!("/resources/{}", text(&next["id"])),
                json!({"may_exchange": []}),
            )
            .await;
        match cause {
            "token" => assert_eq!(agent.revoke(&tokens["access_token"]).await.status, 200),
            "grant" => assert_eq!(agent.revoke(&tokens["refresh_token"]).await.status, 200),
            "client" => drop(world.act("POST", &agent.admin_path("/revoke")).await),
            "user" => drop(world.act("POST", &world.user_path("/revoke")).await),
            _ => drop(world.change_resource(json!({"disabled": true})).await),
        }
        assert_eq!(
            soon(at_last.access_ended(&caller)).await,
            Refusal::Revoked,
            "{cause}"
        );
        assert!(
            !at_first
                .exchange(text(&tokens["access_token"]), NEXT, None)
                .await
                .unwrap_err()
                .is_temporary()
        );
    }
}

#[tokio::test]
async fn the_guard_hands_its_upstream_only_the_new_token() {
    let (world, _) = chain().await;
    let upstream = StandIn::http().await;
    upstream.serve("/mcp", 200, &[], &json!({}));
    let mut settings = world.guard_settings(&upstream.url);
    settings.exchange = Some(NEXT.to_owned());
    let guard = Guarded::start(settings).await;
    let token = world.token().await;
    assert_eq!(send(guard.request("GET", "/mcp", &token)).await.status, 200);
    let seen = upstream.requests("/mcp").remove(0);
    assert_eq!(
        claims(&json!(
            text(&seen["headers"]["authorization"]).strip_prefix("Bearer ")
        ))["aud"],
        NEXT
    );
    assert!(!seen.to_string().contains(text(&token)));
    let own = world
        .machine(json!({}))
        .await
        .own_token(json!({}))
        .await
        .ok();
    send(guard.request("GET", "/mcp", &own["access_token"]))
        .await
        .refused(403, "access_denied");
}

#[tokio::test]
async fn a_rule_does_not_follow_its_targets_uri_to_another_resource() {
    let (world, next) = chain().await;
    world
        .act("DELETE", &format!("/resources/{}", text(&next["id"])))
        .await;
    world
        .create(
            "/resources",
            json!({"uri": "https://new.example.com", "aliases": [NEXT], "scopes": ["read"]}),
        )
        .await;
    exchange(&world, &world.resource, &world.token().await, json!({}))
        .await
        .refused(400, "invalid_target");
}
