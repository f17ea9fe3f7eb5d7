//! A client changes its own registration (RFC 7592), and an admin changes it.

use crate::support::*;

fn update(agent: &Agent, changes: Value) -> Value {
    with(
        with(public_client(), json!({"client_id": agent.id()})),
        changes,
    )
}

#[tokio::test]
async fn only_a_clients_own_token_manages_it() {
    let world = World::start().await;
    let agent = world.agent().await;
    let other = world.agent().await;
    for token in [
        other.client["registration_access_token"].clone(),
        json!(ADMIN_TOKEN),
        json!(""),
    ] {
        let intruder = world.agent_of(with(
            agent.client.clone(),
            json!({"registration_access_token": token}),
        ));
        for method in ["GET", "PUT", "DELETE"] {
            intruder
                .manage(method, update(&agent, json!({})))
                .await
                .refused(401, "invalid_token");
        }
    }
    agent.manage("GET", Value::Null).await.ok();
}

#[tokio::test]
async fn an_update_passes_the_same_checks_and_cannot_raise_the_clients_standing() {
    let world = World::start().await;
    let agent = world.agent().await;
    agent
        .manage(
            "PUT",
            update(&agent, json!({"redirect_uris": ["http://app.example/"]})),
        )
        .await
        .refused(400, "invalid_redirect_uri");
    agent
        .manage("PUT", update(&agent, json!({"client_id": "other"})))
        .await
        .refused(400, "invalid_request");
    agent
        .manage("PUT", update(&agent, json!({"client_secret": "chosen"})))
        .await
        .refused(400, "invalid_request");

    let wishes = json!({"token_endpoint_auth_method": "client_secret_post", "grant_types": ["authorization_code", "client_credentials"], "resources": [RESOURCE]});
    let raised = world.agent_of(agent.manage("PUT", update(&agent, wishes)).await.ok());
    assert_eq!(raised.client["grant_types"], json!(["authorization_code"]));
    raised
        .own_token(json!({}))
        .await
        .refused(400, "unauthorized_client");
    assert!(
        world
            .browser()
            .open_signed_in(&raised.authorize_url(json!({})))
            .await
            .page(200, "Not verified")
            .asks_for_consent()
    );

    world
        .patch(&agent.admin_path(""), json!({"disabled": true}))
        .await;
    for method in ["PUT", "DELETE"] {
        agent
            .manage(method, update(&agent, json!({"disabled": false})))
            .await
            .refused(401, "invalid_token");
    }
    assert_eq!(world.read(&agent.admin_path("")).await["disabled"], true);
}

#[tokio::test]
async fn consent_does_not_carry_over_to_a_new_redirect_uri() {
    let world = World::start().await;
    let agent = world.agent().await;
    let tokens = agent.connect().await;
    agent
        .manage("PUT", update(&agent, json!({"client_name": "Renamed"})))
        .await
        .ok();
    let tokens = agent.refresh(&tokens).await.ok();

    let mut browser = world.browser();
    let code = agent.code().await;
    let consent = browser
        .open_signed_in(&agent.authorize_url(json!({})))
        .await;
    agent
        .manage(
            "PUT",
            update(
                &agent,
                json!({"redirect_uris": [CALLBACK, "https://elsewhere.example/cb"]}),
            ),
        )
        .await
        .ok();
    agent.refresh(&tokens).await.refused(400, "invalid_grant");
    agent
        .redeem(&code, json!({}))
        .await
        .refused(400, "invalid_grant");
    assert!(!world.is_active(&tokens["access_token"]).await);
    browser.approve(&consent).await.page(400, "was changed");
}

#[tokio::test]
async fn refresh_tokens_do_not_survive_a_client_giving_up_its_secret() {
    let world = World::start().await;
    let agent = world.confidential_agent().await;
    let tokens = agent.connect().await;
    let public = world.agent_of(agent.manage("PUT", update(&agent, json!({}))).await.ok());
    public.refresh(&tokens).await.refused(400, "invalid_grant");
}

#[tokio::test]
async fn deleting_a_registration_revokes() {
    let world = World::start().await;
    let agent = world.agent().await;
    let tokens = agent.connect().await;
    agent.manage("DELETE", Value::Null).await.expect(204);
    assert!(!world.is_active(&tokens["access_token"]).await);
    agent.refresh(&tokens).await.refused(401, "invalid_client");
    agent
        .manage("GET", Value::Null)
        .await
        .refused(401, "invalid_token");
}

#[tokio::test]
async fn a_rotated_secret_overlaps_with_the_old_one() {
    let world = World::start().await;
    let old = world.machine(json!({})).await;
    assert_eq!(old.client["client_secret_expires_at"], 0);
    old.own_token(json!({})).await.ok();
    let new = world.agent_of(
        world
            .admin("POST", &old.admin_path("/rotate"), json!({"overlap": 60}))
            .await
            .ok(),
    );
    world.advance(59);
    old.own_token(json!({})).await.ok();
    new.own_token(json!({})).await.ok();
    world.advance(1);
    old.own_token(json!({}))
        .await
        .refused(401, "invalid_client");

    let newest = world.agent_of(
        world
            .admin("POST", &old.admin_path("/rotate"), json!({"overlap": 0}))
            .await
            .ok(),
    );
    new.own_token(json!({}))
        .await
        .refused(401, "invalid_client");
    newest.own_token(json!({})).await.ok();
    world
        .admin(
            "POST",
            &world.agent().await.admin_path("/rotate"),
            json!({}),
        )
        .await
        .refused(400, "invalid_request");
    world
        .admin("POST", &old.admin_path("/rotate"), json!({"overlap": -1}))
        .await
        .refused(400, "invalid_request");
}

#[tokio::test]
async fn a_disabled_client_is_refused_at_once_and_can_be_enabled_again() {
    let world = World::start().await;
    let machine = world.machine(json!({})).await;
    let before = machine.own_token(json!({})).await.ok();
    world
        .admin("PATCH", &machine.admin_path(""), json!({"disable": true}))
        .await
        .refused(400, "invalid_request");
    world
        .patch(&machine.admin_path(""), json!({"disabled": true}))
        .await;
    assert!(
        machine
            .own_token(json!({}))
            .await
            .refused(401, "invalid_client")
            .contains("disabled")
    );
    world
        .patch(&machine.admin_path(""), json!({"disabled": false}))
        .await;
    assert!(
        world
            .is_active(&machine.own_token(json!({})).await.ok()["access_token"])
            .await
    );
    assert!(!world.is_active(&before["access_token"]).await);
}

#[tokio::test]
async fn an_update_neither_restores_a_grant_nor_escapes_consent() {
    let world = World::start().await;
    let both = json!({"redirect_uris": [CALLBACK], "grant_types": ["authorization_code", "client_credentials"]});
    let machine = world.machine(both.clone()).await;
    world
        .patch(
            &machine.admin_path(""),
            json!({"grant_types": ["authorization_code"]}),
        )
        .await;
    machine
        .manage("PUT", with(both, json!({"client_id": machine.id()})))
        .await
        .ok();
    machine
        .own_token(json!({}))
        .await
        .refused(400, "unauthorized_client");

    let public = world.agent_of(world.create("/clients", public_client()).await);
    public
        .manage(
            "PUT",
            update(
                &public,
                json!({"token_endpoint_auth_method": "client_secret_post"}),
            ),
        )
        .await
        .refused(400, "invalid_client_metadata");
}

#[tokio::test]
async fn a_stranger_cannot_write_without_end() {
    let world = World::with(&format!(
        "{LIMITED}\nrate_limit.client_changes_per_hour = 2"
    ))
    .await;
    let agent = world.agent().await;
    let mut tokens = agent.connect().await;
    for status in [200, 200, 429] {
        assert_eq!(
            agent.manage("PUT", update(&agent, json!({}))).await.status,
            status
        );
        tokens = agent.refresh(&tokens).await.ok();
        assert_eq!(agent.revoke(&tokens["access_token"]).await.status, status);
    }
    agent.revoke(&tokens["refresh_token"]).await.ok();
}
