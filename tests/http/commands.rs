//! The binary: a first start, the story across a `kill -9`, settings, and the admin commands.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

#[tokio::test]
async fn only_the_first_printed_guard_guesses_its_upstream_and_a_rotation_prints_it_again() {
    let world = World::empty("").await;
    let said = world
        .command(&["resource", "add", "http://127.0.0.1:3000/mcp"])
        .await
        .ok();
    assert!(
        said.contains("--upstream http://127.0.0.1:3001 --listen 127.0.0.1:3000"),
        "{said}"
    );
    let second = "http://127.0.0.1:8402/mcp";
    let said = world.command(&["resource", "add", second]).await.ok();
    assert!(said.contains("--upstream YOUR_SERVER_URL"), "{said}");
    let rotate = [
        "resource",
        "rotate",
        second,
        "--upstream",
        "http://127.0.0.1:9/x",
        "--json",
    ];
    let rotated = world.command(&rotate).await.json();
    let command = text(&rotated["guard_command"]);
    assert!(
        command.contains(text(&rotated["client_secret"]))
            && command.ends_with("--upstream http://127.0.0.1:9/x --listen 127.0.0.1:8402"),
        "{command}"
    );
}

#[tokio::test]
async fn too_much_standard_input_is_refused_and_not_cut() {
    let dir = tempfile::tempdir().unwrap();
    let mut verify = hallpass(dir.path(), &["badge", "verify", "-"]);
    let finished = finish(
        verify.env("HALLPASS_URL", "http://127.0.0.1:1"),
        &"a".repeat((1 << 20) + 1),
    )
    .await;
    finished.fails(1, "larger than the limit");
}

#[tokio::test]
async fn the_story_survives_a_kill_and_no_secret_is_logged_or_stored() {
    let dir = tempfile::tempdir().unwrap();
    let upstream = StandIn::http().await;
    let (dir, database, listen) = (
        dir.path(),
        new_database(&dir).await,
        free_address().to_string(),
    );
    let serve = async || {
        Running::start(
            hallpass(dir, &["--listen", &listen])
                .env("DATABASE_URL", &database)
                .env("HALLPASS_LOG__LEVEL", "debug"),
            dir,
        )
        .await
    };
    let mut server = serve().await;
    assert!(
        server.output().contains(&format!("http://{listen}"))
            && server.output().contains("user add")
    );
    for file in ["data/master.key", "data/admin-token"] {
        assert_eq!(
            std::fs::metadata(dir.join(file))
                .unwrap()
                .permissions()
                .mode()
                & 0o777,
            0o600
        );
    }

    finish(
        &mut hallpass(dir, &["user", "add", "alice"]),
        &format!("{PASSWORD}\r\n"),
    )
    .await
    .ok();
    let resource = format!("http://{}/mcp", free_address());
    let printed = finish(
        &mut hallpass(
            dir,
            &["resource", "add", &resource, "--upstream", &upstream.url],
        ),
        "",
    )
    .await
    .ok();
    let command = printed.lines().last().unwrap();
    let guard = Running::start(
        tokio::process::Command::new("sh")
            .args(["-c", &format!("exec env {command}")])
            .kill_on_drop(true),
        dir,
    )
    .await;
    let call = async |tokens: &Value| {
        send(
            http()
                .post(&resource)
                .bearer_auth(text(&tokens["access_token"]))
                .header("mcp-name", "whoami"),
        )
        .await
        .status
    };

    let base = format!("http://{listen}");
    let client = send(
        http()
            .post(format!("{base}/oauth/register"))
            .json(&json!({"redirect_uris": [CALLBACK]})),
    )
    .await
    .expect(201);
    let agent = Agent {
        base: base.clone(),
        client,
        key: None,
    };
    let first = agent.connect_with(json!({"resource": resource})).await;
    let code = agent.authorize(json!({"resource": resource})).await.code();
    let second = agent.refresh(&first).await.ok();
    let keys = get(&format!("{base}/oauth/jwks")).await.ok();
    eventually("the guard lets it in", async || call(&second).await == 200).await;

    server.child.kill().await.unwrap();
    let restarted = serve().await;
    assert_eq!(get(&format!("{base}/oauth/jwks")).await.ok(), keys);
    agent.redeem(&code, json!({})).await.ok();
    let third = agent.refresh(&second).await.ok();
    assert_eq!(call(&third).await, 200);

    let receipt = finish(
        &mut hallpass(dir, &["user", "password", "Alice", "--wait", "30"]),
        "another long password",
    )
    .await
    .ok();
    assert!(
        receipt.contains("1 confirmed, 0 pending") && receipt.contains("guard on"),
        "{receipt}"
    );
    assert_eq!(call(&third).await, 401);
    agent.refresh(&third).await.refused(400, "invalid_grant");
    assert!(
        guard
            .output()
            .contains(text(&claims(&third["access_token"])["sub"]))
            && guard.output().contains(r#"tool="whoami""#)
    );

    let mut kept = server.output() + &restarted.output() + &guard.output();
    for file in ["hallpass.db", "hallpass.db-wal"] {
        kept += &String::from_utf8_lossy(&std::fs::read(dir.join(file)).unwrap_or_default());
    }
    assert!(!kept.contains(PASSWORD) && !kept.contains(text(&third["access_token"])));
    assert!(
        [
            "hp_cs_",
            "hp_rt_",
            "hp_code_",
            "hp_ses_",
            "hp_rat_",
            "hp_admin_"
        ]
        .iter()
        .all(|prefix| !kept.contains(prefix))
    );
}

#[tokio::test]
async fn a_start_that_would_be_unsafe_is_refused() {
    let mut world = World::empty("").await;
    let dir = world.dir.path().to_owned();
    let database = world.database.clone();
    let serve = |more: &[&str]| {
        hallpass(
            &dir,
            &[
                &["serve", "--listen", "127.0.0.1:0", "--database", &database],
                more,
            ]
            .concat(),
        )
    };
    finish(&mut serve(&["--issuer", "http://auth.example.com"]), "")
        .await
        .fails(1, "plain http and not loopback");
    finish(
        &mut hallpass(&dir, &["--listen", &world.address.to_string()]),
        "",
    )
    .await
    .fails(1, "cannot listen");
    if !database.starts_with("postgres") {
        finish(&mut serve(&[]), "")
            .await
            .fails(1, "another Hallpass server");
    }
    world.stop().await;
    finish(
        serve(&["--issuer", "https://auth.example.com"]).env("HALLPASS_ADMIN_TOKEN", "short"),
        "",
    )
    .await
    .fails(1, "at least 16");
    finish(serve(&[]).env("HALLPASS_MASTER_KEY", "c2hvcnQ="), "")
        .await
        .fails(1, "32 bytes");
    finish(&mut serve(&[]), "")
        .await
        .fails(1, "not the one that this database was made with");
    assert!(!dir.join("data/master.key").exists());
    Running::start(
        serve(&[]).env("HALLPASS_MASTER_KEY_FILE", dir.join("master.key")),
        &dir,
    )
    .await
    .child
    .kill()
    .await
    .unwrap();

    run_sql(
        &database,
        "INSERT INTO __diesel_schema_migrations (version) VALUES ('9999')",
    )
    .await;
    finish(&mut serve(&["--data-dir", "."]), "")
        .await
        .fails(1, "newer version");
    finish(
        &mut hallpass(
            &dir,
            &["guard", "--issuer", &world.base, "--upstream", &world.base],
        ),
        "",
    )
    .await
    .fails(1, "HALLPASS_CLIENT_ID");
}

#[tokio::test]
async fn a_flag_wins_over_the_environment_and_that_over_the_file_however_it_was_saved() {
    let dir = tempfile::tempdir().unwrap();
    let file = "[server]\r\nlisten = '127.0.0.1:1001'\r\n";
    let utf16: Vec<u8> = format!("\u{feff}{file}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for saved in [
        file.as_bytes(),
        format!("\u{feff}{file}").as_bytes(),
        &utf16,
    ] {
        std::fs::write(dir.path().join("config.toml"), saved).unwrap();
        assert!(
            finish(&mut hallpass(dir.path(), &["config", "check"]), "")
                .await
                .ok()
                .contains("http://127.0.0.1:1001")
        );
    }
    let environment = [
        ("HALLPASS_SERVER__LISTEN", "127.0.0.1:1002"),
        ("HALLPASS_TOKENS__ACCESS_TTL", "90"),
        ("HALLPASS_RATE_LIMIT__EXEMPT", "::1, 127.0.0.0/8"),
    ];
    assert!(
        finish(
            hallpass(dir.path(), &["config", "check"]).envs(environment),
            ""
        )
        .await
        .ok()
        .contains(":1002")
    );
    assert!(
        finish(
            hallpass(
                dir.path(),
                &["config", "check", "--listen", "127.0.0.1:1003"]
            )
            .envs(environment),
            ""
        )
        .await
        .ok()
        .contains(":1003")
    );
}

#[tokio::test]
async fn a_wrong_setting_is_named() {
    let dir = tempfile::tempdir().unwrap();
    let check = || hallpass(dir.path(), &["config", "check"]);
    let mistakes = [
        ("\n[tokens]\nacces_ttl = 5", "line 3: `tokens.acces_ttl`"),
        ("[token]", "unknown field `token`"),
        ("tokens.access_ttl = 'soon'", "a duration"),
        ("tokens.access_ttl = '2d'", "`tokens.access_ttl` is 172800"),
        (
            "registration.native_schemes = ['javascript']",
            "apps' own schemes",
        ),
        ("server.trusted_proxies = ['proxy']", "not an address"),
        ("server.database = 'mysql://x'", "postgres://"),
        ("outbound.ca_file = 'missing.pem'", "missing.pem"),
    ];
    for (file, says) in mistakes {
        std::fs::write(dir.path().join("config.toml"), file).unwrap();
        finish(&mut check(), "").await.fails(1, says);
    }
    std::fs::write(dir.path().join("config.toml"), "").unwrap();
    finish(check().env("HALLPASS_TOKENS__ACCES_TTL", "5"), "")
        .await
        .fails(1, "HALLPASS_TOKENS__ACCES_TTL: unknown field");
    finish(
        check()
            .env("DATABASE_URL", "memory")
            .env("DATABASE_URL_FILE", "x"),
        "",
    )
    .await
    .fails(1, "not both");
    assert!(
        !finish(
            check().env("DATABASE_URL", "postgres://u:hidden@127.0.0.1/db"),
            ""
        )
        .await
        .ok()
        .contains("hidden")
    );
}

#[tokio::test]
async fn a_refusal_by_a_limit_logs_the_way_out() {
    let dir = tempfile::tempdir().unwrap();
    let listen = free_address().to_string();
    let limits = [
        ("HALLPASS_RATE_LIMIT__EXEMPT", "[]"),
        ("HALLPASS_RATE_LIMIT__REGISTRATION_ATTEMPTS_PER_MINUTE", "1"),
    ];
    let server = Running::start(
        hallpass(dir.path(), &["--listen", &listen, "--database", "memory"]).envs(limits),
        dir.path(),
    )
    .await;
    for status in [201, 429] {
        send(
            http()
                .post(format!("http://{listen}/register"))
                .json(&public_client()),
        )
        .await
        .expect(status);
    }
    assert!(server.output().contains("add it to rate_limit.exempt"));
}

#[tokio::test]
async fn the_admin_commands_take_names_and_print_tables_or_json() {
    let mut world = World::start().await;
    let run = async |line: &str| world.command(&line.split(' ').collect::<Vec<_>>()).await;
    run("tenant add acme").await.ok();
    assert_eq!(
        run("user add bob --tenant acme --json").await.json()["tenants"],
        json!(["acme"])
    );
    assert!(
        run("user list search=bo")
            .await
            .ok()
            .lines()
            .last()
            .unwrap()
            .contains("bob")
    );
    assert_eq!(
        run("user set bob disabled=true name=Bob --json")
            .await
            .json()["disabled"],
        true
    );
    run("user add BOB").await.fails(1, "is taken");
    run("user show nobody").await.fails(1, "none of the users");
    world
        .command(&["resource", "remove", ""])
        .await
        .fails(1, "none of the resources");
    run("user frobnicate").await.fails(2, "frobnicate");
    assert_eq!(
        run(&format!("resource show {RESOURCE} --json"))
            .await
            .json()["id"],
        world.resource["id"]
    );

    let token = run("token add --description ci --max-uses 2 --expires-in 1h --json")
        .await
        .json();
    assert_eq!(
        (&token["max_uses"], &token["expires_at"]),
        (&json!(2), &json!(world.clock.now() + 3600))
    );
    run("token revoke ci").await.ok();
    assert!(
        run("key list").await.ok().contains(" UTC"),
        "`signing_since` is shown as a date"
    );
    assert_eq!(run("token cleanup --json").await.json()["cleaned_count"], 1);

    let machine = world.agent_of(
        run(&format!("client add Job --resource {RESOURCE} --json"))
            .await
            .json(),
    );
    machine.own_token(json!({})).await.ok();
    run("client rotate job --overlap 0").await.ok();
    machine
        .own_token(json!({}))
        .await
        .refused(401, "invalid_client");
    run(&format!(
        "client add Job --public --redirect-uri {CALLBACK}"
    ))
    .await
    .ok();
    run("client remove Job")
        .await
        .fails(1, "several have that client_name");

    run("service add Indexer").await.ok();
    let key = run("api-key add nightly --service Indexer --json")
        .await
        .json();
    world
        .acknowledge(
            "slow",
            world.read("/audit?action=user.revoke").await["count"]
                .as_i64()
                .unwrap(),
        )
        .await
        .ok();
    assert!(
        run("api-key revoke nightly --wait 0")
            .await
            .ok()
            .contains("0 confirmed, 1 pending")
    );
    assert!(!world.is_active(&key["key"]).await);
    for line in [
        "subscriber list",
        "audit list action=api_key.revoke",
        "key rotate",
        "document-rule add block app.example",
        "admin-token add ci --read-only",
        "completions bash",
    ] {
        assert!(run(line).await.ok().lines().count() > 1, "{line}");
    }
    world.stop().await;
    world
        .command(&["user", "list"])
        .await
        .fails(3, "cannot reach");
}
