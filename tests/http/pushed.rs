//! Pushed authorization requests.

use crate::support::*;

async fn push(agent: &Agent, changes: Value) -> Reply {
    let url = url::Url::parse(&agent.authorize_url(changes)).unwrap();
    agent.post("/oauth/par", url.query_pairs().collect()).await
}

fn url_of(agent: &Agent, pushed: &Value) -> String {
    format!(
        "/oauth/authorize?client_id={}&request_uri={}&scope=api",
        agent.id(),
        encoded(text(&pushed["request_uri"]))
    )
}

#[tokio::test]
async fn a_pushed_request_works_once_in_time_for_its_own_client() {
    let world = World::start().await;
    let agent = world
        .agent_with(json!({"require_pushed_authorization_requests": true}))
        .await;
    let mut browser = world.browser();
    agent.authorize(json!({})).await.page(400, "must push");
    let pushed = push(&agent, json!({})).await.expect(201);
    let late = push(&agent, json!({})).await.expect(201);
    browser
        .open(&url_of(&world.agent().await, &pushed))
        .await
        .page(400, "invalid_request_uri");
    let code = browser.go_through(&url_of(&agent, &pushed)).await.code();
    assert_eq!(agent.redeem(&code, json!({})).await.ok()["scope"], "mcp");
    browser
        .open(&url_of(&agent, &pushed))
        .await
        .page(400, "invalid_request_uri");
    world.advance(90);
    browser
        .open(&url_of(&agent, &late))
        .await
        .page(400, "invalid_request_uri");
}

#[tokio::test]
async fn it_is_checked_as_at_the_authorization_endpoint_and_bounded() {
    let world = World::with(&format!(
        "{LIMITED}\nrate_limit.unfinished_sign_ins_per_address = 1"
    ))
    .await;
    let agent = world.agent().await;
    for (change, status, code) in [
        (
            json!({"redirect_uri": "https://other.example/cb"}),
            400,
            "invalid_request",
        ),
        (json!({"code_challenge": null}), 400, "invalid_request"),
        (
            json!({"response_type": "token"}),
            400,
            "unsupported_response_type",
        ),
        (
            json!({"resource": "https://unknown.example"}),
            400,
            "invalid_target",
        ),
        (
            json!({"request_uri": "urn:ietf:params:oauth:request_uri:x"}),
            400,
            "invalid_request",
        ),
        (
            json!({"padding": "\u{1}".repeat(3000)}),
            413,
            "invalid_request",
        ),
        (json!({"client_id": "unknown"}), 401, "invalid_client"),
    ] {
        push(&agent, change).await.refused(status, code);
    }
    let pushed = push(&agent, json!({})).await.expect(201);
    push(&agent, json!({})).await.refused(429, "rate_limited");
    assert!(
        world
            .browser()
            .open(&url_of(&agent, &pushed))
            .await
            .asks_for_password()
    );
    push(&agent, json!({})).await.expect(201);
}
