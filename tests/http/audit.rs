//! The audit log's export, and the counts that stand in for routine events.

use crate::support::*;

#[tokio::test]
async fn an_export_has_every_matching_event_and_no_cell_is_a_formula() {
    let world = World::start().await;
    let names = ["=1+1", "+1", "-1", "@SUM(A1)", "＝1", "a,\"b\";=1"];
    for name in names {
        world.add_user(name, json!({})).await;
    }
    let copies = "INSERT INTO audit_events (at, actor, action, target, outcome, detail) SELECT at, actor, 'copy', target, outcome, detail FROM audit_events;";
    run_sql(&world.database, &copies.repeat(8)).await;

    let lines = world.command(&["audit", "export"]).await.ok();
    let ids: std::collections::BTreeSet<i64> = lines
        .lines()
        .map(|line| {
            serde_json::from_str::<Value>(line).unwrap()["id"]
                .as_i64()
                .unwrap()
        })
        .collect();
    assert_eq!((ids.len(), lines.lines().count()), (2048, 2048));
    assert_eq!(
        world
            .command(&["audit", "export", "--format", "csv"])
            .await
            .ok()
            .lines()
            .count(),
        2049
    );

    let csv = world
        .admin(
            "GET",
            "/audit/export?format=csv&action=user.create",
            Value::Null,
        )
        .await;
    assert!(
        csv.header("content-type").starts_with("text/csv")
            && csv.header("content-disposition").starts_with("attachment")
    );
    let rows: Vec<csv::StringRecord> = csv::Reader::from_reader(csv.body.as_bytes())
        .into_records()
        .map(Result::unwrap)
        .collect();
    let targets: Vec<&str> = rows.iter().rev().map(|row| &row[6]).collect();
    assert_eq!(
        targets,
        [
            "alice",
            "'=1+1",
            "'+1",
            "'-1",
            "'@SUM(A1)",
            "'＝1",
            "a,\"b\";=1"
        ]
    );
    world
        .admin("GET", "/audit/export?format=xls", Value::Null)
        .await
        .refused(400, "invalid_request");
}

#[tokio::test]
async fn a_denied_consent_and_a_refused_admin_change_are_recorded() {
    let world = World::start().await;
    let mut browser = world.browser();
    let consent = browser
        .open_signed_in(&world.agent().await.authorize_url(json!({})))
        .await;
    browser
        .submit(&consent, json!({"decision": "deny"}))
        .await
        .returned();
    world
        .admin_as(
            &world.admin_token(json!({"read_only": true})).await,
            "DELETE",
            &world.user_path(""),
            Value::Null,
        )
        .await
        .refused(403, "access_denied");
    let refused = world.read("/audit?outcome=refused").await;
    let said = |event: &Value| format!("{} {}", text(&event["actor_name"]), text(&event["action"]));
    assert_eq!(
        refused["events"]
            .as_array()
            .unwrap()
            .iter()
            .map(said)
            .collect::<Vec<_>>(),
        ["Limited admin.change", "alice consent"]
    );
    assert_eq!(refused["events"][0]["target"], "DELETE /admin/users/{id}");
}

#[tokio::test]
async fn tokens_are_counted_and_not_logged_and_the_counts_outlast_a_restart() {
    let mut world = World::start().await;
    let agent = world.agent().await;
    let tokens = agent.connect().await;
    let logged = world.read("/audit").await["count"].clone();
    agent.refresh(&tokens).await.ok();
    assert_eq!(world.read("/audit").await["count"], logged);
    world.act("POST", &world.user_path("/revoke")).await;
    world.restart("").await;
    world.advance(3600);

    let activity = world.read("/activity").await;
    let an_hour_ago = [
        "sign_ins",
        "registrations",
        "tokens",
        "refusals",
        "revocations",
    ]
    .map(|kind| activity[kind][22].as_i64().unwrap());
    assert_eq!(
        (an_hour_ago, &activity["tokens"][23]),
        ([1, 1, 2, 0, 1], &json!(0))
    );
    assert_eq!(
        world.read("/activity?step=day").await["tokens"]
            .as_array()
            .unwrap()
            .len(),
        30
    );
    assert_eq!(world.read("/activity?tenant=other").await["tokens"][22], 0);
    world
        .admin("GET", "/activity?step=week", Value::Null)
        .await
        .refused(400, "invalid_request");
}

#[tokio::test]
async fn every_change_shows_its_old_and_new_values_and_no_secret() {
    let world = World::with(&may_fetch()).await;
    let registrar = Registrar::start().await;
    for (path, body, field, old, new) in [
        (
            "/users",
            json!({"username": "bob", "password": PASSWORD}),
            "agent_access",
            json!(true),
            json!(false),
        ),
        (
            "/tenants",
            json!({"id": "acme"}),
            "require_totp",
            json!(false),
            json!(true),
        ),
        (
            "/resources",
            json!({"uri": "https://b.example/"}),
            "restricted_scopes",
            json!([]),
            json!(["api"]),
        ),
        (
            "/clients",
            json!({"resources": [RESOURCE]}),
            "disabled",
            json!(false),
            json!(true),
        ),
        (
            "/tokens",
            json!({"max_uses": 1}),
            "max_uses",
            json!(1),
            json!(2),
        ),
        (
            "/document-rules",
            json!({"pattern": "a.example", "verdict": "block"}),
            "verdict",
            json!("block"),
            json!("allow"),
        ),
        (
            "/services",
            json!({"name": "Old"}),
            "name",
            json!("Old"),
            json!("New"),
        ),
        (
            "/idps",
            with(registrar.settings(), json!({"name": "Old"})),
            "name",
            json!("Old"),
            json!("New"),
        ),
        (
            "/api-keys",
            json!({"user_id": world.user["id"], "resource": RESOURCE, "name": "Old"}),
            "name",
            json!("Old"),
            json!("New"),
        ),
        (
            "/admin-tokens",
            json!({"name": "Old"}),
            "name",
            json!("Old"),
            json!("New"),
        ),
    ] {
        let created = world.create(path, body).await;
        let id = text(created.get("id").unwrap_or(&created["client_id"]));
        world
            .patch(&format!("{path}/{id}"), json!({field: new}))
            .await;
        world
            .act("DELETE", &format!("{path}/{id}?permanent=true"))
            .await;
        let history = world.read(&format!("/audit?target={id}")).await;
        let detail = |verb: &str| {
            let mut events = history["events"].as_array().unwrap().iter();
            events
                .find(|event| text(&event["action"]).ends_with(verb))
                .map(|event| event["detail"].clone())
        };
        assert_eq!(detail(".create").unwrap()["new"][field], old, "{path}");
        let update = detail(".update").unwrap();
        assert_eq!(
            (&update["old"], &update["new"]),
            (&json!({field: old}), &json!({field: new})),
            "{path}"
        );
        assert_eq!(update["changed"], json!([field]));
        assert!(
            path == "/api-keys" || detail(".delete").unwrap()["old"][field] == new,
            "{path}"
        );
    }

    let provider = Provider::of(&world, "default").await;
    provider
        .set_up(
            &world,
            ADMIN_TOKEN,
            json!({"required_claims": {"hd": "example.com"}}),
        )
        .await
        .ok();
    let detail = &world.read("/audit?action=tenant.set_sso").await["events"][0]["detail"];
    assert_eq!(detail["old"], json!({"required_claims": {}}));
    assert_eq!(
        detail["new"],
        json!({"required_claims": {"hd": "example.com"}})
    );
    let whole = world.admin("GET", "/audit/export", Value::Null).await.body;
    for secret in [
        "hp_",
        "$2b$",
        PASSWORD,
        "upstream secret",
        "their initial token",
    ] {
        assert!(!whole.contains(secret), "{secret}");
    }
}

#[tokio::test]
async fn a_tenants_admin_learns_of_no_other_tenant_from_the_values() {
    let world = World::start().await;
    world.create("/tenants", json!({"id": "acme"})).await;
    world
        .patch(
            &world.user_path(""),
            json!({"tenants": ["acme", "default"], "admin_of": ["acme"]}),
        )
        .await;
    let admin = world.admin_token(json!({"tenant": "default"})).await;
    let history = world
        .admin_as(&admin, "GET", "/audit?action=user.update", Value::Null)
        .await;
    assert!(
        history.json["count"] == 1 && !history.body.contains("acme"),
        "{}",
        history.body
    );
    assert!(
        world
            .read("/audit?action=user.update")
            .await
            .to_string()
            .contains("acme")
    );
}
