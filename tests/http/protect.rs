//! `hallpass protect`, and `hallpass guard` with a command or a file, as processes.

use crate::support::*;

fn after<'a>(text: &'a str, start: &str) -> &'a str {
    text.split_once(start)
        .unwrap()
        .1
        .split_whitespace()
        .next()
        .unwrap()
}

#[tokio::test]
async fn protect_checks_the_server_sets_up_two_accounts_and_keeps_them() {
    let dir = tempfile::tempdir().unwrap();
    let server = StdioServer::new().await;
    let address = free_address().to_string();
    let script = server.script("env >&2; echo stray");
    let start = async || {
        let arguments = [
            "protect", "--listen", &address, "--env", "PASSED", "--", "bash", "-c", &script,
        ];
        let mut command = hallpass(dir.path(), &arguments);
        command
            .env("PASSED", "for-the-child")
            .env("HALLPASS_ADMIN_TOKEN", ADMIN_TOKEN);
        command.env("HALLPASS_ACCOUNTS__PASSWORD_COST", "4");
        tokio::join!(
            Running::start(&mut command, dir.path()),
            server.answer_probe(false)
        )
        .0
    };
    let mut running = start().await;
    let said = running.output();
    let base = format!("http://{address}");
    let url = format!("{base}/mcp");
    assert_eq!(after(&said, "is protected at "), url);
    for line in [
        "claude mcp add --transport http mcp http",
        "codex mcp add mcp --url http",
        "code --add-mcp '{",
        "PASSED=[secret]",
        "stray",
        "same user",
    ] {
        assert!(said.contains(line), "{line}: {said}");
    }
    assert!(
        !said.contains("HALLPASS_") && !said.contains("for-the-child"),
        "{said}"
    );

    let mut browser = Browser::new(&base, "alice");
    let link = format!("/console/setup{}", after(&said, "/console/setup"));
    let page = browser.open(&link).await;
    let form = |admin, password| json!({"token": after(&said, "token="), "username": "alice", "password": PASSWORD, "admin_username": admin, "admin_password": password});
    browser
        .submit(&page, form("Alice", PASSWORD))
        .await
        .page(400, "different usernames");
    browser
        .submit(&page, form("root", "short"))
        .await
        .expect(400);
    browser
        .submit(&page, form("root", PASSWORD))
        .await
        .page(200, &format!("codex mcp add mcp --url {url}"));
    browser.open(&link).await.page(403, "has an admin already");
    Browser::new(&base, "root")
        .open_signed_in("/console")
        .await
        .page(200, "Overview");

    let account = browser.open("/account").await;
    let key = json!({"action": "create-key", "name": "a", "resource": url, "password": PASSWORD});
    let key = browser
        .submit(&account, key)
        .await
        .texts_after("hp_key_")
        .remove(0);
    let client = McpClient {
        url,
        token: json!(format!("hp_key_{key}")),
        session: None,
    };
    let (_, peer) = client.begin(&server).await;
    running.signal("TERM");
    assert!(soon(running.child.wait()).await.unwrap().success());
    assert_eq!(peer.running(), 0);

    let mut running = start().await;
    assert!(
        !running.output().contains("/console/setup")
            && !running.output().contains("another command")
    );
    client.begin(&server).await;
    running.signal("TERM");
    soon(running.child.wait()).await.unwrap();

    let upstream = StandIn::http().await;
    let mut command = hallpass(
        dir.path(),
        &["protect", "--listen", &address, &upstream.url],
    );
    Running::start(&mut command, dir.path())
        .await
        .says("has protected another command")
        .await;
}

#[tokio::test]
async fn protect_starts_nothing_for_a_server_that_does_not_answer_or_would_serve_its_secrets() {
    let dir = tempfile::tempdir().unwrap();
    let upstream = StandIn::http().await;
    upstream.serve("/mcp", 404, &[], &json!({}));
    let dead = format!("http://{}/mcp", free_address());
    for (arguments, code, says) in [
        (vec![], 2, "required"),
        (vec![&*upstream.url, "--", "sh"], 2, "cannot be used with"),
        (vec![&upstream.url], 1, "/mcp has no MCP endpoint"),
        (vec![&dead], 1, "cannot be reached"),
        (
            vec![&dead, "--upstream-header", "Bearer secret"],
            1,
            "'Name: value'",
        ),
        (
            vec!["--", "sh", "-c", "echo broken >&2; exit 3"],
            1,
            "broken",
        ),
        (vec!["--", "sh", "."], 1, "would let agents read"),
        (
            vec!["--data-dir", "/no/such", "--", "sh", "."],
            1,
            "config.toml",
        ),
    ] {
        let mut command = hallpass(dir.path(), &["protect"]);
        finish(command.args(arguments), "").await.fails(code, says);
    }
    assert!(!dir.path().join("data").exists());
}

#[tokio::test]
async fn a_standalone_guard_serves_tables_over_tls_and_reloads_both() {
    let world = World::start().await;
    let dir = tempfile::tempdir().unwrap();
    let upstream = StandIn::http().await;
    let address = free_address();
    let uri = |name| format!("https://{address}/{name}");
    let mut tables = Vec::new();
    for name in ["a", "b"] {
        let resource = world.create("/resources", json!({"uri": uri(name)})).await;
        tables.push(format!(
            "[mcp_servers.{name}]\nurl = '{}/{name}/mcp'\nheaders.X-Key = '${{KEY}}'\nclient_id = {}\nclient_secret = {}\n",
            upstream.url, resource["client_id"], resource["client_secret"]
        ));
    }
    let write = |text: &str| std::fs::write(dir.path().join("guard.toml"), text).unwrap();
    let listen = address.to_string();
    let arguments = [
        "guard",
        "--issuer",
        &world.base,
        "--listen",
        &listen,
        "--config",
        "guard.toml",
        "--tls-cert",
        "cert.pem",
        "--tls-key",
        "key.pem",
    ];
    let mut command = hallpass(dir.path(), &arguments);
    command.env("KEY", "the-key");
    let first = write_certificate(dir.path(), &address.ip().to_string());
    for (text, says) in [
        ("", "no `[mcp_servers.NAME]`"),
        (
            "mcp_servers.a.url = 'http://127.0.0.1:9'",
            "give the `client_id`",
        ),
        ("[server]", "unknown field"),
    ] {
        write(text);
        finish(&mut command, "").await.fails(1, says);
    }
    write(&tables[0]);
    let running = Running::start(&mut command, dir.path()).await;
    let token = world
        .agent()
        .await
        .connect_with(json!({"resource": uri("a")}))
        .await["access_token"]
        .clone();
    let call = |client: &reqwest::Client, name| client.post(uri(name)).bearer_auth(text(&token));
    assert_eq!(
        send(call(&first, "a")).await.ok()["headers"]["x-key"],
        "the-key"
    );
    send(call(&first, "b")).await.refused(404, "not_found");
    let events = upstream.stream("/a/mcp");
    let mut open = Incoming::open(call(&first, "a")).await;

    write("mistake");
    running.signal("HUP");
    running.says("nothing has changed").await;
    write(&tables.concat());
    let second = write_certificate(dir.path(), &address.ip().to_string());
    running.signal("HUP");
    running.says("reloaded").await;
    send(call(&second, "b")).await.refused(401, "invalid_token");

    events.send("data: 1\n\n".to_owned()).unwrap();
    assert_eq!(open.next().await, 1);

    world.act("POST", &world.user_path("/revoke?wait=30")).await;
    assert_eq!(open.next().await, Value::Null);
    assert!(!running.output().contains("the-key"));
}

#[tokio::test]
async fn the_guard_and_the_doctor_say_that_the_upstream_is_down() {
    let world = World::start().await;
    let address = free_address().to_string();
    let uri = format!("http://{address}/mcp");
    let resource = world.create("/resources", json!({"uri": uri})).await;
    let dead = format!("http://{}", free_address());
    let arguments = [
        "guard",
        "--issuer",
        &world.base,
        "--listen",
        &address,
        "--upstream",
        &dead,
    ];
    let mut command = hallpass(world.dir.path(), &arguments);
    command.env("HALLPASS_CLIENT_ID", text(&resource["client_id"]));
    command.env("HALLPASS_CLIENT_SECRET", text(&resource["client_secret"]));
    let running = Running::start(&mut command, world.dir.path()).await;
    running.says("the upstream cannot be reached").await;
    let doctor = finish(&mut hallpass(world.dir.path(), &["doctor", &uri]), "").await;
    assert!(
        doctor.code == 1 && doctor.out.contains("BROKEN   upstream"),
        "{doctor:?}"
    );
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_standalone_guard_runs_a_command_which_cannot_read_its_secret() {
    use std::os::unix::fs::MetadataExt;

    let world = World::start().await;
    let server = StdioServer::new().await;
    let address = free_address().to_string();
    let script = server.script("env >&2; cat /proc/$PPID/environ >&2; echo tried >&2");
    let dir = tempfile::tempdir().unwrap();
    // The binary is copied, since root may read any process and so runs it as another user.
    let program = dir.path().join("hallpass");
    std::fs::set_permissions(&dir, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    let copied = tokio::process::Command::new("cp")
        .arg(env!("CARGO_BIN_EXE_hallpass"))
        .arg(&program)
        .status();
    assert!(copied.await.unwrap().success());
    let mut command = tokio::process::Command::new(&program);
    command.args([
        "guard",
        "--issuer",
        &world.base,
        "--listen",
        &address,
        "--",
        "bash",
        "-c",
        &script,
    ]);
    command.current_dir(&dir).env_clear().kill_on_drop(true);
    command.env("HALLPASS_CLIENT_ID", text(&world.resource["client_id"]));
    command.env(
        "HALLPASS_CLIENT_SECRET",
        text(&world.resource["client_secret"]),
    );
    if program.metadata().unwrap().uid() == 0 {
        command.uid(65534).gid(65534);
    }
    let running = Running::start(&mut command, dir.path()).await;
    let client = McpClient {
        url: format!("http://{address}/mcp"),
        token: world.token().await,
        session: None,
    };
    let (client, mut peer) = client.begin(&server).await;
    client.pings(&mut peer).await;
    running.says("tried").await;
    let said = running.output();
    assert!(
        said.contains("Permission denied") && !said.contains("HALLPASS_CLIENT"),
        "{said}"
    );
}
