//! The stream on the wire: nothing is missed, and nobody sees another resource's entries.

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

/// Makes entries for the usual resource, and returns their `seq`s in order.
async fn make_entries(world: &World, count: usize) -> Vec<i64> {
    let path = world.machine(json!({})).await.admin_path("/revoke");
    let mut seqs = Vec::new();
    while seqs.len() < count {
        let answers =
            join_all((0..(count - seqs.len()).min(20)).map(|_| world.act("POST", &path))).await;
        seqs.extend(
            answers
                .iter()
                .map(|answer| answer["revocation"]["seq"].as_i64().unwrap()),
        );
    }
    seqs.sort_unstable();
    seqs
}

fn names(events: &[FeedEvent]) -> Vec<&str> {
    events.iter().map(|event| event.name.as_str()).collect()
}

fn seqs(events: &[FeedEvent]) -> Vec<i64> {
    let entries = events.iter().flat_map(|event| {
        event.data["entries"]
            .as_array()
            .cloned()
            .unwrap_or_else(|| vec![event.data.clone()])
    });
    entries
        .filter(|entry| entry.get("kind").is_some())
        .map(|entry| entry["seq"].as_i64().unwrap())
        .collect()
}

#[tokio::test]
async fn a_stream_is_a_snapshot_then_ready_then_entries_and_heartbeats() {
    let world = World::start().await;
    let earlier = make_entries(&world, 501).await;
    let mut feed = world.subscribe(&world.resource, None).await;
    let opening = feed.until_ready().await;
    assert_eq!(
        (names(&opening), seqs(&opening)),
        (vec!["snapshot", "snapshot", "ready"], earlier)
    );
    assert_eq!(
        (opening[2].id, &opening[2].data["resource"]["uri"]),
        (Some(501), &json!(RESOURCE))
    );
    make_entries(&world, 1).await;
    assert_eq!(feed.entry().await["seq"], 502);
    world.advance(5);
    let heartbeat = feed.any().await.unwrap();
    assert_eq!(
        (heartbeat.name.as_str(), heartbeat.id),
        ("heartbeat", Some(502))
    );

    let page = async |query: String| {
        send(world.as_resource(&world.resource, "GET", &format!("/revocations{query}")))
            .await
            .ok()
    };
    let first = page(String::new()).await;
    let second = page(format!("?after={}", text(&first["next"]))).await;
    assert_eq!(
        (&first["count"], &second["count"], second.get("next")),
        (&json!(500), &json!(2), None)
    );
}

#[tokio::test]
async fn nothing_is_missed_or_repeated_between_snapshot_and_stream() {
    let world = World::start().await;
    let subscribers = async {
        let mut feeds = Vec::new();
        for _ in 0..15 {
            feeds.push(world.subscribe(&world.resource, None).await);
        }
        feeds
    };
    let (made, feeds) = tokio::join!(make_entries(&world, 200), subscribers);
    for mut feed in feeds {
        let mut seen = seqs(&feed.until_ready().await);
        while seen.len() < made.len() {
            seen.push(feed.entry().await["seq"].as_i64().unwrap());
        }
        assert_eq!(seen, made);
    }
}

#[tokio::test]
async fn a_stream_resumes_across_a_restart_and_starts_over_where_it_cannot() {
    let mut world = World::start().await;
    let mut feed = world.feed().await;
    make_entries(&world, 3).await;
    world.restart("").await;
    while feed.next().await.is_some() {}
    let opening = async |id| {
        world
            .subscribe(&world.resource, Some(id))
            .await
            .until_ready()
            .await
    };
    let resumed = opening(1).await;
    assert_eq!(
        (names(&resumed), seqs(&resumed)),
        (vec!["revoked", "revoked", "ready"], vec![2, 3])
    );
    assert_eq!(names(&opening(3).await), ["ready"]);
    assert_eq!(names(&opening(4).await), ["snapshot", "ready"]);

    world.advance(600);
    make_entries(&world, 1).await;
    eventually("the log is compacted", async || {
        names(&opening(1).await)[0] == "snapshot"
    })
    .await;
    assert_eq!(seqs(&opening(1).await), [4]);
    assert_eq!(names(&opening(3).await), ["revoked", "ready"]);
}

#[tokio::test]
async fn an_entry_outlives_the_longest_lifetime_that_a_token_was_ever_given() {
    let world = World::start().await;
    world.change_resource(json!({"access_ttl": 7200})).await;
    let token = world.token().await;
    world.change_resource(json!({"access_ttl": 60})).await;
    let mut feed = world.feed().await;
    world.act("POST", &world.user_path("/revoke")).await;
    assert!(feed.entry().await["expires_at"].as_i64() > claims(&token)["exp"].as_i64());
}

#[tokio::test]
async fn a_resource_sees_only_what_concerns_it() {
    let world = World::start().await;
    let other = world
        .create("/resources", json!({"uri": "https://other.example/mcp"}))
        .await;
    let mut feed = world.subscribe(&other, None).await;
    feed.until_ready().await;
    let agent = world.agent().await;
    world.act("POST", &world.user_path("/revoke")).await;
    let tokens = agent.connect().await;
    agent.revoke(&tokens["access_token"]).await.ok();
    agent.revoke(&tokens["refresh_token"]).await.ok();
    world.act("POST", &world.user_path("/revoke")).await;
    world.act("POST", &agent.admin_path("/revoke")).await;
    assert_eq!(
        send(world.as_resource(&other, "GET", "/revocations"))
            .await
            .ok()["count"],
        0
    );

    agent.connect_with(json!({"resource": other["uri"]})).await;
    let seq = &world.act("POST", &world.user_path("/revoke")).await["revocation"]["seq"];
    assert_eq!(&feed.entry().await["seq"], seq);
}

#[tokio::test]
async fn only_a_resources_credentials_open_the_feed() {
    let world = World::start().await;
    let wrong_secret = with(world.resource.clone(), json!({"client_secret": "wrong"}));
    let machine = world.machine(json!({})).await.client;
    for (method, path) in [
        ("GET", "/revocations/stream"),
        ("GET", "/revocations"),
        ("POST", "/revocations/ack"),
        ("DELETE", "/revocations/ack/x"),
    ] {
        send(world.request(method, path).bearer_auth(ADMIN_TOKEN))
            .await
            .refused(401, "invalid_client");
        for credentials in [&wrong_secret, &machine] {
            send(world.as_resource(credentials, method, path))
                .await
                .refused(401, "invalid_client");
        }
    }
}

#[tokio::test]
async fn withdrawing_its_credentials_closes_a_resources_streams() {
    let world = World::start().await;
    let withdrawals = [
        ("POST", "/clients/{client}/rotate", json!({"overlap": 0})),
        ("POST", "/clients/{client}/rotate", json!({"overlap": 20})),
        ("PATCH", "/clients/{client}", json!({"disabled": true})),
        ("PATCH", "/resources/{id}", json!({"disabled": true})),
        ("DELETE", "/resources/{id}", json!({})),
    ];
    for (index, (method, path, body)) in withdrawals.into_iter().enumerate() {
        let resource = world
            .create(
                "/resources",
                json!({"uri": format!("https://other.example/{index}")}),
            )
            .await;
        let mut feed = world.subscribe(&resource, None).await;
        let overlap = body["overlap"].as_u64().unwrap_or(0);
        world
            .admin(
                method,
                &path
                    .replace("{client}", text(&resource["client_id"]))
                    .replace("{id}", text(&resource["id"])),
                body,
            )
            .await
            .ok();
        world.advance(overlap);
        while feed.next().await.is_some() {}
        send(world.as_resource(&resource, "GET", "/revocations/stream"))
            .await
            .refused(401, "invalid_client");
    }
}

#[tokio::test]
async fn a_subscriber_that_stops_reading_is_dropped_and_holds_nobody_up() {
    use base64::prelude::{BASE64_STANDARD, Engine};
    let world = World::start().await;
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    // Fixed, so that it fills. Below a few segments, reading would not reopen the window until the next probe.
    socket.set_recv_buffer_size(200 * 1024).unwrap();
    let mut stalled = socket.connect(world.address).await.unwrap();
    let basic = BASE64_STANDARD.encode(format!(
        "{}:{}",
        text(&world.resource["client_id"]),
        text(&world.resource["client_secret"])
    ));
    stalled
        .write_all(
            format!("GET /revocations/stream HTTP/1.1\r\nHost: x\r\nAuthorization: Basic {basic}\r\n\r\n")
                .as_bytes(),
        )
        .await
        .unwrap();
    stalled.read_exact(&mut [0; 12]).await.unwrap();
    let mut reader = world.feed().await;

    // Large events fill the sockets' buffers; small ones then fill the backlog.
    let rules: Value = (0..1000)
        .map(|tool| (format!("{tool:0>200}"), "mcp"))
        .collect();
    world.change_resource(json!({"tool_scopes": rules})).await;
    while reader.next().await.unwrap().name != "revoked" {}
    for round in 0..40 {
        world
            .change_resource(json!({"name": format!("round {round}"), "tool_scopes": rules}))
            .await;
        assert_eq!(reader.next().await.unwrap().name, "resource");
    }
    world.change_resource(json!({"tool_scopes": {}})).await;
    reader.next().await.unwrap();
    let path = world.machine(json!({})).await.admin_path("/revoke");
    for _ in 0..1100 {
        let seq = &world.act("POST", &path).await["revocation"]["seq"];
        assert_eq!(&reader.entry().await["seq"], seq);
    }
    let mut rest = Vec::new();
    soon(stalled.read_to_end(&mut rest)).await.unwrap();
    assert!(!String::from_utf8_lossy(&rest).contains("id: 1101\n"));
}

#[tokio::test]
async fn a_snapshot_holds_what_another_process_wrote() {
    let world = World::start().await;
    let entry = json!({"seq": 1, "kind": "key", "id": "k"});
    let sql = format!(
        "INSERT INTO revocations VALUES (1, '*', 'k', '{entry}', {}); UPDATE counters SET value = 1 WHERE name = 'log_head'",
        i64::MAX
    );
    run_sql(&world.database, &sql).await;
    assert_eq!(
        seqs(
            &world
                .subscribe(&world.resource, None)
                .await
                .until_ready()
                .await
        ),
        [1]
    );
}
