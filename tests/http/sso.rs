//! Single sign-on, against a provider that lies when it is told to.

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};

use crate::support::*;

async fn with_provider(settings: &str) -> (World, Provider) {
    let world = World::with(&format!("{}{settings}", may_fetch())).await;
    let provider = Provider::of(&world, "default").await;
    (world, provider)
}

async fn user_of(world: &World, tokens: &Value) -> Value {
    world
        .read(&format!(
            "/users/{}",
            text(&claims(&tokens["access_token"])["sub"])
        ))
        .await
}

fn logout_token(world: &World, provider: &Provider, changes: Value) -> String {
    let usual = json!({"jti": rand::random::<u64>().to_string(), "events": {"http://schemas.openid.net/event/backchannel-logout": {}}});
    provider.key.sign(
        json!({"typ": "logout+jwt"}),
        &with(provider.claims(world, usual), changes),
    )
}

async fn log_out(world: &World, provider: &Provider, token: &str) -> Reply {
    world
        .form(
            &format!("/sso/{}/logout", provider.tenant),
            json!({"logout_token": token}),
        )
        .await
}

#[tokio::test]
async fn the_first_sign_in_makes_an_account_with_pkce_and_our_secret_and_still_asks_for_consent() {
    let (world, provider) = with_provider("").await;
    let agent = world.agent().await;
    let mut browser = world.browser();
    let page = browser.open(&agent.authorize_url(json!({}))).await;
    let request = provider
        .leave(&mut browser, page.page(200, "Continue with <bdi>Upstream"))
        .await;
    provider.host.serve("/me", 200, &[], &json!({"sub": "subject-1", "preferred_username": "sam", "email": "sam@example.com", "email_verified": true}));
    let id_token = provider.key.sign(
        json!({}),
        &provider.claims(&world, json!({"nonce": request["nonce"]})),
    );
    let consent = browser.open(&provider.answer(&request, &id_token)).await;
    let tokens = agent
        .redeem(
            &browser.approve(consent.page(200, "sam")).await.code(),
            json!({}),
        )
        .await
        .ok();

    let redemption = provider.host.requests("/token").remove(0);
    let form: Value = url::form_urlencoded::parse(text(&redemption["body"]).as_bytes()).collect();
    let digest = aws_lc_rs::digest::digest(
        &aws_lc_rs::digest::SHA256,
        text(&form["code_verifier"]).as_bytes(),
    );
    assert_eq!(
        request["code_challenge"],
        BASE64_URL_SAFE_NO_PAD.encode(digest)
    );
    assert_eq!(
        redemption["headers"]["authorization"],
        format!(
            "Basic {}",
            BASE64_STANDARD.encode("hallpass:upstream%20secret")
        )
    );
    let user = user_of(&world, &tokens).await;
    assert_eq!(
        (&user["email"], &user["has_password"], &user["sso_subjects"]),
        (
            &json!("sam@example.com"),
            &json!(false),
            &json!({"default": "subject-1"})
        )
    );
    assert_eq!(
        user_of(
            &world,
            &provider
                .connect(&world, &agent, json!({"preferred_username": "renamed"}))
                .await
        )
        .await["id"],
        user["id"]
    );
    for path in ["/tenants", "/audit"] {
        assert!(
            !world
                .read(path)
                .await
                .to_string()
                .contains("upstream secret")
        );
    }
}

#[tokio::test]
async fn neither_a_name_nor_an_email_leads_to_an_existing_account_but_a_server_admins_link_does() {
    let (world, provider) = with_provider("").await;
    world
        .patch(&world.user_path(""), json!({"email": "alice@example.com"}))
        .await;
    let agent = world.agent().await;
    provider.host.serve(
        "/me",
        200,
        &[],
        &json!({"sub": "someone else", "email_verified": true}),
    );
    let stranger = user_of(
        &world,
        &provider
            .connect(
                &world,
                &agent,
                json!({"preferred_username": "Alice", "email": "alice@example.com"}),
            )
            .await,
    )
    .await;
    assert!(
        stranger["id"] != world.user["id"]
            && text(&stranger["username"]).starts_with("Alice-")
            && stranger["email"].is_null()
    );

    let link = json!({"sso_subjects": {"default": "subject-2"}});
    let tenant_admin = world.admin_token(json!({"tenant": "default"})).await;
    world
        .admin_as(&tenant_admin, "PATCH", &world.user_path(""), link.clone())
        .await
        .refused(403, "access_denied");
    world
        .admin(
            "PATCH",
            &world.user_path(""),
            json!({"sso_subjects": {"default": "subject-1"}}),
        )
        .await
        .refused(409, "conflict");
    world.patch(&world.user_path(""), link).await;
    let tokens = provider
        .connect(&world, &agent, json!({"sub": "subject-2"}))
        .await;
    assert_eq!(user_of(&world, &tokens).await["id"], world.user["id"]);
    world
        .patch(&world.user_path(""), json!({"sso_subjects": null}))
        .await;
    assert!(!world.is_active(&tokens["access_token"]).await);
}

#[tokio::test]
async fn every_fault_of_an_id_token_is_refused() {
    let (world, provider) = with_provider("").await;
    provider
        .set_up(
            &world,
            ADMIN_TOKEN,
            json!({"required_claims": {"groups": "staff"}}),
        )
        .await
        .ok();
    let now = world.clock.now();
    for (change, says) in [
        (json!({"iss": "https://other.example"}), "<code>iss</code>"),
        (json!({"aud": "other"}), "another client"),
        (json!({"aud": ["hallpass", "other"]}), "another client"),
        (json!({"azp": "other"}), "another client"),
        (json!({"exp": now - 61}), "expired"),
        (json!({"exp": null}), "<code>exp</code>"),
        (json!({"iat": now - 3600}), "expired"),
        (json!({"iat": now + 3600}), "not valid yet"),
        (json!({"nbf": now + 3600}), "not valid yet"),
        (json!({"nonce": "other"}), "<code>nonce</code>"),
        (json!({"nonce": null}), "<code>nonce</code>"),
        (json!({"sub": null}), "<code>sub</code>"),
        (json!({"sub": "s".repeat(256)}), "<code>sub</code>"),
        (json!({"events": {}}), "another kind"),
        (json!({"groups": ["guests"]}), "<code>groups</code>"),
    ] {
        provider
            .sign_in(&world, &mut world.browser(), "/account", change)
            .await
            .page(403, says);
    }
    let impostor = ClientKey {
        kid: provider.key.kid.clone(),
        ..ClientKey::new(provider.key.algorithm, &world.clock)
    };
    let unsigned = |claims: &Value| {
        format!(
            "{}.{}.",
            BASE64_URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#),
            BASE64_URL_SAFE_NO_PAD.encode(claims.to_string())
        )
    };
    let forgeries: [&dyn Fn(&Value) -> String; 3] = [
        &|claims| impostor.sign(json!({}), claims),
        &unsigned,
        &|claims| provider.key.sign(json!({"typ": "at+jwt"}), claims),
    ];
    for forge in forgeries {
        let mut browser = world.browser();
        let page = browser.open("/account").await;
        let request = provider.leave(&mut browser, &page).await;
        let token = forge(&provider.claims(
            &world,
            json!({"nonce": request["nonce"], "groups": "staff"}),
        ));
        browser
            .open(&provider.answer(&request, &token))
            .await
            .page(403, "ID token is refused");
    }
    assert_eq!(world.read("/users").await["count"], 1);
    assert_eq!(
        world.read("/refusals?stage=single_sign_on").await["count"],
        18
    );
    assert_eq!(
        world.read("/audit?action=sign_in&outcome=refused").await["count"],
        18
    );
    provider
        .sign_in(
            &world,
            &mut world.browser(),
            "/account",
            json!({"groups": ["staff"]}),
        )
        .await
        .page(200, "Your account");
}

#[tokio::test]
async fn an_answer_works_once_in_the_browser_that_left_and_at_its_own_tenant() {
    let (world, provider) = with_provider("").await;
    world.create("/tenants", json!({"id": "acme"})).await;
    Provider::of(&world, "acme").await;
    let mut browser = world.browser();
    let page = browser.open("/account").await;
    assert!(!page.page(200, "Your organization").body.contains("acme"));
    browser
        .post(
            "/sign-in/sso",
            json!({"request": page.ticket(), "tenant": "nobody"}),
        )
        .await
        .page(400, "No organization named");
    let mut answers = Vec::new();
    for _ in 0..3 {
        let request = provider.leave(&mut browser, &page).await;
        answers.push(provider.answer(
            &request,
            &provider.key.sign(
                json!({}),
                &provider.claims(&world, json!({"nonce": request["nonce"]})),
            ),
        ));
    }
    browser
        .open(&format!("{}&iss=https://other.example", answers[0]))
        .await
        .page(403, "not from your organization");
    browser
        .open(&format!("{}&error=access_denied", answers[1]))
        .await
        .page(403, "did not sign you in");
    world
        .browser()
        .open(&answers[2])
        .await
        .page(403, "another browser");
    browser
        .open(&answers[2].replace("/sso/default/", "/sso/acme/"))
        .await
        .page(403, "another browser");
    browser.open(&answers[2]).await.page(200, "Your account");
    browser.open(&answers[2]).await.page(403, "is over");
}

#[tokio::test]
async fn unfinished_sign_ins_are_limited_and_a_providers_outage_is_no_refusal() {
    let (world, provider) = with_provider(&format!(
        "{LIMITED}\nrate_limit.unfinished_sign_ins_per_address = 2"
    ))
    .await;
    for _ in 0..3 {
        provider
            .sign_in(&world, &mut world.browser(), "/account", json!({}))
            .await
            .page(200, "Your account");
    }
    let mut browser = world.browser();
    let page = browser.open("/account").await;
    let back = provider.answer(&provider.leave(&mut browser, &page).await, "");
    provider.host.serve("/token", 500, &[], &json!({}));
    browser.open(&back).await.page(502, "answered 500");
    provider.leave(&mut browser, &page).await;
    browser
        .post(
            "/sign-in/sso",
            json!({"request": page.ticket(), "tenant": "default"}),
        )
        .await
        .page(429, "Too many");
}

#[tokio::test]
async fn a_provider_is_checked_before_it_is_stored() {
    let world = World::with(&may_fetch()).await;
    let provider = Provider::start(&world, "default").await;
    world
        .admin(
            "PATCH",
            "/tenants/default",
            json!({"local_passwords": false}),
        )
        .await
        .refused(400, "invalid_request");
    world
        .admin("PATCH", "/tenants/default", json!({"vouch_ttl": 1}))
        .await
        .refused(400, "invalid_request");
    provider.host.serve(
        "/other/.well-known/openid-configuration",
        200,
        &[],
        &json!({"issuer": "https://other.example", "token_endpoint": "x"}),
    );
    for (issuer, says) in [
        (format!("{}/other", provider.host.url), "another issuer"),
        ("https://accounts.google.com".to_owned(), "`hd`"),
        ("ftp://x".to_owned(), "https"),
    ] {
        assert!(
            provider
                .set_up(&world, ADMIN_TOKEN, json!({"issuer": issuer}))
                .await
                .refused(400, "invalid_request")
                .contains(says)
        );
    }
    assert!(world.read("/tenants/default").await["sso"].is_null());
    let slashed = json!({"issuer": format!("{}/", provider.host.url)});
    assert_eq!(
        provider.set_up(&world, ADMIN_TOKEN, slashed).await.ok()["sso"]["issuer"],
        provider.host.url
    );
}

#[tokio::test]
async fn with_passwords_off_only_a_server_admins_still_opens_the_console() {
    let (world, _provider) = with_provider("").await;
    world.add_user("root", json!({"admin": true})).await;
    let agent = world.agent().await;
    let mut browser = world.browser();
    let consent = browser
        .open_signed_in(&agent.authorize_url(json!({})))
        .await;
    world
        .patch("/tenants/default", json!({"local_passwords": false}))
        .await;

    let again = browser.approve(&consent).await;
    assert!(!again.page(403, "does not meet").asks_for_password());
    assert_eq!(
        browser
            .open(&agent.authorize_url(json!({"prompt": "none"})))
            .await
            .returned()["error"],
        "login_required"
    );
    browser
        .post(
            "/sign-in",
            json!({"request": again.ticket(), "username": "alice", "password": PASSWORD}),
        )
        .await
        .page(403, "single sign-on");
    browser.open("/account").await.page(200, "<h1>Sign in");
    Browser::new(&world.base, "root")
        .open_signed_in("/console")
        .await
        .page(200, "Server admin");
    assert_eq!(
        world.act("DELETE", "/tenants/default/sso").await["local_passwords"],
        true
    );
    agent.connect().await;
}

#[tokio::test]
async fn a_tenants_provider_reaches_no_other_tenant_and_never_the_server() {
    let world = World::with(&format!(
        "{}agents.allow_privileged_accounts = true",
        may_fetch()
    ))
    .await;
    world
        .create("/tenants", json!({"id": "acme", "name": "Acme"}))
        .await;
    let provider = Provider::start(&world, "acme").await;
    let agent = world.agent().await;
    provider
        .set_up(
            &world,
            &world.admin_token(json!({"tenant": "acme"})).await,
            json!({}),
        )
        .await
        .ok();
    let path = format!(
        "/users/{}",
        text(&user_of(&world, &provider.connect(&world, &agent, json!({})).await).await["id"])
    );
    let user = world
        .patch(
            &path,
            json!({"admin": true, "tenants": ["acme", "default"]}),
        )
        .await;
    world
        .admin(
            "PUT",
            &format!("{path}/password"),
            json!({"password": PASSWORD}),
        )
        .await
        .ok();
    let elsewhere = world
        .create(
            "/api-keys",
            json!({"name": "Elsewhere", "user_id": user["id"], "tenant": "default"}),
        )
        .await;
    let here = world
        .create(
            "/api-keys",
            json!({"user_id": user["id"], "tenant": "acme"}),
        )
        .await;
    let by_password = Browser::new(&world.base, "sam")
        .open_signed_in("/account")
        .await
        .attribute(r#"name="id" value=""#);

    let mut browser = world.browser();
    let consent = provider
        .sign_in(
            &world,
            &mut browser,
            &agent.authorize_url(json!({})),
            json!({}),
        )
        .await;
    browser
        .submit(
            &consent,
            json!({"decision": "approve", "tenant": "default"}),
        )
        .await
        .page(400, "choose one of your");
    let tokens = agent
        .redeem(
            &browser.approve(consent.page(200, "Acme")).await.code(),
            json!({}),
        )
        .await
        .ok();
    browser
        .open("/console")
        .await
        .page(403, "does not open the console");
    let account = browser.open("/account").await;
    assert!(!account.body.contains("Elsewhere") && !account.body.contains("Another browser"));
    browser
        .submit(
            &account,
            json!({"action": "end-session", "id": by_password}),
        )
        .await
        .page(404, "not part of");
    browser
        .submit(
            &account,
            json!({"action": "revoke-key", "id": elsewhere["id"]}),
        )
        .await
        .page(404, "not part of");
    for action in ["change-password", "begin-totp"] {
        browser
            .submit(
                &account,
                json!({"action": action, "new_password": PASSWORD}),
            )
            .await
            .page(403, "manages how you sign in");
    }

    log_out(
        &world,
        &provider,
        &logout_token(&world, &provider, json!({})),
    )
    .await
    .ok();
    assert!(
        !world.is_active(&tokens["access_token"]).await
            && !world.is_active(&here["key"]).await
            && world.is_active(&elsewhere["key"]).await
    );
    provider.set_up(&world, ADMIN_TOKEN, json!({})).await.ok();
    provider
        .sign_in(&world, &mut browser, "/console", json!({}))
        .await
        .page(200, "Server admin");
}

#[tokio::test]
async fn back_channel_logout_revokes_by_subject_or_by_session_and_only_once() {
    let (world, provider) = with_provider("").await;
    let agent = world.agent().await;
    let tokens = provider.connect(&world, &agent, json!({})).await;
    let impostor = Provider::start(&world, "default").await;
    let faults = [
        json!({"nonce": "n"}),
        json!({"events": null}),
        json!({"jti": null}),
        json!({"sub": null}),
        json!({"aud": "other"}),
        json!({"iat": 1}),
    ];
    let forged = logout_token(&world, &impostor, json!({"iss": provider.host.url}));
    for token in faults
        .map(|fault| logout_token(&world, &provider, fault))
        .into_iter()
        .chain([forged])
    {
        log_out(&world, &provider, &token)
            .await
            .refused(400, "invalid_request");
    }
    log_out(
        &world,
        &provider,
        &logout_token(&world, &provider, json!({"sub": "nobody"})),
    )
    .await
    .ok();
    assert!(world.is_active(&tokens["access_token"]).await);

    let first = logout_token(&world, &provider, json!({}));
    log_out(&world, &provider, &first).await.ok();
    agent.refresh(&tokens).await.refused(400, "invalid_grant");
    let tokens = provider
        .connect(&world, &agent, json!({"sid": "their-session"}))
        .await;
    log_out(&world, &provider, &first).await.ok();
    assert!(world.is_active(&tokens["access_token"]).await);
    log_out(
        &world,
        &provider,
        &logout_token(
            &world,
            &provider,
            json!({"sub": null, "sid": "their-session"}),
        ),
    )
    .await
    .ok();
    assert!(!world.is_active(&tokens["access_token"]).await);
}

#[tokio::test]
async fn agents_and_keys_stop_once_the_provider_has_not_vouched_for_thirty_days() {
    let (world, provider) = with_provider("").await;
    let agent = world.agent().await;
    let tokens = provider.connect(&world, &agent, json!({})).await;
    let local = agent.connect().await;
    let user = user_of(&world, &tokens).await;
    let key = world
        .create("/api-keys", json!({"user_id": user["id"]}))
        .await["key"]
        .clone();
    world.advance(30 * DAY - 1);
    let tokens = agent.refresh(&tokens).await.ok();
    let local = agent.refresh(&local).await.ok();
    assert_eq!(world.introspect(&key).await["exp"], world.clock.now() + 1);
    world.advance(1);
    assert!(
        agent
            .refresh(&tokens)
            .await
            .refused(400, "invalid_grant")
            .contains("provider")
    );
    assert!(!world.is_active(&key).await);
    let local = agent.refresh(&local).await.ok();
    world
        .patch("/tenants/default", json!({"local_passwords": false}))
        .await;
    agent.refresh(&local).await.refused(400, "invalid_grant");

    provider
        .sign_in(&world, &mut world.browser(), "/account", json!({}))
        .await
        .page(200, "Your account");
    assert!(world.is_active(&key).await);
    world
        .patch(
            &format!("/users/{}", text(&user["id"])),
            json!({"disabled": true}),
        )
        .await;
    provider
        .sign_in(&world, &mut world.browser(), "/account", json!({}))
        .await
        .page(403, "disabled");
}

#[tokio::test]
async fn a_sensitive_step_sends_the_person_to_the_provider_anew() {
    let (world, provider) = with_provider("").await;
    let mut browser = world.browser();
    let long_ago = world.clock.now() - 3600;
    let account = provider
        .sign_in(
            &world,
            &mut browser,
            "/account",
            json!({"auth_time": long_ago}),
        )
        .await;
    let make_key = json!({"action": "create-key", "resource": RESOURCE});
    browser
        .submit(&account, make_key.clone())
        .await
        .page(403, "Sign in again first");
    let mut silent = world.browser();
    let unstated = provider
        .sign_in(&world, &mut silent, "/account", json!({}))
        .await;
    silent
        .submit(&unstated, make_key.clone())
        .await
        .page(403, "Sign in again first");
    let again = browser
        .submit(&account, json!({"action": "sign-in-again"}))
        .await;
    for (auth_time, status) in [
        (Some(long_ago), 403),
        (None, 403),
        (Some(world.clock.now()), 200),
    ] {
        let request = provider.leave(&mut browser, &again).await;
        assert_eq!(
            (&request["prompt"], &request["max_age"]),
            (&json!("login"), &json!("0"))
        );
        let id_token = provider.key.sign(
            json!({}),
            &provider.claims(
                &world,
                json!({"nonce": request["nonce"], "auth_time": auth_time}),
            ),
        );
        assert_eq!(
            browser
                .open(&provider.answer(&request, &id_token))
                .await
                .status,
            status
        );
    }
    let account = browser.open("/account").await;
    browser
        .submit(&account, make_key)
        .await
        .page(200, "hp_key_");
}

#[tokio::test]
async fn strangers_cause_one_fetch_between_them_while_a_provider_is_down() {
    let (world, provider) = with_provider("").await;
    provider.host.serve("/jwks", 500, &[], &json!({}));
    let token = logout_token(&world, &provider, json!({}));
    for reply in
        futures_util::future::join_all((0..20).map(|_| log_out(&world, &provider, &token))).await
    {
        reply.refused(503, "temporarily_unavailable");
    }
    assert_eq!(provider.host.requests("/jwks").len(), 1);
    provider.host.serve("/jwks", 200, &[], &provider.key.jwks());
    world.advance(10);
    log_out(&world, &provider, &token).await.ok();
}
