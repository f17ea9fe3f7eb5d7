//! The admin API's collections.

use crate::support::*;

#[tokio::test]
async fn every_collection_creates_lists_reads_changes_and_deletes() {
    let world = World::start().await;
    let collections = [
        ("/users", json!({"username": "bob"}), json!({"name": "Bob"})),
        ("/tenants", json!({"id": "acme"}), json!({"name": "Acme"})),
        (
            "/resources",
            json!({"uri": "https://other.example/mcp"}),
            json!({"name": "Other"}),
        ),
        (
            "/clients",
            json!({"redirect_uris": [CALLBACK]}),
            json!({"client_name": "Portal"}),
        ),
        ("/tokens", json!({}), json!({"description": "For CI"})),
        (
            "/document-rules",
            json!({"pattern": "app.example", "verdict": "allow"}),
            json!({"verdict": "verify"}),
        ),
        (
            "/services",
            json!({"name": "Indexer"}),
            json!({"name": "Crawler"}),
        ),
        (
            "/api-keys",
            json!({"user_id": world.user["id"], "resource": RESOURCE}),
            json!({"name": "Nightly"}),
        ),
        (
            "/admin-tokens",
            json!({"name": "CI"}),
            json!({"name": "Deploys"}),
        ),
    ];
    for (path, body, change) in collections {
        let created = world.create(path, body).await;
        let one = format!(
            "{path}/{}",
            text(created.get("id").unwrap_or(&created["client_id"]))
        );
        let stored = with(
            created,
            json!({"client_secret": null, "service_key": null, "registration_access_token": null, "registration_client_uri": null, "token": null, "key": null}),
        );
        let listed = async || {
            world.read(path).await[path.replace('/', "").replace('-', "_")]
                .as_array()
                .unwrap()
                .clone()
        };
        assert_eq!(
            (world.read(&one).await, listed().await.contains(&stored)),
            (stored.clone(), true)
        );

        world
            .admin("PATCH", &one, json!({"misspelt": true}))
            .await
            .refused(400, "invalid_request");
        let changed = world.patch(&one, change.clone()).await;
        assert_eq!(
            (&changed, &world.read(&one).await),
            (&with(stored, change), &changed)
        );
        let count = listed().await.len();
        assert_eq!(world.act("DELETE", &one).await["success"], true);
        assert_eq!(listed().await.len(), count - 1, "{path}");
        for method in ["GET", "DELETE"] {
            world
                .admin(method, &format!("{path}/unknown"), Value::Null)
                .await
                .refused(404, "not_found");
        }
        let audited = world
            .read(&format!(
                "/audit?target={}&actor=admin-token:root",
                one.rsplit('/').next().unwrap()
            ))
            .await;
        assert!(audited["count"].as_i64() >= Some(3), "{path}");
    }
}

#[tokio::test]
async fn lists_page_by_cursor_and_search_by_prefix() {
    let world = World::start().await;
    for index in 0..7 {
        world
            .create("/users", json!({"username": format!("Page{index}")}))
            .await;
        world.advance(index % 2);
    }
    let mut names = Vec::new();
    let mut cursor = Some(String::new());
    while let Some(next) = cursor {
        let page = world
            .read(&format!("/users?limit=3&search=pAGE&cursor={next}"))
            .await;
        names.extend(
            page["users"]
                .as_array()
                .unwrap()
                .iter()
                .map(|user| text(&user["username"]).to_owned()),
        );
        cursor = page["next"].as_str().map(str::to_owned);
    }
    names.sort();
    assert_eq!(
        names,
        (0..7)
            .map(|index| format!("Page{index}"))
            .collect::<Vec<_>>()
    );
    assert_eq!(world.read("/users?search=%25").await["count"], 0);
    for query in ["limit=0", "limit=1001", "cursor=!"] {
        world
            .admin("GET", &format!("/users?{query}"), Value::Null)
            .await
            .refused(400, "invalid_request");
    }
}

#[tokio::test]
async fn bad_users_and_tenants_are_refused() {
    let world = World::start().await;
    let bad = [
        json!({"username": " "}),
        json!({"username": "a\tb"}),
        json!({"password": "short"}),
        json!({"password": "p".repeat(1025)}),
        json!({"email": "nobody"}),
        json!({"tenants": ["unknown"]}),
    ];
    for change in bad {
        world
            .admin("POST", "/users", with(json!({"username": "bob"}), change))
            .await
            .refused(400, "invalid_request");
    }
    assert!(
        !world
            .admin(
                "POST",
                "/users",
                json!({"username": "bob", "password": 31_415_926})
            )
            .await
            .refused(400, "invalid_request")
            .contains("31415926")
    );
    world
        .admin("POST", "/users", json!({"username": " ALICE "}))
        .await
        .refused(409, "conflict");
    world
        .admin("PATCH", &world.user_path(""), json!({"password": PASSWORD}))
        .await
        .refused(400, "invalid_request");
    world
        .admin("POST", "/tenants", json!({"id": "Not a slug"}))
        .await
        .refused(400, "invalid_request");
    world
        .admin("POST", "/tenants", json!({"id": "default"}))
        .await
        .refused(409, "conflict");
    world
        .admin("DELETE", "/tenants/default", Value::Null)
        .await
        .refused(409, "conflict");
    world
        .admin(
            "POST",
            "/services",
            json!({"name": "Files", "kind": "mcp_server"}),
        )
        .await
        .refused(400, "invalid_request");
    assert_eq!(world.read("/users").await["count"], 1);
}

#[tokio::test]
async fn a_resource_needs_only_its_uri_and_a_bad_one_is_refused() {
    let world = World::start().await;
    assert_eq!(
        (&world.resource["scopes"], &world.resource["default_scopes"]),
        (&json!(["mcp", "mcp:full", "api"]), &json!(["mcp"]))
    );
    let bad = [
        json!({"uri": null}),
        json!({"uri": "other.example"}),
        json!({"uri": "https://other.example/#x"}),
        json!({"uri": world.base}),
        json!({"aliases": [format!("{}/oauth/userinfo", world.base)]}),
        json!({"scopes": ["a b"]}),
        json!({"scopes": ["a\"b"]}),
        json!({"scopes": ["openid"]}),
        json!({"scopes": ["ssf.manage"]}),
        json!({"default_scopes": ["other"]}),
        json!({"tool_scopes": {"x": "other"}}),
        json!({"path_scopes": {"x": "mcp"}}),
        json!({"access_ttl": 0}),
        json!({"access_ttl": DAY + 1}),
        json!({"signing_alg": "HS256"}),
        json!({"tenants": ["unknown"]}),
    ];
    for change in bad {
        world
            .admin(
                "POST",
                "/resources",
                with(json!({"uri": "https://other.example/mcp"}), change),
            )
            .await
            .refused(400, "invalid_request");
    }
    for taken in [
        json!({"uri": "https://MCP.example.com/mcp/"}),
        json!({"uri": "https://other.example/", "aliases": [RESOURCE]}),
    ] {
        world
            .admin("POST", "/resources", taken)
            .await
            .refused(409, "conflict");
    }
    world
        .admin(
            "PATCH",
            &format!("/resources/{}", text(&world.resource["id"])),
            json!({"uri": "https://other.example/"}),
        )
        .await
        .refused(400, "invalid_request");
    world
        .admin(
            "DELETE",
            &format!("/clients/{}", text(&world.resource["client_id"])),
            Value::Null,
        )
        .await
        .refused(409, "conflict");
    assert_eq!(
        (
            &world.read("/resources").await["count"],
            &world.read("/clients").await["count"]
        ),
        (&json!(1), &json!(1))
    );
}

#[tokio::test]
async fn the_last_admin_cannot_be_removed() {
    let world = World::start().await;
    let mut paths = Vec::new();
    for name in ["first", "second"] {
        paths.push(format!(
            "/users/{}",
            text(&world.add_user(name, json!({"admin": true})).await["id"])
        ));
    }
    let replies = futures_util::future::join_all(
        paths
            .iter()
            .map(|path| world.admin("PATCH", path, json!({"admin": false}))),
    )
    .await;
    let last = &paths[replies
        .iter()
        .position(|reply| reply.status == 409)
        .unwrap()];
    assert_eq!(
        replies.iter().filter(|reply| reply.status == 200).count(),
        1
    );
    world
        .admin("PATCH", last, json!({"disabled": true}))
        .await
        .refused(409, "conflict");
    world
        .admin("DELETE", last, Value::Null)
        .await
        .refused(409, "conflict");
}

#[tokio::test]
async fn grants_and_the_audit_log_say_who_allowed_what() {
    let world = World::with("audit.retention = '1d'").await;
    let agent = world.agent().await;
    agent.connect().await;
    let grant = &world
        .read(&format!("/grants?user_id={}", text(&world.user["id"])))
        .await["grants"][0];
    assert_eq!(
        [
            &grant["username"],
            &grant["client_name"],
            &grant["resource"],
            &grant["scope"]
        ]
        .map(text),
        ["alice", "Test agent", RESOURCE, "mcp"]
    );
    assert_eq!(world.read("/grants?client_id=other").await["count"], 0);
    let log = world.read("/audit?limit=3").await;
    assert_eq!(
        [0, 1, 2].map(|index| text(&log["events"][index]["action"])),
        ["consent", "sign_in", "client.register"]
    );
    let consent = &log["events"][0];
    assert_eq!(
        (
            &consent["target"],
            text(&consent["address"]),
            text(&consent["actor"])
        ),
        (
            &grant["id"],
            "127.0.0.1",
            format!("user:{}", text(&world.user["id"])).as_str()
        )
    );
    assert_eq!(
        world
            .read(&format!("/audit?cursor={}", text(&log["next"])))
            .await["count"],
        2
    );
    world.advance(DAY + 60);
    eventually("old events are swept", async || {
        world.read("/audit").await["count"] == 0
    })
    .await;
}
