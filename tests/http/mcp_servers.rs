//! `[mcp_servers]`: several servers behind the authorization server's own listener.

use crate::support::*;

fn table(name: &str, upstream: &StandIn, more: &str) -> String {
    format!(
        "[mcp_servers.{name}]\nurl = '{}/mcp'\n{more}\n",
        upstream.url
    )
}

async fn resource_of(world: &World, path: &str) -> Value {
    let uri = encoded(&format!("{}{path}", world.base));
    world.read(&format!("/resources?uri={uri}")).await["resources"][0].clone()
}

async fn call(world: &World, method: &str, path: &str, token: &Value) -> Reply {
    send(world.request(method, path).bearer_auth(text(token))).await
}

#[tokio::test]
async fn each_server_is_a_resource_of_its_own_and_a_token_for_one_opens_no_other() {
    let upstream = StandIn::http().await;
    let tables = table("a", &upstream, "") + &table("ab", &upstream, "");
    let mut world = World::with(&tables).await;
    let token = world.token_at("/mcp/a", "alice").await;
    let seen = call(&world, "GET", "/mcp/a/x?y", &token).await.ok();
    assert_eq!(seen["target"], "/mcp/x?y");
    let refused = call(&world, "GET", "/mcp/ab", &token).await;
    refused.refused(401, "invalid_token");
    assert!(
        refused
            .header("www-authenticate")
            .contains("/.well-known/oauth-protected-resource/mcp/ab\"")
    );
    for path in ["/mcp", "/mcp/abc", "/.well-known/oauth-protected-resource"] {
        call(&world, "GET", path, &token)
            .await
            .refused(404, "not_found");
    }
    let metadata = world
        .get("/.well-known/oauth-protected-resource/mcp/ab")
        .await
        .ok();
    assert_eq!(metadata["resource"], format!("{}/mcp/ab", world.base));
    for (origin, status) in [
        ("http://localhost:6274", 200),
        (&world.base, 200),
        ("https://evil.example", 403),
        ("null", 403),
    ] {
        let request = world.request("GET", "/mcp/a").header("origin", origin);
        send(request.bearer_auth(text(&token))).await.expect(status);
    }
    let metrics = send(world.request("GET", "/metrics").bearer_auth(ADMIN_TOKEN))
        .await
        .body;
    assert!(metrics.contains("hallpass_guard_leased 1") && metrics.matches("# EOF").count() == 1);

    let resource = resource_of(&world, "/mcp/a").await;
    assert_eq!(resource["tenants"], json!(["default"]));
    let path = format!("/resources/{}", text(&resource["id"]));
    world
        .admin("DELETE", &path, Value::Null)
        .await
        .refused(409, "conflict");
    world.patch(&path, json!({"name": "Mine"})).await;
    // The built-in guard does not depend on the resource's secret.
    let rotate = format!("/clients/{}/rotate", text(&resource["client_id"]));
    world
        .admin("POST", &rotate, json!({"overlap": 0}))
        .await
        .ok();
    world.restart(&tables).await;
    assert_eq!(resource_of(&world, "/mcp/a").await["name"], "Mine");
    call(&world, "GET", "/mcp/a", &token).await.ok();

    world.patch(&path, json!({"disabled": true})).await;
    eventually("it stops serving", async || {
        call(&world, "GET", "/mcp/a", &token).await.status == 503
    })
    .await;
    world.restart(&tables).await;
    world.restart("").await;
    world.act("DELETE", &path).await;
}

#[tokio::test]
async fn an_upstream_cannot_act_as_the_origin_that_it_shares_with_the_console() {
    let upstream = StandIn::http().await;
    let world = World::with(&table("a", &upstream, "public_paths = ['/page']")).await;
    let hostile = [
        ("set-cookie", "hallpass_session=x"),
        ("clear-site-data", "\"*\""),
        ("service-worker-allowed", "/"),
        ("www-authenticate", "Basic"),
        (
            "content-security-policy",
            "sandbox allow-scripts allow-same-origin",
        ),
    ];
    upstream.serve("/page", 200, &hostile, &json!({}));
    upstream.serve("/mcp", 200, &hostile, &json!({}));
    let token = world.token_at("/mcp/a", "alice").await;
    for path in ["/mcp/a", "/mcp/a/page", "/mcp/none"] {
        let request = world
            .request("GET", path)
            .header("cookie", "hallpass_session=y")
            .header("referer", "x");
        let reply = send(request.bearer_auth(text(&token))).await;
        assert_eq!(reply.header("content-security-policy"), "sandbox");
        assert_eq!(reply.header("x-content-type-options"), "nosniff");
        assert!(
            hostile[..4]
                .iter()
                .all(|(name, _)| !reply.headers.contains_key(*name)),
            "{path}"
        );
    }
    for seen in [
        &upstream.requests("/mcp")[0],
        &upstream.requests("/page")[0],
    ] {
        assert!(seen["headers"]["cookie"].is_null() && seen["headers"]["referer"].is_null());
    }
}

#[tokio::test]
async fn an_upstreams_credential_goes_only_to_its_endpoints_and_a_public_path_gets_none() {
    let upstream = StandIn::http().await;
    let secret = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&secret, "the-secret\n").unwrap();
    let more = format!(
        "headers = {{X-Key = 'Key ${{file:{}}} $${{x}}'}}\npublic_paths = ['/health', '/mcp/a/hook', '/messages']",
        secret.path().display()
    );
    let world = World::with(&table("a", &upstream, &more)).await;
    let token = world.token_at("/mcp/a", "alice").await;
    let forged = |method, path| {
        let headers = [
            ("x_key", "mine"),
            ("x-http-method-override", "PUT"),
            ("x-hallpass-subject", "root"),
        ];
        let request = world.request(method, path).bearer_auth(text(&token));
        send(headers.into_iter().fold(request, |request, (name, value)| {
            request.header(name, value)
        }))
    };
    let headers = &forged("POST", "/mcp/a").await.ok()["headers"];
    assert_eq!(headers["x-key"], "Key the-secret ${x}");
    assert!(headers["x_key"].is_null() && headers["x-http-method-override"].is_null());
    for method in ["PUT", "TRACE", "HEAD"] {
        assert_eq!(forged(method, "/mcp/a").await.status, 405);
    }
    for path in ["/mcp/a/admin", "/mcp/a/health/", "/mcp/a/HEALTH"] {
        forged("GET", path).await.refused(404, "not_found");
        world.get(path).await.expect(401);
    }
    for (path, target) in [
        ("/mcp/a/health?a", "/health?a"),
        ("/mcp/a/hook", "/mcp/hook"),
    ] {
        assert_eq!(world.get(path).await.ok()["target"], target);
        let headers = forged("POST", path).await.ok()["headers"].to_string();
        assert!(
            !["secret", "hallpass", "authorization"]
                .iter()
                .any(|it| headers.contains(it)),
            "{headers}"
        );
    }

    // A path that the upstream announces as its endpoint is not public, whatever the settings say.
    let events = upstream.stream("/mcp");
    events
        .send("event: endpoint\ndata: /messages?id=1\n\n".to_owned())
        .unwrap();
    let mut stream = Incoming::open(world.request("GET", "/mcp/a").bearer_auth(text(&token))).await;
    assert_eq!(stream.next().await, "/mcp/a/messages?id=1");
    world.get("/mcp/a/messages?id=1").await.expect(401);
    assert_eq!(
        forged("POST", "/mcp/a/messages?id=1").await.ok()["headers"]["x-key"],
        "Key the-secret ${x}"
    );
    forged("POST", "/mcp/a/messages?id=1&more")
        .await
        .refused(404, "not_found");

    upstream.serve("/mcp", 200, &[("x-key", "Key the-secret")], &json!({}));
    assert!(!forged("POST", "/mcp/a").await.headers.contains_key("x-key"));
}

#[tokio::test]
async fn a_query_in_the_url_is_the_only_one() {
    let upstream = StandIn::http().await;
    let world = World::with(&format!(
        "mcp_servers.a.url = '{}/?read_only=true'",
        upstream.url
    ))
    .await;
    let token = world.token_at("/mcp/a", "alice").await;
    assert_eq!(
        call(&world, "POST", "/mcp/a", &token).await.ok()["target"],
        "/?read_only=true"
    );
    call(&world, "POST", "/mcp/a?read_only=false", &token)
        .await
        .refused(400, "invalid_request");
    call(&world, "POST", "/mcp/a/x", &token)
        .await
        .refused(404, "not_found");
    upstream.serve("/", 307, &[("location", "/?read_only=true")], &json!({}));
    assert_eq!(
        call(&world, "POST", "/mcp/a", &token)
            .await
            .header("location"),
        "/mcp/a/"
    );
    let events = upstream.stream("/");
    events
        .send("event: endpoint\ndata: /post?read_only=true&id=1\n\n".to_owned())
        .unwrap();
    let mut stream = Incoming::open(world.request("GET", "/mcp/a").bearer_auth(text(&token))).await;
    assert_eq!(stream.next().await, "/mcp/a/post?id=1");
    assert_eq!(
        call(&world, "POST", "/mcp/a/post?id=1", &token).await.ok()["target"],
        "/post?read_only=true&id=1"
    );
}

#[tokio::test]
async fn a_reload_leaves_unchanged_servers_alone_and_lets_a_removed_ones_calls_finish() {
    let upstream = StandIn::http().await;
    let server = StdioServer::new().await;
    let world = World::start().await;
    world.get("/mcp/kept").await.refused(404, "not_found");
    let kept = server.table("kept", "");
    world
        .reload(&(kept.clone() + &server.table("gone", "")))
        .await
        .unwrap();
    let (staying, mut staying_peer) = McpClient::of(&world, "/mcp/kept", "alice")
        .await
        .begin(&server)
        .await;
    let (leaving, mut leaving_peer) = McpClient::of(&world, "/mcp/gone", "alice")
        .await
        .begin(&server)
        .await;

    let broken = world
        .reload("mcp_servers.kept.command = ['no-such-program']")
        .await;
    assert!(
        broken
            .unwrap_err()
            .to_string()
            .contains("`mcp_servers.kept`: there is no program")
    );
    let reload = async {
        let call = leaving_peer.expect("tools/call").await;
        world
            .reload(&(kept.clone() + &table("new", &upstream, "")))
            .await
            .unwrap();
        leaving.pings(&mut leaving_peer).await;
        leaving_peer.answer(&call, json!({"content": []})).await;
    };
    let (reply, ()) = tokio::join!(send(leaving.post(tool_call("slow", json!({})))), reload);
    assert!(reply.ok()["result"].is_object());
    leaving_peer.ends().await;
    world.get("/mcp/gone").await.refused(404, "not_found");
    staying.pings(&mut staying_peer).await;
    call(
        &world,
        "GET",
        "/mcp/new",
        &world.token_at("/mcp/new", "alice").await,
    )
    .await
    .ok();
    world
        .act(
            "DELETE",
            &format!(
                "/resources/{}",
                text(&resource_of(&world, "/mcp/gone").await["id"])
            ),
        )
        .await;
}

#[tokio::test]
async fn a_table_that_cannot_work_or_would_give_away_secrets_is_refused() {
    let world = World::start().await;
    let data = world.dir.path();
    let link = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(data, link.path().join("link")).unwrap();
    let secret = link.path().join("secret");
    std::fs::write(&secret, "two\nlines").unwrap();
    let url = "url = 'http://127.0.0.1:9/mcp'";
    let exposing = [
        format!("{}", data.display()),
        format!("{}/master.key", data.display()),
        format!("--root={}/..", data.display()),
        format!("{}/link", link.path().display()),
        "/:/host".to_owned(),
        format!("-d{}", data.display()),
        "cd x; serve \"/\"".to_owned(),
        "file:///".to_owned(),
    ];
    let exposing = exposing.map(|argument| {
        (
            format!("command = ['sh', '{argument}']"),
            "would let agents read",
        )
    });
    for (table, says) in exposing.into_iter().chain([
        (String::new(), "either a `url` or a `command`"),
        (
            format!("{url}\ncommand = ['sh']"),
            "either a `url` or a `command`",
        ),
        ("command = []".to_owned(), "is empty"),
        (
            format!("command = ['sh']\nenv.ROOT = '{}'", data.display()),
            "would let agents read",
        ),
        ("command = ['cat', '${KEY}']".to_owned(), "is not replaced"),
        (
            format!("{url}\nheaders.A = 'Bearer $KEY'"),
            "write a variable as",
        ),
        ("command = ['sh -c x']".to_owned(), "separate words"),
        (
            "command = ['sh']\npublic_paths = ['/a']".to_owned(),
            "takes no headers",
        ),
        (
            "command = ['sh']\nenv = {'A=' = 'b'}".to_owned(),
            "name of a variable",
        ),
        (
            format!(
                "command = ['sh', '{}']\nenv.A = '${{file:{}}}'",
                link.path().display(),
                secret.display()
            ),
            "would let agents read",
        ),
        (format!("{url}\nenv.A = 'b'"), "only a command"),
        (
            "url = 'http://127.0.0.1:9/${KEY}'".to_owned(),
            "must be a URL",
        ),
        (
            format!("{url}\nheaders.A = '${{HALLPASS_UNSET}}'"),
            "is not set",
        ),
        (format!("{url}\nheaders.A = '${{A'"), "has no `}`"),
        (
            format!("{url}\nheaders.A = '${{file:/no/such}}'"),
            "cannot read",
        ),
        (
            format!("{url}\nheaders.A = '${{file:{}}}'", secret.display()),
            "one line",
        ),
        (
            format!("{url}\nheaders.X-Hallpass-Subject = 'a'"),
            "the guard sets",
        ),
        (format!("{url}\nheaders = {{A = 'a', a = 'b'}}"), "repeated"),
        (
            format!("{url}\npublic_paths = ['/MCP/']"),
            "always needs a token",
        ),
        (
            format!("{url}\npublic_paths = ['/hooks/*']"),
            "one exact path",
        ),
        (format!("{url}\nclient_id = 'a'"), "only a standalone guard"),
    ]) {
        let refusal = world
            .reload(&format!("[mcp_servers.a]\n{table}"))
            .await
            .expect_err(&table)
            .to_string();
        assert!(
            refusal.starts_with("`mcp_servers.a`") && refusal.contains(says),
            "{table}: {refusal}"
        );
    }
    for (text, says) in [
        ("mcp_servers.'a/b'.url = 'x'", "part of a URL"),
        ("guard.max_children = 0", "must be from 1"),
        ("mcp_servers.a.command = 'npx secret'", "as one list"),
        ("mcp_servers.a.args = ['secret']", "as one list"),
        (
            "mcp_servers.a.headers = 'Authorization: secret'",
            "a table of texts",
        ),
        ("mcp_servers.a = 'secret'", "expected"),
    ] {
        let refusal = hallpass::Settings::from_toml(text)
            .err()
            .unwrap()
            .to_string();
        assert!(
            refusal.contains(says) && !refusal.contains("secret"),
            "{refusal}"
        );
    }
}

#[tokio::test]
async fn with_an_issuer_that_has_a_path_a_server_is_under_it() {
    let upstream = StandIn::http().await;
    let address = free_address();
    let settings =
        format!("server.listen = '{address}'\nserver.issuer = 'http://{address}/auth'\n");
    let mut world = World::empty("").await;
    world.address = address;
    world
        .restart(&(settings + &table("a", &upstream, "")))
        .await;
    world.add_user("alice", json!({})).await;
    let token = world.token_at("/mcp/a", "alice").await;
    assert_eq!(
        call(&world, "GET", "/mcp/a", &token).await.ok()["target"],
        "/mcp"
    );
    get(&format!(
        "http://{address}/.well-known/oauth-protected-resource/auth/mcp/a"
    ))
    .await
    .ok();
}
