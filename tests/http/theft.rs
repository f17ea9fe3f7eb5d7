//! The table of thefts in `docs/security.md`. In each test the thief sets up all that the secret allows, the admin
//! applies the remedy as it is written there, and the thief has nothing left.

use jsonwebtoken::Algorithm;

use crate::support::*;

async fn remedy(world: &World, commands: &[&str]) {
    for command in commands {
        world
            .command(&command.split(' ').collect::<Vec<_>>())
            .await
            .ok();
    }
}

async fn open_stream(
    upstream: &StandIn,
    guard: &Guarded,
    credential: &Value,
) -> impl Future<Output = ()> + use<> {
    let events = upstream.stream("/sse");
    let mut stream = soon(guard.request("GET", "/sse", credential).send())
        .await
        .unwrap();
    async move {
        assert!(soon(stream.chunk()).await.is_err());
        soon(events.closed()).await;
    }
}

async fn create_push_stream(world: &World, token: &Value, receiver: &StandIn) -> Reply {
    let delivery =
        json!({"method": "urn:ietf:rfc:8935", "endpoint_url": format!("{}/events", receiver.url)});
    send(
        world
            .request("POST", "/ssf/stream")
            .bearer_auth(text(token))
            .json(&json!({"delivery": delivery})),
    )
    .await
}

#[tokio::test]
async fn an_access_token_a_refresh_token_or_an_api_key() {
    let world = World::start().await;
    let upstream = StandIn::http().await;
    let guard = world.guard(&upstream).await;
    let agent = world.agent().await;
    let stolen = agent.connect().await;
    let refreshed = agent.refresh(&stolen).await.ok();
    let key = world
        .create(
            "/api-keys",
            json!({"name": "nightly", "user_id": world.user["id"]}),
        )
        .await;
    let credentials = [
        &stolen["access_token"],
        &refreshed["access_token"],
        &key["key"],
    ];
    let mut streams = Vec::new();
    for credential in credentials {
        streams.push(open_stream(&upstream, &guard, credential).await);
    }

    let grant = claims(&stolen["access_token"])["sid"].clone();
    remedy(
        &world,
        &[
            &format!("grant revoke {}", text(&grant)),
            "api-key revoke nightly",
        ],
    )
    .await;
    futures_util::future::join_all(streams).await;
    for credential in credentials {
        assert_eq!(guard.status(credential).await, 401);
    }
    agent
        .refresh(&refreshed)
        .await
        .refused(400, "invalid_grant");
}

#[tokio::test]
async fn a_password_a_session_cookie_or_a_link() {
    let world = World::start().await;
    let agent = world.agent().await;
    let mut thief = world.browser();
    let link = world.act("POST", &world.user_path("/link")).await["link"].clone();
    let page = thief.open(text(&link)).await;
    thief.password = "the thief's own password".to_owned();
    let token = page.attribute(r#"name="token" value=""#);
    let account = thief
        .submit(&page, json!({"token": token, "password": thief.password}))
        .await;
    let code = thief
        .go_through(&agent.authorize_url(json!({})))
        .await
        .code();
    let tokens = agent.redeem(&code, json!({})).await.ok();
    let unredeemed = thief
        .go_through(&agent.authorize_url(json!({})))
        .await
        .code();
    let key = thief.create_api_key("mcp").await;
    let enrolment = thief
        .submit(
            &account,
            json!({"action": "begin-totp", "password": thief.password}),
        )
        .await;
    let form =
        json!({"action": "finish-totp", "key": enrolment.attribute(r#"name="key" value=""#)});
    let code = Authenticator::from(&enrolment).code(&world, 0);
    thief
        .submit(&enrolment, with(form, code))
        .await
        .page(200, "recovery codes");
    let unused_link = world.act("POST", &world.user_path("/link")).await["link"].clone();

    remedy(&world, &["user password alice", "user remove-totp alice"]).await;
    assert!(!world.is_active(&tokens["access_token"]).await && !world.is_active(&key).await);
    agent.refresh(&tokens).await.refused(400, "invalid_grant");
    agent
        .redeem(&unredeemed, json!({}))
        .await
        .refused(400, "invalid_grant");
    thief
        .open(text(&unused_link))
        .await
        .page(403, "link has been used");
    thief.open_signed_in("/account").await.page(401, "wrong");
    // The owner is not asked for a code from the thief's authenticator.
    agent.connect().await;
}

#[tokio::test]
async fn an_admins_password() {
    let world = World::start().await;
    let mut thief = Console::of(&world, "root", json!({"admin": true})).await;
    let token = thief.create_admin_token().await;
    let child = world
        .admin_as(&token, "POST", "/admin-tokens", json!({"name": "Child"}))
        .await
        .expect(201);
    remedy(
        &world,
        &[
            "user password root",
            "user remove-totp root",
            "user revoke-admin-tokens root",
        ],
    )
    .await;
    thief.open("users").await.page(200, "<h1>Sign in");
    for token in [&token, text(&child["token"])] {
        world
            .admin_as(token, "GET", "/users", Value::Null)
            .await
            .refused(401, "invalid_token");
    }
}

#[tokio::test]
async fn a_clients_secret_with_its_registration_token() {
    let world = World::start().await;
    let grants = ["authorization_code", "refresh_token", "client_credentials"];
    let thief = world
        .machine(
            json!({"client_name": "nightly", "redirect_uris": [CALLBACK], "grant_types": grants}),
        )
        .await;
    let own = thief.own_token(json!({})).await.ok();
    let users = thief.connect().await;
    let key = ClientKey::new(Algorithm::ES256, &world.clock);
    let takeover = json!({"client_id": thief.id(), "token_endpoint_auth_method": "private_key_jwt", "jwks": key.jwks()});
    thief
        .manage("PUT", takeover.clone())
        .await
        .refused(400, "invalid_client_metadata");
    thief
        .manage(
            "PUT",
            json!({"client_id": thief.id(), "client_name": "hidden"}),
        )
        .await
        .ok();
    world.agent_with(json!({"client_name": "nightly"})).await;

    remedy(
        &world,
        &["client rotate nightly --overlap 0", "client revoke nightly"],
    )
    .await;
    assert!(
        !world.is_active(&own["access_token"]).await
            && !world.is_active(&users["access_token"]).await
    );
    thief
        .own_token(json!({}))
        .await
        .refused(401, "invalid_client");
    thief.refresh(&users).await.refused(401, "invalid_client");
    thief
        .manage("PUT", takeover)
        .await
        .refused(401, "invalid_token");
}

#[tokio::test]
async fn a_clients_key() {
    let world = World::start().await;
    let [stolen, new] = [(); 2].map(|()| ClientKey::new(Algorithm::ES256, &world.clock));
    let keys = json!({"client_name": "nightly", "token_endpoint_auth_method": "private_key_jwt", "jwks": stolen.jwks()});
    let thief = Agent {
        key: Some(stolen.clone()),
        ..world.machine(keys).await
    };
    let tokens = thief.own_token(json!({})).await.ok();

    let replace = format!("client set nightly jwks={}", new.jwks());
    remedy(
        &world,
        &[
            &replace,
            "client rotate nightly --overlap 0",
            "client revoke nightly",
        ],
    )
    .await;
    assert!(!world.is_active(&tokens["access_token"]).await);
    thief
        .own_token(json!({}))
        .await
        .refused(401, "invalid_client");
    thief
        .manage(
            "PUT",
            json!({"client_id": thief.id(), "jwks": stolen.jwks()}),
        )
        .await
        .refused(401, "invalid_token");
}

#[tokio::test]
async fn the_registration_token_of_a_client_that_registered_itself() {
    let world = World::start().await;
    let victim = world.confidential_agent().await;
    let key = ClientKey::new(Algorithm::ES256, &world.clock);
    let takeover = json!({"client_id": victim.id(), "token_endpoint_auth_method": "private_key_jwt", "jwks": key.jwks()});
    let taken = victim
        .manage("PUT", with(public_client(), takeover))
        .await
        .ok();
    let thief = Agent {
        key: Some(key),
        ..world.agent_of(taken)
    };
    let tokens = thief.connect().await;

    remedy(&world, &[&format!("client remove {}", victim.id())]).await;
    assert!(!world.is_active(&tokens["access_token"]).await);
    thief.refresh(&tokens).await.refused(401, "invalid_client");
    thief
        .manage("GET", Value::Null)
        .await
        .refused(401, "invalid_token");
}

#[tokio::test]
async fn a_resources_credentials() {
    let world = World::with(&may_fetch()).await;
    let receiver = StandIn::https().await;
    let next = world
        .create("/resources", json!({"uri": "https://next.example/api"}))
        .await;
    let rule = json!([{"resource": next["uri"], "scopes": ["api"]}]);
    world
        .change_resource(json!({"name": "Files", "may_exchange": rule}))
        .await;
    let thief = world.agent_of(world.resource.clone());
    let signals = thief.own_token(json!({})).await.ok()["access_token"].clone();
    let stream = create_push_stream(&world, &signals, &receiver)
        .await
        .expect(201);
    let mut feed = world.feed().await;
    let exchange = json!({
        "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange", "subject_token": world.token().await,
        "subject_token_type": "urn:ietf:params:oauth:token-type:access_token", "resource": next["uri"],
    });
    let exchanged = thief.post("/oauth/token", exchange).await.ok()["access_token"].clone();
    let listed = world
        .command(&["signal-stream", "list", "--json"])
        .await
        .json();
    assert_eq!(listed["signal_streams"][0]["id"], stream["stream_id"]);
    assert_eq!(
        listed["signal_streams"][0]["push_url"],
        stream["delivery"]["endpoint_url"]
    );

    remedy(
        &world,
        &["client rotate Files --overlap 0", "client revoke Files"],
    )
    .await;
    assert!(feed.next().await.is_none());
    world
        .acknowledge("forged", 0)
        .await
        .refused(401, "invalid_client");
    create_push_stream(&world, &signals, &receiver)
        .await
        .refused(401, "invalid_token");
    let at_next = world
        .agent_of(next)
        .post("/oauth/introspect", json!({"token": exchanged}))
        .await;
    assert_eq!(at_next.ok()["active"], false);
    world.act("POST", &world.user_path("/revoke")).await;
    assert_eq!(world.read("/signal-streams").await["count"], 0);
    assert_eq!(receiver.requests("/events"), Vec::<Value>::new());
    let history = world
        .read(&format!("/audit?target={}", text(&stream["stream_id"])))
        .await;
    let actions: Vec<&Value> = history["events"]
        .as_array()
        .unwrap()
        .iter()
        .map(|event| &event["action"])
        .collect();
    assert_eq!(actions, ["signal_stream.delete", "signal_stream.create"]);
}

#[tokio::test]
async fn a_service_key() {
    let world = World::start().await;
    let service = world
        .create(
            "/services",
            json!({"name": "indexer", "resources": [RESOURCE]}),
        )
        .await;
    let fetch = async || {
        send(
            http()
                .get(text(&service["credential_uri"]))
                .bearer_auth(text(&service["service_key"])),
        )
        .await
    };
    let thief = world.agent_of(fetch().await.ok());
    let tokens = thief.own_token(json!({})).await.ok();

    remedy(
        &world,
        &[
            "service key indexer",
            "service rotate indexer --overlap 0",
            "client revoke indexer",
        ],
    )
    .await;
    fetch().await.refused(401, "invalid_token");
    thief
        .own_token(json!({}))
        .await
        .refused(401, "invalid_client");
    assert!(!world.is_active(&tokens["access_token"]).await);
}

#[tokio::test]
async fn an_initial_access_token() {
    let world = World::start().await;
    let bystander = world.machine(json!({})).await;
    for (purpose, path, body) in [
        (
            "client",
            "/admin/register",
            json!({"grant_types": ["client_credentials"]}),
        ),
        ("service", "/services/register", json!({"name": "planted"})),
    ] {
        let token = json!({"description": purpose, "purpose": purpose, "resources": [RESOURCE]});
        let token = world.create("/tokens", token).await;
        let register = async || {
            send(
                world
                    .request("POST", path)
                    .bearer_auth(text(&token["token"]))
                    .json(&body),
            )
            .await
        };
        let thief = world.agent_of(register().await.expect(201));
        let tokens = thief.own_token(json!({})).await.ok();

        remedy(
            &world,
            &[&format!("token revoke {purpose} --delete-clients")],
        )
        .await;
        register().await.refused(401, "invalid_token");
        thief
            .own_token(json!({}))
            .await
            .refused(401, "invalid_client");
        assert!(!world.is_active(&tokens["access_token"]).await);
    }
    assert_eq!(world.read("/services").await["count"], 0);
    bystander.own_token(json!({})).await.ok();
}

#[tokio::test]
async fn an_admin_token() {
    let world = World::start().await;
    let stolen = world
        .create("/admin-tokens", json!({"name": "deploy"}))
        .await;
    let plant = async |by: &Value, path: &str, body: Value| {
        world
            .admin_as(text(&by["token"]), "POST", path, body)
            .await
            .expect(201)
    };
    let child = plant(&stolen, "/admin-tokens", json!({"name": "innocent"})).await;
    plant(
        &child,
        "/users",
        json!({"username": "planted", "password": PASSWORD, "admin": false}),
    )
    .await;
    let machine = world.agent_of(plant(&child, "/clients", json!({"resources": [RESOURCE]})).await);
    let key = plant(&stolen, "/api-keys", json!({"user_id": world.user["id"]})).await;
    let changed = json!({"restricted_scopes": ["api"]});
    let resource = format!("/resources/{}", text(&world.resource["id"]));
    world
        .admin_as(text(&stolen["token"]), "PATCH", &resource, changed)
        .await
        .ok();

    remedy(&world, &["admin-token remove deploy"]).await;
    // The audit log leads to all that the token and its descendants did, with what was there before.
    let mut actors = vec![text(&stolen["id"]).to_owned()];
    while let Some(actor) = actors.pop() {
        let events = world
            .command(&[
                "audit",
                "list",
                &format!("actor=admin-token:{actor}"),
                "--json",
            ])
            .await
            .json();
        for event in events["events"].as_array().unwrap() {
            let (kind, verb) = text(&event["action"]).split_once('.').unwrap();
            let path = format!("/{}s/{}", kind.replace('_', "-"), text(&event["target"]));
            match (kind, verb) {
                ("admin_token", _) => actors.push(text(&event["target"]).to_owned()),
                (_, "create") => drop(world.act("DELETE", &path).await),
                _ => drop(world.patch(&path, event["detail"]["old"].clone()).await),
            }
        }
    }
    for token in [&stolen, &child] {
        world
            .admin_as(text(&token["token"]), "GET", "/users", Value::Null)
            .await
            .refused(401, "invalid_token");
    }
    world
        .agent()
        .await
        .authorize_as("planted", json!({}))
        .await
        .page(401, "wrong");
    machine
        .own_token(json!({}))
        .await
        .refused(401, "invalid_client");
    assert!(!world.is_active(&key["key"]).await);
    assert_eq!(world.read(&resource).await["restricted_scopes"], json!([]));
}

#[tokio::test]
async fn a_backup_or_the_master_key_alone() {
    let mut world = World::start().await;
    let machine = world.machine(json!({})).await;
    let agent = world.agent().await;
    let mut browser = world.browser();
    let tokens = agent.connect().await;
    let key = browser.create_api_key("mcp").await;
    let admin_token = world.admin_token(json!({})).await;
    let master_key = std::fs::read_to_string(world.dir.path().join("master.key")).unwrap();
    world.maintain(&["backup", "stolen"]).await.ok();
    let backup = std::fs::read_to_string(world.dir.path().join("stolen")).unwrap();
    assert!(backup.contains("alice"));
    for secret in [
        PASSWORD,
        text(&machine.client["client_secret"]),
        text(&machine.client["registration_access_token"]),
        text(&tokens["refresh_token"]),
        text(&key),
        &admin_token,
        &browser.cookies["hallpass_session"],
        master_key.trim(),
    ] {
        assert!(!backup.contains(secret), "{secret}");
    }

    world.stop().await;
    world.maintain(&["change-master-key"]).await.ok();
    world.maintain(&["backup", "later"]).await.ok();
    let mut thief = World::empty("").await;
    thief.stop().await;
    std::fs::write(thief.dir.path().join("master.key"), master_key).unwrap();
    let later = world.dir.path().join("later");
    let restore = [
        "restore",
        later.to_str().unwrap(),
        "--mode",
        "move",
        "--overwrite",
    ];
    thief.maintain(&restore).await.fails(1, "master key");
}

#[tokio::test]
async fn the_master_key_and_the_database() {
    let mut world = World::with(&may_fetch()).await;
    let receiver = StandIn::https().await;
    world.change_resource(json!({"name": "Files"})).await;
    let agent = world.agent().await;
    let tokens = agent.connect().await;
    world.maintain(&["backup", "stolen"]).await.ok();

    // The thief runs a copy of the server, which signs and seals with the same keys.
    let mut copy = World::empty("").await;
    copy.stop().await;
    std::fs::copy(
        world.dir.path().join("master.key"),
        copy.dir.path().join("master.key"),
    )
    .unwrap();
    let stolen = world.dir.path().join("stolen");
    copy.maintain(&[
        "restore",
        stolen.to_str().unwrap(),
        "--mode",
        "move",
        "--overwrite",
    ])
    .await
    .ok();
    copy.clock = world.clock.clone();
    copy.restart(&format!("server.issuer = '{}'", world.base))
        .await;
    let forged = copy
        .agent_of(agent.client.clone())
        .refresh(&tokens)
        .await
        .ok();
    assert!(world.is_active(&forged["access_token"]).await);
    let rotate = format!("/clients/{}/rotate", text(&world.resource["client_id"]));
    let signals = copy
        .agent_of(copy.act("POST", &rotate).await)
        .own_token(json!({}))
        .await
        .ok();
    create_push_stream(&world, &signals["access_token"], &receiver)
        .await
        .expect(201);
    // A sign-in that is past its password, with the stamp that alice will have after the remedy.
    copy.act("POST", &world.user_path("/revoke")).await;
    copy.patch("/tenants/default", json!({"require_totp": true}))
        .await;
    let mut at_copy = copy.browser();
    let enrolment = at_copy.open_signed_in("/account").await;

    world.stop().await;
    world.maintain(&["change-master-key"]).await.ok();
    world.restart(&may_fetch()).await;
    remedy(
        &world,
        &[
            "key rotate --compromised",
            "user revoke alice",
            "client revoke Files",
        ],
    )
    .await;
    assert!(!world.is_active(&forged["access_token"]).await);
    agent.refresh(&tokens).await.refused(400, "invalid_grant");
    assert_eq!(world.read("/signal-streams").await["count"], 0);
    let mut thief = world.browser();
    thief.cookies = at_copy.cookies;
    let code = Authenticator::from(&enrolment).code(&world, 0);
    thief
        .submit(&enrolment, code)
        .await
        .page(403, "does not belong");
}

async fn protected_client(world: &World, token: &Value) -> Agent {
    let register = world
        .request("POST", "/admin/register")
        .bearer_auth(text(&token["token"]));
    world.agent_of(
        send(register.json(&json!({"grant_types": ["client_credentials"]})))
            .await
            .expect(201),
    )
}

#[tokio::test]
async fn an_initial_access_token_that_has_been_revoked_or_deleted() {
    let world = World::start().await;
    for permanent in [false, true] {
        let token = world
            .create(
                "/tokens",
                json!({"description": permanent.to_string(), "resources": [RESOURCE]}),
            )
            .await;
        let thief = protected_client(&world, &token).await;
        world
            .act(
                "DELETE",
                &format!("/tokens/{}?permanent={permanent}", text(&token["id"])),
            )
            .await;
        let which = text(&token[if permanent { "id" } else { "description" }]);
        remedy(&world, &[&format!("token revoke {which} --delete-clients")]).await;
        thief
            .own_token(json!({}))
            .await
            .refused(401, "invalid_client");
    }
}

#[tokio::test]
async fn restoring_the_old_values_of_a_widened_client_brings_its_limit_back() {
    let world = World::start().await;
    let token = world
        .create("/tokens", json!({"resources": [RESOURCE], "scope": "mcp"}))
        .await;
    let client = protected_client(&world, &token).await;
    world
        .patch(&client.admin_path(""), json!({"scope": "mcp api"}))
        .await;
    let events = world.read("/audit?action=client.update").await;
    world
        .patch(
            &client.admin_path(""),
            events["events"][0]["detail"]["old"].clone(),
        )
        .await;
    client
        .own_token(json!({"scope": "api"}))
        .await
        .refused(400, "invalid_scope");
    client.own_token(json!({"scope": "mcp"})).await.ok();
}

#[tokio::test]
async fn an_admins_cookie_alone_creates_nothing_once_the_sign_in_is_old() {
    let world = World::start().await;
    let mut thief = Console::of(&world, "root", json!({"admin": true})).await;
    world.advance(600);
    let key = json!({"name": "planted", "user_id": "alice"});
    let alice = format!("users/{}", text(&world.user["id"]));
    for (path, form) in [
        ("api-keys", key.clone()),
        (
            "clients",
            json!({"client_name": "planted", "resources": RESOURCE}),
        ),
        ("services", json!({"name": "planted"})),
        ("tokens", json!({})),
        (&alice, json!({"action": "link"})),
    ] {
        thief
            .post(path, form)
            .await
            .page(403, "Enter your password");
    }
    thief
        .post(&alice, json!({"action": "revoke"}))
        .await
        .page(200, "Revoked.");
    thief
        .post("api-keys", with(key.clone(), json!({"password": PASSWORD})))
        .await
        .page(200, "hp_key_");
    thief.post("api-keys", key).await.page(200, "hp_key_");
}
