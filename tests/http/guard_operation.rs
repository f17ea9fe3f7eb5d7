//! The guard through a stop, a rotation, an outage and awkward requests.

use std::time::Duration;

use crate::support::*;

#[tokio::test]
async fn a_stop_reports_draining_waits_for_a_call_and_not_for_a_stream_of_news() {
    let world = World::start().await;
    let upstream = StandIn::http().await;
    let mut settings = world.guard_settings(&upstream.url);
    settings.drain = Duration::from_secs(600);
    let guarded = Guarded::start(settings).await;
    let token = world.token().await;
    let _news = upstream.stream("/mcp");
    let listen = guarded
        .request("GET", "/mcp", &token)
        .header("mcp-protocol-version", "2025-06-18");
    let mut listening = Incoming::open(listen).await;
    let events = upstream.stream("/mcp");
    let mut call = Incoming::open(guarded.request("POST", "/mcp", &token)).await;

    let Guarded { guard, url } = guarded;
    let finish = async {
        let readiness = async || get(&format!("{url}/.hallpass/readyz")).await;
        eventually("it drains", async || readiness().await.status == 503).await;
        assert_eq!(readiness().await.json["status"], "draining");
        events.send("data: 1\n\n".to_owned()).unwrap();
        drop(events);
        assert_eq!(call.next().await, 1);
        assert_eq!(listening.next().await, Value::Null);
    };
    soon(async { tokio::join!(guard.stop(), finish) }).await;
}

#[tokio::test]
async fn sessions_outlast_a_rotation_of_the_secret_and_not_its_revocation() {
    let mut world = World::start().await;
    let upstream = StandIn::http().await;
    upstream.serve("/mcp", 200, &[("mcp-session-id", "one")], &json!({}));
    let token = world.token().await;
    let opened = send(world.guard(&upstream).await.request("POST", "/mcp", &token)).await;
    let client = format!("/clients/{}", text(&world.resource["client_id"]));
    let rotate = format!("{client}/rotate");
    for (overlap, status) in [(3600, 200), (0, 404)] {
        if overlap == 0 {
            world.act("POST", &format!("{client}/revoke")).await;
        }
        let rotated = world
            .admin("POST", &rotate, json!({"overlap": overlap}))
            .await
            .ok();
        world.resource["client_secret"] = rotated["client_secret"].clone();
        let guard = world.guard(&upstream).await;
        let request = guard
            .request("POST", "/mcp", &token)
            .header("mcp-session-id", opened.header("mcp-session-id"));
        send(request).await.expect(status);
    }
}

#[tokio::test]
async fn in_an_outage_a_known_api_key_lasts_as_long_as_the_lease_and_a_revoked_one_stays_refused() {
    let mut world = World::with("revocation.lease = '1h'").await;
    let upstream = StandIn::http().await;
    let guard = world.guard(&upstream).await;
    let mut browser = world.browser();
    let revoked = browser.create_api_key("mcp").await;
    assert_eq!(guard.status(&revoked).await, 200);
    let id = world.read("/api-keys").await["api_keys"][0]["id"].clone();
    let known = browser.create_api_key("mcp").await;
    let unknown = browser.create_api_key("mcp").await;
    assert_eq!(guard.status(&known).await, 200);
    world
        .act("DELETE", &format!("/api-keys/{}?wait=30", text(&id)))
        .await;

    // The entry expires, and the next heartbeat drops it.
    world.advance(1200);
    let credentials = &world.resource;
    let metrics = || {
        http()
            .get(format!("{}/.hallpass/metrics", guard.url))
            .basic_auth(
                text(&credentials["client_id"]),
                Some(text(&credentials["client_secret"])),
            )
    };
    eventually("the entry is dropped", async || {
        send(metrics()).await.body.contains("denylist_entries 0")
    })
    .await;
    world.stop().await;
    assert_eq!(guard.status(&known).await, 200);
    assert_eq!(guard.status(&revoked).await, 503);
    assert_eq!(guard.status(&unknown).await, 503);
    world.advance(3700);
    assert_eq!(guard.status(&known).await, 503);
}

#[tokio::test]
async fn a_lone_surrogate_passes_unless_a_rule_reads_it() {
    let world = World::start().await;
    let rules = json!([{"when": "args.path == '/etc'", "effect": "deny"}, {"effect": "allow"}]);
    world
        .change_resource(json!({"rules": rules, "tool_scopes": {"rm": "mcp:full"}}))
        .await;
    let upstream = StandIn::http().await;
    let guard = world.guard(&upstream).await;
    let token = world.token().await;
    let post = async |message: Value| {
        let body = message.to_string().replace("HALF", r"\ud83d");
        let request = guard
            .request("POST", "/mcp", &token)
            .header("content-type", "application/json");
        (send(request.body(body.clone())).await, body)
    };
    let (reply, body) = post(tool_call(
        "a",
        json!({"path": r"\ud83d 😀", "note": "xHALF"}),
    ))
    .await;
    assert_eq!(reply.ok()["body"], body);
    assert_eq!(
        post(tool_call("a", json!({"path": "/etcHALF"})))
            .await
            .0
            .ok()["result"]["isError"],
        true
    );
    post(tool_call("rmHALF", json!({})))
        .await
        .0
        .refused(400, "invalid_request");
}

#[tokio::test]
async fn the_time_of_an_upload_does_not_count_against_the_upstream() {
    let world = World::start().await;
    let upstream = StandIn::http().await;
    let mut settings = world.guard_settings(&upstream.url);
    settings.upstream_timeout = Duration::from_secs(2);
    let guard = Guarded::start(settings).await;
    let slowly = futures_util::stream::unfold(0, async |sent| {
        tokio::time::sleep(Duration::from_millis(500)).await;
        (sent < 6).then_some((Ok::<_, String>("x"), sent + 1))
    });
    let upload = guard
        .request("PUT", "/file", &world.token().await)
        .body(reqwest::Body::wrap_stream(slowly));
    assert_eq!(send(upload).await.ok()["body"], "xxxxxx");
}
