//! A resource's `access`, on every way to a token or an API key.

use crate::support::*;

const NEXT: &str = "https://next.example.com/api";

/// Alice is staff, and may hold `mcp`. Bob may hold nothing.
async fn with_access(settings: &str) -> World {
    let world = World::with(settings).await;
    world.add_user("bob", json!({})).await;
    world.add_group("staff", &["alice"]).await;
    world.add_group("ops", &[]).await;
    world.add_group("unmentioned", &["alice"]).await;
    let access = json!([{"groups": ["staff"], "scopes": ["mcp"]}, {"groups": ["ops"]}]);
    let contact = "the payroll team";
    world
        .change_resource(json!({"access": access, "contact": contact}))
        .await;
    world
}

async fn exchange(world: &World, token: &Value) -> Reply {
    let form = json!({
        "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
        "subject_token_type": "urn:ietf:params:oauth:token-type:access_token",
        "subject_token": token, "resource": NEXT,
    });
    world
        .agent_of(world.resource.clone())
        .post("/oauth/token", form)
        .await
}

#[tokio::test]
async fn a_person_gets_only_their_scopes_and_one_without_access_is_told_whom_to_ask() {
    let world = with_access("").await;
    let agent = world.agent().await;
    let tokens = agent.connect_with(json!({"scope": "mcp:full mcp"})).await;
    let token = claims(&tokens["access_token"]);
    assert_eq!(
        (&token["scope"], &token["groups"]),
        (&json!("mcp"), &json!(["staff"]))
    );
    assert_eq!(
        agent.connect_with(json!({"scope": "api"})).await["scope"],
        "mcp"
    );
    let wider = agent
        .refresh_with(&tokens, json!({"scope": "mcp:full"}))
        .await;
    wider.refused(400, "invalid_scope");

    let mut bob = Browser::new(&world.base, "bob");
    bob.go_through(&agent.authorize_url(json!({})))
        .await
        .page(403, "Ask the payroll team");
    let silent = bob
        .open(&agent.authorize_url(json!({"prompt": "none"})))
        .await;
    assert_eq!(silent.returned()["error"], "access_denied");
    assert!(
        !bob.open("/account")
            .await
            .page(200, "access to none")
            .body
            .contains(RESOURCE)
    );
    world
        .browser()
        .open_signed_in("/account")
        .await
        .page(200, RESOURCE)
        .page(200, "unmentioned");

    world.change_resource(json!({"access": []})).await;
    agent
        .authorize(json!({}))
        .await
        .page(403, "does not have access");
    world.change_resource(json!({"access": null})).await;
    assert!(claims(&world.token_of("bob").await)["groups"].is_null());
}

#[tokio::test]
async fn a_code_a_device_and_a_preapproved_client_are_within_access() {
    let world = with_access("").await;
    let grant = "urn:ietf:params:oauth:grant-type:device_code";
    let device = world
        .agent_with(json!({"grant_types": [grant], "redirect_uris": null}))
        .await;
    let asked = json!({"resource": RESOURCE, "scope": "mcp api"});
    let codes = device.post("/oauth/device", asked).await.ok();
    for (username, status) in [("bob", 403), ("alice", 200)] {
        let mut browser = Browser::new(&world.base, username);
        let page = browser
            .post("/device", json!({"user_code": codes["user_code"]}))
            .await;
        let page = browser.sign_in(&page).await;
        assert_eq!(page.status, status);
        if page.asks_for_consent() {
            browser.approve(&page).await;
        }
    }
    let poll = json!({"grant_type": grant, "device_code": codes["device_code"]});
    assert_eq!(device.post("/oauth/token", poll).await.ok()["scope"], "mcp");

    let client = json!({"redirect_uris": [CALLBACK], "resources": [RESOURCE], "scope": "mcp api"});
    let trusted = world.agent_of(world.create("/clients", client).await);
    assert_eq!(
        trusted.connect_with(json!({"scope": "mcp api"})).await["scope"],
        "mcp"
    );
    trusted
        .authorize_as("bob", json!({}))
        .await
        .page(403, "does not have access");

    let agent = world.agent().await;
    let code = agent.code().await;
    world.leave("staff", "alice").await;
    agent
        .redeem(&code, json!({}))
        .await
        .refused(400, "invalid_grant");
}

#[tokio::test]
async fn an_api_key_is_within_its_owners_access_now_and_later() {
    let world = with_access("").await;
    let key = async |scope| {
        let body = json!({"user_id": world.user["id"], "resource": RESOURCE, "scope": scope});
        world.admin("POST", "/api-keys", body).await
    };
    key("mcp api").await.refused(403, "access_denied");
    let mut bob = Browser::new(&world.base, "bob");
    let account = bob.open_signed_in("/account").await;
    let form = json!({"action": "create-key", "resource": RESOURCE, "password": PASSWORD});
    bob.submit(&account, form)
        .await
        .page(403, "does not have access");

    world.join("ops", "alice").await;
    let key = &key("mcp api").await.expect(201)["key"];
    assert_eq!(
        world.introspect(key).await["groups"],
        json!(["ops", "staff"])
    );
    world.leave("ops", "alice").await;
    assert_eq!(world.introspect(key).await["scope"], "mcp");
    world.leave("staff", "alice").await;
    assert!(!world.is_active(key).await);
}

#[tokio::test]
async fn an_entry_with_clients_admits_only_those_and_no_persons_api_key() {
    let world = World::start().await;
    let known = world.agent().await;
    let namesake = world.agent().await;
    let key = world.browser().create_api_key("mcp").await;
    let before = namesake.connect().await;
    world
        .change_resource(json!({"access": [{"clients": [known.id()]}]}))
        .await;
    assert!(
        world
            .is_active(&known.connect().await["access_token"])
            .await
    );
    namesake
        .authorize(json!({}))
        .await
        .page(403, "does not have access");
    namesake
        .refresh(&before)
        .await
        .refused(400, "invalid_grant");
    assert!(!world.is_active(&before["access_token"]).await && !world.is_active(&key).await);
    assert_eq!(
        world.explain(json!({"user": "alice"})).await["allowed"],
        false
    );
    assert_eq!(
        world
            .explain(json!({"user": "alice", "client": known.id()}))
            .await["allowed"],
        true
    );
    assert_eq!(
        world.read("/users/alice/access").await["access"][0]["clients"],
        json!([known.id()])
    );
}

#[tokio::test]
async fn a_machine_needs_an_entry_for_its_client_or_its_services_group() {
    let world = with_access("").await;
    let machine = world.machine(json!({})).await;
    machine
        .own_token(json!({}))
        .await
        .refused(400, "unauthorized_client");
    let spec = json!({"name": "Indexer", "resources": [RESOURCE], "scope": "mcp api"});
    let service = world.create("/services", spec).await;
    let fetch = http().get(text(&service["credential_uri"]));
    let indexer = world.agent_of(
        send(fetch.bearer_auth(text(&service["service_key"])))
            .await
            .ok(),
    );
    indexer
        .own_token(json!({}))
        .await
        .refused(400, "unauthorized_client");
    world.join("staff", "Indexer").await;
    world.join("ops", "Indexer").await;
    let wide = indexer.own_token(json!({})).await.ok();
    assert_eq!(wide["scope"], "mcp api");
    let key = json!({"service_id": service["id"], "resource": RESOURCE, "scope": "api"});
    let key = &world.create("/api-keys", key).await["key"];
    let listed = world.read(&world.resource_path("/access")).await;
    assert_eq!(
        (&listed["count"], &listed["access"][0]["kind"]),
        (&json!(2), &json!("service"))
    );

    assert!(world.leave("ops", "Indexer").await["revocation"].is_object());
    assert!(!world.is_active(&wide["access_token"]).await && !world.is_active(key).await);
    indexer
        .own_token(json!({"scope": "api"}))
        .await
        .refused(400, "invalid_scope");
    let narrow = &indexer.own_token(json!({})).await.ok()["access_token"];
    assert_eq!(world.introspect(narrow).await["scope"], "mcp");
    // Its stamp has risen without a revocation, and a revocation must still pass it.
    world.act("POST", &indexer.admin_path("/revoke")).await;
    assert!(!world.is_active(narrow).await);

    world
        .change_resource(json!({"access": [{"clients": [machine.id()]}]}))
        .await;
    let token = &machine.own_token(json!({})).await.ok()["access_token"];
    assert_eq!(
        world.explain(json!({"user": machine.id()})).await["allowed"],
        true
    );
    world.change_resource(json!({"access": []})).await;
    assert!(!world.is_active(token).await);
}

#[tokio::test]
async fn explain_and_the_lists_know_a_machines_limits_and_its_tenant() {
    let world = World::start().await;
    world.create("/tenants", json!({"id": "acme"})).await;
    world
        .change_resource(json!({"tool_scopes": {"del": "mcp:full"}}))
        .await;
    let machine = world.machine(json!({"scope": "mcp"})).await;
    world.create("/services", json!({"name": "Idle"})).await;
    let explained = world
        .explain(json!({"user": machine.id(), "tool": "del"}))
        .await;
    assert_eq!(explained["allowed"], false);
    let listed = world.read(&world.resource_path("/access")).await;
    assert_eq!(listed["access"][0]["scopes"], json!(["mcp"]));
    assert_eq!(listed["access"][1]["name"], "Idle");

    let token = world.admin_token(json!({"tenant": "acme"})).await;
    let path = world.resource_path(&format!("/explain?user={}", machine.id()));
    world
        .admin_as(&token, "GET", &path, Value::Null)
        .await
        .refused(404, "not_found");
}

#[tokio::test]
async fn consent_shows_only_accessible_servers_and_closing_a_tenant_reaches_exchanged_tokens() {
    let world = World::start().await;
    world.create("/tenants", json!({"id": "acme"})).await;
    world.add_user("bob", json!({})).await;
    let spec = json!({"uri": NEXT, "scopes": ["read"], "access": [{"users": ["alice"]}]});
    let next = world.agent_of(world.create("/resources", spec).await);
    let rule = json!([{"resource": NEXT, "scopes": ["read"]}]);
    world.change_resource(json!({"may_exchange": rule})).await;
    let url = world.agent().await.authorize_url(json!({}));
    for (name, is_shown) in [("alice", true), ("bob", false)] {
        let page = Browser::new(&world.base, name).open_signed_in(&url).await;
        assert_eq!(page.body.contains(NEXT), is_shown, "{name}");
    }

    let child = exchange(&world, &world.token().await).await.ok();
    world.tighten(json!({"tenants": ["acme"]})).await;
    let at_next = next.post("/oauth/introspect", json!({"token": child["access_token"]}));
    assert_eq!(at_next.await.ok()["active"], false);
}

#[tokio::test]
async fn an_exchange_decides_anew_for_its_target_and_ends_with_access_at_either_end() {
    let world = with_access("").await;
    world.add_group("readers", &["alice"]).await;
    world.add_group("writers", &["alice"]).await;
    let access = json!([{"groups": ["readers"], "scopes": ["read"]}, {"groups": ["writers"]}]);
    let spec = json!({"uri": NEXT, "scopes": ["read", "write"], "access": access});
    let next = world.agent_of(world.create("/resources", spec).await);
    let rule = json!([{"resource": NEXT, "scopes": ["read", "write"]}]);
    world.change_resource(json!({"may_exchange": rule})).await;
    let at_next = async |token: &Value| {
        next.post("/oauth/introspect", json!({"token": token}))
            .await
            .ok()
    };
    let child = async |parent| exchange(&world, parent).await.ok()["access_token"].clone();
    let parent = world.token().await;
    let first = child(&parent).await;
    assert_eq!(
        at_next(&first).await["groups"],
        json!(["readers", "writers"])
    );

    world.leave("writers", "alice").await;
    assert_eq!(at_next(&first).await["active"], false);
    let second = child(&parent).await;
    assert_eq!(at_next(&second).await["scope"], "read");
    let path = format!("/resources/{}", text(&next.client["id"]));
    world
        .patch(&path, json!({"access": [{"users": ["bob"]}]}))
        .await;
    assert_eq!(at_next(&second).await["active"], false);
    exchange(&world, &parent)
        .await
        .refused(400, "invalid_target");

    world
        .patch(
            &path,
            json!({"access": [{"clients": [world.resource["client_id"]]}]}),
        )
        .await;
    let third = child(&parent).await;
    assert_eq!(at_next(&third).await["active"], true);
    world.leave("staff", "alice").await;
    assert_eq!(at_next(&third).await["active"], false);
    exchange(&world, &parent)
        .await
        .refused(400, "invalid_request");
}

#[tokio::test]
async fn a_token_that_cannot_name_all_its_groups_is_refused_and_its_grant_is_kept() {
    let world = World::start().await;
    let agent = world.agent().await;
    let tokens = agent.connect().await;
    let names: Vec<String> = (0..40).map(|number| format!("{number:0120}")).collect();
    for name in &names {
        world.add_group(name, &["alice"]).await;
    }
    world
        .change_resource(json!({"access": [{"groups": names}]}))
        .await;
    assert!(
        agent
            .refresh(&tokens)
            .await
            .refused(400, "invalid_grant")
            .contains("than a token can")
    );
    agent
        .authorize(json!({}))
        .await
        .page(403, "than a token can");
    world
        .change_resource(json!({"access": [{"groups": names[..30]}]}))
        .await;
    let token = &agent.refresh(&tokens).await.ok()["access_token"];
    assert_eq!(
        world
            .verifier()
            .await
            .verify(text(token))
            .await
            .unwrap()
            .groups()
            .count(),
        30
    );
}

#[tokio::test]
async fn the_scope_groups_keeps_the_meaning_that_the_person_agreed_to() {
    let world = with_access("").await;
    let agent = world.agent().await;
    let userinfo = async |tokens: &Value| {
        send(
            world
                .request("GET", "/oauth/userinfo")
                .bearer_auth(text(&tokens["access_token"])),
        )
        .await
        .ok()
    };
    let shared = agent.connect_with(json!({"scope": "openid groups"})).await;
    assert_eq!(
        claims(&shared["id_token"])["groups"],
        json!(["staff", "unmentioned"])
    );
    assert_eq!(
        userinfo(&shared).await["groups"],
        json!(["staff", "unmentioned"])
    );
    assert!(
        userinfo(&agent.connect_with(json!({"scope": "openid"})).await).await["groups"].is_null()
    );

    world
        .change_resource(json!({"scopes": ["mcp", "groups"], "access": null}))
        .await;
    assert!(!world.is_active(&shared["access_token"]).await);
    assert_eq!(agent.refresh(&shared).await.ok()["scope"], "openid mcp");
    let own = agent
        .connect_with(json!({"scope": "openid mcp groups"}))
        .await;
    assert_eq!(own["scope"], "openid mcp groups");
    assert!(claims(&own["id_token"])["groups"].is_null());
    world.change_resource(json!({"scopes": ["mcp"]})).await;
    assert!(userinfo(&own).await["groups"].is_null());
    assert_eq!(agent.refresh(&own).await.ok()["scope"], "openid mcp");
}

#[tokio::test]
async fn a_policy_that_cannot_take_effect_is_refused() {
    let world = with_access("").await;
    let when = |source: &str| json!({"rules": [{"when": source, "effect": "allow"}]});
    let rule = |rule| json!({"rules": [with(json!({"effect": "deny"}), rule)]});
    for (change, says) in [
        (json!({"access": [{"groups": ["none"]}]}), "no group"),
        (json!({"access": [{"users": ["none"]}]}), "no user's"),
        (
            json!({"access": [{"clients": ["Test agent"]}]}),
            "proves nothing",
        ),
        (json!({"access": [{"scopes": ["none"]}]}), "entry 1"),
        (json!({"access": [{"groups": []}]}), "is empty"),
        (json!({"access": [{"group": ["ops"]}]}), "unknown field"),
        (
            json!({"scopes": ["api"], "default_scopes": null}),
            "`access`",
        ),
        (rule(json!({"groups": ["none"]})), "no group"),
        (rule(json!({"tools": []})), "is empty"),
        (rule(json!({"tools": ["a|b"]})), "would match no tool"),
        (rule(json!({"uris": ["file:///{path}"]})), "template"),
        (
            rule(json!({"uris": ["file:///*"], "when": "args.a == 1"})),
            "no arguments",
        ),
        (rule(json!({"effect": null})), "effect"),
        (rule(json!({"effect": "approve"})), "approve"),
        (rule(json!({"limit": "10/1m"})), "limit"),
        (rule(json!({"approvers": ["ops"]})), "approvers"),
        (when("args.a <"), "is not CEL"),
        (when(""), "is not CEL"),
        (when("amount < 5"), "args.amount"),
        (when("true"), "does not use `args`"),
        (when("args.a + 1"), "true or false"),
        (when("args.a.lower() == 'x'"), "no function `lower`"),
        (when("args.a.matches('(')"), "bad pattern"),
        (when("args.a.matches(args.b)"), "in quotes"),
        (when("args.a.all(x, args.a.all(y, x == y))"), "no bound"),
        (when("args.a.map(x, x + x).map(x, x + x) == []"), "no bound"),
        (
            when(&format!("{}args.a{}", "(".repeat(400), ")".repeat(400))),
            "`when`",
        ),
        (when(&format!("args.a{} == 1", "+1".repeat(480))), "`when`"),
        (when(&format!("{}args.a", "[".repeat(900))), "`when`"),
        (when(&format!("args{} == 1", ".a".repeat(480))), "`when`"),
        (
            when(&format!("args.a == '{}'", "x".repeat(1000))),
            "1000 characters",
        ),
    ] {
        let refused = world
            .admin("PATCH", &world.resource_path(""), change.clone())
            .await;
        let why = refused.refused(400, "invalid_request");
        assert!(why.contains(says), "{change}: {why}");
        if change["scopes"].is_null() {
            world
                .admin("POST", "/resources", with(change, json!({"uri": NEXT})))
                .await
                .expect(400);
        }
    }
    let unreachable = json!({"rules": [{"effect": "allow"}, {"tools": ["a"], "effect": "deny"}]});
    assert!(
        text(&world.change_resource(unreachable).await["warnings"][0]).contains("never reached")
    );
}
