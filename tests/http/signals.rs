//! OpenID Shared Signals: streams, poll (RFC 8936) and push (RFC 8935).

use crate::support::*;

const SESSION_REVOKED: &str = "https://schemas.openid.net/secevent/caep/event-type/session-revoked";
const CREDENTIAL_CHANGE: &str =
    "https://schemas.openid.net/secevent/caep/event-type/credential-change";
const VERIFICATION: &str = "https://schemas.openid.net/secevent/ssf/event-type/verification";

async fn call_as(
    world: &World,
    resource: &Value,
    scope: &str,
    method: &str,
    path: &str,
    body: Value,
) -> Reply {
    let tokens = world
        .agent_of(resource.clone())
        .own_token(json!({"scope": scope}))
        .await
        .ok();
    send(
        world
            .request(method, path)
            .bearer_auth(text(&tokens["access_token"]))
            .json(&body),
    )
    .await
}

async fn call(world: &World, method: &str, path: &str, body: Value) -> Reply {
    call_as(world, &world.resource, "ssf.manage", method, path, body).await
}

async fn poll(world: &World, stream: &Value, body: Value) -> Value {
    call(
        world,
        "POST",
        &text(&stream["delivery"]["endpoint_url"]).replace(&world.base, ""),
        with(json!({"returnImmediately": true}), body),
    )
    .await
    .ok()
}

fn events(polled: &Value) -> Vec<Value> {
    polled["sets"]
        .as_object()
        .unwrap()
        .values()
        .map(claims)
        .collect()
}

fn push_to(url: &str) -> Value {
    json!({"delivery": {"method": "urn:ietf:rfc:8935", "endpoint_url": url, "authorization_header": "Bearer for-the-receiver"}})
}

#[tokio::test]
async fn a_receiver_manages_its_own_streams() {
    let world = World::start().await;
    let metadata = world.get("/.well-known/ssf-configuration").await.ok();
    assert_eq!(
        (
            text(&metadata["spec_version"]),
            text(&metadata["configuration_endpoint"])
        ),
        ("1_0", format!("{}/ssf/stream", world.base).as_str())
    );
    let stream = call(
        &world,
        "POST",
        "/ssf/stream",
        json!({"events_requested": [CREDENTIAL_CHANGE, "urn:unknown"], "description": "Mine"}),
    )
    .await
    .expect(201);
    assert_eq!(
        (
            text(&stream["aud"]),
            &stream["events_delivered"],
            text(&stream["delivery"]["method"])
        ),
        (RESOURCE, &json!([CREDENTIAL_CHANGE]), "urn:ietf:rfc:8936")
    );
    let id = json!({"stream_id": stream["stream_id"]});
    let one = format!("/ssf/stream?stream_id={}", text(&stream["stream_id"]));
    assert_eq!(
        call(&world, "GET", "/ssf/stream", json!({})).await.ok(),
        json!([stream])
    );

    let patched = call(
        &world,
        "PATCH",
        "/ssf/stream",
        with(id.clone(), json!({"events_requested": [SESSION_REVOKED]})),
    )
    .await
    .ok();
    assert_eq!(
        (text(&patched["description"]), &patched["events_delivered"]),
        ("Mine", &json!([SESSION_REVOKED]))
    );
    assert!(
        call(
            &world,
            "PUT",
            "/ssf/stream",
            with(patched, json!({"description": null}))
        )
        .await
        .ok()
        .get("description")
        .is_none()
    );
    for wrong in [
        json!({"aud": "other"}),
        json!({"stream_id": null}),
        json!({"delivery": {"method": "urn:other"}}),
    ] {
        call(&world, "PATCH", "/ssf/stream", with(id.clone(), wrong))
            .await
            .refused(400, "invalid_request");
    }

    let other = world
        .create("/resources", json!({"uri": "https://other.example/mcp"}))
        .await;
    let poll_path = format!("/ssf/poll/{}", text(&stream["stream_id"]));
    for (method, path) in [
        ("GET", one.as_str()),
        ("DELETE", &one),
        ("PATCH", "/ssf/stream"),
        ("POST", "/ssf/verify"),
        ("POST", &poll_path),
    ] {
        call_as(&world, &other, "ssf.manage", method, path, id.clone())
            .await
            .refused(404, "not_found");
        send(
            world
                .request(method, path)
                .bearer_auth(text(&world.token().await))
                .json(&id),
        )
        .await
        .refused(401, "invalid_token");
    }
    call_as(&world, &world.resource, "ssf.read", "GET", &one, json!({}))
        .await
        .ok();
    call_as(
        &world,
        &world.resource,
        "ssf.read",
        "DELETE",
        &one,
        json!({}),
    )
    .await
    .refused(403, "insufficient_scope");
    call(&world, "DELETE", &one, json!({})).await.expect(204);
    for status in [[201; 10].as_slice(), &[409]].concat() {
        call(&world, "POST", "/ssf/stream", json!({}))
            .await
            .expect(status);
    }
}

#[tokio::test]
async fn a_password_change_is_offered_as_two_events_until_they_are_acknowledged() {
    let mut world = World::start().await;
    let stream = call(&world, "POST", "/ssf/stream", json!({}))
        .await
        .expect(201);
    world.token().await;
    world
        .admin(
            "PUT",
            &world.user_path("/password"),
            json!({"password": "a new password"}),
        )
        .await
        .ok();
    world.restart("").await;

    let first = poll(&world, &stream, json!({"maxEvents": 1})).await;
    let (jti, token) = first["sets"].as_object().unwrap().iter().next().unwrap();
    let header = jwt_part(token, 0);
    let revoked = claims(token);
    assert_eq!(
        (
            text(&header["typ"]),
            text(&header["alg"]),
            &first["moreAvailable"]
        ),
        ("secevent+jwt", "RS256", &json!(true))
    );
    assert_eq!(
        revoked["sub_id"],
        json!({"format": "iss_sub", "iss": world.base, "sub": world.user["id"]})
    );
    assert_eq!(
        (
            text(&revoked["jti"]),
            text(&revoked["aud"]),
            revoked.get("sub"),
            revoked.get("exp")
        ),
        (jti.as_str(), RESOURCE, None, None)
    );
    assert!(revoked["events"][SESSION_REVOKED]["reason_admin"]["en"].is_string());
    assert!(!world.is_active(token).await);
    assert_eq!(events(&poll(&world, &stream, json!({})).await).len(), 2);

    let [changed] = events(&poll(&world, &stream, json!({"ack": [jti]})).await)
        .try_into()
        .unwrap();
    let change = &changed["events"][CREDENTIAL_CHANGE];
    assert_eq!(
        (
            text(&change["credential_type"]),
            text(&change["change_type"]),
            &changed["txn"]
        ),
        ("password", "update", &revoked["txn"])
    );
    let rejected = json!({"setErrs": {text(&changed["jti"]): {"err": "invalid_request", "description": "no"}}});
    assert_eq!(
        poll(&world, &stream, rejected).await,
        json!({"sets": {}, "moreAvailable": false})
    );
}

#[tokio::test]
async fn a_paused_stream_holds_events_and_a_disabled_one_drops_them() {
    let world = World::start().await;
    let stream = call(&world, "POST", "/ssf/stream", json!({}))
        .await
        .expect(201);
    world.token().await;
    let set = async |status: &str| {
        call(
            &world,
            "POST",
            "/ssf/status",
            json!({"stream_id": stream["stream_id"], "status": status}),
        )
        .await
    };
    for (status, held) in [("disabled", 0), ("paused", 1)] {
        set(status).await.ok();
        assert_eq!(
            call(
                &world,
                "GET",
                &format!("/ssf/status?stream_id={}", text(&stream["stream_id"])),
                json!({})
            )
            .await
            .ok()["status"],
            status
        );
        world.act("POST", &world.user_path("/revoke")).await;
        assert!(events(&poll(&world, &stream, json!({})).await).is_empty());
        set("enabled").await.ok();
        assert_eq!(events(&poll(&world, &stream, json!({})).await).len(), held);
    }
    set("other").await.refused(400, "invalid_request");
}

#[tokio::test]
async fn a_long_poll_gets_a_verification_event() {
    let world = World::start().await;
    let stream = call(&world, "POST", "/ssf/stream", json!({}))
        .await
        .expect(201);
    let verify = || {
        call(
            &world,
            "POST",
            "/ssf/verify",
            json!({"stream_id": stream["stream_id"], "state": "abc"}),
        )
    };
    let (polled, asked) = tokio::join!(
        poll(&world, &stream, json!({"returnImmediately": null})),
        verify()
    );
    asked.expect(204);
    let event = &events(&polled)[0];
    assert_eq!(
        (&event["events"], &event["sub_id"]),
        (
            &json!({VERIFICATION: {"state": "abc"}}),
            &json!({"format": "opaque", "id": stream["stream_id"]})
        )
    );
    verify().await.refused(429, "rate_limited");
}

#[tokio::test]
async fn pushes_are_retried_in_order_across_a_restart() {
    let mut world = World::with(&may_fetch()).await;
    let receiver = StandIn::https().await;
    let stream = call(
        &world,
        "POST",
        "/ssf/stream",
        push_to(&receiver.serve("/events", 500, &[], &json!({}))),
    )
    .await
    .expect(201);
    assert!(stream["delivery"].get("authorization_header").is_none());
    call(&world, "PUT", "/ssf/stream", stream).await.ok();
    world.token().await;
    world
        .admin(
            "PUT",
            &world.user_path("/password"),
            json!({"password": "a new password"}),
        )
        .await
        .ok();
    let pushed = || receiver.requests("/events");
    eventually("a push fails", async || !pushed().is_empty()).await;
    world.stop().await;
    receiver.serve("/events", 202, &[], &json!({}));
    world.restart(&may_fetch()).await;
    world.advance(20);

    let event_type = |push: &Value| {
        claims(&push["body"])["events"]
            .as_object()
            .unwrap()
            .keys()
            .next()
            .unwrap()
            .clone()
    };
    eventually("both are delivered", async || {
        pushed().last().map(event_type).as_deref() == Some(CREDENTIAL_CHANGE)
    })
    .await;
    assert_eq!(
        pushed().iter().map(event_type).collect::<Vec<_>>(),
        [SESSION_REVOKED, SESSION_REVOKED, CREDENTIAL_CHANGE]
    );
    assert_eq!(claims(&pushed()[0]["body"]), claims(&pushed()[1]["body"]));
    let headers = &pushed()[2]["headers"];
    assert_eq!(
        (
            text(&headers["content-type"]),
            text(&headers["authorization"])
        ),
        ("application/secevent+jwt", "Bearer for-the-receiver")
    );
}

#[tokio::test]
async fn an_event_that_the_receiver_rejects_does_not_block_the_next() {
    let world = World::with(&may_fetch()).await;
    let receiver = StandIn::https().await;
    call(
        &world,
        "POST",
        "/ssf/stream",
        push_to(&receiver.serve("/events", 400, &[], &json!({"err": "invalid_request"}))),
    )
    .await
    .expect(201);
    world.token().await;
    world
        .admin(
            "PUT",
            &world.user_path("/password"),
            json!({"password": "a new password"}),
        )
        .await
        .ok();
    eventually("both are tried", async || {
        receiver.requests("/events").len() == 2
    })
    .await;
}

#[tokio::test]
async fn a_receivers_url_is_a_strangers_url() {
    let world = World::start().await;
    let receiver = StandIn::https().await;
    for url in [
        format!("{}/events", receiver.url),
        receiver
            .url
            .replace("https://127.0.0.1", "http://localhost"),
        "not a URL".to_owned(),
    ] {
        assert!(
            call(&world, "POST", "/ssf/stream", push_to(&url))
                .await
                .refused(400, "invalid_request")
                .contains("endpoint_url")
        );
    }
}

#[tokio::test]
async fn revoking_one_grant_names_that_session_and_events_come_oldest_first() {
    let world = World::start().await;
    let stream = call(&world, "POST", "/ssf/stream", json!({}))
        .await
        .expect(201);
    let mut expected = Vec::new();
    for _ in 0..6 {
        let sid = claims(&world.token().await)["sid"].clone();
        world
            .act("DELETE", &format!("/grants/{}", text(&sid)))
            .await;
        let user = json!({"format": "iss_sub", "iss": world.base, "sub": world.user["id"]});
        expected.push(
            json!({"format": "complex", "user": user, "session": {"format": "opaque", "id": sid}}),
        );
    }
    let body = call(
        &world,
        "POST",
        &format!("/ssf/poll/{}", text(&stream["stream_id"])),
        json!({}),
    )
    .await
    .body;
    let in_order = body
        .split('"')
        .filter(|part| part.matches('.').count() == 2);
    assert_eq!(
        in_order
            .map(|token| claims(&json!(token))["sub_id"].clone())
            .collect::<Vec<_>>(),
        expected
    );
}
