//! What the server says about itself is true.

use crate::support::*;

const METADATA: &str = "/.well-known/oauth-authorization-server";

#[tokio::test]
async fn every_advertised_endpoint_exists() {
    let world = World::start().await;
    let metadata = world.get(METADATA).await.ok();
    assert_eq!(
        metadata,
        world.get("/.well-known/openid-configuration").await.ok()
    );
    assert_eq!(metadata["issuer"], world.base);
    assert_eq!(
        metadata["code_challenge_methods_supported"],
        json!(["S256"])
    );
    assert_eq!(
        metadata["scopes_supported"],
        json!([
            "openid",
            "profile",
            "email",
            "offline_access",
            "groups",
            "mcp",
            "mcp:full",
            "api"
        ])
    );
    assert!(
        metadata["token_endpoint_auth_methods_supported"]
            .as_array()
            .unwrap()
            .contains(&json!("none"))
    );
    let urls: Vec<&str> = metadata
        .as_object()
        .unwrap()
        .values()
        .filter_map(Value::as_str)
        .collect();
    assert_eq!(urls.len(), 11);
    for url in urls {
        assert_ne!(get(url).await.status, 404, "{url}");
    }
}

#[tokio::test]
async fn what_is_off_is_not_advertised_and_does_not_work() {
    let mut world = World::start().await;
    let machine = world.machine(json!({})).await;
    let off = [
        "client_credentials",
        "device_flow",
        "token_exchange",
        "enterprise_grants",
    ]
    .map(|grant| format!("tokens.{grant} = false\n"));
    world
        .restart(&format!("{}registration.mode = 'off'", off.concat()))
        .await;
    let metadata = world.get(METADATA).await.ok();
    assert_eq!(
        metadata["grant_types_supported"],
        json!(["authorization_code", "refresh_token"])
    );
    assert_eq!(
        (
            metadata.get("registration_endpoint"),
            &metadata["client_id_metadata_document_supported"]
        ),
        (None, &json!(false))
    );
    machine
        .own_token(json!({}))
        .await
        .refused(400, "unsupported_grant_type");
    world
        .register(public_client())
        .await
        .refused(403, "access_denied");
    world
        .get("/.well-known/ssf-configuration")
        .await
        .refused(404, "not_found");
    let guide = world.get("/auth.md").await.body;
    assert!(
        !guide.contains("client_credentials")
            && !guide.contains("/oauth/register")
            && guide.contains(RESOURCE)
    );
}

#[tokio::test]
async fn the_key_set_has_only_public_keys() {
    let keys = World::empty("").await.get("/oauth/jwks").await.ok();
    let mut algorithms: Vec<&str> = keys["keys"]
        .as_array()
        .unwrap()
        .iter()
        .map(|key| text(&key["alg"]))
        .collect();
    algorithms.sort_unstable();
    // Of each, the one that signs and the one that is next.
    assert_eq!(
        algorithms,
        ["ES256", "ES256", "EdDSA", "EdDSA", "RS256", "RS256"]
    );
    assert!(
        keys["keys"]
            .as_array()
            .unwrap()
            .iter()
            .all(|key| key.get("d").is_none() && key["use"] == "sig" && key["kid"].is_string())
    );
}

#[tokio::test]
async fn an_issuer_with_a_path_is_found_at_every_form_and_works() {
    let world = World::with("server.issuer = 'https://Auth.example.com/sso/'").await;
    for path in [
        format!("{METADATA}/sso"),
        "/.well-known/openid-configuration/sso".to_owned(),
        "/sso/.well-known/openid-configuration".to_owned(),
    ] {
        assert_eq!(
            get(&format!("http://{}{path}", world.address)).await.ok()["issuer"],
            "https://auth.example.com/sso"
        );
    }
    assert_eq!(
        claims(&world.token().await)["iss"],
        "https://auth.example.com/sso"
    );
    world
        .get("/")
        .await
        .page(200, r#"href="/sso/assets/style.css""#);
}

#[tokio::test]
async fn the_aliases_of_the_protocol_routes_work() {
    let world = World::start().await;
    let aliases = [
        ("/register", "/authorize", "/token"),
        ("/connect/register", "/connect/authorize", "/connect/token"),
        ("/api/register", "/api/oauth/authorize", "/api/oauth/token"),
    ];
    for (register, authorize, token) in aliases {
        let agent = world.agent_of(
            send(world.request("POST", register).json(&public_client()))
                .await
                .expect(201),
        );
        let code = world
            .browser()
            .go_through(
                &agent
                    .authorize_url(json!({}))
                    .replace("/oauth/authorize", authorize),
            )
            .await
            .code();
        agent
            .post(token, json!({"grant_type": "authorization_code", "code": code, "code_verifier": VERIFIER}))
            .await
            .ok();
    }
}

#[tokio::test]
async fn pages_of_any_origin_may_call_the_protocol_routes_and_no_others() {
    let world = World::start().await;
    let preflight = async |path: &str| {
        let request = world
            .request("OPTIONS", path)
            .header("origin", "https://app.example")
            .header("access-control-request-method", "POST");
        send(request.header(
            "access-control-request-headers",
            "mcp-protocol-version, authorization",
        ))
        .await
    };
    for path in [
        METADATA,
        "/oauth/register",
        "/register",
        "/oauth/token",
        "/oauth/jwks",
        "/oauth/revoke",
    ] {
        let reply = preflight(path).await;
        assert_eq!(
            (
                reply.status,
                reply.header("access-control-allow-origin"),
                reply.header("access-control-allow-credentials")
            ),
            (200, "*", "")
        );
        assert!(
            reply
                .header("access-control-allow-headers")
                .contains("mcp-protocol-version")
        );
    }
    let refusal = send(
        world
            .request("POST", "/oauth/token")
            .header("origin", "https://app.example"),
    )
    .await;
    assert_eq!(
        (
            refusal.status,
            refusal.header("access-control-allow-origin")
        ),
        (400, "*")
    );
    for path in ["/admin/users", "/oauth/authorize", "/oauth/consent"] {
        assert_eq!(
            preflight(path).await.header("access-control-allow-origin"),
            ""
        );
    }
}

#[tokio::test]
async fn health_the_front_page_and_unknown_routes() {
    let world = World::with("server.database = 'memory'").await;
    world.get("/healthz").await.ok();
    world.get("/readyz").await.ok();
    world.get("/").await.page(200, "hallpass resource add");
    world.get("/nothing").await.refused(404, "not_found");
    let wrong_method = world.get("/oauth/token").await;
    wrong_method.refused(405, "method_not_allowed");
    assert_eq!(wrong_method.header("allow"), "POST");
    assert!(world.is_active(&world.token().await).await);
}

#[tokio::test]
async fn malformed_input_is_refused_without_a_server_error() {
    let world = World::start().await;
    let document = world.get("/openapi.json").await.ok();
    let deep = "[".repeat(5000);
    let bodies: [&[u8]; 9] = [
        b"",
        b"{",
        b"[]",
        b"null",
        b"\xff\xfe",
        br#"{"name":"\u0000","id":"\u0000"}"#,
        br#"{"expires_in":9223372036854775807}"#,
        b"client_id=%00&token=%ff",
        deep.as_bytes(),
    ];
    let mut tried = 0;
    for (path, operations) in document["paths"]
        .as_object()
        .unwrap()
        .iter()
        .filter(|(path, _)| !path.ends_with("keys/rotate"))
    {
        for method in operations.as_object().unwrap().keys() {
            for (body, id) in bodies
                .iter()
                .zip(["x", "%00", "%ff", "%2f", "%27"].iter().cycle())
            {
                let path: Vec<&str> = path
                    .split('/')
                    .map(|segment| {
                        if segment.starts_with('{') {
                            id
                        } else {
                            segment
                        }
                    })
                    .collect();
                let request = world.request(
                    &method.to_uppercase(),
                    &format!("{}?cursor={id}", path.join("/")),
                );
                let reply = send(request.bearer_auth(ADMIN_TOKEN).body(body.to_vec())).await;
                assert!(
                    reply.status < 400 || (reply.status < 500 && reply.json["error"].is_string()),
                    "{method} {path:?}: {reply:?}"
                );
                tried += 1;
            }
        }
    }
    assert!(tried > 700);
    let too_large = send(
        world
            .request("POST", "/oauth/register")
            .body(vec![b' '; 70_000]),
    )
    .await;
    assert!(too_large.refused(413, "invalid_request").contains("65536"));
}

#[tokio::test]
async fn a_hostile_filter_reaches_the_database_as_text() {
    let world = World::start().await;
    world.token().await;
    let document = world.get("/openapi.json").await.ok();
    let mut tried = 0;
    for (path, operations) in document["paths"].as_object().unwrap() {
        let filters = operations["get"]["parameters"]
            .as_array()
            .into_iter()
            .flatten();
        let is_free_text = |name: &&str| {
            [
                "search", "username", "uri", "tenant", "actor", "action", "target",
            ]
            .contains(name)
                || name.ends_with("_id")
        };
        let is_list =
            path.starts_with("/admin/") && !path.contains('{') && path != "/admin/activity";
        for name in filters
            .map(|filter| text(&filter["name"]))
            .filter(is_free_text)
            .filter(|_| is_list)
        {
            for value in [
                "%",
                "_",
                "'",
                "' OR ''='",
                "\\",
                "\"; DROP TABLE users; --",
                "\u{10ffff}",
            ] {
                let request = world
                    .request("GET", path)
                    .query(&[(name, value)])
                    .bearer_auth(ADMIN_TOKEN);
                let reply = send(request).await;
                assert_eq!(reply.status, 200, "{path} {name}={value}: {}", reply.body);
                assert!(
                    reply.body.is_empty() || reply.json["count"] == 0,
                    "{path} {name}={value}: {}",
                    reply.body
                );
                tried += 1;
            }
        }
    }
    assert!(tried > 200);
    assert_eq!(world.read("/users?search=ali").await["count"], 1);
}
