//! API keys, from the admin API to the guard.

use crate::support::*;

async fn users_key(world: &World, changes: Value) -> Value {
    world
        .create(
            "/api-keys",
            with(
                json!({"name": "Nightly", "user_id": world.user["id"], "resource": RESOURCE}),
                changes,
            ),
        )
        .await
}

async fn call(guard: &Guarded, key: &Value) -> Reply {
    send(
        http()
            .get(format!("{}/mcp", guard.url))
            .header("x-api-key", text(&key["key"])),
    )
    .await
}

#[tokio::test]
async fn a_key_acts_for_its_owner_at_one_resource_until_it_is_revoked() {
    let world = World::start().await;
    let upstream = StandIn::http().await;
    let other = world
        .create("/resources", json!({"uri": "https://other.example/mcp"}))
        .await;
    let guard = world.guard(&upstream).await;
    let key = users_key(&world, json!({"scope": "api"})).await;
    let headers = &call(&guard, &key).await.ok()["headers"];
    assert_eq!(
        (
            &headers["x-hallpass-subject"],
            text(&headers["x-hallpass-scope"]),
            headers.get("x-api-key")
        ),
        (&world.user["id"], "api", None)
    );
    assert_eq!(guard.status(&key["key"]).await, 200);
    call(
        &guard,
        &users_key(&world, json!({"resource": other["uri"]})).await,
    )
    .await
    .refused(401, "invalid_token");
    call(&guard, &json!({"key": world.token().await}))
        .await
        .refused(401, "invalid_token");

    let path = format!("/api-keys/{}", text(&key["id"]));
    let stored = world.read(&path).await;
    assert_eq!(
        (
            stored.get("key"),
            &stored["last_used_at"],
            &stored["expires_at"]
        ),
        (
            None,
            &json!(world.clock.now()),
            &json!(world.clock.now() + 90 * DAY as i64)
        )
    );
    let mut feed = world.feed().await;
    assert_eq!(
        world.act("DELETE", &format!("{path}?wait=30")).await["revocation"]["confirmed"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
    call(&guard, &key).await.refused(401, "invalid_token");
    let entry = feed.entry().await;
    assert_eq!(
        (
            text(&entry["kind"]),
            &entry["id"],
            world.is_active(&key["key"]).await
        ),
        ("api_key", &key["id"], false)
    );
}

#[tokio::test]
async fn a_cached_key_dies_with_its_owners_access_and_stays_dead() {
    let world = World::start().await;
    let upstream = StandIn::http().await;
    let guard = world.guard(&upstream).await;
    for (path, off, on) in [
        (
            world.user_path("?wait=30"),
            json!({"agent_access": false}),
            json!({"agent_access": true}),
        ),
        (
            "/tenants/default?wait=30".to_owned(),
            json!({"disabled": true}),
            json!({"disabled": false}),
        ),
    ] {
        let key = users_key(&world, json!({})).await;
        call(&guard, &key).await.ok();
        world.patch(&path, off).await;
        call(&guard, &key).await.refused(401, "invalid_token");
        world.patch(&path, on).await;
        world.advance(3600);
        assert!(!world.is_active(&key["key"]).await);
        assert_eq!(
            world.read(&format!("/api-keys/{}", text(&key["id"]))).await["active"],
            false
        );
        guard.until_ready(true).await;
    }
}

#[tokio::test]
async fn a_key_expires_even_in_a_cache() {
    let world = World::start().await;
    let upstream = StandIn::http().await;
    let guard = world.guard(&upstream).await;
    let key = users_key(&world, json!({"expires_in": 10})).await;
    call(&guard, &key).await.ok();
    world.advance(10);
    call(&guard, &key).await.refused(401, "invalid_token");
    assert!(!world.is_active(&key["key"]).await);
}

#[tokio::test]
async fn a_services_key_dies_with_the_service_and_never_opens_a_delegated_only_resource() {
    let world = World::start().await;
    let upstream = StandIn::http().await;
    let guard = world.guard(&upstream).await;
    let service = world.create("/services", json!({"name": "Indexer"})).await;
    let body = json!({"service_id": service["id"]});
    let key = world.create("/api-keys", body.clone()).await;
    assert_eq!(
        call(&guard, &key).await.ok()["headers"]["x-hallpass-subject"],
        service["client_id"]
    );

    world.change_resource(json!({"delegated_only": true})).await;
    world
        .admin("POST", "/api-keys", body)
        .await
        .refused(400, "invalid_request");
    assert!(!world.is_active(&key["key"]).await);
    eventually("the guard refuses it", async || {
        call(&guard, &key).await.status == 401
    })
    .await;
    call(&guard, &users_key(&world, json!({})).await).await.ok();
    world
        .change_resource(json!({"delegated_only": false}))
        .await;
    eventually("the guard takes it", async || {
        call(&guard, &key).await.status == 200
    })
    .await;

    world
        .act(
            "DELETE",
            &format!("/services/{}?wait=30", text(&service["id"])),
        )
        .await;
    call(&guard, &key).await.refused(401, "invalid_token");
}

#[tokio::test]
async fn a_bad_request_for_a_key_is_refused() {
    let world = World::start().await;
    let admin = world.add_user("root", json!({"admin": true})).await;
    let cases = [
        (json!({"user_id": null}), 400, "invalid_request"),
        (json!({"service_id": "too"}), 400, "invalid_request"),
        (json!({"user_id": "unknown"}), 404, "not_found"),
        (json!({"user_id": admin["id"]}), 403, "access_denied"),
        (
            json!({"resource": "https://other.example/"}),
            400,
            "invalid_request",
        ),
        (json!({"scope": "mcp unknown"}), 400, "invalid_scope"),
        (json!({"tenant": "other"}), 400, "invalid_request"),
        (json!({"expires_in": 0}), 400, "invalid_request"),
    ];
    for (change, status, error) in cases {
        world
            .admin(
                "POST",
                "/api-keys",
                with(json!({"user_id": world.user["id"]}), change),
            )
            .await
            .refused(status, error);
    }
    assert_eq!(world.read("/api-keys").await["count"], 0);
}
