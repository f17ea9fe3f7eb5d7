//! Scheduled keys, metrics, bounds, and mistakes in the settings.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

#[tokio::test]
async fn a_key_is_published_before_it_signs_and_until_its_last_token_has_expired() {
    let world = World::with("keys.rotate_every = '1d'").await;
    let machine = world.machine(json!({})).await;
    let signer = async || {
        jwt_part(&machine.own_token(json!({})).await.ok()["access_token"], 0)["kid"].clone()
    };
    let published = async || world.get("/oauth/jwks").await.body;
    let before = published().await;
    let first = signer().await;
    world.advance(DAY);
    eventually("the key has rotated", async || signer().await != first).await;
    assert!(before.contains(text(&signer().await)) && published().await.contains(text(&first)));
    world.advance(600);
    eventually("the old key is gone", async || {
        !published().await.contains(text(&first))
    })
    .await;
}

#[tokio::test]
async fn metrics_need_an_admin_and_take_no_label_from_a_request() {
    let world = World::start().await;
    world.token().await;
    world.get("/made-up-path").await;
    world.admin("GET", "/users/made-up-id", Value::Null).await;
    assert_eq!(world.get("/metrics").await.status, 401);
    let metrics = send(world.request("GET", "/metrics").bearer_auth(ADMIN_TOKEN))
        .await
        .body;
    assert!(metrics.contains("hallpass_tokens_total 1\n") && metrics.contains("/admin/users/{id}"));
    assert!(!metrics.contains("made-up"));
}

#[tokio::test]
async fn only_the_latest_events_of_strangers_are_kept() {
    let world = World::with("audit.max_anonymous_events = 2").await;
    let mut ids = Vec::new();
    for _ in 0..4 {
        ids.push(world.agent().await.id().to_owned());
    }
    world.advance(60);
    eventually("the oldest are gone", async || {
        !world.read("/audit").await.to_string().contains(&ids[1])
    })
    .await;
    let audit = world.read("/audit").await.to_string();
    assert!(audit.contains(&ids[2]) && audit.contains(&ids[3]) && audit.contains("user.create"));
}

#[tokio::test]
async fn a_connection_past_the_limit_is_told_so_and_closed() {
    let world = World::empty("server.max_connections = 1").await;
    let mut holder = TcpStream::connect(world.address).await.unwrap();
    // A body that is still owed keeps the connection for longer than an idle one.
    holder
        .write_all(
            b"POST /oauth/token HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: 9\r\n\r\n",
        )
        .await
        .unwrap();
    holder.read_exact(&mut [0; 12]).await.unwrap();
    let refusal = world.get("/healthz").await;
    assert_eq!(refusal.header("connection"), "close");
    assert!(
        refusal
            .refused(503, "temporarily_unavailable")
            .contains("server.max_connections")
    );
    drop(holder);
    eventually("there is room", async || {
        world.get("/healthz").await.status == 200
    })
    .await;
}

#[test]
fn a_mistake_in_the_settings_is_named_with_its_line_and_the_right_spelling() {
    for (settings, says) in [
        ("[tokens]\n\nacess_ttl = 60", ["line 3", "access_ttl"]),
        ("[token]\naccess_ttl = 60", ["line 1", "tokens"]),
        (
            "[tokens]\naccess_ttl = '25h'",
            ["line 2", "tokens.access_ttl"],
        ),
        (
            "[rate_limit]\ndevice_code_failures_per_address = 0",
            ["line 2", "from 1 to 10000"],
        ),
    ] {
        let refusal = hallpass::Settings::from_toml(settings)
            .err()
            .unwrap()
            .to_string();
        assert!(says.iter().all(|part| refusal.contains(part)), "{refusal}");
    }
}
