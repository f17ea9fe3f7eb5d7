//! Who created an admin token, and what becomes of it when they lose their access.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

async fn works(world: &World, token: &str) -> bool {
    world
        .admin_as(token, "GET", "/users", Value::Null)
        .await
        .status
        == 200
}

#[tokio::test]
async fn a_session_cookie_alone_creates_no_further_way_to_be_an_admin() {
    let world = World::with(&may_fetch()).await;
    let mut console = Console::of(&world, "root", json!({"admin": true})).await;
    let other = world.add_user("other", json!({"admin": true})).await;
    let other = format!("users/{}", text(&other["id"]));
    let alice = format!("users/{}", text(&world.user["id"]));
    let provider = Provider::start(&world, "default").await;
    for (path, form) in [
        (
            "admin-tokens",
            json!({"name": "Forever", "expires_in": "3650"}),
        ),
        (
            "users",
            json!({"username": "second", "admin": "on", "invite": "on"}),
        ),
        (
            "users",
            json!({"username": "third", "admin_of": "default", "invite": "on"}),
        ),
        (&alice, json!({"action": "edit", "admin": "on"})),
        (&other, json!({"action": "link"})),
        (&other, json!({"action": "remove-totp"})),
        (
            "tenants/default",
            json!({"action": "sso", "issuer": provider.host.url, "client_id": "x"}),
        ),
        (
            &other,
            json!({"action": "edit", "sso_subjects": "default = thief"}),
        ),
    ] {
        console
            .post(path, form.clone())
            .await
            .page(403, "Enter your password");
        console
            .post(path, with(form.clone(), json!({"password": "a guess"})))
            .await
            .page(401, "wrong");
        console
            .post(path, with(form, json!({"password": PASSWORD})))
            .await
            .page(200, r#"role="status""#);
    }
    console
        .post("users", json!({"username": "ordinary", "invite": "on"}))
        .await
        .page(200, "Created.");
}

#[tokio::test]
async fn after_single_sign_on_creating_a_token_needs_a_recent_sign_in() {
    let world = World::with(&may_fetch()).await;
    let provider = Provider::of(&world, "default").await;
    world
        .patch(
            &world.user_path(""),
            json!({"admin": true, "sso_subjects": {"default": "subject-1"}}),
        )
        .await;
    let mut browser = world.browser();
    let page = provider
        .sign_in(
            &world,
            &mut browser,
            "/console",
            json!({"auth_time": world.clock.now()}),
        )
        .await;
    let form = json!({"request": page.ticket(), "name": "Script"});
    browser
        .post("/console/admin-tokens", form.clone())
        .await
        .page(200, "Created.");
    world.advance(600);
    browser
        .post("/console/admin-tokens", form)
        .await
        .page(403, "Sign in again");
}

#[tokio::test]
async fn a_token_shows_its_creator_and_can_be_revoked_with_them() {
    let world = World::start().await;
    let mut boss = Console::of(&world, "boss", json!({"admin": true})).await;
    let mut leaver = Console::of(&world, "leaver", json!({"admin": true})).await;
    let token = leaver.create_admin_token().await;
    let listed = world.read("/admin-tokens").await["admin_tokens"][0].clone();
    assert_eq!(listed["created_by_name"], "leaver");
    let path = text(&listed["created_by"]).replace("user:", "users/");

    let noted = world
        .command(&["user", "set", "leaver", "disabled=true"])
        .await;
    assert!(noted.err.contains("revoke-admin-tokens"), "{noted:?}");
    assert!(works(&world, &token).await);
    boss.open("admin-tokens")
        .await
        .page(200, "creator is no admin");
    boss.open(&path)
        .await
        .page(200, r#"name="admin_tokens" checked"#);
    boss.post(&path, json!({"action": "delete", "admin_tokens": "on"}))
        .await
        .page(200, "Deleted.");
    assert!(!works(&world, &token).await);

    let token = boss.create_admin_token().await;
    world
        .command(&["user", "revoke-admin-tokens", "boss"])
        .await
        .ok();
    assert!(!works(&world, &token).await);
}

#[tokio::test]
async fn a_token_never_outlasts_the_token_that_created_it() {
    let world = World::start().await;
    let parent = world
        .create(
            "/admin-tokens",
            json!({"name": "Parent", "expires_in": 3600}),
        )
        .await;
    let create = async |by: &Value, body: Value| {
        world
            .admin_as(text(&by["token"]), "POST", "/admin-tokens", body)
            .await
    };
    create(&parent, json!({"name": "Longer", "expires_in": 3601}))
        .await
        .refused(400, "invalid_request");
    let child = create(&parent, json!({"name": "Child"})).await.expect(201);
    assert_eq!(
        (&child["expires_at"], &child["created_by_name"]),
        (&parent["expires_at"], &json!("Parent"))
    );
    let grandchild = create(&child, json!({"name": "Grandchild"}))
        .await
        .expect(201);
    let unrelated = world.admin_token(json!({})).await;

    world
        .act("DELETE", &format!("/admin-tokens/{}", text(&parent["id"])))
        .await;
    assert!(
        !works(&world, text(&child["token"])).await
            && !works(&world, text(&grandchild["token"])).await
    );
    assert!(works(&world, &unrelated).await);
    assert_eq!(
        world.read("/audit?action=admin_token.delete").await["count"],
        3
    );
}

#[tokio::test]
async fn a_request_whose_body_arrives_after_the_revocation_is_refused() {
    let world = World::start().await;
    let admin = world
        .create("/admin-tokens", json!({"name": "Stolen"}))
        .await;
    let receiver = world
        .agent_of(world.resource.clone())
        .own_token(json!({}))
        .await
        .ok();
    let mut held = Vec::new();
    for (path, token, body) in [
        (
            "/admin/users",
            &admin["token"],
            r#"{"username": "late", "admin": true}"#,
        ),
        ("/admin/services", &admin["token"], r#"{"name": "late"}"#),
        (
            "/admin/clients/import",
            &admin["token"],
            r#"{"clients": []}"#,
        ),
        ("/ssf/stream", &receiver["access_token"], "{}"),
    ] {
        let mut socket = tokio::net::TcpStream::connect(world.address).await.unwrap();
        let head = format!(
            "POST {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {}\r\nContent-Length: {}\r\n\r\n",
            text(token),
            body.len()
        );
        socket.write_all(head.as_bytes()).await.unwrap();
        held.push((socket, body));
    }
    // A few round trips, so that the held requests have been authenticated.
    world.token().await;
    world
        .act("DELETE", &format!("/admin-tokens/{}", text(&admin["id"])))
        .await;
    world
        .act(
            "POST",
            &format!("/clients/{}/revoke", text(&world.resource["client_id"])),
        )
        .await;
    for (mut socket, body) in held {
        socket.write_all(body.as_bytes()).await.unwrap();
        let mut status = [0; 12];
        soon(socket.read_exact(&mut status)).await.unwrap();
        assert_eq!(String::from_utf8_lossy(&status), "HTTP/1.1 401", "{body}");
    }
}
