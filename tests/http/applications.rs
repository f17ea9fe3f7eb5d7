//! All the installations of an application, revoked or blocked at once.

use crate::support::*;

#[tokio::test]
async fn every_installation_is_revoked_or_blocked_and_no_other_client() {
    let world = World::start().await;
    let named = |name| json!({"client_name": name});
    let mut installations = Vec::new();
    for name in ["Cursor", "cursor", "CURSOR "] {
        let agent = world.agent_with(named(name)).await;
        installations.push((agent.connect().await, agent));
    }
    for _ in 0..120 {
        world.agent_with(named("Cursor")).await;
    }
    let other = world.agent_with(named("Cursor 2")).await.connect().await;
    let admins = world.machine(named("Cursor")).await;
    let first = world.read("/applications?limit=1").await;
    assert_eq!(
        first["applications"],
        json!([{"name": "cursor", "installations": 123, "blocked": false}])
    );
    let second = world
        .read(&format!("/applications?cursor={}", text(&first["next"])))
        .await;
    assert_eq!(second["applications"][0]["name"], "cursor 2");

    assert!(
        world
            .command(&["application", "revoke", "Cursor"])
            .await
            .ok()
            .contains("Revocation 123")
    );
    for (tokens, agent) in &mut installations {
        assert!(!world.is_active(&tokens["access_token"]).await);
        *tokens = agent.connect().await;
    }
    let mut browser = world.browser();
    let consent = browser
        .open_signed_in(&installations[0].1.authorize_url(json!({})))
        .await;

    assert!(
        world
            .command(&["application", "block", "Cursor"])
            .await
            .err
            .contains("proves nothing")
    );
    assert_eq!(browser.approve(&consent).await.status, 400);
    for (tokens, agent) in &installations {
        assert!(!world.is_active(&tokens["access_token"]).await);
        agent
            .refresh(tokens)
            .await
            .refused(400, "unauthorized_client");
        assert_eq!(
            agent.authorize(json!({})).await.returned()["error"],
            "unauthorized_client"
        );
    }
    world
        .register(with(public_client(), named("curSor")))
        .await
        .refused(400, "invalid_client_metadata");
    let newcomer = world.agent().await;
    let renamed = with(
        public_client(),
        json!({"client_id": newcomer.id(), "client_name": "Cursor"}),
    );
    newcomer.manage("PUT", renamed).await.expect(400);
    assert!(world.is_active(&other["access_token"]).await);
    admins.own_token(json!({})).await.ok();

    world
        .command(&["application", "unblock", "Cursor"])
        .await
        .ok();
    let (tokens, agent) = &installations[0];
    agent.refresh(tokens).await.refused(400, "invalid_grant");
    agent.connect().await;
}

#[tokio::test]
async fn only_a_server_admin_sees_applications() {
    let world = World::start().await;
    world.agent().await;
    let token = world.admin_token(json!({"tenant": "default"})).await;
    for (method, path, body) in [
        ("GET", "/applications", Value::Null),
        ("POST", "/applications", json!({"name": "Test agent"})),
        ("DELETE", "/applications/test%20agent", Value::Null),
    ] {
        world
            .admin_as(&token, method, path, body)
            .await
            .refused(403, "access_denied");
    }
    world
        .admin("DELETE", "/applications/none", Value::Null)
        .await
        .refused(404, "not_found");
}
