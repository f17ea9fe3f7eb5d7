//! Leases, and the receipts that rest on them.

use crate::support::*;

fn ids(receipt: &Value, state: &str) -> Vec<String> {
    receipt["revocation"][state]
        .as_array()
        .unwrap()
        .iter()
        .map(|holder| text(&holder["id"]).to_owned())
        .collect()
}

#[tokio::test]
async fn a_receipt_returns_as_soon_as_every_holder_has_acknowledged() {
    let world = World::start().await;
    world.token().await;
    let mut feed = world.feed().await;
    let _only_listens = world.feed().await;
    assert_eq!(
        world.acknowledge("a", 0).await.ok(),
        json!({"seq": 0, "lease": 60})
    );
    let subscriber = async {
        world
            .acknowledge("a", feed.entry().await["seq"].as_i64().unwrap())
            .await
            .ok()
    };
    // Longer than a test waits for anything.
    let path = world.user_path("/revoke?wait=300");
    let (receipt, _) = tokio::join!(world.act("POST", &path), subscriber);
    assert_eq!(
        (ids(&receipt, "confirmed"), ids(&receipt, "pending")),
        (vec!["a".to_owned()], vec![])
    );
}

#[tokio::test]
async fn a_lease_is_pending_until_it_ends_connected_or_not_and_across_a_restart() {
    let mut world = World::start().await;
    world.token().await;
    for instance in ["gone", "leaving"] {
        world.acknowledge(instance, 0).await.ok();
    }
    world.restart("revocation.lease = 5").await;
    let path = world.user_path("/revoke?wait=0.05");
    assert_eq!(
        ids(&world.act("POST", &path).await, "pending"),
        ["gone", "leaving"]
    );
    assert_eq!(
        world.acknowledge("gone", 0).await.ok(),
        json!({"seq": 1, "lease": 5})
    );
    let listed = &world.read("/subscribers").await["subscribers"][0];
    assert_eq!(
        (
            text(&listed["id"]),
            &listed["lag"],
            text(&listed["resource"])
        ),
        ("gone", &json!(1), RESOURCE)
    );

    send(world.as_resource(&world.resource, "DELETE", "/revocations/ack/leaving"))
        .await
        .expect(204);
    world.advance(60);
    assert_eq!(ids(&world.act("POST", &path).await, "pending"), ["gone"]);
    world.advance(1);
    assert!(ids(&world.act("POST", &path).await, "pending").is_empty());
}

#[tokio::test]
async fn a_receipt_does_not_wait_for_a_resource_that_the_entry_does_not_concern() {
    let world = World::start().await;
    world
        .create("/resources", json!({"uri": "https://other.example/mcp"}))
        .await;
    world
        .agent()
        .await
        .connect_with(json!({"resource": "https://other.example/mcp"}))
        .await;
    world.acknowledge("a", 0).await.ok();
    assert_eq!(
        world
            .act("POST", &world.user_path("/revoke?wait=300"))
            .await["revocation"],
        json!({"seq": 1, "confirmed": [], "pending": []})
    );
    assert_eq!(world.acknowledge("a", 0).await.ok()["seq"], 0);
}

#[tokio::test]
async fn bad_acknowledgements_and_waits_are_refused_and_change_nothing() {
    let world = World::start().await;
    let token = world.token().await;
    for (instance, seq) in [("a", 1), ("a", -1), ("", 0), ("a b", 0)] {
        world
            .acknowledge(instance, seq)
            .await
            .refused(400, "invalid_request");
    }
    for wait in ["soon", "-1", "301", "NaN"] {
        world
            .admin(
                "POST",
                &world.user_path(&format!("/revoke?wait={wait}")),
                Value::Null,
            )
            .await
            .refused(400, "invalid_request");
    }
    assert!(world.is_active(&token).await && world.read("/subscribers").await["count"] == 0);
}
