//! A client cannot widen what an admin decided, and the admin sees what it can really get.

use jsonwebtoken::Algorithm;

use crate::support::*;

const PAYROLL: &str = "https://payroll.example.com/mcp";

/// The client's own registration with `changes`, as a PUT sends it.
fn registration(agent: &Agent, changes: Value) -> Value {
    with(
        with(agent.client.clone(), json!({"client_secret": null})),
        changes,
    )
}

async fn web_application(world: &World, changes: Value) -> Agent {
    let usual = json!({"client_name": "wiki", "redirect_uris": [CALLBACK], "resources": [RESOURCE], "scope": "mcp"});
    world.agent_of(world.create("/clients", with(usual, changes)).await)
}

#[tokio::test]
async fn an_admins_client_changes_only_its_descriptive_fields() {
    let world = World::start().await;
    let strict = json!({"scope": "mcp", "dpop_bound_access_tokens": true, "require_pushed_authorization_requests": true});
    let machine = world.machine(strict).await;
    let key = ClientKey::new(Algorithm::ES256, &world.clock);
    let before = world.read(&machine.admin_path("")).await;
    for change in [
        json!({"grant_types": ["authorization_code", "client_credentials"], "redirect_uris": [CALLBACK]}),
        json!({"grant_types": ["client_credentials", "urn:ietf:params:oauth:grant-type:device_code"]}),
        json!({"redirect_uris": [CALLBACK]}),
        json!({"jwks": key.jwks(), "token_endpoint_auth_method": "private_key_jwt"}),
        json!({"jwks": key.jwks(), "token_endpoint_auth_methods_supported": ["private_key_jwt"]}),
        json!({"jwks_uri": "https://keys.example/jwks"}),
        json!({"token_endpoint_auth_method": "client_secret_basic"}),
        json!({"token_endpoint_auth_signing_alg": "ES256"}),
        json!({"scope": "mcp mcp:full"}),
        json!({"dpop_bound_access_tokens": false}),
        json!({"require_pushed_authorization_requests": false}),
    ] {
        let refusal = machine
            .manage("PUT", registration(&machine, change.clone()))
            .await;
        assert!(
            refusal
                .refused(400, "invalid_client_metadata")
                .contains("admin"),
            "{change}"
        );
    }
    // Leaving a field out does not remove it either.
    machine
        .manage("PUT", json!({"client_id": machine.id()}))
        .await
        .ok();
    assert_eq!(world.read(&machine.admin_path("")).await, before);

    let contacts = json!({"contacts": ["ops@example.com"]});
    machine
        .manage("PUT", registration(&machine, contacts.clone()))
        .await
        .ok();
    assert_eq!(
        machine.manage("GET", Value::Null).await.ok()["contacts"],
        contacts["contacts"]
    );
    let event = &world.read("/audit?action=client.update").await["events"][0];
    assert_eq!(event["actor"], format!("client:{}", machine.id()));
    assert_eq!(event["detail"]["old"], json!({"contacts": null}));
    assert_eq!(event["detail"]["new"], contacts);
}

#[tokio::test]
async fn a_client_that_registered_itself_cannot_undo_an_admins_change() {
    let world = World::start().await;
    let agent = world
        .agent_with(json!({"redirect_uris": [CALLBACK, "https://app.example/cb"]}))
        .await;
    let narrowed = json!({"redirect_uris": [CALLBACK], "grant_types": ["authorization_code"]});
    world.patch(&agent.admin_path(""), narrowed.clone()).await;
    for undone in [
        json!({"redirect_uris": [CALLBACK]}),
        json!({"grant_types": ["authorization_code"]}),
    ] {
        agent
            .manage("PUT", registration(&agent, undone))
            .await
            .refused(400, "invalid_client_metadata");
    }
    agent
        .manage(
            "PUT",
            registration(&agent, with(narrowed, json!({"scope": "api"}))),
        )
        .await
        .ok();

    let exported = world.act("POST", "/clients/export").await;
    let other = World::start().await;
    other
        .admin(
            "POST",
            "/clients/import",
            json!({"clients": exported["clients"]}),
        )
        .await
        .ok();
    let uri = format!("{}/oauth/register/{}", other.base, agent.id());
    let moved = other.agent_of(with(
        agent.client.clone(),
        json!({"registration_client_uri": uri}),
    ));
    moved
        .manage("PUT", registration(&agent, json!({})))
        .await
        .refused(400, "invalid_client_metadata");
}

#[tokio::test]
async fn rotation_without_overlap_replaces_the_registration_token() {
    let world = World::start().await;
    let key = ClientKey::new(Algorithm::ES256, &world.clock);
    let with_key = json!({"token_endpoint_auth_method": "private_key_jwt", "jwks": key.jwks()});
    for old in [
        world.machine(json!({})).await,
        world.machine(with_key).await,
        world.agent().await,
    ] {
        let rotated = world
            .admin("POST", &old.admin_path("/rotate"), json!({"overlap": 0}))
            .await
            .ok();
        for method in ["GET", "PUT", "DELETE"] {
            old.manage(method, registration(&old, json!({})))
                .await
                .refused(401, "invalid_token");
        }
        world
            .agent_of(rotated)
            .manage("GET", Value::Null)
            .await
            .ok();
    }
    let routine = world.machine(json!({})).await;
    world
        .admin(
            "POST",
            &routine.admin_path("/rotate"),
            json!({"overlap": 60}),
        )
        .await
        .ok();
    routine.manage("GET", Value::Null).await.ok();
}

#[tokio::test]
async fn consent_is_skipped_only_for_identity_scopes_and_what_the_admin_listed() {
    let world = World::start().await;
    world.create("/resources", json!({"uri": PAYROLL})).await;
    let mut browser = world.browser();
    browser.open_signed_in("/account").await;
    let listed = web_application(&world, json!({})).await;
    let defaults = web_application(&world, json!({"scope": null})).await;
    let unlisted = web_application(&world, json!({"resources": null})).await;
    for (client, request, is_skipped) in [
        (&listed, json!({"scope": "openid email mcp"}), true),
        (
            &listed,
            json!({"scope": "openid profile", "resource": null}),
            true,
        ),
        (&listed, json!({"scope": "mcp mcp:full"}), false),
        (&listed, json!({"scope": "mcp", "resource": PAYROLL}), false),
        (
            &listed,
            json!({"scope": "openid", "resource": PAYROLL}),
            false,
        ),
        (&defaults, json!({}), true),
        (&defaults, json!({"scope": "api"}), false),
        (&unlisted, json!({"scope": "mcp"}), false),
    ] {
        let page = browser.open(&client.authorize_url(request.clone())).await;
        assert_eq!(page.asks_for_consent(), !is_skipped, "{request}");
        let silent = browser
            .open(&client.authorize_url(with(request, json!({"prompt": "none"}))))
            .await;
        assert_eq!(silent.returned()["code"].is_string(), is_skipped);
        assert_eq!(
            silent.returned()["error"] == "consent_required",
            !is_skipped
        );
    }
}

#[tokio::test]
async fn an_application_that_only_signs_people_in_gets_no_access_to_the_only_resource() {
    let world = World::start().await;
    let application = web_application(&world, json!({"resources": null, "scope": null})).await;
    let url = application.authorize_url(json!({"scope": "openid email", "resource": null}));
    let code = world.browser().open_signed_in(&url).await.code();
    let tokens = application.redeem(&code, json!({})).await.ok();
    assert_eq!(tokens["scope"], "openid email");
    assert!(!world.is_active(&tokens["access_token"]).await);
}

#[tokio::test]
async fn the_admin_sees_the_scopes_that_a_client_can_really_get() {
    let world = World::start().await;
    world
        .change_resource(json!({"restricted_scopes": ["mcp:full"]}))
        .await;
    let token = world
        .create("/tokens", json!({"resources": [RESOURCE]}))
        .await;
    let metadata = json!({"grant_types": ["client_credentials"], "scope": "mcp"});
    let request = world
        .request("POST", "/admin/register")
        .bearer_auth(text(&token["token"]));
    let protected = world.agent_of(send(request.json(&metadata)).await.expect(201));
    assert_eq!(
        protected.own_token(json!({"scope": "mcp:full"})).await.ok()["scope"],
        "mcp:full"
    );
    let shown = world.read(&protected.admin_path("")).await;
    assert_eq!(shown["scope"], "mcp mcp:full api");
    assert_eq!(shown["requested_scope"], "mcp");
    assert_eq!(
        shown["resource_scopes"],
        json!({RESOURCE: "mcp mcp:full api"})
    );

    let limited = world
        .patch(&protected.admin_path(""), json!({"scope": "mcp"}))
        .await;
    assert_eq!(limited["resource_scopes"], json!({RESOURCE: "mcp"}));
    protected
        .own_token(json!({"scope": "mcp:full"}))
        .await
        .refused(400, "invalid_scope");

    let open = world.agent_with(json!({"scope": "mcp"})).await;
    assert_eq!(
        world.read(&open.admin_path("")).await["consent_scopes"],
        "mcp api"
    );
    let application = web_application(&world, json!({})).await;
    assert_eq!(application.client["consent_scopes"], "mcp mcp:full api");
}

#[tokio::test]
async fn a_name_that_a_client_chose_never_hides_an_admins_record() {
    let world = World::start().await;
    world.change_resource(json!({"name": "Files"})).await;
    let nightly = world.machine(json!({"client_name": "nightly"})).await;
    nightly
        .manage(
            "PUT",
            registration(&nightly, json!({"client_name": "Files"})),
        )
        .await
        .ok();
    for name in ["Files", "nightly"] {
        world.agent_with(json!({"client_name": name})).await;
    }
    for (name, id) in [
        ("Files", text(&world.resource["client_id"])),
        ("nightly", nightly.id()),
    ] {
        assert_eq!(
            world
                .command(&["client", "rotate", name, "--json"])
                .await
                .json()["client_id"],
            id
        );
    }
    let one = world.agent().await;
    let two = world.agent().await;
    let ambiguous = world.command(&["client", "revoke", "Test agent"]).await;
    ambiguous.fails(1, one.id());
    ambiguous.fails(1, two.id());
}

#[tokio::test]
async fn a_rule_that_could_not_take_effect_is_refused() {
    let world = World::start().await;
    world.create("/tenants", json!({"id": "acme"})).await;
    let resource = format!("/resources/{}", text(&world.resource["id"]));
    let user = world.user_path("");
    for (method, path, body) in [
        (
            "PATCH",
            &*resource,
            json!({"tool_scopes": {"delete_.*": "mcp:full"}}),
        ),
        (
            "PATCH",
            &resource,
            json!({"tool_scopes": {"delete_file,delete_dir": "mcp:full"}}),
        ),
        (
            "PATCH",
            &resource,
            json!({"tool_scopes": {"(delete|drop)_*": "mcp:full"}}),
        ),
        (
            "PATCH",
            &resource,
            json!({"path_scopes": {"/api?admin=1": "mcp:full"}}),
        ),
        (
            "PATCH",
            &resource,
            json!({"path_scopes": {"/api/{id}/admin": "mcp:full"}}),
        ),
        (
            "PATCH",
            &resource,
            json!({"path_scopes": {"/api/../admin": "mcp:full"}}),
        ),
        (
            "PATCH",
            &resource,
            json!({"allowed_origins": ["app.example"]}),
        ),
        (
            "PATCH",
            &resource,
            json!({"allowed_origins": ["https://app.example/page"]}),
        ),
        (
            "PATCH",
            &resource,
            json!({"allowed_origins": ["https://*.example"]}),
        ),
        ("PATCH", &user, json!({"admin_of": ["acme"]})),
        (
            "PATCH",
            &user,
            json!({"sso_subjects": {"acme": "subject-1"}}),
        ),
        (
            "POST",
            "/users",
            json!({"username": "bob", "admin_of": ["acme"]}),
        ),
        ("POST", "/tokens", json!({"scope": "mcp"})),
        (
            "POST",
            "/services",
            json!({"name": "indexer", "scope": "mcp"}),
        ),
        (
            "POST",
            "/resources",
            json!({"uri": PAYROLL, "path_scopes": {"/users/[id]": "api"}}),
        ),
        (
            "POST",
            "/resources",
            json!({"uri": PAYROLL, "path_scopes": {"/api/.*": "api"}}),
        ),
        (
            "POST",
            "/resources",
            json!({"uri": PAYROLL, "path_scopes": {"/api/**/keys": "api"}}),
        ),
        (
            "POST",
            "/clients",
            json!({"resources": [RESOURCE], "dpop_bound_access_token": true}),
        ),
        (
            "POST",
            "/document-rules",
            json!({"pattern": "https://bad.example/*", "verdict": "block"}),
        ),
    ] {
        let reply = world.admin(method, path, body.clone()).await;
        assert_eq!(
            (reply.status, &reply.json["error"]),
            (400, &json!("invalid_request")),
            "{body}"
        );
    }
}

#[tokio::test]
async fn a_change_that_cannot_limit_an_open_client_is_refused_and_one_that_can_is_locked() {
    let world = World::start().await;
    let agent = world.agent().await;
    for change in [
        json!({"scope": "mcp"}),
        json!({"grant_types": ["authorization_code", "client_credentials"]}),
    ] {
        world
            .admin("PATCH", &agent.admin_path(""), change)
            .await
            .refused(400, "invalid_request");
    }
    world
        .patch(
            &agent.admin_path(""),
            json!({"require_pushed_authorization_requests": true}),
        )
        .await;
    let device = json!({"grant_types": ["authorization_code", "urn:ietf:params:oauth:grant-type:device_code"]});
    agent
        .manage("PUT", registration(&agent, with(public_client(), device)))
        .await
        .refused(400, "invalid_client_metadata");
}
