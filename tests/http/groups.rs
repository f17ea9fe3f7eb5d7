//! Groups in the admin API, the commands, the console, the audit log and backups.

use crate::support::*;

fn names(list: &Value) -> Vec<&str> {
    let mut names: Vec<&str> = list
        .as_array()
        .unwrap()
        .iter()
        .map(|it| text(&it["name"]))
        .collect();
    names.sort();
    names
}

#[tokio::test]
async fn a_group_holds_users_and_services_and_each_change_is_audited() {
    let world = World::start().await;
    let service = world.create("/services", json!({"name": "Indexer"})).await;
    let group = world
        .add_group("Ops", &["alice", "alice", text(&service["id"])])
        .await;
    world.add_user("bob", json!({"groups": ["ops"]})).await;
    let members = world.read("/groups/ops/members").await;
    assert_eq!(names(&members["members"]), ["Indexer", "alice", "bob"]);
    let shown = world.read("/groups/ops").await;
    assert_eq!(
        (&shown["member_count"], &shown["services"]),
        (&json!(3), &json!(["Indexer"]))
    );
    assert_eq!(world.read("/users?group=ops").await["count"], 2);
    assert_eq!(
        names(&world.read("/groups?member=indexer").await["groups"]),
        ["Ops"]
    );

    assert_eq!(world.leave("ops", "bob").await["is_member"], false);
    assert_eq!(
        world.read("/users?group=ops&username=bob").await["count"],
        0
    );
    world
        .patch("/groups/ops", json!({"name": "On call/EU 100%"}))
        .await;
    let written = "On%20call%2FEU%20100%25";
    assert_eq!(
        world.read(&world.user_path("")).await["groups"],
        json!([written])
    );
    world.join(written, "bob").await;
    assert_eq!(
        world
            .patch(&world.user_path(""), json!({"groups": []}))
            .await["groups"],
        json!([])
    );
    world
        .act("DELETE", &format!("/groups/{}", text(&group["id"])))
        .await;
    assert_eq!(world.read("/groups").await["count"], 0);

    for (action, count) in [
        ("create", 1),
        ("join", 4),
        ("leave", 2),
        ("update", 1),
        ("delete", 1),
    ] {
        let events = world.read(&format!("/audit?action=group.{action}")).await;
        assert_eq!(events["count"], count, "{action}");
    }
}

#[tokio::test]
async fn a_deleted_group_is_gone_at_once_and_its_rows_are_swept() {
    let world = World::start().await;
    let old = world.add_group("ops", &["alice"]).await;
    world.act("DELETE", "/groups/ops").await;
    let path = format!("/groups/{}", text(&old["id"]));
    world
        .admin("GET", &path, Value::Null)
        .await
        .refused(404, "not_found");
    assert_eq!(world.read("/groups").await["count"], 0);
    assert_eq!(world.add_group("ops", &[]).await["member_count"], 0);
    assert_eq!(world.read(&world.user_path("")).await["groups"], json!([]));

    world.advance(61);
    let row = format!("[{},", old["id"]);
    eventually("the rows are swept", async || {
        world
            .maintain(&["backup", "b.jsonl", "--overwrite"])
            .await
            .ok();
        let backup = std::fs::read_to_string(world.dir.path().join("b.jsonl")).unwrap();
        !backup.contains(&row)
    })
    .await;
}

#[tokio::test]
async fn what_cannot_be_a_group_or_a_member_is_refused() {
    let world = World::start().await;
    world.create("/tenants", json!({"id": "acme"})).await;
    world.add_user("carol", json!({"tenants": ["acme"]})).await;
    world.add_group("ops", &[]).await;
    for (body, status) in [
        (json!({"name": "OPS"}), 409),
        (json!({"name": " "}), 400),
        (json!({"name": ".."}), 400),
        (json!({"name": "a\nb"}), 400),
        (json!({"name": "x", "tenant": "nowhere"}), 400),
    ] {
        world.admin("POST", "/groups", body).await.expect(status);
    }
    world.create("/services", json!({"name": "Alice"})).await;
    for (method, group, member, status) in [
        ("PUT", "none", "carol", 404),
        ("PUT", "ops", "nobody", 404),
        ("PUT", "ops", "carol", 400),
        ("PUT", "ops", "alice", 409),
        ("DELETE", "ops", "carol", 404),
    ] {
        world
            .admin(method, &member_path(group, member), Value::Null)
            .await
            .expect(status);
    }
    let unknown = json!({"username": "dan", "groups": ["none"]});
    world
        .admin("POST", "/users", unknown)
        .await
        .refused(400, "invalid_request");
    assert_eq!(world.read("/users?username=dan").await["count"], 0);
}

#[tokio::test]
async fn a_tenants_group_is_its_own_whatever_its_name() {
    let world = World::start().await;
    world.create("/tenants", json!({"id": "acme"})).await;
    let carol = world.add_user("carol", json!({"tenants": ["acme"]})).await;
    let ours = world.add_group("ops", &["alice"]).await;
    world
        .change_resource(json!({"access": [{"groups": ["ops"]}]}))
        .await;
    let token = world.admin_token(json!({"tenant": "acme"})).await;
    let theirs = async |method, path: &str, body| world.admin_as(&token, method, path, body).await;

    theirs("POST", "/groups", json!({"name": "ops"}))
        .await
        .expect(201);
    theirs("PUT", &member_path("ops", "carol"), Value::Null)
        .await
        .ok();
    let refused = world.agent().await.authorize_as("carol", json!({})).await;
    refused.page(403, "does not have access");
    assert_eq!(theirs("GET", "/groups", Value::Null).await.ok()["count"], 1);
    assert!(
        theirs("GET", &world.resource_path(""), Value::Null)
            .await
            .ok()["names"]
            .is_null()
    );
    theirs("POST", "/groups", json!({"name": "x", "tenant": "default"}))
        .await
        .expect(403);
    for (method, path) in [
        ("GET", format!("/groups/{}", text(&ours["id"]))),
        ("DELETE", "/groups/default%2Fops".to_owned()),
        ("PUT", member_path(text(&ours["id"]), "carol")),
        ("PUT", member_path("ops", "alice")),
        ("GET", world.resource_path("/explain?user=alice")),
        ("GET", "/users/alice/access".to_owned()),
    ] {
        theirs(method, &path, Value::Null).await.expect(404);
    }

    world
        .change_resource(json!({"access": [{"groups": ["ops", "acme/ops"]}]}))
        .await;
    assert_eq!(
        claims(&world.token_of("carol").await)["groups"],
        json!(["acme/ops"])
    );
    let listed = theirs("GET", &world.resource_path("/access"), Value::Null)
        .await
        .ok();
    assert_eq!(names(&listed["access"]), ["carol"]);

    // Leaving the tenant ends the membership, and coming back does not restore it.
    let path = format!("/users/{}", text(&carol["id"]));
    world.patch(&path, json!({"tenants": ["default"]})).await;
    assert_eq!(
        world.patch(&path, json!({"tenants": ["acme"]})).await["groups"],
        json!([])
    );
}

#[tokio::test]
async fn the_commands_manage_groups_and_explain_access() {
    let world = World::start().await;
    let added = world
        .command(&["resource", "add", "https://b.example/mcp"])
        .await
        .ok();
    assert!(added.contains("Everyone who can sign in can use it"));
    world.command(&["group", "add", "ops"]).await.ok();
    world
        .command(&["user", "add", "bob", "--group", "ops"])
        .await
        .ok();
    world.command(&["group", "join", "ops", "alice"]).await.ok();
    let access = r#"access=[{"groups": ["ops"], "scopes": ["mcp"]}]"#;
    let rules = r#"rules=[{"tools": ["pay"], "when": "args.n < 5", "effect": "allow"}]"#;
    world
        .command(&["resource", "set", RESOURCE, access, rules])
        .await
        .ok();
    let explain = async |args| {
        let command = [
            "access", "explain", "alice", RESOURCE, "pay", "--args", args,
        ];
        world.command(&command).await.ok()
    };
    assert!(
        explain(r#"{"n": 1}"#)
            .await
            .starts_with("Allowed. Entry 1 of `access` matches.")
    );
    assert!(explain(r#"{"n": 9}"#).await.contains("no rule allows it"));
    assert!(
        world
            .command(&["group", "leave", "ops", "alice"])
            .await
            .ok()
            .contains("0 pending")
    );
    let users = world.command(&["access", "users", RESOURCE]).await.ok();
    assert!(users.contains("bob") && !users.contains("alice"));
    let reach = world.command(&["access", "resources", "alice"]).await.ok();
    assert!(reach.contains("b.example") && !reach.contains(RESOURCE));
    assert!(
        world
            .command(&["group", "members", "ops"])
            .await
            .ok()
            .contains("local")
    );
    world
        .command(&["group", "set", "ops", "name=sre"])
        .await
        .ok();
    world
        .command(&["group", "show", "ops"])
        .await
        .fails(1, "no group");
    world.command(&["group", "remove", "sre"]).await.ok();
    let shown = world.command(&["resource", "show", RESOURCE]).await;
    assert!(shown.err.contains("was deleted"), "{shown:?}");
}

#[tokio::test]
async fn the_console_edits_a_policy_by_names() {
    let world = World::start().await;
    let mut console = Console::of(&world, "root", json!({"admin": true})).await;
    let path = world.resource_path("").replacen('/', "", 1);
    console.open(&path).await.page(200, "everyone can use it");
    console
        .post("groups", json!({"action": "create", "name": "<ops>"}))
        .await
        .page(200, "&#60;ops&#62;");
    let group = format!(
        "groups/{}",
        text(&world.read("/groups").await["groups"][0]["id"])
    );
    console
        .post(&group, json!({"action": "join", "member": "alice"}))
        .await
        .page(200, "Added.");
    let form = json!({"action": "policy", "access": r#"[{"groups": ["<ops>"]}]"#});
    console
        .post(&path, form)
        .await
        .page(200, "[&#34;&#60;ops&#62;&#34;]")
        .page(200, "Receipt");
    console
        .post(&path, json!({"action": "policy", "rules": "[{"}))
        .await
        .page(400, "give a list in JSON");
    let question = json!({"action": "explain", "user": "alice"});
    console
        .post(&path, question.clone())
        .await
        .page(200, "Allowed. Entry 1");
    console.open("access?user=alice").await.page(200, RESOURCE);
    console
        .post(&group, json!({"action": "leave", "member": "alice"}))
        .await
        .page(200, "Receipt");
    console.post(&path, question).await.page(200, "Denied.");
}

#[tokio::test]
async fn a_backup_keeps_groups_policies_and_outdated_tokens() {
    let mut world = World::start().await;
    world.add_group("staff", &["alice"]).await;
    world.add_group("ops", &["alice"]).await;
    world.create("/applications", json!({"name": "Bad"})).await;
    let access = json!([{"groups": ["staff"], "scopes": ["mcp"]}, {"groups": ["ops"]}]);
    world.change_resource(json!({"access": access})).await;
    let agent = world.agent().await;
    let tokens = agent.connect_with(json!({"scope": "mcp api"})).await;
    world.leave("ops", "alice").await;
    world.maintain(&["backup", "copy"]).await.ok();
    world.stop().await;
    world.database = new_database(&world.dir)
        .await
        .replace("hallpass.db", "new.db");
    world
        .maintain(&["restore", "copy", "--mode", "move"])
        .await
        .ok();
    world.restart("").await;

    assert!(!world.is_active(&tokens["access_token"]).await);
    let token = &agent.refresh(&tokens).await.ok()["access_token"];
    let answer = world.introspect(token).await;
    assert_eq!(
        (&answer["scope"], &answer["groups"]),
        (&json!("mcp"), &json!(["staff"]))
    );
    assert_eq!(world.read("/applications/bad").await["blocked"], true);
}
