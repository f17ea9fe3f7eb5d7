//! Authenticators and recovery codes.

use crate::support::*;

fn recovery_codes(page: &Reply) -> Vec<Value> {
    page.page(200, "Save your recovery codes")
        .texts_after("<li><code>")
        .into_iter()
        .map(|code| json!({"code": code}))
        .collect()
}

async fn enrol(world: &World, browser: &mut Browser) -> (Authenticator, Vec<Value>) {
    let account = browser.open_signed_in("/account").await;
    browser
        .submit(
            &account,
            json!({"action": "begin-totp", "password": "guess"}),
        )
        .await
        .page(401, "password is wrong");
    let page = browser
        .submit(
            &account,
            json!({"action": "begin-totp", "password": PASSWORD}),
        )
        .await;
    let app = Authenticator::from(&page);
    let finish = json!({"action": "finish-totp", "key": page.attribute(r#"name="key" value=""#)});
    browser
        .submit(&page, with(finish.clone(), app.code(world, 5)))
        .await
        .page(401, "code is wrong");
    browser
        .submit(&page, with(finish.clone(), json!({"key": "made up"})))
        .await
        .page(400, "has expired");
    let codes = recovery_codes(
        &browser
            .submit(&page, with(finish.clone(), app.code(world, 0)))
            .await,
    );
    browser
        .submit(&page, with(finish, app.code(world, 0)))
        .await
        .page(401, "has been used");
    (app, codes)
}

async fn sign_in_with(world: &World, code: Value) -> Reply {
    let mut browser = world.browser();
    let page = browser.open_signed_in("/account").await;
    browser
        .submit(page.page(200, "Enter your code"), code)
        .await
}

#[tokio::test]
async fn each_code_works_once_and_only_near_its_time() {
    let world = World::start().await;
    let mut here = world.browser();
    let mut elsewhere = world.browser();
    elsewhere.open_signed_in("/account").await;
    let (app, codes) = enrol(&world, &mut here).await;
    here.open("/account")
        .await
        .page(200, "Recovery codes left: 10");
    assert!(elsewhere.open("/account").await.asks_for_password());

    sign_in_with(&world, app.code(&world, 0))
        .await
        .page(401, "has been used");
    world.advance(300);
    let shouted = json!({"code": text(&codes[0]["code"]).to_uppercase().replace('-', " ")});
    for (code, status) in [
        (app.code(&world, -2), 401),
        (app.code(&world, 2), 401),
        (app.code(&world, -1), 200),
        (app.code(&world, 1), 200),
        (app.code(&world, 0), 401),
        (shouted, 200),
        (codes[0].clone(), 401),
        (json!({}), 401),
    ] {
        assert_eq!(
            sign_in_with(&world, code.clone()).await.status,
            status,
            "{code}"
        );
    }
    let racers =
        futures_util::future::join_all((0..4).map(|_| sign_in_with(&world, codes[1].clone())))
            .await;
    assert_eq!(racers.iter().filter(|reply| reply.status == 200).count(), 1);
}

#[tokio::test]
async fn the_code_cannot_be_skipped_or_come_without_the_password() {
    let world = World::start().await;
    let (app, codes) = enrol(&world, &mut world.browser()).await;
    let url = world.agent().await.authorize_url(json!({}));
    let mut browser = world.browser();
    let first = browser.open(&url).await;
    browser
        .post(
            "/sign-in/code",
            with(json!({"request": first.ticket()}), codes[0].clone()),
        )
        .await
        .page(403, "must come first");
    let second = browser.sign_in(&first).await;
    assert!(
        browser
            .post(
                "/oauth/consent",
                json!({"request": second.ticket(), "decision": "approve"})
            )
            .await
            .asks_for_password()
    );
    assert!(browser.open("/account").await.asks_for_password());
    world
        .browser()
        .submit(&second, codes[0].clone())
        .await
        .page(403, "does not belong");

    world.advance(15 * 60);
    browser
        .submit(&second, app.code(&world, 0))
        .await
        .page(403, "not long before");
    let second = browser.sign_in(&first).await;
    world.act("POST", &world.user_path("/revoke")).await;
    browser
        .submit(&second, app.code(&world, 0))
        .await
        .page(401, "changed just now");
    let second = browser.sign_in(&first).await;
    assert!(
        browser
            .submit(&second, app.code(&world, 0))
            .await
            .asks_for_consent()
    );
}

#[tokio::test]
async fn guesses_are_limited_for_the_account_from_anywhere() {
    let world = World::with("rate_limit.code_failures_per_hour = 2").await;
    let (app, _) = enrol(&world, &mut world.browser()).await;
    for (code, status) in [
        (app.code(&world, 9), 401),
        (app.code(&world, 8), 401),
        (app.code(&world, 1), 429),
    ] {
        assert_eq!(sign_in_with(&world, code).await.status, status);
    }
    assert_eq!(
        world.read("/audit?action=sign_in&outcome=refused").await["events"][0]["detail"]["reason"],
        "wrong_code"
    );
    world.advance(3600);
    sign_in_with(&world, app.code(&world, 0))
        .await
        .page(200, "Your account");
}

#[tokio::test]
async fn a_tenant_that_requires_it_makes_people_enrol_and_keep_it() {
    let world = World::start().await;
    let url = world.agent().await.authorize_url(json!({}));
    let mut browser = world.browser();
    let mut rival = world.browser();
    let consent = browser.open_signed_in(&url).await;
    world
        .patch("/tenants/default", json!({"require_totp": true}))
        .await;
    let again = browser.approve(&consent).await;
    let page = browser.sign_in(again.page(403, "does not meet")).await;
    let rivals_page = rival.open_signed_in(&url).await;
    let app = Authenticator::from(&page);
    browser
        .submit(&page, app.code(&world, 5))
        .await
        .page(401, "code is wrong");
    let codes = browser.submit(&page, app.code(&world, 0)).await;
    assert_eq!(recovery_codes(&codes).len(), 10);
    assert!(
        browser
            .open(&codes.attribute(r#"class="button" href=""#))
            .await
            .asks_for_consent()
    );
    rival
        .submit(
            &rivals_page,
            Authenticator::from(&rivals_page).code(&world, 0),
        )
        .await
        .page(401, "changed just now");

    let account = browser.open("/account").await;
    browser
        .submit(
            &account,
            json!({"action": "remove-totp", "password": PASSWORD}),
        )
        .await
        .page(403, "requires an authenticator");
}

#[tokio::test]
async fn a_session_counts_only_for_the_tenants_whose_rules_it_met() {
    let world = World::with("agents.allow_privileged_accounts = true").await;
    world.create("/tenants", json!({"id": "acme"})).await;
    world
        .patch(
            &world.user_path(""),
            json!({"tenants": ["default", "acme"], "admin_of": ["acme"]}),
        )
        .await;
    let agent = world.agent().await;
    let mut browser = world.browser();
    let consent = browser
        .open_signed_in(&agent.authorize_url(json!({})))
        .await;
    browser.open("/console").await.page(200, "Admin of acme");
    world
        .patch("/tenants/acme", json!({"require_totp": true}))
        .await;
    browser
        .submit(&consent, json!({"decision": "approve", "tenant": "acme"}))
        .await
        .page(400, "choose one of your");
    browser
        .open("/console")
        .await
        .page(403, "does not open the console");
    browser
        .submit(
            &consent,
            json!({"decision": "approve", "tenant": "default"}),
        )
        .await
        .code();

    // Once there is an authenticator, a password alone must not be able to replace it.
    let mut other = world.browser();
    let page = other.open_signed_in("/account").await;
    recovery_codes(
        &other
            .submit(&page, Authenticator::from(&page).code(&world, 0))
            .await,
    );
    browser.open("/account").await.page(200, "<h1>Sign in");
}

#[tokio::test]
async fn an_authenticator_behind_a_tenant_admins_password_is_void_with_it() {
    let world = World::start().await;
    let token = world.admin_token(json!({"tenant": "default"})).await;
    world
        .admin_as(
            &token,
            "PUT",
            &world.user_path("/password"),
            json!({"password": PASSWORD}),
        )
        .await
        .ok();
    enrol(&world, &mut world.browser()).await;
    assert_eq!(
        world
            .patch(&world.user_path(""), json!({"admin": true}))
            .await["has_totp"],
        false
    );
}

#[tokio::test]
async fn a_person_renews_their_codes_or_removes_it_and_an_admin_removes_a_lost_one() {
    let world = World::start().await;
    let token = world.token().await;
    let mut browser = world.browser();
    let (_, old) = enrol(&world, &mut browser).await;
    let account = browser.open("/account").await;
    for action in ["renew-codes", "remove-totp"] {
        browser
            .submit(&account, json!({"action": action, "password": "guess"}))
            .await
            .page(401, "password is wrong");
    }
    let new = recovery_codes(
        &browser
            .submit(
                &account,
                json!({"action": "renew-codes", "password": PASSWORD}),
            )
            .await,
    );
    assert_eq!(
        (
            sign_in_with(&world, old[0].clone()).await.status,
            sign_in_with(&world, new[0].clone()).await.status
        ),
        (401, 200)
    );
    browser
        .submit(
            &account,
            json!({"action": "remove-totp", "password": PASSWORD}),
        )
        .await
        .page(200, "is removed");
    browser
        .submit(
            &account,
            json!({"action": "renew-codes", "password": PASSWORD}),
        )
        .await
        .page(409, "no authenticator");

    enrol(&world, &mut world.browser()).await;
    assert!(
        world
            .command(&["user", "remove-totp", "alice"])
            .await
            .ok()
            .contains("Revocation")
    );
    assert!(!world.is_active(&token).await);
    world
        .browser()
        .open_signed_in("/account")
        .await
        .page(200, "Your account");
}
