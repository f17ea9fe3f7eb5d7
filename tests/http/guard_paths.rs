//! An upstream at another path, and what the guard tells each side about the other's address.

use crate::support::*;

const URI: &str = "https://mcp.example.com/team/mcp";

async fn mapped(path: &str) -> (World, StandIn, Guarded, Value) {
    let mut world = World::start().await;
    let spec = json!({"uri": URI, "aliases": ["https://mcp.example.com/old"], "path_scopes": {"/team/mcp/admin": "mcp:full"}});
    world.resource = world.create("/resources", spec).await;
    let upstream = StandIn::http().await;
    let guard = Guarded::start(world.guard_settings(&format!("{}{path}", upstream.url))).await;
    let tokens = world
        .agent()
        .await
        .connect_with(json!({"resource": URI}))
        .await;
    (world, upstream, guard, tokens["access_token"].clone())
}

#[tokio::test]
async fn the_upstreams_path_replaces_the_resources_and_rules_see_the_public_one() {
    let (_world, upstream, guard, token) = mapped("/mcp").await;
    let seen = send(guard.request("GET", "/team/mcp/a?b=/team/mcp", &token))
        .await
        .ok();
    assert_eq!(seen["target"], "/mcp/a?b=/team/mcp");
    let forwarded =
        ["proto", "host", "prefix"].map(|name| &seen["headers"][format!("x-forwarded-{name}")]);
    assert_eq!(forwarded, ["https", "mcp.example.com", "/team"]);
    for (path, status) in [
        ("/team/mcp/admin", 403),
        ("/old/admin", 403),
        ("/old/other", 200),
        ("/mcp", 404),
        ("/team/mcpx", 404),
        ("/team/mcp/%252e%252e/x", 400),
        ("/team/mcp/..%2fx", 400),
    ] {
        send(guard.request("GET", path, &token))
            .await
            .expect(status);
    }
    upstream.serve(
        "/mcp",
        307,
        &[("location", &format!("{}/mcp/", upstream.url))],
        &json!({}),
    );
    assert_eq!(
        send(guard.request("POST", "/team/mcp", &token))
            .await
            .header("location"),
        "/team/mcp/"
    );
}

#[tokio::test]
async fn the_endpoint_of_the_older_transport_is_rewritten_and_leads_back() {
    for (path, stream_path, announced, public, target) in [
        (
            "",
            "/team/mcp",
            "UPSTREAM/messages?id=1",
            "/messages?id=1",
            "/messages?id=1",
        ),
        (
            "",
            "/team/mcp",
            "http://0.0.0.0:1/messages?id=1",
            "/messages?id=1",
            "/messages?id=1",
        ),
        (
            "/sse",
            "/sse",
            "/messages/?id=1",
            "/team/mcp/messages/?id=1",
            "/messages/?id=1",
        ),
        (
            "/sse",
            "/sse",
            "UPSTREAM/sse/post/1",
            "/team/mcp/post/1",
            "/sse/post/1",
        ),
        ("/sse", "/sse", "?id=1", "/team/mcp?id=1", "/sse?id=1"),
        (
            "/mcp",
            "/mcp",
            "https://mcp.example.com/team/post?id=1",
            "/team/mcp/post?id=1",
            "/post?id=1",
        ),
    ] {
        let (_world, upstream, guard, token) = mapped(path).await;
        let events = upstream.stream(stream_path);
        let announced = announced.replace("UPSTREAM", &upstream.url);
        let (start, end) = announced.split_at(2);
        events
            .send(format!("event: endpoint\r\ndata: {start}"))
            .unwrap();
        events.send(format!("{end}\r\n\r\n")).unwrap();
        let mut stream = Incoming::open(guard.request("GET", "/team/mcp", &token)).await;
        assert_eq!(text(&stream.next().await).trim(), public);
        send(guard.request("POST", public, &token)).await;
        assert_eq!(
            upstream
                .requests(target.split('?').next().unwrap())
                .pop()
                .unwrap()["target"],
            target
        );
    }
}

#[tokio::test]
async fn the_upstreams_401_is_a_502_only_at_the_endpoint_and_its_exposed_headers_stay() {
    let (_world, upstream, guard, token) = mapped("/mcp").await;
    for path in ["/mcp", "/mcp/api"] {
        upstream.serve(
            path,
            401,
            &[
                ("www-authenticate", "Bearer"),
                ("access-control-expose-headers", "ETag"),
            ],
            &json!({}),
        );
    }
    let refused = send(guard.request("POST", "/team/mcp", &token)).await;
    assert!(
        refused.refused(502, "bad_gateway").contains("answered 401")
            && !refused.headers.contains_key("www-authenticate")
    );
    let passed = send(
        guard
            .request("GET", "/team/mcp/api", &token)
            .header("origin", "https://app.example"),
    )
    .await;
    let exposed = format!(
        "{:?}",
        Vec::from_iter(passed.headers.get_all("access-control-expose-headers"))
    );
    assert!(
        passed.status == 401 && exposed.contains("ETag") && exposed.contains("mcp-session-id"),
        "{exposed}"
    );
}

#[tokio::test]
async fn a_websocket_handshake_is_refused() {
    let (_world, upstream, guard, token) = mapped("/mcp").await;
    let handshake = guard
        .request("GET", "/team/mcp", &token)
        .header("connection", "Upgrade")
        .header("upgrade", "WebSocket");
    assert!(
        send(handshake)
            .await
            .refused(400, "invalid_request")
            .contains("WebSocket")
    );
    assert!(upstream.requests("/mcp").is_empty());
}

#[tokio::test]
async fn the_guard_says_whether_its_upstream_answers() {
    let check = async |guard: &Guarded| {
        get(&format!("{}/.hallpass/upstream/team/mcp", guard.url))
            .await
            .ok()
    };
    for (status, media_type, says) in [
        (200, "application/json", None),
        (404, "text/plain", Some("no MCP endpoint")),
        (200, "text/html", Some("no MCP endpoint")),
        (401, "text/plain", Some("credential of its own")),
        (500, "text/plain", Some("server error")),
    ] {
        let (_world, upstream, guard, _) = mapped("/mcp").await;
        upstream.serve("/mcp", status, &[("content-type", media_type)], &json!({}));
        let answer = check(&guard).await;
        match says {
            Some(says) => assert!(text(&answer["detail"]).contains(says), "{answer}"),
            None => assert_eq!(answer, json!({"upstream": "ok"})),
        }
    }
}
