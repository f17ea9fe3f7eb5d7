//! A token without a user reaches only what an admin listed.

use crate::support::*;

const OTHER: &str = "https://other.example/mcp";

#[tokio::test]
async fn it_names_the_client_and_no_user() {
    let world = World::start().await;
    let machine = world
        .machine(json!({"token_endpoint_auth_method": "client_secret_basic"}))
        .await;
    assert_eq!(machine.client["response_types"], json!([]));
    let tokens = machine.own_token(json!({"scope": "openid mcp"})).await.ok();
    let claims = claims(&tokens["access_token"]);
    assert_eq!(
        (
            text(&claims["sub"]),
            text(&claims["aud"]),
            text(&claims["scope"]),
            text(&claims["tenant"])
        ),
        (machine.id(), RESOURCE, "mcp", "default")
    );
    assert_eq!(
        [
            claims.get("sid"),
            claims.get("stamp"),
            tokens.get("refresh_token"),
            tokens.get("id_token")
        ],
        [None; 4]
    );
}

#[tokio::test]
async fn null_takes_its_resources_away() {
    let world = World::start().await;
    let machine = world.machine(json!({})).await;
    let token = machine.own_token(json!({})).await.ok()["access_token"].clone();
    let changed = world
        .patch(&machine.admin_path(""), json!({"resources": null}))
        .await;
    assert_eq!(changed["resources"], json!([]));
    assert!(!world.is_active(&token).await);
    machine
        .own_token(json!({"resource": RESOURCE}))
        .await
        .refused(400, "invalid_target");
}

#[tokio::test]
async fn it_reaches_only_the_listed_resources_and_scopes() {
    let world = World::start().await;
    world.create("/resources", json!({"uri": OTHER})).await;
    let machine = world.machine(json!({"scope": "mcp api"})).await;
    assert_eq!(machine.own_token(json!({})).await.ok()["scope"], "mcp api");
    assert_eq!(
        machine
            .own_token(json!({"scope": "api mcp:full"}))
            .await
            .ok()["scope"],
        "api"
    );
    machine
        .own_token(json!({"scope": "mcp:full"}))
        .await
        .refused(400, "invalid_scope");
    machine
        .own_token(json!({"resource": OTHER}))
        .await
        .refused(400, "invalid_target");

    world
        .machine(json!({}))
        .await
        .own_token(json!({"scope": "mcp:full"}))
        .await
        .refused(400, "invalid_scope");
    world
        .machine(json!({"scope": "other"}))
        .await
        .own_token(json!({}))
        .await
        .refused(400, "invalid_scope");
    world
        .machine(json!({"resources": null}))
        .await
        .own_token(json!({"resource": RESOURCE}))
        .await
        .refused(400, "invalid_target");
    world
        .machine(json!({"resources": [RESOURCE, OTHER]}))
        .await
        .own_token(json!({}))
        .await
        .refused(400, "invalid_target");
    world
        .admin(
            "POST",
            "/clients",
            json!({"resources": ["https://unknown.example/"]}),
        )
        .await
        .refused(400, "invalid_request");
    world
        .admin(
            "POST",
            "/clients",
            json!({"resources": [RESOURCE], "token_endpoint_auth_method": "none"}),
        )
        .await
        .refused(400, "invalid_client_metadata");
}

#[tokio::test]
async fn it_never_reaches_a_delegated_only_or_disabled_resource_or_acts_for_a_disabled_tenant() {
    let world = World::start().await;
    let machine = world.machine(json!({})).await;
    let earlier = machine.own_token(json!({})).await.ok();
    world.change_resource(json!({"delegated_only": true})).await;
    machine
        .own_token(json!({}))
        .await
        .refused(400, "invalid_target");
    assert!(!world.is_active(&earlier["access_token"]).await);
    world
        .change_resource(json!({"delegated_only": false, "disabled": true}))
        .await;
    machine
        .own_token(json!({}))
        .await
        .refused(400, "invalid_target");
    world.change_resource(json!({"disabled": false})).await;
    world
        .patch("/tenants/default", json!({"disabled": true}))
        .await;
    machine
        .own_token(json!({}))
        .await
        .refused(400, "unauthorized_client");
}

#[tokio::test]
async fn narrowing_what_a_client_reaches_revokes_its_tokens() {
    let world = World::start().await;
    let machine = world.machine(json!({"scope": "mcp"})).await;
    let token = &machine.own_token(json!({})).await.ok()["access_token"];
    world
        .patch(&machine.admin_path(""), json!({"scope": "mcp api"}))
        .await;
    assert!(world.is_active(token).await);
    world
        .patch(&machine.admin_path(""), json!({"scope": "api"}))
        .await;
    assert!(!world.is_active(token).await);
}

#[tokio::test]
async fn a_resources_own_credentials_get_only_shared_signals() {
    let world = World::start().await;
    let own = world.agent_of(world.resource.clone());
    let token = &own.own_token(json!({})).await.ok()["access_token"];
    assert_eq!(
        (text(&claims(token)["aud"]), text(&claims(token)["scope"])),
        (world.base.as_str(), "ssf.manage")
    );
    own.own_token(json!({"scope": "mcp"}))
        .await
        .refused(400, "invalid_scope");
    own.own_token(json!({"resource": RESOURCE}))
        .await
        .refused(400, "invalid_target");
    assert!(world.verifier().await.verify(text(token)).await.is_err());
}

#[tokio::test]
async fn a_document_client_can_be_listed_as_disabled() {
    let world = World::start().await;
    let body = json!({"client_id": "https://app.example/client.json", "resources": [RESOURCE], "disabled": true});
    assert_eq!(world.create("/clients", body).await["disabled"], true);
}
