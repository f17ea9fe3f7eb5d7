//! What one tenant's admin does stays within that tenant.

use crate::support::*;

/// The sign-in page, without its ticket.
async fn sign_in_page(world: &World) -> String {
    let page = world.browser().open("/account").await;
    page.body.replace(&page.ticket(), "")
}

#[tokio::test]
async fn a_tenants_admin_changes_nothing_on_other_peoples_sign_in_page() {
    let world = World::with(&may_fetch()).await;
    world.create("/tenants", json!({"id": "acme"})).await;
    let theirs = Provider::start(&world, "acme").await;
    let admin = world.admin_token(json!({"tenant": "acme"})).await;
    let before = sign_in_page(&world).await;
    theirs
        .set_up(&world, &admin, json!({"name": "your admin account"}))
        .await
        .ok();
    assert_eq!(sign_in_page(&world).await, before);

    let ours = Provider::of(&world, "default").await;
    world
        .patch("/tenants/default", json!({"local_passwords": false}))
        .await;
    let before = sign_in_page(&world).await;
    assert!(before.contains("Continue with <bdi>Upstream") && before.contains(r#"id="tenant""#));
    world
        .admin_as(
            &admin,
            "PATCH",
            "/tenants/acme",
            json!({"local_passwords": false}),
        )
        .await
        .ok();
    assert_eq!(sign_in_page(&world).await, before);
    theirs
        .sign_in(&world, &mut world.browser(), "/account", json!({}))
        .await
        .page(200, "sam");

    let own_client = world
        .create("/clients", with(public_client(), json!({"tenant": "acme"})))
        .await;
    let url = world.agent_of(own_client).authorize_url(json!({}));
    world
        .browser()
        .open(&url)
        .await
        .page(200, "Continue with <bdi>your admin account");

    let default_admin = world.admin_token(json!({"tenant": "default"})).await;
    ours.set_up(&world, &default_admin, json!({"name": "Acme"}))
        .await
        .ok();
    assert!(!sign_in_page(&world).await.contains("Acme"));
}

#[tokio::test]
async fn a_tenant_that_is_created_again_inherits_nothing() {
    let world = World::start().await;
    world.create("/tenants", json!({"id": "acme"})).await;
    world.change_resource(json!({"tenants": ["acme"]})).await;
    let both = json!({"uri": "https://both.example/mcp", "tenants": ["acme", "default"]});
    let both = world.create("/resources", both).await;
    world
        .add_user("earlier", json!({"tenants": ["acme"]}))
        .await;
    let machine = world.machine(json!({"tenant": "acme"})).await;
    machine.own_token(json!({})).await.ok();
    machine
        .own_token(json!({"scope": "api"}))
        .await
        .refused(400, "invalid_scope");
    assert_eq!(world.read("/refusals?tenant=acme").await["count"], 1);

    world.act("DELETE", "/tenants/acme").await;
    world.create("/tenants", json!({"id": "acme"})).await;
    let admin = world.admin_token(json!({"tenant": "acme"})).await;
    let read = async |path: &str| world.admin_as(&admin, "GET", path, Value::Null).await;
    for path in ["/resources", "/refusals", "/users", "/clients"] {
        assert_eq!(read(path).await.ok()["count"], 0, "{path}");
    }
    assert_eq!(read("/audit").await.ok()["count"], 2);
    assert!(!read("/audit/export").await.body.contains("earlier"));
    assert_eq!(read("/activity").await.ok()["tokens"], json!(vec![0; 24]));

    assert!(
        world
            .read("/audit?tenant=acme")
            .await
            .to_string()
            .contains("earlier")
    );
    assert_eq!(
        world
            .read(&format!("/resources/{}", text(&both["id"])))
            .await["tenants"],
        json!(["default"])
    );
    // An empty list would have opened it to everyone.
    world
        .agent()
        .await
        .authorize(json!({}))
        .await
        .page(403, "not open to your organization");
}

#[tokio::test]
async fn an_email_counts_as_verified_only_on_a_server_admins_authority() {
    let world = World::with(&may_fetch()).await;
    world.create("/tenants", json!({"id": "acme"})).await;
    let admin = world.admin_token(json!({"tenant": "acme"})).await;
    let agent = world.agent().await;
    let scope = json!({"scope": "openid email"});
    let verified = async |tokens: Value| {
        let request = world
            .request("GET", "/oauth/userinfo")
            .bearer_auth(text(&tokens["access_token"]));
        let in_id_token = claims(&tokens["id_token"])["email_verified"].clone();
        assert_eq!(send(request).await.ok()["email_verified"], in_id_token);
        in_id_token
    };

    let bob = json!({"username": "bob", "password": PASSWORD, "email": "ceo@other.example"});
    let bob = world
        .admin_as(&admin, "POST", "/users", bob)
        .await
        .expect(201);
    let path = format!("/users/{}", text(&bob["id"]));
    assert_eq!(
        verified(agent.connect_as("bob", scope.clone()).await).await,
        false
    );
    world
        .admin_as(&admin, "PATCH", &path, json!({"email_verified": true}))
        .await
        .refused(403, "access_denied");
    world.patch(&path, json!({"email_verified": true})).await;
    world
        .admin_as(&admin, "PATCH", &path, json!({"name": "Bob"}))
        .await
        .ok();
    assert_eq!(
        verified(agent.connect_as("bob", scope.clone()).await).await,
        true
    );
    world
        .admin_as(
            &admin,
            "PATCH",
            &path,
            json!({"email": "cfo@other.example"}),
        )
        .await
        .ok();
    assert_eq!(
        verified(agent.connect_as("bob", scope.clone()).await).await,
        false
    );

    let provider = Provider::start(&world, "acme").await;
    for (chosen_by, expected) in [(&*admin, false), (ADMIN_TOKEN, true)] {
        provider.set_up(&world, chosen_by, json!({})).await.ok();
        let mut browser = world.browser();
        let url = agent.authorize_url(scope.clone());
        let said = json!({"email": "ceo@other.example", "email_verified": true});
        let consent = provider.sign_in(&world, &mut browser, &url, said).await;
        let code = browser.approve(&consent).await.code();
        assert_eq!(
            verified(agent.redeem(&code, json!({})).await.ok()).await,
            expected
        );
    }
}
