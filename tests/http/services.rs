//! Services and their providers. The vendors' own are in the interop suite.

use crate::support::*;

fn path(service: &Value, below: &str) -> String {
    format!("/services/{}{below}", text(&service["id"]))
}

async fn fetch(service: &Value) -> Reply {
    send(
        http()
            .get(text(&service["credential_uri"]))
            .bearer_auth(text(&service["service_key"])),
    )
    .await
}

async fn works(world: &World, credential: &Value) -> bool {
    world
        .agent_of(credential.clone())
        .own_token(json!({}))
        .await
        .status
        == 200
}

async fn at_registrar(more: Value) -> (World, Registrar, Value, Value) {
    let world = World::with(&may_fetch()).await;
    let registrar = Registrar::start().await;
    let idp = world.create("/idps", registrar.settings()).await;
    let service = world
        .create(
            "/services",
            with(json!({"name": "Indexer", "idp": idp["id"]}), more),
        )
        .await;
    (world, registrar, idp, service)
}

/// Moves the clock until the background work has done something.
async fn in_time(world: &World, what: &str, mut holds: impl AsyncFnMut() -> bool) {
    eventually(what, async || {
        world.advance(5);
        holds().await
    })
    .await;
}

#[tokio::test]
async fn a_service_fetches_its_current_credential_with_a_key_that_opens_nothing_else() {
    let world = World::start().await;
    let service = world
        .create(
            "/services",
            json!({"name": "Indexer", "resources": [RESOURCE]}),
        )
        .await;
    let other = world.create("/services", json!({"name": "Other"})).await;
    assert_eq!(
        fetch(&service).await.ok()["client_secret"],
        service["client_secret"]
    );
    fetch(&with(
        service.clone(),
        json!({"service_key": other["service_key"]}),
    ))
    .await
    .refused(401, "invalid_token");
    get(text(&service["credential_uri"]))
        .await
        .refused(401, "invalid_token");
    world
        .admin_as(
            text(&service["service_key"]),
            "GET",
            "/services",
            Value::Null,
        )
        .await
        .refused(401, "invalid_token");
    assert!(
        !format!(
            "{}{}",
            world.read("/services").await,
            world.read("/audit").await
        )
        .contains("hp_")
    );

    let rotated = world
        .admin("POST", &path(&service, "/rotate"), json!({"overlap": 60}))
        .await
        .ok();
    assert_eq!(
        fetch(&service).await.ok()["client_secret"],
        rotated["client_secret"]
    );
    assert!(works(&world, &service).await && works(&world, &rotated).await);
    world.advance(60);
    assert!(!works(&world, &service).await && works(&world, &rotated).await);

    let client = world.agent_of(service.clone());
    world
        .admin("POST", &client.admin_path("/rotate"), json!({}))
        .await
        .refused(409, "conflict");
    world
        .admin("DELETE", &client.admin_path(""), json!({}))
        .await
        .refused(409, "conflict");
    world
        .admin(
            "PATCH",
            &client.admin_path(""),
            json!({"token_endpoint_auth_method": "none"}),
        )
        .await
        .refused(400, "invalid_request");
    let rekeyed = world
        .command(&["service", "key", "indexer", "--json"])
        .await
        .json();
    assert_eq!(
        (fetch(&service).await.status, fetch(&rekeyed).await.status),
        (401, 200)
    );
    world
        .patch(&client.admin_path(""), json!({"disabled": true}))
        .await;
    fetch(&rekeyed).await.refused(401, "invalid_token");
}

#[tokio::test]
async fn a_provider_is_stored_only_once_it_has_shown_every_permission() {
    let world = World::with(&may_fetch()).await;
    let registrar = Registrar::start().await;
    let refused = async |changes| {
        world
            .admin("POST", "/idps", with(registrar.settings(), changes))
            .await
            .refused(400, "invalid_request")
    };
    for (changes, says) in [
        (
            json!({"initial_access_token": "wrong"}),
            "permission to register",
        ),
        (json!({"initial_access_tokn": "x"}), "unknown field"),
        (json!({"issuer": null}), "`issuer`"),
        (json!({"tenant": "nobody"}), "no tenant"),
        (
            json!({"kind": "cimd", "initial_access_token": null}),
            "client_id_metadata_document_supported",
        ),
        (
            json!({"kind": "okta", "url": registrar.host.url, "issuer": null, "initial_access_token": null, "client_id": "x", "private_key": "x", "scope": "x"}),
            "PEM",
        ),
    ] {
        let description = refused(changes).await;
        assert!(
            description.contains(says) && !description.contains("their initial"),
            "{description}"
        );
    }
    *registrar.deletes_with.lock() = 403;
    assert!(refused(json!({})).await.contains("RFC 7592"));
    assert_eq!(world.read("/idps").await["count"], 0);

    *registrar.deletes_with.lock() = 204;
    let idp = format!(
        "/idps/{}",
        text(&world.create("/idps", registrar.settings()).await["id"])
    );
    for patch in [
        json!({"issuer": "https://other.example"}),
        json!({"initial_access_token": "wrong"}),
    ] {
        world
            .admin("PATCH", &idp, patch)
            .await
            .refused(400, "invalid_request");
    }
    assert!(
        !world
            .patch(&idp, json!({"name": "Theirs", "scope": "read"}))
            .await
            .to_string()
            .contains("their initial")
    );
}

#[tokio::test]
async fn bad_services_are_refused() {
    let (world, _registrar, idp, service) = at_registrar(json!({})).await;
    world.create("/tenants", json!({"id": "acme"})).await;
    let jwks = ClientKey::new(jsonwebtoken::Algorithm::ES256, &world.clock).jwks();
    for body in [
        json!({"idp": "unknown"}),
        json!({"idp": idp["id"], "tenant": "acme"}),
        json!({"idp": idp["id"], "resources": [RESOURCE]}),
        json!({"idp": idp["id"], "jwks": jwks}),
        json!({"rotate_every": 59}),
        json!({"tenant": "nobody"}),
    ] {
        world
            .admin("POST", "/services", with(json!({"name": "x"}), body))
            .await
            .refused(400, "invalid_request");
    }
    world
        .admin("POST", &path(&service, "/rotate"), json!({"overlap": -1}))
        .await
        .refused(400, "invalid_request");
    world
        .get(&path(&service, "/client.json"))
        .await
        .refused(404, "not_found");
}

#[tokio::test]
async fn a_scheduled_rotation_overlaps_retries_and_leaves_one_client() {
    let (world, registrar, _, service) = at_registrar(json!({"rotate_every": 30 * DAY})).await;
    registrar.host.serve("/register", 429, &[], &json!({}));
    world.advance(30 * DAY);
    in_time(&world, "it fails", async || {
        world
            .read("/audit?action=service.rotate&outcome=refused")
            .await["count"]
            != 0
    })
    .await;
    assert_eq!(
        fetch(&service).await.ok()["client_id"],
        service["client_id"]
    );

    registrar.take_registrations();
    in_time(&world, "it rotates", async || {
        fetch(&service).await.ok()["client_id"] != service["client_id"]
    })
    .await;
    let current = fetch(&service).await.ok()["client_id"].clone();
    assert_eq!(registrar.clients(), json!([service["client_id"], current]));
    world.advance(3600);
    in_time(&world, "the old client goes", async || {
        registrar.clients() == json!([current])
    })
    .await;
    assert_eq!(world.read("/audit?action=service.orphan").await["count"], 0);
}

#[tokio::test]
async fn simultaneous_rotations_take_turns() {
    let (world, registrar, _, service) = at_registrar(json!({})).await;
    let rotate = async || {
        world
            .admin("POST", &path(&service, "/rotate"), json!({"overlap": 0}))
            .await
            .status
    };
    let statuses = futures_util::future::join_all((0..4).map(|_| rotate())).await;
    assert!(
        statuses.contains(&200) && statuses.iter().all(|status| matches!(status, 200 | 409)),
        "{statuses:?}"
    );
    assert_eq!(
        registrar.clients(),
        json!([fetch(&service).await.ok()["client_id"]])
    );
}

#[tokio::test]
async fn a_failure_of_the_last_write_undoes_the_new_client_and_a_lost_answer_is_reported() {
    let (world, registrar, _, service) = at_registrar(json!({})).await;
    run_sql(&world.database, "ALTER TABLE audit_events RENAME TO away").await;
    assert_eq!(
        world
            .admin("POST", &path(&service, "/rotate"), json!({}))
            .await
            .status,
        500
    );
    run_sql(&world.database, "ALTER TABLE away RENAME TO audit_events").await;
    assert_eq!(
        (
            registrar.clients(),
            &fetch(&service).await.ok()["client_id"]
        ),
        (json!([service["client_id"]]), &service["client_id"])
    );

    registrar.host.serve("/register", 504, &[], &json!({}));
    world
        .admin("POST", &path(&service, "/rotate"), json!({}))
        .await
        .refused(503, "temporarily_unavailable");
    let asked: Value = serde_json::from_str(text(
        &registrar.host.requests("/register").pop().unwrap()["body"],
    ))
    .unwrap();
    let orphan = world.read("/audit?action=service.orphan").await;
    assert!(
        text(&asked["client_name"])
            .starts_with(text(&orphan["events"][0]["detail"]["client_name"]))
    );
}

#[tokio::test]
async fn a_deletion_that_the_provider_fails_is_finished_later_and_holds_the_provider_and_tenant() {
    let world = World::with(&may_fetch()).await;
    let registrar = Registrar::start().await;
    world.create("/tenants", json!({"id": "acme"})).await;
    let idp = world
        .create(
            "/idps",
            with(registrar.settings(), json!({"tenant": "acme"})),
        )
        .await;
    let idp_path = format!("/idps/{}", text(&idp["id"]));
    let body = json!({"name": "x", "tenant": "acme", "idp": idp["id"]});
    let service = world.create("/services", body.clone()).await;
    world
        .admin("DELETE", &idp_path, Value::Null)
        .await
        .refused(409, "conflict");
    world
        .admin("DELETE", "/tenants/acme", Value::Null)
        .await
        .refused(409, "conflict");

    *registrar.deletes_with.lock() = 500;
    world.act("DELETE", &path(&service, "")).await;
    assert_eq!(
        (
            fetch(&service).await.status,
            &world.read(&idp_path).await["unfinished"]
        ),
        (401, &json!(1))
    );
    assert!(
        world
            .admin("DELETE", &idp_path, Value::Null)
            .await
            .refused(409, "conflict")
            .contains("abandon")
    );
    *registrar.deletes_with.lock() = 204;
    in_time(&world, "the client goes", async || {
        registrar.clients() == json!([]) && world.read(&idp_path).await["unfinished"] == 0
    })
    .await;

    let service = world.create("/services", body).await;
    *registrar.deletes_with.lock() = 500;
    world.act("DELETE", &path(&service, "")).await;
    world
        .command(&["idp", "abandon", text(&idp["id"])])
        .await
        .ok();
    world.act("DELETE", "/tenants/acme").await;
}

#[tokio::test]
async fn a_service_registers_itself_only_with_a_token_for_that_and_as_often_as_it_allows() {
    let (world, registrar, idp, first) = at_registrar(json!({})).await;
    let token = world
        .create(
            "/tokens",
            json!({"purpose": "service", "idp": idp["id"], "max_uses": 1}),
        )
        .await["token"]
        .clone();
    let for_clients = world.create("/tokens", json!({})).await["token"].clone();
    for body in [
        json!({"idp": idp["id"]}),
        json!({"purpose": "service", "idp": "unknown"}),
    ] {
        world
            .admin("POST", "/tokens", body)
            .await
            .refused(400, "invalid_request");
    }
    let register = async |path: &str, token: &Value, body: Value| {
        send(
            world
                .request("POST", path)
                .bearer_auth(text(token))
                .json(&body),
        )
        .await
    };
    register("/services/register", &for_clients, json!({"name": "x"}))
        .await
        .refused(401, "invalid_token");
    register("/admin/register", &token, public_client())
        .await
        .refused(401, "invalid_token");
    register(
        "/services/register",
        &token,
        json!({"name": "x", "resources": [RESOURCE]}),
    )
    .await
    .refused(400, "invalid_request");

    let racers = futures_util::future::join_all(
        (0..3).map(|_| register("/services/register", &token, json!({"name": "Crawler"}))),
    )
    .await;
    let winners: Vec<&Value> = racers
        .iter()
        .filter(|reply| reply.status == 201)
        .map(|reply| &reply.json)
        .collect();
    assert_eq!(
        (winners.len(), &winners[0]["tenant"]),
        (1, &json!("default"))
    );
    assert_eq!(
        registrar.clients(),
        json!([
            first["client_id"],
            fetch(winners[0]).await.ok()["client_id"]
        ])
    );
}

#[tokio::test]
async fn a_document_client_acts_for_itself_only_once_a_server_admin_lists_its_resources() {
    let world = World::with(&may_fetch()).await;
    let host = StandIn::https().await;
    let key = ClientKey::new(jsonwebtoken::Algorithm::ES256, &world.clock);
    let metadata = json!({"grant_types": ["client_credentials"], "token_endpoint_auth_method": "private_key_jwt", "jwks": key.jwks()});
    let agent = Agent {
        key: Some(key),
        ..host.publish(&world, "/client.json", &[], metadata)
    };
    agent
        .own_token(json!({}))
        .await
        .refused(400, "unauthorized_client");
    let body = json!({"client_id": agent.id(), "resources": [RESOURCE]});
    world
        .admin_as(
            &world.admin_token(json!({"tenant": "default"})).await,
            "POST",
            "/clients",
            body.clone(),
        )
        .await
        .refused(403, "access_denied");
    world
        .admin("POST", "/clients", json!({"client_id": agent.id()}))
        .await
        .refused(400, "invalid_request");
    world.create("/clients", body.clone()).await;
    world
        .admin("POST", "/clients", body)
        .await
        .refused(409, "conflict");
    let token = agent.own_token(json!({})).await.ok()["access_token"].clone();
    assert!(world.is_active(&token).await);
    world
        .patch(&agent.admin_path(""), json!({"resources": []}))
        .await;
    assert!(!world.is_active(&token).await);
    agent
        .own_token(json!({}))
        .await
        .refused(400, "unauthorized_client");
}
