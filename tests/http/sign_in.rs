//! Signing in: the form, the session, and the throttle.

use crate::support::*;

async fn attempt(browser: &mut Browser, agent: &Agent, username: &str, password: &str) -> Reply {
    let page = browser
        .open(&agent.authorize_url(json!({"prompt": "login"})))
        .await;
    browser
        .submit(&page, json!({"username": username, "password": password}))
        .await
}

#[tokio::test]
async fn an_unknown_name_looks_like_a_wrong_password() {
    let world = World::start().await;
    world
        .create("/users", json!({"username": "no-password"}))
        .await;
    let agent = world.agent().await;
    let mut pages = Vec::new();
    for username in ["alice", "nobody", "no-password"] {
        let page = attempt(&mut world.browser(), &agent, username, "wrong password").await;
        page.page(401, "The username or the password is wrong");
        pages.push(
            page.body
                .replace(&page.ticket(), "")
                .replace(&format!(r#"value="{username}""#), ""),
        );
    }
    assert!(pages[0] == pages[1] && pages[1] == pages[2]);
    assert_eq!(
        world.read("/audit?action=sign_in&outcome=refused").await["count"],
        3
    );
}

#[tokio::test]
async fn the_names_case_and_spaces_do_not_count_and_every_byte_of_the_password_does() {
    let world = World::start().await;
    let long = "p".repeat(100);
    world
        .add_user("Émile", json!({"password": long.clone() + "1"}))
        .await;
    let agent = world.agent().await;
    assert!(
        attempt(
            &mut world.browser(),
            &agent,
            "  e\u{301}MILE ",
            &(long.clone() + "1")
        )
        .await
        .asks_for_consent()
    );
    assert_eq!(
        attempt(&mut world.browser(), &agent, "Émile", &(long + "2"))
            .await
            .status,
        401
    );
}

#[tokio::test]
async fn a_form_works_only_in_the_browser_that_it_was_shown_in() {
    let world = World::start().await;
    let url = world.agent().await.authorize_url(json!({}));
    let mut victim = world.browser();
    let mut forger = world.browser();
    let forgers_sign_in = forger.open(&url).await;
    let forgers_consent = forger.sign_in(&forgers_sign_in).await;
    let own_consent = victim.open_signed_in(&url).await;

    victim
        .sign_in(&forgers_sign_in)
        .await
        .page(403, "does not belong to this browser");
    victim
        .approve(&forgers_consent)
        .await
        .page(403, "does not belong to this browser");
    victim
        .post("/oauth/consent", json!({"decision": "approve"}))
        .await
        .page(403, "does not belong to this browser");
    world
        .browser()
        .sign_in(&forgers_sign_in)
        .await
        .page(403, "Allow cookies");
    victim
        .headers
        .push(("sec-fetch-site", "same-site".to_owned()));
    victim.approve(&own_consent).await.page(403, "another site");
}

#[tokio::test]
async fn the_sign_in_step_cannot_be_skipped() {
    let world = World::start().await;
    world.add_user("bob", json!({})).await;
    let agent = world.agent().await;
    let mut browser = world.browser();
    let consent = browser
        .open_signed_in(&agent.authorize_url(json!({})))
        .await;
    for demand in [json!({"prompt": "login"}), json!({"max_age": 0})] {
        let page = browser.open(&agent.authorize_url(demand)).await;
        assert!(
            browser
                .post(
                    "/oauth/consent",
                    json!({"request": page.ticket(), "decision": "approve"})
                )
                .await
                .asks_for_password()
        );
    }
    // Alice was shown this page, and now Bob is signed in.
    attempt(&mut browser, &agent, "bob", PASSWORD).await;
    assert!(browser.approve(&consent).await.asks_for_password());
}

#[tokio::test]
async fn a_session_is_new_at_each_sign_in_and_ends_with_age_or_a_revocation() {
    let world = World::start().await;
    let agent = world.agent().await;
    let mut browser = world.browser();
    let url = agent.authorize_url(json!({}));
    browser.go_through(&url).await;
    let mut earlier = browser.clone();
    attempt(&mut browser, &agent, "alice", PASSWORD).await;
    assert!(earlier.open(&url).await.asks_for_password());

    world.advance(100);
    assert!(
        browser
            .open(&agent.authorize_url(json!({"max_age": 101})))
            .await
            .asks_for_consent()
    );
    assert!(
        browser
            .open(&agent.authorize_url(json!({"max_age": 99})))
            .await
            .asks_for_password()
    );
    let consent = browser.open(&url).await;
    world.act("POST", &world.user_path("/revoke")).await;
    assert!(browser.approve(&consent).await.asks_for_password());

    let consent = browser.open_signed_in(&url).await;
    world.advance(1800);
    browser.approve(&consent).await.page(400, "open too long");
    world.advance(12 * 3600);
    assert!(browser.open(&url).await.asks_for_password());
}

#[tokio::test]
async fn cookies_are_locked_down_and_open_no_api() {
    let world = World::with("server.issuer = 'https://auth.example.com'").await;
    let url = world.agent().await.authorize_url(json!({}));
    let mut browser = world.browser();
    let page = browser.open(&url).await;
    let cookie = page.header("set-cookie");
    assert!(
        cookie.starts_with("__Host-")
            && ["HttpOnly", "Secure", "SameSite=Lax", "Path=/"]
                .iter()
                .all(|flag| cookie.contains(flag)),
        "{cookie}"
    );
    browser.sign_in(&page).await;
    assert!(
        browser.cookies.len() == 3
            && browser
                .cookies
                .keys()
                .all(|name| name.starts_with("__Host-"))
    );
    for path in ["/admin/users", "/oauth/userinfo"] {
        browser.open(path).await.refused(401, "invalid_token");
    }
}

#[tokio::test]
async fn a_disabled_user_cannot_sign_in() {
    let world = World::start().await;
    world
        .patch(&world.user_path(""), json!({"disabled": true}))
        .await;
    world
        .agent()
        .await
        .authorize(json!({}))
        .await
        .page(403, "disabled");
}

#[tokio::test]
async fn an_accounts_throttle_holds_on_loopback_too_and_passes() {
    let world = World::start().await;
    let agent = world.agent().await;
    for username in ["alice", "nobody"] {
        let guesses = (0..15).map(async |_| {
            attempt(&mut world.browser(), &agent, username, "guess")
                .await
                .status
        });
        assert_eq!(
            futures_util::future::join_all(guesses)
                .await
                .iter()
                .filter(|status| **status == 401)
                .count(),
            10
        );
    }
    let throttled = attempt(&mut world.browser(), &agent, " ALICE", PASSWORD).await;
    assert_eq!(
        throttled
            .page(429, "Too many failed sign-ins")
            .header("retry-after"),
        "300"
    );
    world.advance(300);
    assert!(
        attempt(&mut world.browser(), &agent, "alice", PASSWORD)
            .await
            .asks_for_consent()
    );
}

#[tokio::test]
async fn guessers_cannot_lock_a_victim_out() {
    let world = World::with(&format!(
        "{LIMITED}\nrate_limit.sign_in_failures_per_account = 2"
    ))
    .await;
    let agent = world.agent().await;
    let mut known = world.browser().at("198.51.100.1");
    attempt(&mut known, &agent, "alice", PASSWORD).await;
    let guess = async |address: &str| {
        attempt(&mut world.browser().at(address), &agent, "alice", "guess")
            .await
            .status
    };
    assert_eq!(
        [
            guess("203.0.113.1").await,
            guess("203.0.113.1").await,
            guess("203.0.113.1").await
        ],
        [401, 401, 429]
    );
    assert!(
        attempt(
            &mut world.browser().at("198.51.100.2"),
            &agent,
            "alice",
            PASSWORD
        )
        .await
        .asks_for_consent()
    );

    for host in 2..6 {
        assert_eq!(guess(&format!("203.0.113.{host}")).await, 401);
    }
    assert_eq!(guess("203.0.113.6").await, 429);
    assert!(
        attempt(&mut known, &agent, "alice", PASSWORD)
            .await
            .asks_for_consent()
    );
    // A browser is known only for the password that it signed in with.
    world
        .admin(
            "PUT",
            &world.user_path("/password"),
            json!({"password": "a new password"}),
        )
        .await
        .ok();
    assert_eq!(
        attempt(&mut known, &agent, "alice", "guess").await.status,
        429
    );
}

#[tokio::test]
async fn one_address_cannot_try_many_accounts_and_its_successes_do_not_count() {
    let world = World::with(&format!(
        "{LIMITED}\nrate_limit.sign_in_failures_per_address = 3"
    ))
    .await;
    let agent = world.agent().await;
    for _ in 0..5 {
        assert!(
            attempt(&mut world.browser(), &agent, "alice", PASSWORD)
                .await
                .asks_for_consent()
        );
    }
    for (username, status) in [("a", 401), ("b", 401), ("c", 401), ("d", 429)] {
        assert_eq!(
            attempt(&mut world.browser(), &agent, username, "guess")
                .await
                .status,
            status
        );
    }
}
