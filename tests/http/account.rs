//! `/account`: a person sees and ends their own access, and nobody else's.

use crate::support::*;

async fn signed_in(world: &World, username: &str) -> (Browser, Reply) {
    let mut browser = Browser::new(&world.base, username);
    let page = browser.open_signed_in("/account").await;
    page.page(200, "Your account");
    (browser, page)
}

#[tokio::test]
async fn a_person_disconnects_one_agent_and_revokes_one_key() {
    let world = World::start().await;
    let verifier = world.verifier().await;
    let kept = world.token().await;
    let agent = world
        .agent_with(json!({"client_name": "<b>Hostile</b>"}))
        .await;
    let tokens = agent.connect_with(json!({"scope": "mcp:full"})).await;
    let key = world
        .create(
            "/api-keys",
            json!({"name": "Nightly", "user_id": world.user["id"]}),
        )
        .await;
    let (mut browser, page) = signed_in(&world, "alice").await;
    for says in [
        "&#60;b&#62;Hostile",
        "mcp:full",
        "mcp.example.com",
        "Nightly",
        "Never used",
        "This browser",
    ] {
        page.page(200, says);
    }
    assert!(!page.body.contains("<b>"));

    let disconnect = json!({"action": "disconnect", "id": claims(&tokens["access_token"])["sid"]});
    assert!(
        !browser
            .submit(&page, disconnect.clone())
            .await
            .page(200, "Done.")
            .body
            .contains("Hostile")
    );
    eventually("the verifier refuses it", async || {
        verifier
            .verify(text(&tokens["access_token"]))
            .await
            .is_err()
    })
    .await;
    agent.refresh(&tokens).await.refused(400, "invalid_grant");
    browser
        .submit(&page, disconnect)
        .await
        .page(404, "already ended");
    browser
        .submit(&page, json!({"action": "revoke-key", "id": key["id"]}))
        .await
        .page(200, "You have none");
    assert!(world.is_active(&kept).await && !world.is_active(&key["key"]).await);
    let audited = world
        .read(&format!(
            "/audit?action=grant.revoke&actor=user:{}",
            text(&world.user["id"])
        ))
        .await;
    assert_eq!(audited["count"], 1);
}

#[tokio::test]
async fn a_key_that_ended_with_its_tenants_access_is_not_listed() {
    let world = World::start().await;
    let key = world
        .create("/api-keys", json!({"user_id": world.user["id"]}))
        .await;
    for disabled in [true, false] {
        world
            .patch("/tenants/default", json!({"disabled": disabled}))
            .await;
    }
    assert!(!world.is_active(&key["key"]).await);
    let (_, page) = signed_in(&world, "alice").await;
    page.page(200, "You have none");
}

#[tokio::test]
async fn expired_keys_do_not_hide_an_older_one_that_works() {
    let world = World::start().await;
    world
        .create(
            "/api-keys",
            json!({"user_id": world.user["id"], "name": "The lasting one"}),
        )
        .await;
    world.advance(1);
    for _ in 0..200 {
        world
            .create(
                "/api-keys",
                json!({"user_id": world.user["id"], "expires_in": 60}),
            )
            .await;
    }
    world.advance(60);
    let (_, page) = signed_in(&world, "alice").await;
    page.page(200, "The lasting one");
}

#[tokio::test]
async fn nobody_ends_anothers_access_or_acts_without_the_pages_own_form() {
    let world = World::start().await;
    world.add_user("bob", json!({})).await;
    let token = world.token().await;
    let key = world
        .create("/api-keys", json!({"user_id": world.user["id"]}))
        .await;
    let (mut alice, alices_page) = signed_in(&world, "alice").await;
    let (mut bob, bobs_page) = signed_in(&world, "bob").await;
    bobs_page.page(200, "No agent can act as you");
    let session = json!(alices_page.attribute(r#"name="id" value=""#));
    for (action, id) in [
        ("disconnect", &claims(&token)["sid"]),
        ("revoke-key", &key["id"]),
        ("end-session", &session),
    ] {
        let form = json!({"action": action, "id": id});
        bob.submit(&bobs_page, form.clone())
            .await
            .page(404, "not part of your account");
        alice
            .submit(&bobs_page, form.clone())
            .await
            .page(403, "does not belong to this browser");
        alice
            .post("/account", form)
            .await
            .page(403, "does not belong to this browser");
    }
    alice
        .submit(&alices_page, json!({"action": "other"}))
        .await
        .page(400, "not something this page does");
    world
        .browser()
        .post(
            "/sign-in",
            json!({"username": "alice", "password": PASSWORD}),
        )
        .await
        .page(403, "does not belong");
    assert!(
        !alice
            .open("/account?done=Call+this+number")
            .await
            .page(200, "Your account")
            .body
            .contains("this number")
    );
    assert!(world.is_active(&token).await && world.is_active(&key["key"]).await);
}

#[tokio::test]
async fn signing_out_ends_one_browsers_session_and_no_grant() {
    let world = World::start().await;
    let token = world.token().await;
    let (mut here, page) = signed_in(&world, "alice").await;
    let (mut elsewhere, other_page) = signed_in(&world, "alice").await;
    let end = |page: &Reply| json!({"action": "end-session", "id": page.attribute(r#"name="id" value=""#)});
    here.submit(&page, end(&other_page))
        .await
        .page(200, "Your account");
    elsewhere
        .open("/account")
        .await
        .page(200, "<h1>Sign in</h1>");
    elsewhere
        .submit(&other_page, end(&page))
        .await
        .page(200, "<h1>Sign in</h1>");
    here.submit(&page, end(&page))
        .await
        .page(200, "<h1>Sign in</h1>");
    assert!(world.is_active(&token).await);
}

#[tokio::test]
async fn changing_the_password_needs_the_current_one_and_revokes_everything() {
    let world = World::with("rate_limit.sign_in_failures_per_account = 2").await;
    let token = world.token().await;
    let (mut browser, page) = signed_in(&world, "alice").await;
    let change = |current: &str, new: &str| json!({"action": "change-password", "password": current, "new_password": new});
    browser
        .submit(&page, change(PASSWORD, "short"))
        .await
        .page(400, "8 to 1024 characters");
    for status in [401, 401, 429] {
        assert_eq!(
            browser
                .submit(&page, change("guess", "a new password"))
                .await
                .status,
            status
        );
    }
    world.advance(299);
    assert!(world.is_active(&token).await);
    world.advance(1);
    let token = world.token().await;

    let sign_in = browser
        .submit(&page, change(PASSWORD, "a new password"))
        .await;
    sign_in.page(200, "Your password is changed");
    assert!(!world.is_active(&token).await);
    browser
        .sign_in(&sign_in)
        .await
        .page(401, "password is wrong");
    browser.password = "a new password".to_owned();
    browser
        .sign_in(&sign_in)
        .await
        .page(200, "No agent can act as you");
}

#[tokio::test]
async fn a_person_makes_a_key_with_their_password_and_within_what_they_may_have() {
    let world = World::start().await;
    world
        .change_resource(json!({"restricted_scopes": ["mcp:full"]}))
        .await;
    world.create("/tenants", json!({"id": "acme"})).await;
    let closed = world
        .create(
            "/resources",
            json!({"uri": "https://closed.example/", "tenants": ["acme"]}),
        )
        .await;
    let (mut browser, page) = signed_in(&world, "alice").await;
    assert!(!page.body.contains("closed.example"));
    let form = json!({"action": "create-key", "name": "Nightly", "resource": RESOURCE, "password": PASSWORD});
    for (change, status, says) in [
        (json!({"password": "guess"}), 401, "password is wrong"),
        (json!({"scope": "mcp:full"}), 403, "Only an admin"),
        (json!({"scope": "other"}), 400, "no scope of the resource"),
        (
            json!({"resource": closed["uri"]}),
            400,
            "servers in the list",
        ),
        (json!({"tenant": "acme"}), 403, "organizations in the list"),
        (json!({"days": 366}), 400, "1 to 365 days"),
    ] {
        browser
            .submit(&page, with(form.clone(), change))
            .await
            .page(status, says);
    }
    let key = browser
        .submit(&page, form.clone())
        .await
        .texts_after(r#"id="new-key">"#)
        .remove(0);
    let said = world.introspect(&json!(key)).await;
    assert_eq!(
        (&said["sub"], &said["scope"]),
        (&world.user["id"], &json!("mcp"))
    );
    assert!(
        !browser
            .open("/account")
            .await
            .page(200, "Nightly")
            .body
            .contains(&key)
    );

    world.add_user("root", json!({"admin": true})).await;
    let (mut admin, page) = signed_in(&world, "root").await;
    admin
        .submit(&page, form)
        .await
        .page(403, "could do too much");
}
