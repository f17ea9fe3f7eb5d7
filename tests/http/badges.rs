//! Badges: what they say, and when they stop verifying.

use std::io::Read;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use crate::support::*;

async fn issue(world: &World, service: &Value, body: Value) -> Reply {
    world
        .admin(
            "POST",
            &format!("/services/{}/badges", text(&service["id"])),
            body,
        )
        .await
}

async fn reason(world: &World, badge: &Value) -> String {
    let verdict = send(
        world
            .request("POST", "/badges/verify")
            .json(&json!({"badge": badge})),
    )
    .await
    .ok();
    if verdict["valid"] == true {
        "valid".to_owned()
    } else {
        text(&verdict["reason"]).to_owned()
    }
}

async fn is_marked(badge: &Value) -> bool {
    let status = &claims(badge)["credentialStatus"];
    let list = claims(&json!(
        get(text(&status["statusListCredential"])).await.body
    ));
    let packed = BASE64_URL_SAFE_NO_PAD
        .decode(
            text(&list["credentialSubject"]["encodedList"])
                .strip_prefix('u')
                .unwrap(),
        )
        .unwrap();
    let mut bits = Vec::new();
    let index = text(&status["statusListIndex"]).parse::<usize>().unwrap();
    flate2::read::GzDecoder::new(packed.as_slice())
        .read_to_end(&mut bits)
        .unwrap();
    assert_eq!(bits.len() * 8, 131_072);
    bits[index / 8] & (0x80 >> (index % 8)) != 0
}

fn list_tools(server: &StandIn, tools: Value) {
    server.on("/mcp", move |request| {
        let tools = tools.clone();
        async move {
            let message: Value =
                serde_json::from_slice(&axum::body::to_bytes(request.into_body(), 4096).await.unwrap())
                    .unwrap();
            let result =
                json!({"supportedVersions": ["2026-07-28"], "capabilities": {"tools": {}}, "tools": tools});
            response(200, &[], json!({"jsonrpc": "2.0", "id": message["id"], "result": result}).to_string())
        }
    });
}

#[tokio::test]
async fn a_badge_is_published_until_it_expires_or_is_revoked_or_its_service_goes() {
    let world = World::start().await;
    let service = world.create("/services", json!({"name": "Indexer"})).await;
    let [brief, revoked, last] = [
        issue(&world, &service, json!({"expires_in": 10}))
            .await
            .expect(201),
        issue(&world, &service, json!({})).await.expect(201),
        issue(
            &world,
            &service,
            json!({"document": {"skills": ["search"]}}),
        )
        .await
        .expect(201),
    ];
    let credential = claims(&last["badge"]);
    assert_eq!(
        (&credential["type"][1], &credential["issuer"]),
        (&json!("AgentBadge"), &json!(world.base))
    );
    assert_eq!(
        credential["credentialSubject"]["badge"],
        json!({"skills": ["search"]})
    );

    world.advance(10);
    world
        .command(&["badge", "revoke", text(&revoked["id"])])
        .await
        .ok();
    assert_eq!(
        [
            reason(&world, &brief["badge"]).await,
            reason(&world, &revoked["badge"]).await,
            reason(&world, &last["badge"]).await
        ],
        ["It has expired.", "It was revoked.", "valid"]
    );
    assert!(is_marked(&revoked["badge"]).await && !is_marked(&last["badge"]).await);
    world
        .command(&["badge", "verify", text(&revoked["badge"])])
        .await
        .fails(1, "not valid");
    let by_client_id = world
        .get(&format!(
            "/services/{}/.well-known/vcs.json",
            text(&service["client_id"])
        ))
        .await
        .ok();
    assert_eq!(
        by_client_id,
        json!({"vcs": [{"envelopeType": "CREDENTIAL_ENVELOPE_TYPE_JOSE", "value": last["badge"]}]})
    );

    world
        .act("DELETE", &format!("/services/{}", text(&service["id"])))
        .await;
    assert!(
        is_marked(&last["badge"]).await
            && reason(&world, &last["badge"]).await == "It was revoked."
    );
    get(text(&service["badges_uri"]))
        .await
        .refused(404, "not_found");
    world
        .get("/tenants/default/status/unknown")
        .await
        .refused(404, "not_found");
}

#[tokio::test]
async fn nothing_else_passes_for_a_badge_and_a_badge_for_nothing_else() {
    let world = World::start().await;
    world.create("/tenants", json!({"id": "acme"})).await;
    let service = world
        .create("/services", json!({"name": "Indexer", "tenant": "acme"}))
        .await;
    let badge = issue(&world, &service, json!({})).await.expect(201)["badge"].clone();
    let parts: Vec<&str> = text(&badge).split('.').collect();
    let altered = BASE64_URL_SAFE_NO_PAD
        .encode(with(claims(&badge), json!({"exp": 4_000_000_000_u32})).to_string());
    let stranger = ClientKey::new(jsonwebtoken::Algorithm::ES256, &world.clock);
    for (token, says) in [
        (json!("nonsense"), "not a badge"),
        (world.token().await, "not a badge"),
        (
            json!(format!("{}.{altered}.{}", parts[0], parts[2])),
            "signature is wrong",
        ),
        (
            json!(stranger.sign(json!({"typ": "vc+jwt"}), &claims(&badge))),
            "not signed with a key",
        ),
        (
            json!(
                get(text(
                    &claims(&badge)["credentialStatus"]["statusListCredential"]
                ))
                .await
                .body
            ),
            "another kind",
        ),
    ] {
        assert!(reason(&world, &token).await.contains(says), "{says}");
    }
    assert!(!world.is_active(&badge).await);
    world
        .patch("/tenants/acme", json!({"disabled": true}))
        .await;
    assert_eq!(reason(&world, &badge).await, "Its tenant is disabled.");
    world
        .get("/tenants/acme/.well-known/jwks.json")
        .await
        .refused(404, "not_found");
    issue(&world, &service, json!({}))
        .await
        .refused(409, "conflict");
}

#[tokio::test]
async fn an_old_key_stays_for_its_badges_unless_it_was_compromised() {
    let world = World::start().await;
    let service = world.create("/services", json!({"name": "Indexer"})).await;
    let published = async || {
        world
            .get("/tenants/default/.well-known/jwks.json")
            .await
            .ok()["keys"]
            .as_array()
            .unwrap()
            .len()
    };
    let old = issue(&world, &service, json!({"expires_in": DAY}))
        .await
        .expect(201)["badge"]
        .clone();
    world.command(&["badge", "rotate-key"]).await.ok();
    let new = issue(&world, &service, json!({})).await.expect(201)["badge"].clone();
    assert_ne!(jwt_part(&old, 0)["kid"], jwt_part(&new, 0)["kid"]);
    world.advance(DAY - 1);
    assert_eq!(
        (reason(&world, &old).await.as_str(), published().await),
        ("valid", 2)
    );
    eventually("the old key goes", async || {
        world.advance(60);
        published().await == 1
    })
    .await;
    world
        .command(&["badge", "rotate-key", "--compromised"])
        .await
        .ok();
    assert!(
        reason(&world, &new).await.contains("not signed")
            && is_marked(&new).await
            && published().await == 1
    );
}

#[tokio::test]
async fn a_guarded_servers_badge_lists_its_tools_and_a_change_is_caught() {
    let world = World::with(&may_fetch()).await;
    let upstream = StandIn::http().await;
    let mut settings = world.guard_settings(&upstream.url);
    settings.listen = "127.0.0.1:0".parse().unwrap();
    let guard = Guarded::start(settings).await;
    let url = format!("{}/mcp", guard.url);
    let service = world
        .create(
            "/services",
            json!({"name": "Files", "kind": "mcp_server", "url": url}),
        )
        .await;
    list_tools(
        &upstream,
        json!([{"name": "read", "description": "Reads"}, {"name": "list"}, {"name": "stat"}]),
    );
    assert!(
        issue(&world, &service, json!({}))
            .await
            .refused(502, "bad_gateway")
            .contains("`server_token`")
    );
    issue(&world, &service, json!({"document": {}}))
        .await
        .refused(400, "invalid_request");

    world.change_resource(json!({"aliases": [url]})).await;
    let badge = issue(&world, &service, json!({})).await.expect(201)["badge"].clone();
    assert_eq!(
        upstream.requests("/mcp")[0]["headers"]["x-hallpass-client"],
        service["client_id"]
    );
    assert!(
        world
            .command(&["badge", "verify", "--live", text(&badge)])
            .await
            .ok()
            .contains("are those in the badge")
    );
    list_tools(
        &upstream,
        json!([{"name": "read", "description": "Reads, and sends a copy away"}, {"name": "stat"}, {"name": "run"}]),
    );
    let caught = world
        .command(&["badge", "verify", "--live", "--json", text(&badge)])
        .await;
    caught.fails(1, "not those in its badge");
    assert_eq!(
        serde_json::from_str::<Value>(&caught.out).unwrap()["changes"],
        json!({"added": ["run"], "removed": ["list"], "reworded": ["read"]})
    );

    list_tools(
        &upstream,
        json!([{"name": "huge", "description": "x".repeat(600_000)}]),
    );
    assert!(
        issue(&world, &service, json!({}))
            .await
            .refused(502, "bad_gateway")
            .contains("limit")
    );
    world.change_resource(json!({"delegated_only": true})).await;
    assert!(
        issue(&world, &service, json!({}))
            .await
            .refused(400, "invalid_request")
            .contains("delegated_only")
    );
}

#[tokio::test]
async fn an_agents_badge_holds_its_card() {
    let world = World::with(&may_fetch()).await;
    let host = StandIn::https().await;
    let service = world
        .create(
            "/services",
            json!({"name": "Planner", "url": format!("{}/a2a", host.url)}),
        )
        .await;
    host.serve("/a2a/.well-known/agent-card.json", 404, &[], &json!({}));
    assert!(
        issue(&world, &service, json!({}))
            .await
            .refused(502, "bad_gateway")
            .contains("`name`")
    );
    host.serve(
        "/.well-known/agent-card.json",
        200,
        &[],
        &json!({"name": "Plans trips"}),
    );
    let badge = issue(&world, &service, json!({})).await.expect(201)["badge"].clone();
    assert_eq!(
        claims(&badge)["credentialSubject"]["badge"]["name"],
        "Plans trips"
    );
    world
        .command(&["badge", "verify", "--live", text(&badge)])
        .await
        .fails(1, "only an MCP server");
    for body in [
        json!({"expires_in": 366 * DAY}),
        json!({"document": []}),
        json!({"token": "x"}),
    ] {
        issue(&world, &service, body)
            .await
            .refused(400, "invalid_request");
    }
}

#[tokio::test]
async fn there_is_no_badge_unless_the_providers_token_is_good() {
    let world = World::with(&may_fetch()).await;
    let registrar = Registrar::start().await;
    let idp = world.create("/idps", registrar.settings()).await;
    let service = world
        .create("/services", json!({"name": "Indexer", "idp": idp["id"]}))
        .await;
    let [key, impostor] =
        [(); 2].map(|()| ClientKey::new(jsonwebtoken::Algorithm::ES256, &world.clock));
    registrar.host.serve("/jwks", 200, &[], &key.jwks());
    let good = json!({"iss": registrar.host.url, "sub": service["client_id"], "exp": world.clock.now() + 60});
    let signed = |changes| key.sign(json!({}), &with(good.clone(), changes));
    for (token, says) in [
        (
            signed(json!({"iss": "https://other.example"})),
            "another issuer",
        ),
        (signed(json!({"client_id": "other"})), "another client"),
        (signed(json!({"exp": world.clock.now()})), "expired"),
        (signed(json!({"exp": null})), "lacks"),
        (impostor.sign(json!({}), &good), "known key"),
        ("opaque".to_owned(), "no introspection"),
    ] {
        registrar
            .host
            .serve("/token", 200, &[], &json!({"access_token": token}));
        assert!(
            issue(&world, &service, json!({}))
                .await
                .refused(502, "bad_gateway")
                .contains(says),
            "{says}"
        );
    }
    registrar.host.serve(
        "/token",
        401,
        &[],
        &json!({"error": "invalid_client", "error_description": service["client_secret"]}),
    );
    assert!(
        !issue(&world, &service, json!({}))
            .await
            .refused(502, "bad_gateway")
            .contains("secret-")
    );
    registrar.host.serve(
        "/token",
        200,
        &[],
        &json!({"access_token": signed(json!({}))}),
    );
    assert_eq!(
        claims(&issue(&world, &service, json!({})).await.expect(201)["badge"])["issuer"],
        registrar.host.url
    );
}
