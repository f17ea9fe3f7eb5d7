//! The guard as a proxy.

use std::time::Duration;

use axum::extract::Request;
use tokio::sync::mpsc::UnboundedSender;

use crate::support::*;

async fn setting() -> (World, StandIn, Guarded, Value) {
    let world = World::start().await;
    let upstream = StandIn::http().await;
    let guard = world.guard(&upstream).await;
    let token = world.token().await;
    (world, upstream, guard, token)
}

/// A stream through the guard whose first event has arrived.
async fn open_stream(
    upstream: &StandIn,
    guard: &Guarded,
    token: &Value,
    first: &str,
) -> (UnboundedSender<String>, reqwest::Response) {
    let events = upstream.stream("/sse");
    let mut response = soon(guard.request("GET", "/sse", token).send())
        .await
        .unwrap();
    assert_flows(&events, &mut response, first).await;
    (events, response)
}

async fn assert_flows(
    events: &UnboundedSender<String>,
    response: &mut reqwest::Response,
    event: &str,
) {
    events.send(event.to_owned()).unwrap();
    assert_eq!(soon(response.chunk()).await.unwrap().unwrap(), event);
}

/// The client sees a broken stream and not an ended one, and the upstream's side is closed too.
async fn assert_cut((events, mut response): (UnboundedSender<String>, reqwest::Response)) {
    assert!(soon(response.chunk()).await.is_err());
    soon(events.closed()).await;
}

#[tokio::test]
async fn a_request_without_a_good_token_gets_the_challenge_and_never_reaches_the_upstream() {
    let (world, upstream, guard, token) = setting().await;
    let metadata = r#"resource_metadata="https://mcp.example.com/.well-known/oauth-protected-resource/mcp", scope="mcp""#;
    let missing = get(&format!("{}/mcp?access_token={}", guard.url, text(&token))).await;
    missing.refused(401, "unauthorized");
    assert_eq!(
        missing.header("www-authenticate"),
        format!("Bearer {metadata}")
    );

    world
        .create("/resources", json!({"uri": "https://other.example/mcp"}))
        .await;
    let elsewhere = world
        .agent()
        .await
        .connect_with(json!({"resource": "https://other.example/mcp", "scope": "openid"}))
        .await;
    for bad in [
        &elsewhere["access_token"],
        &elsewhere["id_token"],
        &elsewhere["refresh_token"],
        &json!(ADMIN_TOKEN),
    ] {
        let refused = send(guard.request("GET", "/mcp", bad)).await;
        refused.refused(401, "invalid_token");
        assert_eq!(
            refused.header("www-authenticate"),
            format!(r#"Bearer error="invalid_token", {metadata}"#)
        );
    }
    world.advance(300);
    guard.until_ready(true).await;
    assert_eq!(
        (guard.status(&token).await, upstream.requests("/mcp").len()),
        (401, 0)
    );
}

#[tokio::test]
async fn it_serves_metadata_under_the_uri_that_was_called() {
    let (world, _upstream, guard, _) = setting().await;
    let well_known = |path: &str| http().get(format!("{}/.well-known/{path}", guard.url));
    for path in ["oauth-protected-resource", "oauth-protected-resource/mcp"] {
        let metadata = send(well_known(path)).await.ok();
        assert_eq!(
            (
                text(&metadata["resource"]),
                &metadata["authorization_servers"]
            ),
            (RESOURCE, &json!([world.base]))
        );
    }
    send(well_known("oauth-protected-resource/other"))
        .await
        .refused(404, "not_found");
    let card = send(well_known("mcp.json")).await.ok();
    assert_eq!(
        (
            text(&card["endpoint"]),
            text(&card["transport"]),
            text(&card["authentication"]["type"])
        ),
        (RESOURCE, "streamable-http", "oauth2")
    );

    world
        .change_resource(json!({"aliases": ["https://api.example.com/v1"]}))
        .await;
    let at_alias = async || {
        send(well_known("oauth-protected-resource/v1").header("host", "api.example.com"))
            .await
            .json
    };
    eventually("the guard knows the alias", async || {
        at_alias().await["resource"] == "https://api.example.com/v1"
    })
    .await;
}

#[tokio::test]
async fn the_upstream_learns_who_calls_and_nothing_that_was_forged() {
    let (world, upstream, guard, token) = setting().await;
    let forged = [
        ("x-hallpass-subject", "root"),
        ("x_hallpass_tenant", "other"),
        ("x-hallpass-admin", "1"),
        ("x-api-key", "k"),
        ("origin", "https://app.example"),
        ("connection", "x-hop, x-hallpass-scope"),
        ("x-hop", "1"),
        ("keep-alive", "1"),
        ("proxy-authorization", "x"),
        ("x-original-url", "/admin"),
        ("x-own", "kept"),
    ];
    let request = forged.iter().fold(
        guard.request("PUT", "/a%2Fb//c?x=%20&x=+", &token),
        |request, (name, value)| request.header(*name, *value),
    );
    let seen = send(request.body("payload")).await.ok();
    assert_eq!(
        (
            text(&seen["method"]),
            text(&seen["target"]),
            text(&seen["body"])
        ),
        ("PUT", "/a%2Fb//c?x=%20&x=+", "payload")
    );
    let expected = json!({
        "x-hallpass-subject": world.user["id"], "x-hallpass-client": claims(&token)["client_id"], "x-hallpass-tenant": "default", "x-hallpass-scope": "mcp",
        "host": upstream.url.replace("http://", ""), "x-forwarded-for": "127.0.0.1", "x-own": "kept", "accept": "*/*", "content-length": "7",
        "x-forwarded-proto": "https", "x-forwarded-host": "mcp.example.com",
    });
    assert_eq!(seen["headers"], expected);
}

#[tokio::test]
async fn the_upstreams_answer_comes_back_as_a_good_proxy_passes_it() {
    let (_world, upstream, guard, token) = setting().await;
    let location = format!("{}/mcp/", upstream.url);
    let headers = [
        ("location", location.as_str()),
        ("set-cookie", "a=1"),
        ("set-cookie", "b=2"),
        ("connection", "x-hop"),
        ("x-hop", "1"),
        ("access-control-allow-origin", "https://x.example"),
    ];
    upstream.serve("/moved", 307, &headers, &json!("moved"));
    let reply = send(
        guard
            .request("GET", "/moved", &token)
            .header("origin", "https://app.example"),
    )
    .await;
    assert_eq!(
        (
            reply.status,
            reply.header("location"),
            reply.header("x-hop"),
            reply.header("content-length")
        ),
        (307, "/mcp/", "", "7")
    );
    assert_eq!(
        (
            reply.headers.get_all("set-cookie").iter().count(),
            reply.header("access-control-allow-origin")
        ),
        (2, "*")
    );
    assert!(
        ["mcp-session-id", "www-authenticate"]
            .iter()
            .all(|name| reply.header("access-control-expose-headers").contains(name))
    );
    assert_eq!(
        send(guard.request("HEAD", "/moved", &token))
            .await
            .header("content-length"),
        "7"
    );
    upstream.on("/empty", async |_| response(204, &[], ""));
    send(guard.request("DELETE", "/empty", &token))
        .await
        .expect(204);

    let preflight = http()
        .request(reqwest::Method::OPTIONS, format!("{}/mcp", guard.url))
        .header("origin", "https://app.example");
    let preflight = send(
        preflight
            .header("access-control-request-method", "POST")
            .header("access-control-request-headers", "authorization"),
    )
    .await;
    assert_eq!(
        (
            preflight.status,
            preflight.header("access-control-allow-headers"),
            upstream.requests("/mcp").len()
        ),
        (200, "authorization", 0)
    );
}

#[tokio::test]
async fn bodies_stream_both_ways_at_once() {
    let (_world, upstream, guard, token) = setting().await;
    upstream.on("/echo", async |request: Request| {
        response(200, &[], request.into_body())
    });
    let (chunks, mut receiver) = tokio::sync::mpsc::unbounded_channel::<String>();
    let body = futures_util::stream::poll_fn(move |context| {
        receiver
            .poll_recv(context)
            .map(|chunk| chunk.map(Ok::<_, String>))
    });
    chunks.send("first".to_owned()).unwrap();
    let request = guard
        .request("POST", "/echo", &token)
        .header("x-streams", "1")
        .body(reqwest::Body::wrap_stream(body));
    let mut answer = soon(request.send()).await.unwrap();
    assert_eq!(soon(answer.chunk()).await.unwrap().unwrap(), "first");
    assert_flows(&chunks, &mut answer, "second").await;
    drop(chunks);
    assert!(soon(answer.chunk()).await.unwrap().is_none());

    let (events, stream) = open_stream(&upstream, &guard, &token, "data: 1\n\n").await;
    drop(stream);
    soon(events.closed()).await;
}

#[tokio::test]
async fn an_https_upstream_works_and_a_dead_untrusted_or_silent_one_is_reported() {
    let world = World::start().await;
    let upstream = StandIn::https().await;
    let token = world.token().await;
    upstream.on("/silent", |_| std::future::pending());
    let trusting = |upstream_timeout| {
        let mut settings = world.guard_settings(&upstream.url);
        settings.ca_file = Some(ca_file());
        settings.upstream_timeout = upstream_timeout;
        Guarded::start(settings)
    };
    assert_eq!(
        trusting(Duration::from_secs(300))
            .await
            .status(&token)
            .await,
        200
    );
    let impatient = trusting(Duration::from_millis(100)).await;
    send(impatient.request("GET", "/silent", &token))
        .await
        .refused(504, "gateway_timeout");

    // Bound and not listening, so that it refuses connections and nobody else can have the port.
    let dead = tokio::net::TcpSocket::new_v4().unwrap();
    dead.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    for origin in [
        upstream.url.clone(),
        format!("http://{}", dead.local_addr().unwrap()),
    ] {
        send(
            Guarded::start(world.guard_settings(&origin))
                .await
                .request("GET", "/mcp", &token),
        )
        .await
        .refused(502, "bad_gateway");
    }
    for malformed in [
        "127.0.0.1:3000",
        "ftp://127.0.0.1",
        "http://a:b@127.0.0.1",
        "http://127.0.0.1/#a",
    ] {
        let refused = hallpass::Guard::start(world.guard_settings(malformed)).await;
        assert!(refused.err().unwrap().to_string().contains("must be a URL"));
    }
}

#[tokio::test]
async fn one_user_cannot_continue_anothers_session() {
    let (world, upstream, guard, alice) = setting().await;
    world.add_user("bob", json!({})).await;
    let bob = &world.agent().await.connect_as("bob", json!({})).await["access_token"];
    upstream.serve("/start", 200, &[("mcp-session-id", "s-1")], &json!({}));
    let session = send(guard.request("POST", "/start", &alice))
        .await
        .header("mcp-session-id")
        .to_owned();
    let resume = async |guard: &Guarded, token: &Value, id: &str| {
        send(
            guard
                .request("POST", "/mcp", token)
                .header("mcp-session-id", id),
        )
        .await
    };
    let second_guard = world.guard(&upstream).await;
    let refreshed = world.token().await;
    assert_eq!(
        resume(&second_guard, &refreshed, &session).await.ok()["headers"]["mcp-session-id"],
        "s-1"
    );
    for id in [session.as_str(), "s-1", ""] {
        resume(&guard, bob, id).await.refused(404, "not_found");
    }
    assert!(
        send(
            guard
                .request("POST", "/mcp", bob)
                .header("mcp_session_id", "s-1")
        )
        .await
        .ok()["headers"]
            .get("mcp_session_id")
            .is_none()
    );

    let _older_transport = open_stream(
        &upstream,
        &guard,
        &alice,
        "event: endpoint\ndata: /messages/?session_id=ab12\n\n",
    )
    .await;
    send(guard.request("POST", "/messages/?session_id=ab12", &alice))
        .await
        .ok();
    for query in [
        "session_id=ab12",
        "session_id=AB12",
        "session_id=%61b12",
        "x=1&session_id[]=ab12",
    ] {
        send(guard.request("POST", &format!("/messages/?{query}"), bob))
            .await
            .refused(404, "not_found");
    }
}

#[tokio::test]
async fn a_revocation_cuts_an_open_stream_even_past_its_tokens_expiry() {
    let world = World::with("tokens.access_ttl = 10").await;
    let upstream = StandIn::http().await;
    let guard = world.guard(&upstream).await;
    let agent = world.agent().await;
    let first = agent.connect().await;
    let second = agent.connect().await;
    let one = open_stream(&upstream, &guard, &first["access_token"], "data: 1\n\n").await;
    let mut two = open_stream(&upstream, &guard, &second["access_token"], "data: 1\n\n").await;
    world.advance(15);
    agent.revoke(&first["access_token"]).await.ok();
    assert_cut(one).await;
    assert_flows(&two.0, &mut two.1, "data: 2\n\n").await;
    world.act("POST", &world.user_path("/revoke")).await;
    assert_cut(two).await;
}

#[tokio::test]
async fn a_request_that_is_waiting_for_the_upstream_ends_with_its_access() {
    let (world, upstream, guard, token) = setting().await;
    upstream.on("/slow", |_| std::future::pending());
    let revoke = async {
        eventually("the request is under way", async || {
            !upstream.requests("/slow").is_empty()
        })
        .await;
        world.act("POST", &world.user_path("/revoke")).await;
    };
    tokio::join!(send(guard.request("GET", "/slow", &token)), revoke)
        .0
        .refused(401, "invalid_token");
}

#[tokio::test]
async fn it_outlives_a_restart_fails_closed_without_a_lease_and_recovers() {
    let (mut world, upstream, guard, token) = setting().await;
    let mut stream = open_stream(&upstream, &guard, &token, "data: 1\n\n").await;
    world.stop().await;
    assert_eq!(guard.status(&token).await, 200);
    world.restart("").await;
    let other = world.token().await;
    let receipt = world
        .act(
            "DELETE",
            &format!("/grants/{}?wait=30", text(&claims(&other)["sid"])),
        )
        .await;
    assert_eq!(
        (
            receipt["revocation"]["confirmed"].as_array().unwrap().len(),
            guard.status(&other).await
        ),
        (1, 401)
    );
    assert_flows(&stream.0, &mut stream.1, "data: 2\n\n").await;

    world.stop().await;
    world.advance(61);
    let closed = send(guard.request("GET", "/mcp", &token)).await;
    closed.refused(503, "temporarily_unavailable");
    assert_eq!(
        (
            closed.header("retry-after"),
            closed.header("www-authenticate")
        ),
        ("1", "")
    );
    assert_cut(stream).await;
    world.restart("").await;
    guard.until_ready(true).await;
    assert_eq!(guard.status(&token).await, 200);
}

#[tokio::test]
async fn after_starting_over_from_a_snapshot_it_cuts_streams_whose_token_has_expired() {
    let mut world = World::with("revocation.lease = '1h'").await;
    let upstream = StandIn::http().await;
    let guard = world.guard(&upstream).await;
    let expiring = open_stream(&upstream, &guard, &world.token().await, "data: 1\n\n").await;
    world.change_resource(json!({"access_ttl": 3000})).await;
    let mut lasting = open_stream(&upstream, &guard, &world.token().await, "data: 1\n\n").await;
    world.stop().await;
    world.advance(300);
    // As if entries had come and been swept while the guard was away.
    run_sql(
        &world.database,
        "UPDATE counters SET value = 9 WHERE name IN ('log_head', 'log_floor')",
    )
    .await;
    world.restart("revocation.lease = '1h'").await;
    assert_cut(expiring).await;
    assert_flows(&lasting.0, &mut lasting.1, "data: 2\n\n").await;
}

#[tokio::test]
async fn it_stops_serving_when_its_credentials_are_withdrawn() {
    let (world, _upstream, guard, token) = setting().await;
    world.change_resource(json!({"disabled": true})).await;
    guard.until_ready(false).await;
    assert_eq!(guard.status(&token).await, 503);
    world.change_resource(json!({"disabled": false})).await;
    guard.until_ready(true).await;
    guard.guard.stop().await;
    assert_eq!(world.read("/subscribers").await["count"], 0);
}

#[tokio::test]
async fn its_health_and_metrics_do_not_shadow_the_upstreams() {
    let (world, _upstream, guard, token) = setting().await;
    for path in ["/healthz", "/readyz", "/metrics"] {
        assert_eq!(
            send(guard.request("GET", path, &token)).await.ok()["path"],
            path
        );
    }
    get(&format!("{}/.hallpass/healthz", guard.url)).await.ok();
    let metrics = |secret: &str| {
        send(
            http()
                .get(format!("{}/.hallpass/metrics", guard.url))
                .basic_auth(text(&world.resource["client_id"]), Some(secret)),
        )
    };
    metrics("wrong").await.refused(401, "invalid_client");
    let text = metrics(text(&world.resource["client_secret"])).await.body;
    assert!(
        text.contains(r#"hallpass_guard_requests_total{status="200"} 3"#)
            && text.contains("hallpass_guard_leased 1"),
        "{text}"
    );
}

#[tokio::test]
async fn a_session_whose_id_is_in_the_path_is_its_owners_too() {
    let (world, upstream, guard, alice) = setting().await;
    world.add_user("bob", json!({})).await;
    let bob = &world.agent().await.connect_as("bob", json!({})).await["access_token"];
    let _stream = open_stream(
        &upstream,
        &guard,
        &alice,
        "event: endpoint\ndata: /messages/abc\n\n",
    )
    .await;
    send(guard.request("POST", "/messages/abc", &alice))
        .await
        .ok();
    for path in [
        "/messages/abc",
        "/messages/ABC/",
        "/messages/abc;x",
        "/messages/.%2fabc",
    ] {
        send(guard.request("POST", path, bob))
            .await
            .refused(404, "not_found");
    }
}

#[tokio::test]
async fn closing_a_resource_to_a_tenant_ends_that_tenants_access() {
    let (world, upstream, guard, token) = setting().await;
    let stream = open_stream(&upstream, &guard, &token, "data: 1\n\n").await;
    world.create("/tenants", json!({"id": "acme"})).await;
    world.change_resource(json!({"tenants": ["acme"]})).await;
    assert_cut(stream).await;
    assert_eq!(
        (guard.status(&token).await, world.is_active(&token).await),
        (401, false)
    );
}
