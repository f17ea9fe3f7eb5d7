//! Client ID Metadata Documents.

use futures_util::future::join_all;

use crate::support::*;

const PATH: &str = "/client.json";

async fn setting(more: &str) -> (World, StandIn) {
    (
        World::with(&(may_fetch() + more)).await,
        StandIn::https().await,
    )
}

async fn first_page(world: &World, agent: &Agent) -> Reply {
    world.browser().open(&agent.authorize_url(json!({}))).await
}

#[tokio::test]
async fn consent_shows_the_host_and_loads_nothing_from_it() {
    let (world, host) = setting("").await;
    let agent = host.publish(
        &world,
        PATH,
        &[],
        with(
            public_client(),
            json!({"logo_uri": format!("{}/logo.png", host.url)}),
        ),
    );
    let mut browser = world.browser();
    let page = browser
        .open_signed_in(&agent.authorize_url(json!({})))
        .await;
    page.page(
        200,
        &format!("<strong>{}</strong>", host.url.replace("https://", "")),
    )
    .page(200, "Not verified");
    assert!(!page.body.contains("logo.png"));
    assert_eq!(world.read("/clients?origin=document").await["count"], 0);
    let tokens = agent
        .redeem(&browser.approve(&page).await.code(), json!({}))
        .await
        .ok();
    assert_eq!(claims(&tokens["access_token"])["client_id"], agent.id());
    assert_eq!(
        (
            world.read(&agent.admin_path("")).await["claimed"].as_bool(),
            host.requests(PATH).len()
        ),
        (Some(true), 1)
    );
}

#[tokio::test]
async fn a_malformed_url_is_never_fetched() {
    let (world, host) = setting("").await;
    let agent = host.publish(&world, PATH, &[], public_client());
    let authority = host.url.replace("https://", "");
    for form in [
        "https://HOST",
        "https://HOST/",
        "http://HOST/client.json",
        "https://user@HOST/client.json",
        "https://HOST/client.json#x",
        "https://HOST/a/../client.json",
        "https://HOST/a/%2E%2e/client.json",
    ] {
        agent
            .authorize(json!({"client_id": form.replace("HOST", &authority)}))
            .await
            .page(400, "invalid_client");
    }
    assert!(host.requests(PATH).is_empty() && host.requests("/").is_empty());
}

#[tokio::test]
async fn a_bad_document_is_refused_and_the_refusal_is_not_cached() {
    let (world, host) = setting("").await;
    let good = host.publish(&world, "/good.json", &[], public_client());
    let bad = [
        (json!({"client_id": good.id()}), "exactly that URL"),
        (json!({"client_id": null}), "It has no"),
        (json!({"client_secret": "s"}), "must not have"),
        (
            json!({"token_endpoint_auth_method": "client_secret_basic"}),
            "shared secret",
        ),
        (
            json!({"token_endpoint_auth_methods_supported": ["none", "client_secret_post"]}),
            "shared secret",
        ),
        (
            json!({"redirect_uris": [CALLBACK, "javascript:alert(1)"]}),
            "redirect URI",
        ),
        (json!({"padding": "x".repeat(17_000)}), "limit of 16384"),
    ];
    for (change, why) in bad {
        let mut document = public_client();
        document
            .as_object_mut()
            .unwrap()
            .extend(change.as_object().unwrap().clone());
        first_page(&world, &host.publish(&world, PATH, &[], document))
            .await
            .page(400, why);
    }
    let agent = host.publish(&world, PATH, &[], public_client());
    for status in [201, 302, 404] {
        host.serve(PATH, status, &[("location", good.id())], &agent.client);
        first_page(&world, &agent)
            .await
            .page(400, &format!("answered {status}"));
    }
    assert!(host.requests("/good.json").is_empty());
    host.serve(PATH, 500, &[], &agent.client);
    agent
        .redeem("code", json!({}))
        .await
        .refused(503, "temporarily_unavailable");
    host.publish(
        &world,
        PATH,
        &[],
        with(public_client(), json!({"token_endpoint_auth_method": null})),
    )
    .connect()
    .await;
}

#[tokio::test]
async fn a_strangers_url_reaches_loopback_only_if_it_is_listed_and_the_issuer_is_loopback() {
    let host = StandIn::https().await;
    let ca_only = format!("outbound.ca_file = '{}'", ca_file().display());
    for settings in [
        ca_only,
        may_fetch() + "server.issuer = 'https://auth.example.com'",
    ] {
        let world = World::with(&settings).await;
        let agent = host.publish(&world, PATH, &[], public_client());
        for name in ["127.0.0.1", "localhost", "2130706433"] {
            agent
                .authorize(json!({"client_id": agent.id().replace("127.0.0.1", name)}))
                .await
                .page(400, "private or special");
        }
    }
    assert!(host.requests(PATH).is_empty());
    let untrusting = World::with("outbound.allow_networks = ['127.0.0.1']").await;
    first_page(
        &untrusting,
        &host.publish(&untrusting, PATH, &[], public_client()),
    )
    .await
    .page(503, "certificate");
}

#[tokio::test]
async fn it_is_cached_by_its_headers_within_bounds() {
    let (world, host) = setting("").await;
    let cases: [(&[(&str, &str)], u64); 6] = [
        (&[("cache-control", "public, max-age=600")], 600),
        (&[("cache-control", "max-age=600"), ("age", "500")], 100),
        (&[("cache-control", "no-store")], 10),
        (&[("cache-control", "max-age=99999999")], DAY),
        (
            &[
                ("date", "Mon, 01 Jan 2024 00:00:00 GMT"),
                ("expires", "Mon, 01 Jan 2024 00:02:00 GMT"),
            ],
            120,
        ),
        (&[], 300),
    ];
    for (index, (headers, lifetime)) in cases.into_iter().enumerate() {
        let path = format!("/{index}.json");
        let agent = host.publish(&world, &path, headers, public_client());
        assert!(
            join_all((0..8).map(|_| first_page(&world, &agent)))
                .await
                .iter()
                .all(Reply::asks_for_password)
        );
        world.advance(lifetime - 1);
        host.publish(
            &world,
            &path,
            headers,
            with(public_client(), json!({"client_name": "Renamed"})),
        );
        first_page(&world, &agent).await.page(200, "Test agent");
        world.advance(1);
        first_page(&world, &agent).await.page(200, "Renamed");
        assert_eq!(host.requests(&path).len(), 2);
    }
}

#[tokio::test]
async fn the_last_good_copy_stands_in_for_two_days_even_across_a_restart() {
    let (mut world, host) = setting("").await;
    let agent = host.publish(&world, PATH, &[], public_client());
    let tokens = agent.connect().await;
    host.serve(PATH, 503, &[], &json!({}));
    world.advance(DAY);
    let tokens = agent.refresh(&tokens).await.ok();
    world.restart(&may_fetch()).await;
    let tokens = agent.refresh(&tokens).await.ok();
    world.advance(DAY);
    agent
        .refresh(&tokens)
        .await
        .refused(503, "temporarily_unavailable");
    host.publish(&world, PATH, &[], public_client());
    agent.refresh(&tokens).await.ok();
}

#[tokio::test]
async fn a_withdrawn_document_is_refused_and_one_for_another_client_revokes() {
    let (world, host) = setting("").await;
    let agent = host.publish(&world, PATH, &[], public_client());
    let tokens = agent.connect().await;
    world.advance(300);
    host.serve(PATH, 404, &[], &json!({}));
    agent.refresh(&tokens).await.refused(401, "invalid_client");
    host.serve(PATH, 503, &[], &json!({}));
    agent
        .refresh(&tokens)
        .await
        .refused(503, "temporarily_unavailable");

    host.publish(
        &world,
        PATH,
        &[],
        with(
            public_client(),
            json!({"client_id": "https://other.example/client.json"}),
        ),
    );
    agent.refresh(&tokens).await.refused(401, "invalid_client");
    host.publish(&world, PATH, &[], public_client());
    agent.refresh(&tokens).await.refused(400, "invalid_grant");
}

#[tokio::test]
async fn one_caller_can_cause_only_so_many_fetches() {
    let (world, host) = setting(&format!("{LIMITED}\nrate_limit.fetches_per_minute = 2")).await;
    let open = async |path: &str, address: &str| {
        world
            .browser()
            .at(address)
            .open(
                &host
                    .publish(&world, path, &[], public_client())
                    .authorize_url(json!({})),
            )
            .await
            .status
    };
    assert_eq!(
        [
            open("/a", "203.0.113.1").await,
            open("/b", "203.0.113.1").await,
            open("/c", "203.0.113.1").await
        ],
        [200, 200, 429]
    );
    assert!(host.requests("/c").is_empty());
    assert_eq!(
        [
            open("/a", "203.0.113.1").await,
            open("/c", "203.0.113.2").await
        ],
        [200, 200]
    );
}

#[tokio::test]
async fn admins_verify_and_block_by_host_or_url() {
    let (world, host) = setting("").await;
    let agent = host.publish(&world, PATH, &[], public_client());
    let sibling = host.publish(&world, "/sibling.json", &[], public_client());
    let rule = world
        .create(
            "/document-rules",
            json!({"pattern": "127.0.0.1", "verdict": "verify"}),
        )
        .await;
    world
        .browser()
        .open_signed_in(&agent.authorize_url(json!({})))
        .await
        .page(200, "Verified.");
    let tokens = agent.connect().await;
    let siblings_tokens = sibling.connect().await;

    assert!(
        world
            .create(
                "/document-rules",
                json!({"pattern": agent.id(), "verdict": "block"})
            )
            .await["revocation"]
            .is_object()
    );
    assert!(
        !world.is_active(&tokens["access_token"]).await
            && world.is_active(&siblings_tokens["access_token"]).await
    );
    assert!(
        agent
            .refresh(&tokens)
            .await
            .refused(401, "invalid_client")
            .contains("blocked")
    );
    agent
        .authorize(json!({"client_id": format!("{}?again", agent.id())}))
        .await
        .page(400, "blocked");

    world
        .patch(
            &format!("/document-rules/{}", text(&rule["id"])),
            json!({"verdict": "block"}),
        )
        .await;
    assert!(!world.is_active(&siblings_tokens["access_token"]).await);
    world
        .admin(
            "POST",
            "/document-rules",
            json!({"pattern": "127.0.0.1", "verdict": "allow"}),
        )
        .await
        .refused(409, "conflict");
    world
        .admin(
            "POST",
            "/document-rules",
            json!({"pattern": "*.example.com", "verdict": "allow"}),
        )
        .await
        .refused(400, "invalid_request");
}

#[tokio::test]
async fn with_registration_closed_only_listed_documents_get_in() {
    let (mut world, host) = setting("registration.mode = 'token'").await;
    let agent = host.publish(&world, PATH, &[], public_client());
    first_page(&world, &agent)
        .await
        .page(400, "an admin has allowed");
    world
        .create(
            "/document-rules",
            json!({"pattern": agent.id(), "verdict": "allow"}),
        )
        .await;
    agent.connect().await;
    world
        .restart(&(may_fetch() + "registration.metadata_documents = 'off'"))
        .await;
    first_page(&world, &agent)
        .await
        .page(400, "takes no metadata documents");
}

#[tokio::test]
async fn a_deleted_document_client_can_return_and_its_old_tokens_cannot() {
    let (world, host) = setting("").await;
    let agent = host.publish(&world, PATH, &[], public_client());
    let old = agent.connect().await;
    world.act("DELETE", &agent.admin_path("")).await;
    assert!(
        world
            .is_active(&agent.connect().await["access_token"])
            .await
    );
    assert!(!world.is_active(&old["access_token"]).await);
    world
        .patch(&agent.admin_path(""), json!({"disabled": true}))
        .await;
    first_page(&world, &agent).await.page(400, "disabled");
}
