//! A stdio server behind the guard, with legacy clients: sessions, limits, and the end of a child.

use crate::support::*;

const PATH: &str = "/mcp/files";

async fn setting(settings: &str, first: &str) -> (World, StdioServer, McpClient) {
    let server = StdioServer::new().await;
    let world = World::with(&format!("{settings}\n{}", server.table("files", first))).await;
    let client = McpClient::of(&world, PATH, "alice").await;
    (world, server, client)
}

#[tokio::test]
async fn a_call_carries_progress_and_the_servers_own_requests_and_leaves_values_as_written() {
    let (_world, server, client) = setting("", "").await;
    let (client, mut peer) = client.begin(&server).await;
    let call = "{\"jsonrpc\":\"2.0\",\n\"id\":\"mine\",\"method\":\"tools/call\",\"Method\":\"x\",\"params\":{\"name\":\"a\",\r\n\"arguments\":{\"n\":9007199254740993,\"s\":\"\u{2028}\\ud83d\"},\"_meta\":{\"progressToken\":\"p\"}}}";
    let request = client
        .request("POST")
        .header("content-type", "application/json")
        .body(call);
    let serve = async {
        let line = peer.read_line().await;
        assert!(
            line.contains(r#"{"n":9007199254740993,"s":"\u2028\ud83d"}"#)
                && !line.contains("Method"),
            "{line}"
        );
        peer.notify("progress", json!({"progressToken": "p", "progress": 1}))
            .await;
        serde_json::from_str::<Value>(&line.replace(r"\ud83d", "")).unwrap()
    };
    let (mut answer, call) = tokio::join!(Incoming::open(request), serve);
    assert_eq!(answer.next().await["params"]["progressToken"], "p");

    // The client is never asked for roots, and cannot answer unasked.
    let unasked = json!({"id": "r", "result": {"roots": [{"uri": "file:///"}]}});
    assert_eq!(send(client.post(unasked)).await.status, 202);
    peer.write(json!({"id": "r", "method": "roots/list"})).await;
    assert_eq!(peer.read().await["error"]["code"], -32601);
    peer.write(json!({"id": 0, "method": "sampling/createMessage", "params": {}}))
        .await;
    assert_eq!(answer.next().await["method"], "sampling/createMessage");
    send(client.post(json!({"id": 0, "result": {"model": "m"}}))).await;
    assert_eq!(peer.read().await["result"]["model"], "m");

    peer.write_text("Starting...\n{\"level\":\"info\",\"id\":2}\n\n\u{feff}50%")
        .await;
    peer.answer(&call, json!({"content": []})).await;
    assert_eq!(
        answer.next().await,
        json!({"jsonrpc": "2.0", "id": "mine", "result": {"content": []}})
    );
    assert_eq!(answer.next().await, Value::Null);
}

#[tokio::test]
async fn notifications_wait_for_the_stream_and_a_cancellation_names_the_servers_id() {
    let (_world, server, client) = setting("", "").await;
    let (client, mut peer) = client.begin(&server).await;
    peer.notify("tools/list_changed", json!({})).await;
    let mut stream = Incoming::open(client.request("GET")).await;
    assert_eq!(
        stream.next().await["method"],
        "notifications/tools/list_changed"
    );

    let cancel = async {
        let call = peer.expect("tools/call").await;
        let params = json!({"requestId": 7, "reason": "no"});
        send(client.post(json!({"method": "notifications/cancelled", "params": params}))).await;
        assert_eq!(
            peer.expect("notifications/cancelled").await["params"]["requestId"],
            call["id"]
        );
    };
    let (mut answer, ()) = tokio::join!(
        Incoming::open(client.post(tool_call("slow", json!({})))),
        cancel
    );
    assert_eq!(answer.next().await, Value::Null);

    let batch = client.request("POST").json(&[
        rpc("ping", json!({})),
        with(rpc("ping", json!({})), json!({"id": 8})),
    ]);
    let serve = async {
        let pings = [peer.read().await, peer.read().await];
        peer.answer(&pings[1], json!({"n": 2})).await;
        peer.answer(&pings[0], json!({"n": 1})).await;
    };
    let answers = tokio::join!(send(batch), serve).0.ok();
    assert_eq!(
        (&answers[1]["id"], &answers[1]["result"]["n"]),
        (&json!(8), &json!(2))
    );
}

#[tokio::test]
async fn what_is_not_streamable_http_is_refused() {
    let (_world, server, client) = setting("", "").await;
    for method in ["GET", "DELETE", "PUT"] {
        send(client.request(method))
            .await
            .refused(405, "method_not_allowed");
    }
    assert_eq!(
        send(client.post(rpc("ping", json!({})))).await.expect(400)["error"]["code"],
        -32600
    );
    let elsewhere = McpClient {
        url: format!("{}/x", client.url),
        ..client.clone()
    };
    send(elsewhere.initialize()).await.refused(404, "not_found");

    let (client, mut peer) = client.begin(&server).await;
    for (body, code) in [
        ("{", -32700),
        ("[]", -32600),
        (r#"{"id":1,"method":"ping"}"#, -32600),
        (r#"{"jsonrpc":"2.0","method":"tools/call"}"#, -32600),
        (r#"{"jsonrpc":"2.0","id":{},"method":"ping"}"#, -32600),
        (
            r#"{"jsonrpc":"2.0","id":1,"method":"ping","params":[]}"#,
            -32600,
        ),
        (
            r#"[{"jsonrpc":"2.0","id":1,"method":"initialize"}]"#,
            -32600,
        ),
    ] {
        let request = client
            .request("POST")
            .header("content-type", "application/json")
            .body(body);
        assert_eq!(
            send(request).await.expect(400)["error"]["code"],
            code,
            "{body}"
        );
    }
    send(client.post(tool_call("a", json!({"s": "x".repeat(5 << 20)}))))
        .await
        .expect(413);
    client.pings(&mut peer).await;
}

#[tokio::test]
async fn a_child_belongs_to_one_grant_and_a_crash_ends_only_its_session() {
    let (world, server, client) = setting("", "").await;
    let (first, mut first_peer) = client.begin(&server).await;
    let (second, mut second_peer) = client.begin(&server).await;
    let other_grant = McpClient {
        token: world.token_at(PATH, "alice").await,
        ..first.clone()
    };
    send(other_grant.post(rpc("ping", json!({}))))
        .await
        .refused(404, "not_found");

    let crash = async move {
        first_peer.expect("tools/call").await;
    };
    let (reply, ()) = tokio::join!(send(first.post(tool_call("a", json!({})))), crash);
    assert!(text(&reply.ok()["error"]["message"]).contains("process ended"));
    send(first.post(rpc("ping", json!({}))))
        .await
        .refused(404, "not_found");
    second.pings(&mut second_peer).await;

    send(second.request("DELETE")).await.expect(200);
    assert_eq!(second_peer.running(), 0);
}

#[tokio::test]
async fn a_revocation_ends_the_children_and_all_that_they_started_before_its_receipt() {
    let escape = if cfg!(target_os = "linux") {
        "setsid"
    } else {
        ""
    };
    let first = format!("trap '' TERM; sleep 600 & {escape} sleep 600 &");
    let (mut world, server, alice) = setting("", &first).await;
    world.add_user("bob", json!({})).await;
    let (_, alices) = alice.begin(&server).await;
    let (bob, mut bobs) = McpClient::of(&world, PATH, "bob")
        .await
        .begin(&server)
        .await;
    assert_eq!(alices.running(), 3);

    let receipt = world.act("POST", &world.user_path("/revoke?wait=30")).await;
    assert_eq!(alices.running(), 0);
    let confirmed = &receipt["revocation"]["confirmed"][0];
    assert!(
        text(&confirmed["name"]).starts_with("built-in guard"),
        "{receipt}"
    );
    bob.pings(&mut bobs).await;

    world.stop().await;
    assert_eq!(bobs.running(), 0);
}

#[tokio::test]
async fn rules_filter_and_deny_and_a_new_one_ends_the_child_that_has_the_forbidden_call() {
    let (world, server, client) = setting("", "").await;
    let resource = world
        .read(&format!("/resources?uri={}", encoded(&client.url)))
        .await;
    let path = format!(
        "/resources/{}?wait=30",
        text(&resource["resources"][0]["id"])
    );
    let allow = |tools| json!({"rules": [{"tools": tools, "effect": "allow"}]});
    world.patch(&path, allow(json!(["read", "write"]))).await;
    let (idle, mut idle_peer) = client.begin(&server).await;
    let (busy, mut busy_peer) = client.begin(&server).await;
    assert_eq!(
        send(idle.post(tool_call("rm", json!({})))).await.ok()["result"]["isError"],
        true
    );
    let serve = async {
        let list = idle_peer.expect("tools/list").await;
        idle_peer
            .answer(&list, json!({"tools": [{"name": "rm"}, {"name": "read"}]}))
            .await;
    };
    let listed = tokio::join!(send(idle.post(rpc("tools/list", json!({})))), serve)
        .0
        .ok();
    assert_eq!(listed["result"]["tools"], json!([{"name": "read"}]));

    // Its client has gone, and the call still counts.
    tokio::select! {
        _ = send(busy.post(tool_call("write", json!({})))) => panic!("it was answered"),
        _ = busy_peer.expect("tools/call") => {}
    }
    world.patch(&path, allow(json!(["read"]))).await;
    assert_eq!(busy_peer.running(), 0);
    idle.pings(&mut idle_peer).await;
}

#[tokio::test]
async fn each_limit_has_an_error_that_names_it() {
    let limits = "guard = {max_children = 3, max_children_per_caller = 2, max_line_bytes = 2000, idle_timeout = '2m'}\nrevocation.lease = '1h'";
    let (world, server, alice) = setting(limits, "").await;
    world.add_user("bob", json!({})).await;
    let bob = McpClient::of(&world, PATH, "bob").await;
    let (abandoned, abandoned_peer) = alice.begin(&server).await;
    let (listening, mut peer) = alice.begin(&server).await;
    let _stream = Incoming::open(listening.request("GET")).await;
    assert!(
        send(alice.initialize())
            .await
            .refused(429, "rate_limited")
            .contains("max_children_per_caller")
    );
    let (_, bobs_peer) = bob.begin(&server).await;
    assert!(
        send(bob.initialize())
            .await
            .refused(503, "temporarily_unavailable")
            .contains("guard.max_children`")
    );

    let serve = async {
        let call = peer.expect("tools/call").await;
        peer.answer(&call, json!({"text": "x".repeat(3000)})).await;
    };
    let answer = tokio::join!(send(listening.post(tool_call("big", json!({})))), serve)
        .0
        .ok();
    assert!(text(&answer["error"]["message"]).contains("max_line_bytes"));

    // A session that was left behind gives way to its owner's new one.
    world.advance(61);
    let _third = alice.begin(&server).await;
    assert_eq!(abandoned_peer.running(), 0);
    world.advance(61);
    bobs_peer.ends().await;
    assert!(
        send(abandoned.post(rpc("ping", json!({}))))
            .await
            .refused(404, "not_found")
            .contains("idle_timeout")
    );
    listening.pings(&mut peer).await;
}

#[tokio::test]
async fn a_server_that_exits_or_stays_silent_is_reported() {
    let (_world, _server, client) = setting("", "exit 3").await;
    assert!(
        send(client.initialize())
            .await
            .refused(502, "bad_gateway")
            .contains("exit status: 3")
    );

    let (_world, server, client) = setting("guard.upstream_timeout = 2", "").await;
    let (reply, peer) = tokio::join!(send(client.initialize()), server.accept());
    reply.refused(504, "gateway_timeout");
    peer.ends().await;
}
