//! The authorization endpoint and the consent page.

use crate::support::*;

const SITE: &str = "https://app.example/cb";

#[tokio::test]
async fn nothing_is_redirected_before_the_client_and_its_uri_are_validated() {
    let world = World::start().await;
    let agent = world
        .agent_with(json!({"redirect_uris": [CALLBACK, SITE]}))
        .await;
    let unmatched = [
        "https://other.example/cb",
        "https://app.example/cb/",
        "https://app.example/cb?x=1",
        "https://app.example:8443/cb",
        "https://APP.example/cb",
        "https://app.example/CB",
        "http://localhost:8976/callback",
        "http://127.0.0.1:8976/callback/../x",
        "http://127.0.0.1:1@other.example/callback",
    ];
    for uri in unmatched {
        agent
            .authorize(json!({"redirect_uri": uri, "response_type": "token"}))
            .await
            .page(400, "is not one that this client registered");
    }
    agent
        .authorize(json!({"client_id": "unknown"}))
        .await
        .page(400, "invalid_client");
    agent
        .authorize(json!({"client_id": null}))
        .await
        .page(400, "is missing");
    agent
        .authorize(json!({"redirect_uri": null}))
        .await
        .page(400, "is missing");
    agent
        .authorize(json!({"redirect_uri": [CALLBACK, SITE]}))
        .await
        .page(400, "is repeated");
    agent
        .authorize(json!({"state": "s".repeat(9000)}))
        .await
        .page(400, "limit of 8192");
}

#[tokio::test]
async fn bad_requests_return_their_error_with_state_and_iss() {
    let world = World::start().await;
    let agent = world.agent().await;
    let cases = [
        (json!({"code_challenge": null}), "invalid_request"),
        (json!({"code_challenge_method": null}), "invalid_request"),
        (json!({"code_challenge_method": "plain"}), "invalid_request"),
        (json!({"code_challenge": "short"}), "invalid_request"),
        (json!({"response_type": null}), "invalid_request"),
        (
            json!({"response_type": "token"}),
            "unsupported_response_type",
        ),
        (json!({"response_mode": "fragment"}), "invalid_request"),
        (
            json!({"resource": "https://other.example/mcp"}),
            "invalid_target",
        ),
        (
            json!({"resource": "https://mcp.example.com/mcp/more"}),
            "invalid_target",
        ),
        (
            json!({"resource": "https://mcp.example.com/mcp#x"}),
            "invalid_target",
        ),
        (json!({"max_age": "-1"}), "invalid_request"),
        (json!({"nonce": "n".repeat(1025)}), "invalid_request"),
        (json!({"prompt": "none login"}), "invalid_request"),
        (json!({"prompt": "none"}), "login_required"),
        (json!({"id_token_hint": "x"}), "invalid_request"),
        (json!({"request": "x"}), "request_not_supported"),
        (json!({"request_uri": "urn:x"}), "request_uri_not_supported"),
    ];
    for (change, error) in cases {
        let answer = world
            .browser()
            .open(&agent.authorize_url(change.clone()))
            .await
            .returned();
        assert_eq!(
            (
                text(&answer["error"]),
                text(&answer["state"]),
                text(&answer["iss"])
            ),
            (error, "xyz", world.base.as_str()),
            "{change}"
        );
    }
    let machine = world.machine(json!({"redirect_uris": [CALLBACK]})).await;
    assert_eq!(
        machine.authorize(json!({})).await.returned()["error"],
        "unauthorized_client"
    );
}

#[tokio::test]
async fn an_error_for_an_unverified_clients_site_is_a_page_with_a_link() {
    let world = World::start().await;
    let stranger = world.agent_with(json!({"redirect_uris": [SITE]})).await;
    for change in [json!({"code_challenge": null}), json!({"prompt": "none"})] {
        stranger
            .authorize(change)
            .await
            .page(400, "Return to app.example")
            .page(400, r#"href="https://app.example/cb?error="#);
    }
    let vouched_for = world.agent_of(
        world
            .create("/clients", json!({"redirect_uris": [SITE]}))
            .await,
    );
    assert_eq!(
        vouched_for
            .authorize(json!({"code_challenge": null}))
            .await
            .returned()["error"],
        "invalid_request"
    );
}

#[tokio::test]
async fn consent_says_who_asks_for_what_and_where_it_returns() {
    let world = World::start().await;
    world
        .change_resource(
            json!({"name": "Files", "scope_descriptions": {"mcp:full": "Delete your files"}}),
        )
        .await;
    let agent = world
        .agent_with(json!({"redirect_uris": [SITE, CALLBACK, "cursor://app/cb"]}))
        .await;
    let mut browser = world.browser();
    let page = browser
        .open_signed_in(&agent.authorize_url(json!({"scope": "mcp:full email"})))
        .await;
    for says in [
        "Test agent",
        "Not verified",
        "<strong>app.example</strong>",
        "Files",
        RESOURCE,
        "Delete your files",
        "See your email address",
        "alice",
    ] {
        page.page(200, says);
    }
    let policy = page.header("content-security-policy");
    assert!(
        policy.contains("default-src 'none'")
            && policy.contains("frame-ancestors 'none'")
            && !policy.contains("form-action")
    );
    assert_eq!(
        (
            page.header("x-frame-options"),
            page.header("cache-control"),
            page.header("cross-origin-opener-policy")
        ),
        ("DENY", "no-store", "")
    );
    for uri in [CALLBACK, "cursor://app/cb"] {
        browser
            .open(&agent.authorize_url(json!({"redirect_uri": uri})))
            .await
            .page(200, "A program on this computer");
    }
    let denied = browser
        .submit(&page, json!({"decision": "deny"}))
        .await
        .returned();
    assert_eq!(
        (&denied["error"], &denied["iss"], denied.get("code")),
        (&json!("access_denied"), &json!(world.base), None)
    );
    browser
        .submit(&page, json!({"decision": "maybe"}))
        .await
        .page(400, "decision");
}

#[tokio::test]
async fn a_strangers_text_stays_text() {
    let world = World::start().await;
    let agent = world
        .agent_with(json!({"client_name": r#""><script>alert(1)</script>"#}))
        .await;
    let mut browser = world.browser();
    let sign_in = browser.open(&agent.authorize_url(json!({}))).await;
    let failed = browser
        .submit(
            &sign_in,
            json!({"username": r#""><script>"#, "password": "x"}),
        )
        .await;
    let consent = browser.sign_in(&sign_in).await;
    let error = agent
        .authorize(json!({"redirect_uri": "`<script>`<script>"}))
        .await;
    for page in [sign_in, failed, consent, error] {
        assert!(
            page.body.contains("&#60;script&#62;") && !page.body.contains("<script"),
            "{}",
            page.body
        );
    }
}

#[tokio::test]
async fn consent_is_asked_every_time_except_for_an_admins_confidential_client() {
    let world = World::start().await;
    let mut browser = world.browser();
    let public = world.agent_of(world.create("/clients", public_client()).await);
    for agent in [world.confidential_agent().await, public] {
        browser
            .go_through(&agent.authorize_url(json!({})))
            .await
            .code();
        assert!(
            browser
                .open(&agent.authorize_url(json!({})))
                .await
                .asks_for_consent()
        );
        assert_eq!(
            browser
                .open(&agent.authorize_url(json!({"prompt": "none"})))
                .await
                .returned()["error"],
            "consent_required"
        );
    }
    let listed = json!({"redirect_uris": [SITE], "resources": [RESOURCE], "grant_types": ["authorization_code"]});
    let trusted = world.agent_of(world.create("/clients", listed).await);
    browser
        .open(&trusted.authorize_url(json!({"prompt": "none"})))
        .await
        .code();
    world
        .browser()
        .open_signed_in(&trusted.authorize_url(json!({})))
        .await
        .code();
    browser
        .open(&trusted.authorize_url(json!({"prompt": "consent"})))
        .await
        .page(200, "Verified.");
}

#[tokio::test]
async fn one_consent_form_makes_one_grant() {
    let world = World::start().await;
    let agent = world.agent().await;
    let mut browser = world.browser();
    let page = browser
        .open_signed_in(&agent.authorize_url(json!({})))
        .await;
    let first_click = browser.approve(&page).await.code();
    let second_click = browser.approve(&page).await.code();
    agent
        .redeem(&first_click, json!({}))
        .await
        .refused(400, "invalid_grant");
    agent.redeem(&second_click, json!({})).await.ok();
    browser
        .approve(&page)
        .await
        .page(400, "already been approved");
}

#[tokio::test]
async fn with_no_resource_it_takes_the_only_one_or_the_default_or_says_what_to_do() {
    let mut world = World::start().await;
    let agent = world.agent().await;
    let unnamed = json!({"resource": null});
    assert_eq!(
        claims(&agent.connect_with(unnamed.clone()).await["access_token"])["aud"],
        RESOURCE
    );

    let other = "https://mcp.example.com/other";
    world.create("/resources", json!({"uri": other})).await;
    for change in [
        unnamed.clone(),
        json!({"resource": null, "scope": "openid mcp"}),
        json!({"resource": "https://mcp.example.com"}),
        json!({"resource": [RESOURCE, other]}),
    ] {
        assert_eq!(
            agent.authorize(change).await.returned()["error"],
            "invalid_target"
        );
    }
    let identity = agent
        .connect_with(json!({"resource": null, "scope": "openid"}))
        .await;
    assert!(identity["id_token"].is_string() && !world.is_active(&identity["access_token"]).await);
    send(
        world
            .request("GET", "/oauth/userinfo")
            .bearer_auth(text(&identity["access_token"])),
    )
    .await
    .ok();

    world
        .restart(&format!("tokens.default_resource = '{other}'"))
        .await;
    assert_eq!(
        claims(&agent.connect_with(unnamed).await["access_token"])["aud"],
        other
    );
}

#[tokio::test]
async fn an_alias_gives_a_token_for_the_resources_own_uri() {
    let world = World::start().await;
    world
        .change_resource(json!({"aliases": ["https://api.example.com/v1"]}))
        .await;
    let tokens = world
        .agent()
        .await
        .connect_with(json!({"resource": "https://api.example.com/v1/"}))
        .await;
    assert_eq!(claims(&tokens["access_token"])["aud"], RESOURCE);
}

#[tokio::test]
async fn a_stranger_never_gets_a_restricted_scope() {
    let world = World::start().await;
    let agent = world.agent().await;
    let before = agent.connect_with(json!({"scope": "mcp mcp:full"})).await;
    world
        .change_resource(json!({"restricted_scopes": ["mcp:full"]}))
        .await;
    assert_eq!(
        agent.connect_with(json!({"scope": "mcp:full api"})).await["scope"],
        "api"
    );
    assert_eq!(agent.refresh(&before).await.ok()["scope"], "mcp");
    world
        .change_resource(json!({"restricted_scopes": ["mcp", "mcp:full"]}))
        .await;
    assert_eq!(
        agent.authorize(json!({})).await.returned()["error"],
        "invalid_scope"
    );
}

#[tokio::test]
async fn privileged_accounts_are_told_why_they_cannot_authorize_an_agent() {
    let mut world = World::start().await;
    world.create("/tenants", json!({"id": "acme"})).await;
    world.add_user("root", json!({"admin": true})).await;
    world
        .add_user("owner", json!({"tenants": ["acme"], "admin_of": ["acme"]}))
        .await;
    world
        .add_user("both", json!({"tenants": ["default", "acme"]}))
        .await;
    world
        .add_user("barred", json!({"agent_access": false}))
        .await;
    let agent = world.agent().await;
    for (username, why) in [
        ("root", "an admin"),
        ("owner", "an admin"),
        ("both", "several tenants"),
        ("barred", "agent access"),
    ] {
        agent
            .authorize_as(username, json!({}))
            .await
            .page(403, why)
            .page(403, "Use another account");
    }

    world
        .restart("agents.allow_privileged_accounts = true")
        .await;
    let admins_token = agent.connect_as("root", json!({})).await;
    world
        .admin_as(
            text(&admins_token["access_token"]),
            "GET",
            "/users",
            Value::Null,
        )
        .await
        .refused(401, "invalid_token");
    let mut browser = Browser::new(&world.base, "both");
    let page = browser
        .open_signed_in(&agent.authorize_url(json!({})))
        .await;
    browser
        .submit(&page, json!({"decision": "approve", "tenant": "other"}))
        .await
        .page(400, "choose one");
    let code = browser
        .submit(&page, json!({"decision": "approve", "tenant": "acme"}))
        .await
        .code();
    assert_eq!(
        claims(&agent.redeem(&code, json!({})).await.ok()["access_token"])["tenant"],
        "acme"
    );

    world.restart("").await;
    agent
        .refresh(&admins_token)
        .await
        .refused(400, "invalid_grant");
}

#[tokio::test]
async fn a_tenants_client_or_resource_is_closed_to_other_tenants() {
    let world = World::start().await;
    world.create("/tenants", json!({"id": "acme"})).await;
    world.add_user("member", json!({"tenants": ["acme"]})).await;
    let theirs = world.agent_of(
        world
            .create(
                "/clients",
                json!({"redirect_uris": [SITE], "tenant": "acme"}),
            )
            .await,
    );
    theirs
        .authorize(json!({}))
        .await
        .page(403, "not open to your organization");
    theirs.connect_as("member", json!({})).await;

    let agent = world.agent().await;
    let tokens = agent.connect().await;
    world.change_resource(json!({"tenants": ["acme"]})).await;
    agent
        .authorize(json!({}))
        .await
        .page(403, "not open to your organization");
    agent.refresh(&tokens).await.refused(400, "invalid_grant");
}

#[tokio::test]
async fn no_code_is_issued_for_another_user_than_the_hint_names() {
    let world = World::start().await;
    world.add_user("bob", json!({})).await;
    let agent = world.agent_of(
        world
            .create("/clients", json!({"redirect_uris": [SITE]}))
            .await,
    );
    let hint = &agent.connect_with(json!({"scope": "openid"})).await["id_token"];
    let mut bob = Browser::new(&world.base, "bob");
    for prompt in ["login", "none"] {
        assert_eq!(
            bob.go_through(&agent.authorize_url(json!({"id_token_hint": hint, "prompt": prompt})))
                .await
                .returned()["error"],
            "login_required"
        );
    }
    agent.authorize(json!({"id_token_hint": hint})).await.code();
}
