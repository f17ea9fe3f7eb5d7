//! A reduction of access takes effect at once, has a receipt, and ends no more than it must.

use futures_util::StreamExt;

use crate::support::*;

struct Setting {
    world: World,
    upstream: StandIn,
    guard: Guarded,
    agent: Agent,
    tokens: Value,
}

impl Setting {
    /// Alice is in `staff` and `ops`, and Bob in `staff`. Nobody is in `temps`.
    async fn new(policy: Value) -> Self {
        let world = World::start().await;
        world.add_user("bob", json!({})).await;
        world.add_group("staff", &["alice", "bob"]).await;
        world.add_group("ops", &["alice"]).await;
        world.add_group("temps", &[]).await;
        world.change_resource(policy).await;
        let upstream = StandIn::http().await;
        let agent = world.agent().await;
        Self {
            guard: world.guard(&upstream).await,
            tokens: agent.connect_with(json!({"scope": "mcp api"})).await,
            world,
            upstream,
            agent,
        }
    }

    async fn with_access() -> Self {
        Self::new(
            json!({"access": [{"groups": ["staff"], "scopes": ["mcp"]}, {"groups": ["ops"]}]}),
        )
        .await
    }

    fn token(&self) -> &Value {
        &self.tokens["access_token"]
    }

    /// Checks that the guard confirmed, and that Alice's token is outdated but her grant is not.
    async fn refresh_after(&mut self, answer: Value) {
        let receipt = &answer["revocation"];
        assert_eq!(
            receipt["confirmed"].as_array().map(Vec::len),
            Some(1),
            "{answer}"
        );
        assert_eq!(self.guard.status(self.token()).await, 401);
        self.tokens = self.agent.refresh(&self.tokens).await.ok();
        assert_eq!(self.guard.status(self.token()).await, 200);
    }
}

#[tokio::test]
async fn leaving_a_group_ends_that_members_tokens_at_that_resource_and_nothing_else() {
    let mut setting = Setting::with_access().await;
    let Setting {
        world,
        guard,
        upstream,
        agent,
        ..
    } = &setting;
    let other = world
        .create("/resources", json!({"uri": "https://other.example/mcp"}))
        .await;
    let elsewhere = agent.connect_with(json!({"resource": other["uri"]})).await;
    let mut other_feed = world.subscribe(&other, None).await;
    other_feed.until_ready().await;
    let bobs = world.token_of("bob").await;
    let mut browser = world.browser();
    let key = browser.create_api_key("mcp api").await;
    assert_eq!(guard.status(&key).await, 200);
    let _events = upstream.stream("/events");
    let stream = guard
        .request("GET", "/events", setting.token())
        .send()
        .await
        .unwrap();

    let answer = world.leave("ops", "alice").await;
    assert!(soon(stream.bytes_stream().next()).await.unwrap().is_err());
    assert_eq!(guard.status(&bobs).await, 200);
    let headers = &send(guard.request("GET", "/mcp", &key)).await.ok()["headers"];
    assert_eq!(
        (
            text(&headers["x-hallpass-scope"]),
            text(&headers["x-hallpass-groups"])
        ),
        ("mcp", "staff")
    );
    browser.open("/account").await.page(200, "Your account");
    let introspect = json!({"token": elsewhere["access_token"]});
    assert_eq!(
        world
            .agent_of(other)
            .post("/oauth/introspect", introspect)
            .await
            .ok()["active"],
        true
    );
    setting.refresh_after(answer).await;
    assert_eq!(setting.tokens["scope"], "mcp");

    // A revocation still reaches tokens of both stamps, and is the other resource's first entry.
    setting
        .world
        .act("POST", &setting.world.user_path("/revoke?wait=30"))
        .await;
    assert_eq!(setting.guard.status(setting.token()).await, 401);
    assert_eq!(setting.guard.status(&key).await, 401);
    assert_eq!(other_feed.entry().await["reason"], "revoked");
    setting
        .agent
        .refresh(&setting.tokens)
        .await
        .refused(400, "invalid_grant");
    assert_eq!(
        setting.guard.status(&setting.world.token().await).await,
        200
    );
}

#[tokio::test]
async fn a_gain_ends_no_token() {
    let setting = Setting::with_access().await;
    let world = &setting.world;
    let bobs = world.token_of("bob").await;
    assert!(world.join("ops", "bob").await["revocation"].is_null());
    let mut access = world.read(&world.resource_path("")).await["access"].clone();
    access
        .as_array_mut()
        .unwrap()
        .push(json!({"groups": ["temps"]}));
    assert!(
        world
            .change_resource(json!({"access": access, "name": "New"}))
            .await["revocation"]
            .is_null()
    );
    assert!(world.is_active(&bobs).await && world.is_active(setting.token()).await);
}

#[tokio::test]
async fn each_kind_of_reduction_outdates_the_tokens_that_it_makes_wrong() {
    let deny = |group| json!({"tools": ["pay"], "groups": [group], "effect": "deny"});
    let allow = json!({"effect": "allow"});
    let mut setting = Setting::new(json!({"rules": [deny("temps"), allow]})).await;
    let bobs = setting.world.token_of("bob").await;
    assert!(setting.guard.may_call(setting.token(), "pay").await);

    let joined = setting.world.join("temps", "alice").await;
    setting.refresh_after(joined).await;
    assert!(!setting.guard.may_call(setting.token(), "pay").await);

    let renamed = setting
        .world
        .patch("/groups/temps?wait=30", json!({"name": "à part"}))
        .await;
    setting.refresh_after(renamed).await;
    assert!(!setting.guard.may_call(setting.token(), "pay").await);
    let seen = send(setting.guard.request("GET", "/mcp", setting.token()))
        .await
        .ok();
    assert_eq!(seen["headers"]["x-hallpass-groups"], "%C3%A0%20part");

    let deleted = setting
        .world
        .act("DELETE", "/groups/%C3%A0%20part?wait=30")
        .await;
    setting.refresh_after(deleted).await;
    assert!(setting.guard.may_call(setting.token(), "pay").await);

    let newly_named = setting
        .world
        .tighten(json!({"rules": [deny("ops"), allow]}))
        .await;
    setting.refresh_after(newly_named).await;
    assert!(!setting.guard.may_call(setting.token(), "pay").await);

    let narrowed = setting
        .world
        .tighten(json!({"access": [{"users": ["alice"], "scopes": ["mcp"]}, {"users": ["bob"]}]}))
        .await;
    setting.refresh_after(narrowed).await;
    assert_eq!(setting.tokens["scope"], "mcp");
    assert!(setting.guard.may_call(&bobs, "pay").await);
}

#[tokio::test]
async fn a_rule_that_starts_denying_a_group_reaches_a_token_from_before_the_join() {
    let mut setting = Setting::with_access().await;
    let rules =
        |effect| json!({"rules": [{"groups": ["temps"], "effect": effect}, {"effect": "allow"}]});
    setting.world.tighten(rules("allow")).await;
    setting.world.join("temps", "alice").await;
    assert!(setting.guard.may_call(setting.token(), "pay").await);
    let answer = setting.world.tighten(rules("deny")).await;
    setting.refresh_after(answer).await;
    assert!(!setting.guard.may_call(setting.token(), "pay").await);
}

#[tokio::test]
async fn a_change_of_the_resource_is_confirmed_only_once_it_has_cut_what_it_forbids() {
    for change in [
        json!({"rules": [{"tools": ["pay"], "effect": "deny"}, {"effect": "allow"}]}),
        json!({"tool_scopes": {"pay": "mcp:full"}}),
        json!({"path_scopes": {"/mcp": "mcp:full"}}),
        json!({"tenants": ["acme"]}),
        json!({"require_dpop": true}),
        json!({"access": []}),
    ] {
        let setting = Setting::new(json!({})).await;
        let Setting {
            world,
            guard,
            upstream,
            ..
        } = &setting;
        world.create("/tenants", json!({"id": "acme"})).await;
        let events = upstream.stream("/mcp");
        let call = guard
            .request("POST", "/mcp", setting.token())
            .json(&tool_call("pay", json!({})));
        let mut answer = call.send().await.unwrap().bytes_stream();
        let receipt = world.tighten(change.clone()).await;
        assert_eq!(
            receipt["revocation"]["confirmed"].as_array().unwrap().len(),
            1,
            "{change}"
        );
        events.send("data: late\n\n".to_owned()).ok();
        assert!(soon(answer.next()).await.unwrap().is_err(), "{change}");
        guard
            .post(setting.token(), &tool_call("pay", json!({})))
            .await;
        assert_eq!(upstream.requests("/mcp").len(), 1, "{change}");
    }
}

#[tokio::test]
async fn an_open_call_that_new_rules_allow_goes_on() {
    let setting = Setting::new(json!({"rules": [{"effect": "allow"}]})).await;
    let events = setting.upstream.stream("/mcp");
    let call = setting.guard.request("POST", "/mcp", setting.token());
    let call = call
        .json(&tool_call("pay", json!({"n": 1})))
        .send()
        .await
        .unwrap();
    setting
        .world
        .tighten(json!({"rules": [{"when": "args.n < 5", "effect": "allow"}]}))
        .await;
    events.send("data: {}\n\n".to_owned()).unwrap();
    drop(events);
    assert_eq!(soon(call.text()).await.unwrap(), "data: {}\n\n");
}

#[tokio::test]
async fn the_resource_comes_before_its_entry_on_a_live_stream_and_on_a_resumed_one() {
    let world = World::start().await;
    let mut live = world.feed().await;
    let answer = world.change_resource(json!({"require_dpop": true})).await;
    let mut resumed = world.subscribe(&world.resource, Some(0)).await;
    for feed in [&mut live, &mut resumed] {
        let mut event = feed.next().await.unwrap();
        assert_eq!(
            (event.name.as_str(), &event.data["require_dpop"]),
            ("resource", &json!(true))
        );
        while event.name == "resource" {
            event = feed.next().await.unwrap();
        }
        assert_eq!(
            (&event.data["kind"], &event.data["seq"]),
            (&json!("resource"), &answer["revocation"]["seq"])
        );
    }
}

#[tokio::test]
async fn a_subscriber_that_cannot_enforce_rules_gets_no_lease_and_the_admin_is_told() {
    let world = World::start().await;
    let verifier = world.verifier().await;
    world.acknowledge("old", 0).await.ok();
    let before = world.read(&world.resource_path("")).await;
    assert!(
        before["not_enforced"]["rules"]
            .as_array()
            .unwrap()
            .contains(&json!("old"))
    );
    let patterns = world
        .change_resource(json!({"tool_scopes": {"a*": "api"}}))
        .await;
    assert!(text(&patterns["warnings"][0]).contains("ignore `*` patterns"));

    let set = world
        .command(&[
            "resource", "set", RESOURCE, "rules=[]", "--wait", "1", "--json",
        ])
        .await;
    assert!(
        set.err.contains("Before this is saved") && set.err.contains("old"),
        "{set:?}"
    );
    let receipt = &set.json()["revocation"];
    assert_eq!(
        (
            &receipt["confirmed"],
            receipt["pending"].as_array().unwrap().len()
        ),
        (&json!([]), 2)
    );
    let refused = world
        .acknowledge("old", receipt["seq"].as_i64().unwrap())
        .await;
    assert!(
        refused
            .refused(401, "unsupported_subscriber")
            .contains("`rules`")
    );
    eventually("the verifier stops", async || !verifier.is_ready()).await;
    assert!(
        verifier
            .ready()
            .await
            .unwrap_err()
            .to_string()
            .contains("`rules`")
    );

    world.change_resource(json!({"rules": null})).await;
    eventually("it serves again", async || {
        world.advance(1);
        verifier.is_ready()
    })
    .await;
}

#[tokio::test]
async fn a_receiver_of_shared_signals_hears_of_changed_claims_and_of_no_ended_session() {
    let Setting { world, .. } = Setting::with_access().await;
    let tokens = world
        .agent_of(world.resource.clone())
        .own_token(json!({}))
        .await
        .ok();
    let post = async |url: &str, body| {
        send(
            http()
                .post(url)
                .bearer_auth(text(&tokens["access_token"]))
                .json(&body),
        )
        .await
        .json
    };
    let stream = post(&format!("{}/ssf/stream", world.base), json!({})).await;
    world.leave("ops", "alice").await;
    let polled = post(
        text(&stream["delivery"]["endpoint_url"]),
        json!({"returnImmediately": true}),
    )
    .await;
    let sets: Vec<Value> = polled["sets"]
        .as_object()
        .unwrap()
        .values()
        .map(claims)
        .collect();
    assert_eq!(
        (sets.len(), &sets[0]["sub_id"]["sub"]),
        (1, &world.user["id"])
    );
    let event = &sets[0]["events"]["https://schemas.openid.net/secevent/caep/event-type/token-claims-change"];
    assert_eq!(event["claims"], json!({"groups": ["staff"], "stamp": 1}));
}

#[tokio::test]
async fn a_token_for_a_deleted_resource_does_not_open_a_closed_one_with_the_same_uri() {
    let mut world = World::start().await;
    let token = world.token().await;
    world.act("DELETE", &world.resource_path("")).await;
    world.resource = world
        .create("/resources", json!({"uri": RESOURCE, "access": []}))
        .await;
    assert!(!world.is_active(&token).await);
}

#[tokio::test]
async fn a_change_for_a_crowd_takes_one_entry_and_everyone_with_access_carries_on() {
    for crowd in [2500, 21_000] {
        let mut setting = Setting::new(json!({})).await;
        let numbers = format!(
            "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {crowd})"
        );
        let sql = format!(
            "{numbers} INSERT INTO users (id, username, username_key, password_set_by_tenant, has_totp, \
               admin, agent_access, disabled, stamp, created_at) \
             SELECT 'u' || i, 'u' || i, 'u' || i, FALSE, FALSE, FALSE, TRUE, FALSE, 0, 0 FROM n; \
             {numbers} INSERT INTO memberships (user_id, tenant_id, admin) SELECT 'u' || i, 'default', FALSE FROM n; \
             {numbers} INSERT INTO reach SELECT 'u' || i, '{RESOURCE}' FROM n"
        );
        run_sql(&setting.world.database, &sql).await;
        let key = setting.world.browser().create_api_key("mcp").await;
        let bobs = setting.world.token_of("bob").await;
        let answer = setting
            .world
            .tighten(json!({"access": [{"groups": ["ops"]}]}))
            .await;
        assert_eq!(answer["revocation"]["seq"], 2);
        setting.refresh_after(answer).await;
        assert_eq!(
            (
                setting.guard.status(&bobs).await,
                setting.guard.status(&key).await
            ),
            (401, 200)
        );
        setting
            .world
            .patch("/tenants/default?wait=30", json!({"disabled": true}))
            .await;
        assert_eq!(setting.guard.status(setting.token()).await, 401);
    }
}
