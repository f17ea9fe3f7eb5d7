//! A resource's `rules`, as the guard enforces them.

use futures_util::StreamExt;

use crate::support::*;

async fn guarded(rules: Value) -> (World, StandIn, Guarded, Value) {
    let world = World::start().await;
    world.add_group("ops", &[]).await;
    world
        .change_resource(json!({"rules": rules, "contact": "it@example.com"}))
        .await;
    let upstream = StandIn::http().await;
    let guard = world.guard(&upstream).await;
    let token = world.token().await;
    (world, upstream, guard, token)
}

#[tokio::test]
async fn the_first_match_decides_and_a_denied_tool_call_is_a_result_that_says_why() {
    let (world, upstream, guard, token) = guarded(json!([
        {"tools": ["delete_*"], "groups": ["ops"], "effect": "allow"},
        {"tools": ["delete_*"], "effect": "deny"},
        {"tools": ["read_*", "DELETE_*", "*_file"], "effect": "allow"},
    ]))
    .await;
    let denied = guard
        .post(&token, &tool_call("delete_file", json!({})))
        .await
        .ok();
    assert_eq!(
        (&denied["id"], &denied["result"]["isError"]),
        (&json!(7), &json!(true))
    );
    let why = text(&denied["result"]["content"][0]["text"]);
    assert!(
        why.contains("rule 2 denies it") && why.contains("it@example.com"),
        "{why}"
    );
    for tool in [
        "DELETE_x",
        " delete_file",
        "ｄelete_file",
        "READ_x",
        "other",
    ] {
        assert!(!guard.may_call(&token, tool).await, "{tool}");
    }
    let call = tool_call("delete_file", json!({}));
    assert!(
        !guard
            .passes(&token, &with(call.clone(), json!({"method": "Tools/Call"})))
            .await
    );
    guard
        .post(&token, &with(call, json!({"id": null})))
        .await
        .refused(403, "access_denied");
    assert!(upstream.requests("/mcp").is_empty());
    assert!(guard.may_call(&token, "read_x").await);

    world.add_user("bob", json!({"groups": ["ops"]})).await;
    assert!(
        guard
            .may_call(&world.token_of("bob").await, "delete_file")
            .await
    );
    let forged = guard
        .request("GET", "/mcp", &token)
        .header("x-hallpass-groups", "ops");
    assert_eq!(send(forged).await.ok()["headers"]["x-hallpass-groups"], "");
}

#[tokio::test]
async fn a_condition_reads_the_arguments_and_any_doubt_denies() {
    let (_world, _upstream, guard, token) = guarded(json!([
        {"tools": ["refund"], "when": "args.amount <= 100", "effect": "allow"},
        {"tools": ["rm"], "when": "has(args.force) || args.path.matches('^/etc(/|$)')", "effect": "deny"},
        {"tools": ["mail"], "when": "args.to.all(x, x.lowerAscii().endsWith('@example.com'))", "effect": "allow"},
        {"tools": ["call_tool"], "when": "args.name in ['search'] && args['arguments'].limit < 9", "effect": "allow"},
        {"tools": ["diff"], "when": "args.a.exists(x, x in args.b)", "effect": "deny"},
        {"tools": ["drop"], "when": "args.force == true || args.account in [1, 2] || args.env != 'test'", "effect": "deny"},
        {"tools": ["scan"], "when": format!("{:?}.exists(x, args.s.matches('a@x'))", [1; 20]), "effect": "deny"},
        {"tools": ["rm", "diff", "drop", "scan"], "effect": "allow"},
        {"tools": ["deep"], "when": format!("{}args.n{} == 1", "int(".repeat(20), ")".repeat(20)), "effect": "allow"},
    ]))
    .await;
    let many = Vec::from_iter(0..5000);
    for (tool, arguments, passes) in [
        (
            "refund",
            json!({"amount": 100, "note": "x".repeat(3 << 20)}),
            true,
        ),
        ("refund", json!({"amount": 99.5}), true),
        ("refund", json!({"amount": 100.5}), false),
        ("refund", json!({"amount": u64::MAX}), false),
        ("refund", json!({"amount": "5"}), false),
        ("refund", json!({"amount": null}), false),
        ("refund", json!({"amount": 1, "Amount": 900}), false),
        ("refund", json!({"amount": 1, "amount\u{0}": 900}), false),
        ("refund", json!({"amount": 1, "a": 1, "A": 2}), false),
        ("refund", json!({}), false),
        ("refund", Value::Null, false),
        ("refund", json!([900]), false),
        ("rm", json!({"path": "/tmp/etc"}), true),
        ("rm", json!({"path": "/etc/passwd"}), false),
        ("rm", json!({"path": "/tmp", "force": true}), false),
        ("rm", json!({"path": "/tmp", "FORCE": true}), false),
        ("rm", json!({"path": 5}), false),
        (
            "mail",
            json!({"to": ["A@Example.com", "b@example.com"]}),
            true,
        ),
        (
            "mail",
            json!({"to": ["a@example.com", "b@example.org"]}),
            false,
        ),
        (
            "call_tool",
            json!({"name": "search", "arguments": {"limit": 1}}),
            true,
        ),
        (
            "call_tool",
            json!({"name": "search", "arguments": {"limit": 1, "Limit": 99}}),
            false,
        ),
        (
            "call_tool",
            json!({"name": "rm", "arguments": {"limit": 1}}),
            false,
        ),
        ("deep", json!({"n": 1}), true),
        (
            "drop",
            json!({"force": false, "account": 3.0, "env": "test"}),
            true,
        ),
        (
            "drop",
            json!({"force": null, "account": 3, "env": "test"}),
            true,
        ),
        (
            "drop",
            json!({"force": "true", "account": 3, "env": "test"}),
            false,
        ),
        (
            "drop",
            json!({"force": 1, "account": 3, "env": "test"}),
            false,
        ),
        (
            "drop",
            json!({"force": false, "account": "1", "env": "test"}),
            false,
        ),
        (
            "drop",
            json!({"force": false, "account": 1.0, "env": "test"}),
            false,
        ),
        ("scan", json!({"s": "a".repeat(100)}), true),
        ("scan", json!({"s": "a".repeat(10_000)}), false),
        ("diff", json!({"a": [1, 2], "b": [3]}), true),
        ("diff", json!({"a": many, "b": vec![-1; 5000]}), false),
    ] {
        let shown: String = arguments.to_string().chars().take(80).collect();
        assert_eq!(
            guard.passes(&token, &tool_call(tool, arguments)).await,
            passes,
            "{tool} {shown}"
        );
    }
    let disguised = rpc(
        "tools/call",
        json!({"name": "rm", "arguments": {"path": "/"}, "Arguments": {}}),
    );
    guard
        .post(&token, &disguised)
        .await
        .refused(400, "invalid_request");
}

#[tokio::test]
async fn prompts_resources_subscriptions_and_completions_are_judged_by_their_target() {
    let (_world, _upstream, guard, token) = guarded(json!([
        {"uris": ["file:///pub/secret", "file:///pub/hr/*"], "prompts": ["hidden"], "effect": "deny"},
        {"uris": ["file:///pub/*"], "prompts": ["*"], "effect": "allow"},
    ]))
    .await;
    for (uri, passes) in [
        ("file:///pub/a.txt", true),
        ("file:///pub/a..b", true),
        ("file:///etc/passwd", false),
        ("file:///pub/../etc/passwd", false),
        ("file:///pub/%2e%2E/etc", false),
        ("file:///pub/%252e%252e%252fetc", false),
        ("file:///pub/..\\etc", false),
        ("file:///pub/./secret", false),
        ("file:///pub/SECRET", false),
        ("file:///pub/%73ecret", false),
        ("file:///pub//secret/", false),
        ("file:///pub/secret?x#y", false),
        ("file:///pub/hr", false),
    ] {
        for message in [
            rpc("resources/read", json!({"uri": uri})),
            rpc("resources/subscribe", json!({"uri": uri})),
            rpc(
                "completion/complete",
                json!({"ref": {"type": "ref/resource", "uri": uri}}),
            ),
            rpc(
                "subscriptions/listen",
                json!({"notifications": {"resourceSubscriptions": ["file:///pub/b", uri]}}),
            ),
            rpc(
                "subscriptions/listen",
                json!({"notifications": {"resource_subscriptions": [uri]}}),
            ),
        ] {
            assert_eq!(guard.passes(&token, &message).await, passes, "{message}");
        }
    }
    for (name, passes) in [("greet", true), ("Hidden", false)] {
        assert_eq!(
            guard
                .passes(&token, &rpc("prompts/get", json!({"name": name})))
                .await,
            passes
        );
        let completion = rpc(
            "completion/complete",
            json!({"ref": {"type": "ref/prompt", "name": name}}),
        );
        assert_eq!(guard.passes(&token, &completion).await, passes);
    }
    for malformed in [
        rpc(
            "resources/read",
            json!({"uri": "file:///pub/a", "URI": "file:///etc"}),
        ),
        rpc("resources/read", json!(["file:///etc"])),
        rpc("completion/complete", json!({"ref": {}})),
        rpc(
            "subscriptions/listen",
            json!({"notifications": {"resourceSubscriptions": "file:///etc"}}),
        ),
        with(rpc("ping", json!({})), json!({"id": "x".repeat(257)})),
    ] {
        guard
            .post(&token, &malformed)
            .await
            .refused(400, "invalid_request");
    }
}

#[tokio::test]
async fn a_denied_uri_is_denied_as_a_url_parser_reads_it_and_is_not_completed() {
    let (_world, _upstream, guard, token) = guarded(json!([
        {"uris": ["file:///secret/*", "https://wiki.example/hr/*"], "effect": "deny"},
        {"effect": "allow"},
    ]))
    .await;
    for uri in [
        "file:secret/pay.txt",
        "https://wiki.example:443/hr/pay",
        "https:wiki.example/hr/pay",
        "https://me@wiki.example/hr/pay",
    ] {
        assert!(
            !guard
                .passes(&token, &rpc("resources/read", json!({"uri": uri})))
                .await,
            "{uri}"
        );
    }
    for (template, passes) in [("file:///{path}", false), ("file:///pub/{path}", true)] {
        let completion = rpc("completion/complete", json!({"ref": {"uri": template}}));
        assert_eq!(guard.passes(&token, &completion).await, passes);
    }
}

#[tokio::test]
async fn a_denied_call_that_asks_for_a_task_gets_an_error() {
    let (_world, _upstream, guard, token) = guarded(json!([{"effect": "deny"}])).await;
    let call = rpc("tools/call", json!({"name": "a", "task": {"ttl": 1000}}));
    assert_eq!(guard.post(&token, &call).await.ok()["error"]["code"], 403);
}

#[tokio::test]
async fn a_large_open_call_is_cut_only_if_new_rules_may_forbid_it() {
    let allow = json!({"effect": "allow"});
    let (world, upstream, guard, token) = guarded(json!([allow])).await;
    let events = upstream.stream("/mcp");
    let call = tool_call("write", json!({"text": "x".repeat(70_000)}));
    let request = guard.request("POST", "/mcp", &token).json(&call);
    let mut stream = request.send().await.unwrap().bytes_stream();
    for change in [
        json!({"name": "other", "path_scopes": {"/admin": "mcp:full"}}),
        json!({"rules": [{"tools": ["pay"], "effect": "deny"}, allow]}),
    ] {
        world.tighten(change).await;
        events.send("data: on\n\n".to_owned()).unwrap();
        assert_eq!(soon(stream.next()).await.unwrap().unwrap(), "data: on\n\n");
    }
    let conditional = json!({"tools": ["write"], "when": "has(args.text)", "effect": "deny"});
    world.tighten(json!({"rules": [conditional, allow]})).await;
    assert!(soon(stream.next()).await.unwrap().is_err());
}

#[tokio::test]
async fn only_mcps_own_traffic_passes_without_a_rule_for_everything() {
    let (world, upstream, guard, token) = guarded(json!([
        {"tools": ["*"], "effect": "allow"},
        {"when": "!has(args.x)", "effect": "allow"},
    ]))
    .await;
    for method in [
        "initialize",
        "server/discover",
        "ping",
        "tools/list",
        "logging/setLevel",
    ] {
        assert!(
            guard.passes(&token, &rpc(method, json!({}))).await,
            "{method}"
        );
    }
    assert!(
        guard
            .passes(
                &token,
                &json!({"jsonrpc": "2.0", "method": "notifications/initialized"})
            )
            .await
    );
    assert!(
        guard
            .passes(&token, &json!({"jsonrpc": "2.0", "id": 1, "result": {}}))
            .await
    );
    let custom = rpc("admin/reset", json!({}));
    assert!(!guard.passes(&token, &custom).await);
    assert!(
        !guard
            .passes(&token, &rpc("notifications/x", json!({})))
            .await
    );
    guard
        .post(&token, &json!({"action": "reset", "result": 1}))
        .await
        .refused(403, "access_denied");
    let others = [
        ("GET", "/api"),
        ("PUT", "/mcp"),
        ("DELETE", "/mcp"),
        ("POST", "/mcp"),
        ("GET", "/mcp/x"),
        ("GET", "/MCP"),
    ];
    for (method, path) in others {
        send(guard.request(method, path, &token))
            .await
            .refused(403, "access_denied");
    }
    upstream.serve("/mcp", 200, &[("mcp-session-id", "1")], &json!({}));
    let opened = guard.post(&token, &rpc("initialize", json!({}))).await;
    let end = guard.request("DELETE", "/mcp", &token);
    send(end.header("mcp-session-id", opened.header("mcp-session-id")))
        .await
        .ok();
    upstream.serve("/mcp", 200, &[], &json!({"path": "/mcp"}));

    world
        .tighten(json!({"rules": [{"tools": ["pay"], "effect": "deny"}, {"effect": "allow"}]}))
        .await;
    assert!(guard.passes(&token, &custom).await);
    for (method, path) in others {
        send(guard.request(method, path, &token)).await.ok();
    }
    let elsewhere = guard
        .request("POST", "/v2/mcp", &token)
        .json(&tool_call("pay", json!({})));
    assert_eq!(send(elsewhere).await.ok()["result"]["isError"], true);
}

#[tokio::test]
async fn one_denial_refuses_its_whole_batch() {
    let (_world, upstream, guard, token) =
        guarded(json!([{"tools": ["read"], "effect": "allow"}])).await;
    let read = tool_call("read", json!({}));
    let batch = json!([
        read,
        with(tool_call("pay", json!({})), json!({"id": "b"})),
        rpc("ping", json!({}))
    ]);
    let answers = guard.post(&token, &batch).await.ok();
    assert!(
        answers[0]["result"]["isError"] == true
            && answers[1]["id"] == "b"
            && answers[2]["error"].is_object()
    );
    guard
        .post(&token, &json!(vec![&read; 1001]))
        .await
        .refused(400, "invalid_request");
    assert!(upstream.requests("/mcp").is_empty());
    assert!(guard.passes(&token, &json!([read, read])).await);
}

#[tokio::test]
async fn in_a_chain_allow_needs_the_current_client_and_deny_any() {
    let (mut world, upstream, _first, _) = guarded(Value::Null).await;
    let agent = world.agent().await;
    let actor = world.agent_of(world.resource.clone());
    let rules = json!([
        {"tools": ["a"], "clients": [agent.id()], "effect": "deny"},
        {"tools": ["b"], "clients": [agent.id()], "effect": "allow"},
        {"tools": ["a", "c"], "clients": [actor.id()], "effect": "allow"},
    ]);
    let next = world
        .create(
            "/resources",
            json!({"uri": "https://next.example/mcp", "rules": rules}),
        )
        .await;
    world
        .change_resource(json!({"may_exchange": [{"resource": next["uri"], "scopes": ["mcp"]}]}))
        .await;
    let form = json!({
        "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
        "subject_token_type": "urn:ietf:params:oauth:token-type:access_token",
        "subject_token": agent.connect().await["access_token"], "resource": next["uri"],
    });
    let token = &actor.post("/oauth/token", form).await.ok()["access_token"];
    world.resource = next;
    let guard = world.guard(&upstream).await;
    for (tool, passes) in [("a", false), ("b", false), ("c", true)] {
        assert_eq!(guard.may_call(token, tool).await, passes, "{tool}");
    }
}

#[tokio::test]
async fn with_the_older_transport_a_denial_arrives_on_the_stream() {
    let (_world, upstream, guard, token) =
        guarded(json!([{"tools": ["read"], "effect": "allow"}])).await;
    let post = async |target, tool| {
        send(
            guard
                .request("POST", target, &token)
                .json(&tool_call(tool, json!({}))),
        )
        .await
    };
    let events = upstream.stream("/mcp");
    events
        .send("event: endpoint\ndata: /messages?sessionId=1\n\n".to_owned())
        .unwrap();
    let mut stream = guard
        .request("GET", "/mcp", &token)
        .send()
        .await
        .unwrap()
        .bytes_stream();
    soon(stream.next()).await.unwrap().unwrap();
    assert_eq!(
        post("/messages?sessionId=1", "read").await.ok()["path"],
        "/messages"
    );
    post("/other?sessionId=1", "read")
        .await
        .refused(403, "access_denied");
    assert_eq!(post("/messages?sessionId=1", "pay").await.status, 202);
    let event = soon(stream.next()).await.unwrap().unwrap();
    assert!(String::from_utf8_lossy(&event).contains(r#""isError":true"#));
    assert_eq!(upstream.requests("/messages").len(), 1);
}
