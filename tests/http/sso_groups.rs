//! Groups that come from single sign-on.

use crate::support::*;

const MAPPING: &str = "/tenants/default/sso/groups?wait=30";

async fn mapped(claim: &str) -> (World, Provider) {
    let world = World::with(&may_fetch()).await;
    let provider = Provider::of(&world, "default").await;
    for name in ["staff", "ops", "local"] {
        world.add_group(name, &[]).await;
    }
    let groups = json!({"Everyone": "staff", "/ops": "ops", "42": "ops"});
    world
        .admin("PUT", MAPPING, json!({"claim": claim, "groups": groups}))
        .await
        .ok();
    (world, provider)
}

async fn sign_in(world: &World, provider: &Provider, claims: Value) -> Reply {
    provider
        .sign_in(world, &mut world.browser(), "/account", claims)
        .await
}

async fn groups_of_sam(world: &World) -> Value {
    world.read("/users?username=sam").await["users"][0]["groups"].clone()
}

#[tokio::test]
async fn each_sign_in_brings_the_groups_up_to_date_and_outdates_tokens() {
    let (world, provider) = mapped("groups").await;
    let access = json!([{"groups": ["staff"], "scopes": ["mcp"]}, {"groups": ["ops"]}]);
    world.change_resource(json!({"access": access})).await;
    let agent = world.agent().await;
    let tokens = provider
        .connect(
            &world,
            &agent,
            json!({"groups": ["Everyone", "/ops", "local"]}),
        )
        .await;
    assert_eq!(
        claims(&tokens["access_token"])["groups"],
        json!(["ops", "staff"])
    );
    world.join("local", "sam").await;

    world
        .admin("DELETE", &member_path("ops", "sam"), Value::Null)
        .await
        .refused(409, "conflict");
    let sam = format!("/users/{}", text(&claims(&tokens["access_token"])["sub"]));
    world
        .admin("PATCH", &sam, json!({"groups": ["local"]}))
        .await
        .refused(409, "conflict");
    world.join("ops", "sam").await;
    assert_eq!(world.leave("ops", "sam").await["sources"], json!(["sso"]));
    sign_in(&world, &provider, json!({"groups": ["Everyone", 42]})).await;
    assert!(world.is_active(&tokens["access_token"]).await);

    sign_in(&world, &provider, json!({"groups": "Everyone"})).await;
    assert_eq!(groups_of_sam(&world).await, json!(["local", "staff"]));
    assert!(!world.is_active(&tokens["access_token"]).await);
    assert!(
        world
            .is_active(&agent.refresh(&tokens).await.ok()["access_token"])
            .await
    );
}

#[tokio::test]
async fn the_claim_may_be_nested_or_only_in_userinfo_and_an_absent_one_means_no_groups() {
    for (claim, said) in [
        (
            "realm_access.roles",
            json!({"realm_access": {"roles": ["/ops"]}}),
        ),
        (
            "https://example.com/app.groups",
            json!({"https://example.com/app": {"groups": ["/ops"]}}),
        ),
    ] {
        let (world, provider) = mapped(claim).await;
        let userinfo = |claims| {
            provider
                .host
                .serve("/me", 200, &[], &with(json!({"sub": "subject-1"}), claims))
        };
        for (id_token, at_userinfo, groups) in [
            (said.clone(), json!({}), json!(["ops"])),
            (json!({}), json!({}), json!([])),
            (
                json!({"email_verified": true}),
                said.clone(),
                json!(["ops"]),
            ),
        ] {
            userinfo(at_userinfo);
            sign_in(&world, &provider, id_token)
                .await
                .page(200, "Your account");
            assert_eq!(groups_of_sam(&world).await, groups);
        }
    }
}

#[tokio::test]
async fn a_sign_in_whose_groups_are_unknown_is_refused() {
    let (world, provider) = mapped("groups").await;
    sign_in(&world, &provider, json!({"groups": ["/ops"]})).await;
    for (claims, says) in [
        (
            json!({"_claim_names": {"groups": "src1"}}),
            "too many groups",
        ),
        (json!({"hasgroups": true}), "too many groups"),
        (json!({"groups": [{"id": 1}]}), "not a list of names"),
    ] {
        sign_in(&world, &provider, claims).await.page(403, says);
    }
    for (status, subject) in [(500, "subject-1"), (200, "another")] {
        provider
            .host
            .serve("/me", status, &[], &json!({"sub": subject}));
        sign_in(&world, &provider, json!({}))
            .await
            .page(502, "userinfo");
    }
    assert_eq!(groups_of_sam(&world).await, json!(["ops"]));
}

#[tokio::test]
async fn a_changed_mapping_ends_the_memberships_that_it_no_longer_gives() {
    let (world, provider) = mapped("groups").await;
    world
        .change_resource(json!({"access": [{"groups": ["staff", "ops"]}]}))
        .await;
    let agent = world.agent().await;
    let tokens = provider
        .connect(&world, &agent, json!({"groups": ["Everyone", "/ops"]}))
        .await;
    world.create("/tenants", json!({"id": "acme"})).await;
    world
        .create("/groups", json!({"name": "ops", "tenant": "acme"}))
        .await;
    for (path, groups) in [
        (MAPPING, json!({"a": "acme/ops"})),
        (MAPPING, json!({"a": "none"})),
        (MAPPING, json!({})),
        ("/tenants/acme/sso/groups", json!({"a": "ops"})),
    ] {
        world
            .admin("PUT", path, json!({"claim": "groups", "groups": groups}))
            .await
            .refused(400, "invalid_request");
    }

    let command = [
        "tenant",
        "map-groups",
        "default",
        "Everyone=staff",
        "CN=Ops,DC=example=ops",
    ];
    assert!(world.command(&command).await.ok().contains("Revocation"));
    assert_eq!(groups_of_sam(&world).await, json!(["staff"]));
    assert!(!world.is_active(&tokens["access_token"]).await);
    let tokens = agent.refresh(&tokens).await.ok();
    assert!(world.act("DELETE", "/tenants/default/sso").await["revocation"].is_object());
    assert_eq!(groups_of_sam(&world).await, json!([]));
    assert!(!world.is_active(&tokens["access_token"]).await);
}

#[tokio::test]
async fn a_changed_mapping_frees_nobody_from_a_denial_and_unlinking_ends_the_memberships() {
    let (world, provider) = mapped("groups").await;
    world
        .change_resource(json!({"rules": [{"groups": ["ops"], "effect": "deny"}]}))
        .await;
    sign_in(
        &world,
        &provider,
        json!({"groups": ["Everyone", "/ops", "42"]}),
    )
    .await;
    let mapping = json!({"claim": "roles", "groups": {"Everyone": "staff", "operators": "ops"}});
    world.admin("PUT", MAPPING, mapping).await.ok();
    assert_eq!(groups_of_sam(&world).await, json!(["ops"]));
    sign_in(
        &world,
        &provider,
        json!({"roles": ["Everyone", "/ops", "42"]}),
    )
    .await;
    assert_eq!(groups_of_sam(&world).await, json!(["staff"]));

    let sam = world.read("/users?username=sam").await["users"][0]["id"].clone();
    world
        .patch(
            &format!("/users/{}", text(&sam)),
            json!({"sso_subjects": {}}),
        )
        .await;
    assert_eq!(groups_of_sam(&world).await, json!([]));
}

#[tokio::test]
async fn an_identity_assertion_is_within_access_and_can_bring_groups() {
    const GRANT: &str = "urn:ietf:params:oauth:grant-type:jwt-bearer";
    let (world, provider) = mapped("groups").await;
    world
        .patch("/tenants/default", json!({"enterprise_grants": true}))
        .await;
    world
        .change_resource(json!({"access": [{"groups": ["ops"], "scopes": ["mcp"]}]}))
        .await;
    let agent = world.agent_of(
        world
            .create("/clients", json!({"grant_types": [GRANT]}))
            .await,
    );
    let present = async |more| {
        let usual = json!({
            "aud": world.base, "client_id": agent.id(), "resource": RESOURCE, "scope": "mcp api",
            "jti": rand::random::<u64>().to_string(),
        });
        let claims = with(provider.claims(&world, usual), more);
        let assertion = provider
            .key
            .sign(json!({"typ": "oauth-id-jag+jwt"}), &claims);
        agent
            .post(
                "/oauth/token",
                json!({"grant_type": GRANT, "assertion": assertion}),
            )
            .await
    };
    present(json!({})).await.refused(400, "invalid_grant");
    assert_eq!(
        present(json!({"groups": ["/ops"]})).await.ok()["scope"],
        "mcp"
    );
    let earlier = present(json!({})).await.ok();
    present(json!({"groups": []}))
        .await
        .refused(400, "invalid_grant");
    // The refusal does not undo what the provider said.
    assert!(!world.is_active(&earlier["access_token"]).await);
    present(json!({})).await.refused(400, "invalid_grant");
    // Nor does an assertion that the provider made before.
    let before = provider.claims(&world, json!({}))["iat"].as_i64().unwrap() - 20;
    present(json!({"groups": ["/ops"], "iat": before}))
        .await
        .refused(400, "invalid_grant");

    world
        .change_resource(json!({"access": [{"scopes": ["mcp"]}, {"groups": ["ops"]}]}))
        .await;
    present(json!({"groups": ["/ops"]})).await.ok();
    let claims = json!({"groups": [], "aud": world.base, "client_id": agent.id(), "resource": RESOURCE, "scope": "mcp api", "jti": "last"});
    let assertion = provider.key.sign(
        json!({"typ": "oauth-id-jag+jwt"}),
        &provider.claims(&world, claims),
    );
    let form = json!({"grant_type": GRANT, "assertion": assertion, "scope": "api"});
    agent
        .post("/oauth/token", form)
        .await
        .refused(400, "invalid_scope");
    assert_eq!(world.read("/groups/ops").await["member_count"], 0);
}
