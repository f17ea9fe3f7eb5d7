//! Backups, restores and a change of the master key; and that what each released version stored still opens.

use std::path::Path;

use hallpass::{Clock, Server};

use crate::support::*;

/// What a command says that needs the server stopped.
fn in_use(world: &World) -> &'static str {
    if world.database.starts_with("postgres://") {
        "Servers are running"
    } else {
        "another Hallpass"
    }
}

/// Stops the server, and gives it an empty database beside the same master key.
async fn move_house(world: &mut World) {
    world.stop().await;
    world.database = new_database(&world.dir)
        .await
        .replace("hallpass.db", "new.db");
}

#[tokio::test]
async fn a_move_keeps_access_and_revocations_and_a_recovery_ends_all_access() {
    let mut world = World::start().await;
    let agent = world.agent().await;
    let mut browser = world.browser();
    let tokens = agent.connect().await;
    let revoked = agent.connect().await["access_token"].clone();
    agent.revoke(&revoked).await;
    browser.open_signed_in("/account").await;
    let key = world
        .create(
            "/api-keys",
            json!({"name": "k", "user_id": world.user["id"], "resource": RESOURCE}),
        )
        .await;
    world.maintain(&["backup", "copy"]).await.ok();
    world
        .maintain(&["backup", "copy"])
        .await
        .fails(1, "--overwrite");

    move_house(&mut world).await;
    world
        .maintain(&["restore", "copy"])
        .await
        .fails(1, "--mode recovery");
    world
        .maintain(&["restore", "copy", "--mode", "move"])
        .await
        .ok();
    world.restart("").await;
    assert!(world.is_active(&key["key"]).await && !world.is_active(&revoked).await);
    browser.open("/account").await.page(200, "alice");
    let tokens = agent.refresh(&tokens).await.ok();
    assert_eq!(
        world
            .subscribe(&world.resource, Some(1))
            .await
            .next()
            .await
            .unwrap()
            .name,
        "snapshot"
    );
    world
        .maintain(&["restore", "copy", "--mode", "move", "--overwrite"])
        .await
        .fails(1, in_use(&world));

    world.stop().await;
    world
        .maintain(&["restore", "copy", "--mode", "recovery"])
        .await
        .fails(1, "--overwrite");
    world
        .maintain(&["restore", "copy", "--mode", "recovery", "--overwrite"])
        .await
        .ok();
    world.restart("").await;
    assert!(!world.is_active(&key["key"]).await && !world.is_active(&tokens["access_token"]).await);
    agent.refresh(&tokens).await.refused(400, "invalid_grant");
    assert!(
        !browser
            .open("/account")
            .await
            .page(200, "Sign in")
            .body
            .contains("alice")
    );
    let new = agent.connect().await["access_token"].clone();
    assert!(
        world.is_active(&new).await && jwt_part(&new, 0)["kid"] != jwt_part(&revoked, 0)["kid"]
    );
}

#[tokio::test]
async fn a_damaged_or_newer_backup_or_another_master_key_restores_nothing() {
    let mut world = World::start().await;
    let token = world.token().await;
    world.maintain(&["backup", "copy"]).await.ok();
    world.stop().await;
    let whole = std::fs::read_to_string(world.dir.path().join("copy")).unwrap();
    world.maintain(&["change-master-key"]).await.ok();
    for (content, says) in [
        (
            whole.chars().take(whole.len() / 2).collect(),
            "incomplete or was altered",
        ),
        (
            whole.replace("alice", "mallory"),
            "incomplete or was altered",
        ),
        (
            whole.replacen(r#""version":1"#, r#""version":2"#, 1),
            "newer version",
        ),
        ("{}".to_owned(), "not a file from"),
        (whole.clone(), "master key"),
    ] {
        std::fs::write(world.dir.path().join("bad"), content).unwrap();
        world
            .maintain(&["restore", "bad", "--mode", "recovery", "--overwrite"])
            .await
            .fails(1, says);
    }
    world.restart("").await;
    assert!(world.is_active(&token).await);
}

#[tokio::test]
async fn after_a_change_of_the_master_key_only_the_new_one_opens_everything() {
    let mut world = World::start().await;
    let agent = world.agent().await;
    let path = world.dir.path().join("master.key");
    let tokens = agent.connect().await;
    let old = std::fs::read(&path).unwrap();
    world
        .maintain(&["change-master-key"])
        .await
        .fails(1, in_use(&world));
    world.stop().await;
    world.maintain(&["change-master-key"]).await.ok();
    world.restart("").await;
    assert!(world.is_active(&tokens["access_token"]).await);
    agent.refresh(&tokens).await.ok();
    world.stop().await;
    std::fs::write(&path, old).unwrap();
    let refusal = Server::start(world.settings(""), world.clock.clone())
        .await
        .err()
        .unwrap();
    assert!(refusal.to_string().contains("master key"));
}

#[tokio::test]
async fn a_newer_versions_database_is_refused_untouched() {
    let mut world = World::start().await;
    world.stop().await;
    run_sql(
        &world.database,
        "INSERT INTO __diesel_schema_migrations (version) VALUES ('9999')",
    )
    .await;
    let rows = async |name: &str| {
        world.maintain(&["backup", name]).await.ok();
        let backup = std::fs::read_to_string(world.dir.path().join(name)).unwrap();
        backup
            .lines()
            .filter(|line| line.starts_with('['))
            .map(str::to_owned)
            .collect::<Vec<_>>()
    };
    let before = rows("before").await;
    let refusal = Server::start(world.settings(""), world.clock.clone())
        .await
        .err()
        .unwrap();
    assert!(refusal.to_string().contains("newer version"));
    assert_eq!(rows("after").await, before);
}

#[tokio::test]
async fn what_each_released_version_stored_opens_whole() {
    let versions =
        std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures")).unwrap();
    let versions: Vec<_> = versions
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.is_dir())
        .collect();
    assert!(!versions.is_empty());
    for (version, as_backup) in versions
        .iter()
        .flat_map(|version| [(version, false), (version, true)])
    {
        let facts: Value =
            serde_json::from_slice(&std::fs::read(version.join("facts.json")).unwrap()).unwrap();
        let mut world = World::empty("").await;
        move_house(&mut world).await;
        std::fs::write(
            world.dir.path().join("master.key"),
            text(&facts["master_key"]),
        )
        .unwrap();
        if as_backup {
            world
                .maintain(&[
                    "restore",
                    version.join("backup.jsonl").to_str().unwrap(),
                    "--mode",
                    "move",
                ])
                .await
                .ok();
        } else {
            world.database = world.dir.path().join("old.db").display().to_string();
            std::fs::copy(version.join("database.sqlite"), &world.database).unwrap();
        }
        world.clock = Clock::manual(facts["now"].as_i64().unwrap());
        world.resource = facts["resource"].clone();
        world
            .restart(&format!("server.issuer = {}", facts["issuer"]))
            .await;
        holds_the_facts(&world, &facts).await;
        // The first format kept this only in the audit log.
        assert_eq!(
            world.read("/admin-tokens").await["admin_tokens"][0]["created_by"],
            "admin-token:root"
        );
    }
}

async fn holds_the_facts(world: &World, facts: &Value) {
    for (path, then) in facts["records"].as_object().unwrap() {
        let now = world.read(path).await;
        for (member, value) in then.as_object().unwrap() {
            assert_eq!(&now[member], value, "{path}: {member}");
        }
    }
    assert!(
        world.is_active(&facts["tokens"]["access_token"]).await
            && world.is_active(&facts["api_key"]).await
    );
    assert!(!world.is_active(&facts["revoked_token"]).await);
    let agent = world.agent_of(facts["client"].clone());
    agent.refresh(&facts["tokens"]).await.ok();
    agent.connect().await;
    let fetch = world
        .request("GET", text(&facts["credential_path"]))
        .bearer_auth(text(&facts["service_key"]));
    assert_eq!(
        send(fetch).await.ok()["client_secret"],
        facts["service_secret"]
    );
}
