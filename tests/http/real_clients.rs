//! Replays what real MCP clients send. The requests are rebuilt from those clients' public sources and from reports.

use jsonwebtoken::Algorithm;

use crate::support::*;

const CLAUDE_CALLBACK: &str = "https://claude.ai/api/mcp/auth_callback";
const CHATGPT_CALLBACK: &str = "https://chatgpt.com/connector_platform_oauth_redirect";
const CHATGPT_CONNECTOR_CALLBACK: &str = "https://chatgpt.com/connector/oauth/a1B2c3";
const LIBRECHAT_CALLBACK: &str = "https://chat.example.com/api/mcp/example/oauth/callback";

/// What nearly all of them send, with one client's differences.
fn client(name: &str, redirect_uris: &[&str], differences: Value) -> Value {
    let usual = json!({
        "client_name": name, "redirect_uris": redirect_uris, "grant_types": ["authorization_code", "refresh_token"],
        "response_types": ["code"], "token_endpoint_auth_method": "none",
    });
    with(usual, differences)
}

fn native(name: &str, redirect_uris: &[&str], differences: Value) -> Value {
    client(
        name,
        redirect_uris,
        with(json!({"application_type": "native"}), differences),
    )
}

fn registrations() -> Vec<Value> {
    let method = |method: &str, scope: Option<&str>| {
        with(
            json!({"token_endpoint_auth_method": method}),
            json!({"scope": scope}),
        )
    };
    let inspector =
        json!({"client_uri": "https://github.com/modelcontextprotocol/inspector", "scope": ""});
    let vs_code = [
        "https://insiders.vscode.dev/redirect",
        "https://vscode.dev/redirect",
        "http://127.0.0.1/",
        "http://127.0.0.1:33418/",
    ];
    let cursor = [
        "cursor://anysphere.cursor-mcp/oauth/callback",
        "https://www.cursor.com/agents/mcp/oauth/callback",
        "http://localhost:8787/callback",
    ];
    vec![
        native(
            "Visual Studio Code",
            &vs_code,
            json!({"client_uri": "https://code.visualstudio.com", "scope": "openid"}),
        ),
        client(
            "claudeai",
            &[CLAUDE_CALLBACK],
            method("client_secret_post", Some("claudeai")),
        ),
        client(
            "Claude",
            &[CLAUDE_CALLBACK],
            method("client_secret_post", Some("mcp offline_access")),
        ),
        native(
            "Claude Code (example-server)",
            &["http://localhost:3118/callback"],
            json!({}),
        ),
        client("ChatGPT", &[CHATGPT_CONNECTOR_CALLBACK], json!({})),
        client("ChatGPT", &[CHATGPT_CALLBACK], json!({})),
        native(
            "Codex",
            &["http://127.0.0.1:37819/callback/a1B2c3"],
            json!({"scope": "mcp offline_access"}),
        ),
        client("Cursor", &cursor, json!({})),
        client("Zed", &["http://127.0.0.1:49152/callback"], json!({})),
        client(
            "Gemini CLI MCP Client",
            &["http://localhost:7777/oauth/callback"],
            json!({"scope": ""}),
        ),
        client(
            "Antigravity, which sends no name",
            &["https://antigravity.google/oauth-callback"],
            json!({"client_name": null}),
        ),
        native(
            "MCP Inspector",
            &["http://localhost:6274/oauth/callback"],
            inspector.clone(),
        ),
        native(
            "MCP Inspector",
            &["http://127.0.0.1:6276/oauth/callback"],
            inspector,
        ),
        client(
            "OpenCode",
            &["http://127.0.0.1:19876/mcp/oauth/callback"],
            json!({"client_uri": "https://opencode.ai"}),
        ),
        native(
            "goose",
            &["http://127.0.0.1:49152/oauth_callback"],
            json!({}),
        ),
        client(
            "LibreChat MCP Client",
            &[LIBRECHAT_CALLBACK],
            method("client_secret_basic", Some("mcp")),
        ),
        client(
            "LibreChat MCP Client",
            &[LIBRECHAT_CALLBACK],
            json!({"scope": "mcp mcp:read"}),
        ),
        client(
            "n8n",
            &["https://n8n.example.com/rest/oauth2-credential/callback"],
            method("client_secret_basic", None),
        ),
        native("MCP Client", &["http://127.0.0.1:8080/callback"], json!({})),
        native(
            "Simple OAuth MCP Client",
            &["http://localhost:8090/callback"],
            method("client_secret_post", None),
        ),
        client(
            "Example MCP Client",
            &["http://localhost:3000/callback"],
            json!({"application_type": "native", "scope": "user", "token_endpoint_auth_method": null}),
        ),
        native(
            "ProtectedMcpClient",
            &["http://localhost:1179/callback"],
            method("client_secret_post", Some("mcp:tools")),
        ),
    ]
}

fn documents(jwks_uri: &str) -> Vec<Value> {
    let also = |grant: &str| {
        json!([
            "authorization_code",
            "refresh_token",
            format!("urn:ietf:params:oauth:grant-type:{grant}")
        ])
    };
    let links = |site: &str| json!({"client_uri": site, "logo_uri": format!("{site}/logo.png")});
    let signing = json!({"token_endpoint_auth_method": "private_key_jwt", "token_endpoint_auth_signing_alg": "RS256", "jwks_uri": jwks_uri});
    let both = with(
        signing.clone(),
        json!({"token_endpoint_auth_methods_supported": ["none", "private_key_jwt"]}),
    );
    let only_none = |site: &str| {
        with(
            links(site),
            json!({"token_endpoint_auth_methods_supported": ["none"]}),
        )
    };
    let any_port = ["http://127.0.0.1/callback", "http://localhost/callback"];
    vec![
        client(
            "Claude",
            &[CLAUDE_CALLBACK],
            json!({"grant_types": also("jwt-bearer"), "client_uri": "https://claude.ai"}),
        ),
        client(
            "Claude Code",
            &any_port,
            json!({"client_uri": "https://claude.ai"}),
        ),
        client(
            "ChatGPT",
            &[CHATGPT_CALLBACK],
            with(both.clone(), links("https://chatgpt.com")),
        ),
        client("ChatGPT", &[CHATGPT_CONNECTOR_CALLBACK], signing),
        with(
            client("ChatGPT", &[CHATGPT_CONNECTOR_CALLBACK], both),
            json!({"token_endpoint_auth_method": null}),
        ),
        native("Codex", &any_port, only_none("https://chatgpt.com/codex")),
        native(
            "Visual Studio Code",
            &["http://127.0.0.1:33418/", "https://vscode.dev/redirect"],
            with(
                links("https://vscode.dev"),
                json!({"grant_types": also("device_code")}),
            ),
        ),
        client("Zed", &any_port[..1], links("https://zed.dev")),
        native("opencode", &any_port, only_none("https://opencode.ai")),
    ]
}

/// Sign-in, token and refresh, by each redirect URI, asking for the scope that it registered.
async fn goes_all_the_way(world: &World, agent: &Agent, sent: &Value) {
    for uri in sent["redirect_uris"].as_array().unwrap() {
        let uri = text(uri)
            .replace("://127.0.0.1/", "://127.0.0.1:50123/")
            .replace("://localhost/", "://localhost:50123/");
        let returned = agent
            .authorize(json!({"redirect_uri": uri, "scope": sent["scope"]}))
            .await;
        assert!(
            returned
                .header("location")
                .starts_with(&format!("{uri}?code=")),
            "{sent}: {returned:?}"
        );
        let tokens = agent
            .redeem(
                &returned.code(),
                json!({"redirect_uri": uri, "resource": RESOURCE}),
            )
            .await
            .ok();
        let refreshed = agent
            .refresh_with(
                &tokens,
                json!({"scope": sent["scope"], "resource": RESOURCE}),
            )
            .await
            .ok();
        assert!(
            text(&refreshed["scope"])
                .split(' ')
                .any(|scope| scope == "mcp")
                && world.is_active(&refreshed["access_token"]).await,
            "{sent}"
        );
    }
}

#[tokio::test]
async fn every_known_registration_goes_through() {
    let world = World::with(LIMITED).await;
    for body in registrations() {
        let agent = world.agent_of(world.register(body.clone()).await.expect(201));
        for (member, value) in body.as_object().unwrap() {
            assert_eq!(
                agent.client.get(member),
                Some(value).filter(|value| *value != ""),
                "{member} of {body}"
            );
        }
        assert_eq!(
            agent.client.get("client_secret").is_none(),
            body["token_endpoint_auth_method"] == "none"
        );
        goes_all_the_way(&world, &agent, &body).await;
    }
}

#[tokio::test]
async fn every_known_metadata_document_goes_through() {
    let world = World::with(&may_fetch()).await;
    let host = StandIn::https().await;
    let key = ClientKey::new(Algorithm::RS256, &world.clock);
    for (index, document) in documents(&host.serve("/jwks.json", 200, &[], &key.jwks()))
        .into_iter()
        .enumerate()
    {
        let mut agent = host.publish(
            &world,
            &format!("/oauth/{index}/client.json"),
            &[],
            document.clone(),
        );
        if document.get("jwks_uri").is_some() {
            agent
                .redeem(&agent.code().await, json!({}))
                .await
                .refused(401, "invalid_client");
            agent.key = Some(key.clone());
        }
        goes_all_the_way(&world, &agent, &document).await;
    }
}

#[tokio::test]
async fn blank_and_unknown_members_are_absent_and_unknown_grants_are_dropped() {
    let world = World::start().await;
    let body = json!({
        "redirect_uris": ["http://[::1]/cb", "vscode://app/cb"], "application_type": "web", "client_name": "[工具] v1.2 <β>", "logo_uri": "", "scope": null,
        "contacts": [null], "jwks": {}, "software_version": 1, "token_endpoint_auth_method": "", "x_vendor": {"a": 1}, "response_types": ["code", "token"],
        "grant_types": ["implicit", "authorization_code", "urn:openid:params:grant-type:ciba"],
    });
    let agent = world.agent_of(world.register(body).await.expect(201));
    assert!(
        agent
            .client
            .as_object()
            .unwrap()
            .iter()
            .all(|(member, value)| !value.is_null() && value != "" && member != "x_vendor")
    );
    assert_eq!(
        (
            &agent.client["grant_types"],
            &agent.client["response_types"]
        ),
        (&json!(["authorization_code"]), &json!(["code"]))
    );
    assert_eq!(agent.client["client_name"], "[工具] v1.2 <β>");
    assert!(
        agent
            .authorize(json!({"redirect_uri": "http://[::1]:4000/cb"}))
            .await
            .header("location")
            .starts_with("http://[::1]:4000/cb?code=")
    );
    send(
        world
            .request("POST", "/oauth/register")
            .bearer_auth("a stale token")
            .json(&public_client()),
    )
    .await
    .expect(201);
}

#[tokio::test]
async fn scopes_come_from_the_servers_policy() {
    let world = World::start().await;
    let agent = world.agent_with(json!({"scope": "mcp"})).await;
    let everything = "openid profile email offline_access mcp mcp:full api";
    for (asked, granted) in [
        ("mcp:full", "mcp:full"),
        ("claudeai", "mcp"),
        ("openid unknown", "openid mcp"),
        ("", "mcp"),
        (everything, everything),
    ] {
        let tokens = agent
            .connect_with(
                json!({"scope": asked, "audience": "x", "access_type": "offline", "prompt": "consent"}),
            )
            .await;
        assert_eq!(
            (text(&tokens["scope"]), tokens["refresh_token"].is_string()),
            (granted, true)
        );
    }
}

#[tokio::test]
async fn the_resource_may_be_spelled_in_several_ways() {
    let world = World::start().await;
    world
        .create("/resources", json!({"uri": "https://other.example/mcp"}))
        .await;
    let agent = world.agent().await;
    let spellings = json!([
        "https://mcp.example.com/mcp/",
        "HTTPS://MCP.Example.com:443/mcp",
        "https://mcp.example.com",
        "https://mcp.example.com/",
        [RESOURCE, RESOURCE]
    ]);
    for resource in spellings.as_array().unwrap() {
        let tokens = agent
            .redeem(
                &agent.authorize(json!({"resource": resource})).await.code(),
                json!({"resource": resource}),
            )
            .await
            .ok();
        assert_eq!(
            claims(&agent.refresh(&tokens).await.ok()["access_token"])["aud"],
            RESOURCE
        );
    }
}

#[tokio::test]
async fn state_is_optional_and_comes_back_byte_for_byte() {
    let world = World::start().await;
    let agent = world
        .agent_with(json!({"redirect_uris": ["https://app.example/cb?keep=a%2Fb"]}))
        .await;
    let state = "a+b c&d=%20\"é/#".repeat(256);
    assert_eq!(state.len(), 4096);
    let returned = agent.authorize(json!({"state": state})).await;
    assert!(
        returned
            .header("location")
            .starts_with("https://app.example/cb?keep=a%2Fb&code=")
    );
    assert_eq!(
        (
            text(&returned.returned()["state"]),
            text(&returned.returned()["iss"])
        ),
        (state.as_str(), world.base.as_str())
    );
    assert!(
        agent
            .authorize(json!({"state": null, "redirect_uri": null}))
            .await
            .returned()
            .get("state")
            .is_none()
    );
}

#[tokio::test]
async fn the_client_id_may_be_in_the_header_and_the_body_encoded_or_not() {
    let world = World::with(&may_fetch()).await;
    let host = StandIn::https().await;
    for agent in [
        world.confidential_agent().await,
        host.publish(&world, "/client.json", &[], public_client()),
    ] {
        for header_id in [
            agent.id().to_owned(),
            encoded(agent.id()).replace('-', "%2D"),
        ] {
            let form = json!({"grant_type": "authorization_code", "code": agent.code().await, "code_verifier": VERIFIER, "client_id": agent.id()});
            let secret = agent.client["client_secret"].as_str().unwrap_or_default();
            send(
                world
                    .request("POST", "/oauth/token")
                    .basic_auth(header_id, Some(secret))
                    .form(&fields(&form)),
            )
            .await
            .ok();
        }
    }
}

#[tokio::test]
async fn installations_that_share_a_client_id_do_not_end_each_other() {
    let world = World::start().await;
    let agent = world.agent().await;
    let laptop = agent.connect().await;
    let desktop = agent.connect().await;
    let phone = agent.connect().await;
    agent.revoke(&phone["refresh_token"]).await.ok();
    for tokens in [laptop, desktop] {
        assert!(world.is_active(&tokens["access_token"]).await);
        agent.refresh(&tokens).await.ok();
    }
}
