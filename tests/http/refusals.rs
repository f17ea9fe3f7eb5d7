//! Why did it fail?

use crate::support::*;

async fn entry_for(world: &World, message: &str) -> Value {
    let id: String = message
        .split("Request id: ")
        .nth(1)
        .unwrap_or_else(|| panic!("no id in {message}"))
        .chars()
        .take(16)
        .collect();
    world.read(&format!("/refusals?request_id={id}")).await["refusals"][0].clone()
}

fn compared(entry: &Value, parameter: &str) -> (Value, Value) {
    let row = entry["comparison"]
        .as_array()
        .unwrap()
        .iter()
        .find(|row| row["parameter"] == parameter)
        .unwrap();
    (row["sent"].clone(), row["expected"].clone())
}

#[tokio::test]
async fn the_error_that_a_user_sees_finds_what_was_sent_beside_what_was_expected() {
    let world = World::start().await;
    let agent = world.confidential_agent().await;
    let page = agent
        .authorize(json!({"redirect_uri": "http://localhost:8976/callback"}))
        .await;
    let entry = entry_for(&world, &page.body).await;
    assert_eq!(
        (&entry["stage"], &entry["client_name"], &entry["request_id"]),
        (
            &json!("authorization"),
            &json!("Test agent"),
            &json!(page.header("x-request-id"))
        )
    );
    assert_eq!(
        compared(&entry, "redirect_uri"),
        (json!("http://localhost:8976/callback"), json!(CALLBACK))
    );

    let redirected = agent
        .authorize(json!({"resource": "https://other.example/"}))
        .await
        .returned();
    let entry = entry_for(&world, text(&redirected["error_description"])).await;
    assert_eq!(
        compared(&entry, "resource"),
        (json!("https://other.example/"), json!(RESOURCE))
    );

    let refused = world
        .register(with(
            public_client(),
            json!({"redirect_uris": ["myapp://back"]}),
        ))
        .await;
    let (sent, expected) = compared(&entry_for(&world, &refused.body).await, "redirect_uris");
    assert!(sent == "myapp://back" && text(&expected).contains("cursor://"));

    let refused = world
        .form(
            "/oauth/token",
            json!({"grant_type": "refresh_token", "client_id": agent.id()}),
        )
        .await;
    let entry = entry_for(&world, &refused.refused(401, "invalid_client")).await;
    assert_eq!(
        compared(&entry, "token_endpoint_auth_method"),
        (json!("none"), json!("client_secret_post"))
    );
    let shown = world
        .command(&["refusal", "show", text(&refused.json["request_id"])])
        .await
        .ok();
    assert!(
        shown.contains("EXPECTED") && shown.contains("client_secret_post"),
        "{shown}"
    );
    world
        .command(&["refusal", "show", "unknown"])
        .await
        .fails(1, "no recent refusal");
    world
        .admin("GET", "/refusals?stage=other", Value::Null)
        .await
        .refused(400, "invalid_request");
}

#[tokio::test]
async fn no_secret_is_kept() {
    let world = World::start().await;
    let agent = world.confidential_agent().await;
    let tokens = agent.connect().await;
    let code = agent.code().await;
    let secret = text(&agent.client["client_secret"]);
    agent
        .redeem(&code, json!({"redirect_uri": "http://127.0.0.1/other"}))
        .await
        .refused(400, "invalid_grant");
    agent
        .refresh_with(
            &tokens,
            json!({"client_secret": "a mistyped secret", "scope": tokens["access_token"]}),
        )
        .await
        .refused(401, "invalid_client");
    agent
        .refresh_with(
            &tokens,
            json!({"client_id": secret, "client_secret": agent.id()}),
        )
        .await
        .refused(401, "invalid_client");
    agent
        .authorize(json!({"state": "private state", "response_type": "token"}))
        .await
        .returned();
    let with_nul = ClientKey::new(jsonwebtoken::Algorithm::ES256, &world.clock).credentials(
        &agent,
        json!({}),
        json!({"sub": "\0"}),
    );
    world
        .form(
            "/oauth/token",
            with(with_nul, json!({"grant_type": "refresh_token"})),
        )
        .await
        .refused(401, "invalid_client");
    assert_eq!(world.get("/sso/made-up/callback").await.status, 400);
    let kept = world.read("/refusals").await;
    assert_eq!(
        (&kept["count"], &kept["refusals"][0]["tenant"]),
        (&json!(6), &Value::Null)
    );
    for secret in [
        secret,
        &code,
        VERIFIER,
        "hp_rt_",
        "mistyped",
        "private state",
        "eyJ",
    ] {
        assert!(!kept.to_string().contains(secret), "{secret} in {kept}");
    }
}

#[tokio::test]
async fn a_flood_is_counted_and_only_the_latest_ten_thousand_are_kept() {
    let world = World::start().await;
    let flood =
        futures_util::future::join_all((0..200).map(|_| world.form("/oauth/token", json!({}))))
            .await;
    assert!(flood.iter().all(|reply| reply.status == 400));
    let counted: i64 = world.read("/activity").await["refusals"]
        .as_array()
        .unwrap()
        .iter()
        .filter_map(Value::as_i64)
        .sum();
    assert_eq!(counted, 200);

    run_sql(
        &world.database,
        "UPDATE refusals SET position = position - 10200",
    )
    .await;
    world.form("/oauth/token", json!({})).await;
    assert_eq!(world.read("/refusals").await["count"], 1);
}
