//! One-time links: the first admin's, invitations and password resets.

use crate::support::*;

async fn choose(browser: &mut Browser, page: &Reply, form: Value) -> Reply {
    browser
        .submit(
            page,
            with(
                json!({"token": page.attribute(r#"name="token" value=""#), "password": "a new password"}),
                form,
            ),
        )
        .await
}

#[tokio::test]
async fn the_starts_link_makes_one_admin_and_warns_that_it_cannot_connect_agents() {
    let mut world = World::empty("").await;
    let link = world.setup_link().unwrap();
    world
        .browser()
        .open("/console/setup?token=made-up")
        .await
        .page(403, "incomplete or has expired");
    let mut first = world.browser();
    let mut second = world.browser();
    let page = first.open(&link).await;
    let other_page = second.open(&link).await;
    page.page(200, "cannot connect agents");
    choose(
        &mut first,
        &page,
        json!({"username": "root", "password": "short"}),
    )
    .await
    .page(400, "8 to 1024");
    choose(
        &mut first,
        &page,
        json!({"username": "root", "token": "made-up"}),
    )
    .await
    .page(403, "incomplete");
    let (one, other) = tokio::join!(
        choose(&mut first, &page, json!({"username": "root"})),
        choose(&mut second, &other_page, json!({"username": "rival"}))
    );
    let (won, lost) = if one.status == 200 {
        (one, other)
    } else {
        (other, one)
    };
    won.page(200, "Protect your first MCP server");
    lost.page(403, "has an admin already");
    world
        .browser()
        .open(&link)
        .await
        .page(403, "has an admin already");
    assert_eq!(world.read("/users").await["count"], 1);
    world.restart("").await;
    assert_eq!(world.setup_link(), None);
}

#[tokio::test]
async fn the_starts_link_lasts_a_day() {
    let world = World::empty("").await;
    world.advance(DAY);
    world
        .browser()
        .open(&world.setup_link().unwrap())
        .await
        .page(403, "has expired");
}

#[tokio::test]
async fn an_invitation_survives_a_look_and_a_short_password_and_works_once() {
    let world = World::start().await;
    let invited = world
        .command(&["user", "invite", "bob", "--json"])
        .await
        .json();
    assert_eq!(
        invited["link_expires_at"],
        world.clock.now() + 7 * DAY as i64
    );
    assert!(
        world
            .read(&format!("/users/{}", text(&invited["id"])))
            .await["link"]
            .is_null()
    );
    let link = text(&invited["link"]);
    let mut browser = world.browser();
    let mut rival = world.browser();
    let page = browser.open(link).await;
    let rivals_page = rival.open(link).await;
    choose(&mut browser, &page, json!({"password": "short"}))
        .await
        .page(400, "8 to 1024");
    let (one, other) = tokio::join!(
        choose(&mut browser, &page, json!({})),
        choose(&mut rival, &rivals_page, json!({}))
    );
    assert_eq!(
        [one.status.min(other.status), one.status.max(other.status)],
        [200, 403]
    );
    world.browser().open(link).await.page(403, "has been used");
    assert!(!world.read("/audit").await.to_string().contains("hp_link_"));
}

#[tokio::test]
async fn a_reset_revokes_when_it_is_used_and_ends_with_time_a_successor_or_a_revocation() {
    let world = World::start().await;
    let link =
        async || text(&world.act("POST", &world.user_path("/link")).await["link"]).to_owned();
    let works = async |link: &str| world.browser().open(link).await.status == 200;
    let replaced = link().await;
    let expired = link().await;
    assert!(!works(&replaced).await && works(&expired).await);
    world.advance(DAY);
    assert!(!works(&expired).await);
    let revoked = link().await;
    world.act("POST", &world.user_path("/revoke")).await;
    assert!(!works(&revoked).await);

    let token = world.token().await;
    let mut browser = world.browser();
    let page = browser
        .open(text(
            &world
                .command(&["user", "reset", "alice", "--json"])
                .await
                .json()["link"],
        ))
        .await;
    assert!(world.is_active(&token).await);
    choose(&mut browser, &page, json!({}))
        .await
        .page(200, "No agent can act as you");
    assert!(!world.is_active(&token).await);

    world
        .admin(
            "POST",
            &world.user_path("/link"),
            json!({"expires_in": 31 * DAY}),
        )
        .await
        .refused(400, "invalid_request");
    world
        .patch(&world.user_path(""), json!({"disabled": true}))
        .await;
    world
        .admin("POST", &world.user_path("/link"), json!({}))
        .await
        .refused(409, "conflict");
}

#[tokio::test]
async fn a_tenant_admins_link_and_the_password_from_it_are_void_once_the_user_reaches_further() {
    let world = World::start().await;
    let token = world.admin_token(json!({"tenant": "default"})).await;
    let link = async || {
        world
            .admin_as(&token, "POST", &world.user_path("/link"), json!({}))
            .await
    };
    let mut browser = world.browser();
    let page = browser.open(text(&link().await.ok()["link"])).await;
    choose(&mut browser, &page, json!({}))
        .await
        .page(200, "Your account");
    let unused = link().await.ok();
    assert_eq!(
        world
            .patch(&world.user_path(""), json!({"admin": true}))
            .await["has_password"],
        false
    );
    browser
        .open(text(&unused["link"]))
        .await
        .page(403, "has been used");
    link().await.refused(403, "access_denied");
}

#[tokio::test]
async fn a_deleted_tenants_link_does_not_follow_the_user_into_another() {
    let world = World::start().await;
    world.create("/tenants", json!({"id": "acme"})).await;
    world
        .patch(&world.user_path(""), json!({"tenants": ["acme"]}))
        .await;
    let link = world
        .admin_as(
            &world.admin_token(json!({"tenant": "acme"})).await,
            "POST",
            &world.user_path("/link"),
            json!({}),
        )
        .await
        .ok();
    world.act("DELETE", "/tenants/acme").await;
    world
        .patch(&world.user_path(""), json!({"tenants": ["default"]}))
        .await;
    world
        .browser()
        .open(text(&link["link"]))
        .await
        .page(403, "has been used");
}
