//! `hallpass doctor`, on a sound chain and on chains broken in one place each.

use crate::support::*;

const RESOURCE_METADATA: &str = "/.well-known/oauth-protected-resource/mcp";
const SERVER_METADATA: &str = "/.well-known/oauth-authorization-server";

async fn doctor(arguments: &[&str]) -> Finished {
    finish(
        &mut hallpass(
            tempfile::tempdir().unwrap().path(),
            &[&["doctor"], arguments].concat(),
        ),
        "",
    )
    .await
}

/// A host that plays both servers. `fault` changes its status, headers or documents.
async fn chain(fault: Value) -> StandIn {
    let host = StandIn::http().await;
    let url = host.url.clone();
    let changed = |name: &str, sound: Value| {
        let changes = fault.get(name).map_or(json!({}), |changes| {
            serde_json::from_str(&changes.to_string().replace("HOST", &url)).unwrap()
        });
        with(sound, changes)
    };
    let cors = json!({"access-control-allow-origin": "*", "access-control-allow-headers": "*", "access-control-expose-headers": "*"});
    let headers = fields(&changed(
        "headers",
        with(
            cors,
            json!({"www-authenticate": format!(r#"Bearer resource_metadata="{url}{RESOURCE_METADATA}""#)}),
        ),
    ));
    let serve = |path: &str, status: u16, body: Value| {
        let headers = headers.clone();
        host.on(path, move |request| {
            let headers: Vec<(&str, &str)> = headers
                .iter()
                .map(|(name, value)| (name.as_str(), value.as_str()))
                .collect();
            std::future::ready(response(
                if request.method() == "OPTIONS" {
                    200
                } else {
                    status
                },
                &headers,
                body.to_string(),
            ))
        });
    };
    let server = json!({
        "issuer": url, "authorization_endpoint": format!("{url}/authorize"), "token_endpoint": format!("{url}/token"), "registration_endpoint": format!("{url}/register"),
        "response_types_supported": ["code"], "code_challenge_methods_supported": ["S256"],
    });
    serve(
        "/mcp",
        fault["status"].as_u64().map_or(401, |status| status as u16),
        json!({}),
    );
    serve(
        RESOURCE_METADATA,
        200,
        changed(
            "resource",
            json!({"resource": format!("{url}/mcp"), "authorization_servers": [url]}),
        ),
    );
    serve(SERVER_METADATA, 200, changed("server", server));
    for path in [
        "/token",
        "/register",
        "/wrong",
        "/.well-known/openid-configuration",
        "/.well-known/oauth-protected-resource",
    ]
    .into_iter()
    .chain(fault["missing"].as_str())
    {
        serve(path, 404, json!({"error": "not_here"}));
    }
    host
}

#[tokio::test]
async fn it_finds_each_fault_and_says_how_to_fix_it() {
    let faults = [
        (json!({}), vec![]),
        (json!({"status": 200}), vec!["broken challenge"]),
        (json!({"status": 307}), vec!["broken challenge"]),
        (
            json!({"headers": {"www-authenticate": null}}),
            vec!["broken challenge"],
        ),
        (
            json!({"headers": {"www-authenticate": "Bearer"}}),
            vec!["warning challenge"],
        ),
        (
            json!({"headers": {"www-authenticate": "Bearer resource_metadata=\"HOST/wrong\""}}),
            vec!["broken resource metadata"],
        ),
        (
            json!({"missing": RESOURCE_METADATA}),
            vec!["broken resource metadata"],
        ),
        (
            json!({"resource": {"resource": "HOST/mcp/"}}),
            vec!["broken resource"],
        ),
        (
            json!({"resource": {"resource": "HOST"}}),
            vec!["warning resource"],
        ),
        (
            json!({"resource": {"authorization_servers": []}}),
            vec!["broken resource metadata"],
        ),
        (
            json!({"missing": SERVER_METADATA}),
            vec!["broken server metadata"],
        ),
        (
            json!({"server": {"issuer": "HOST/"}}),
            vec!["broken issuer"],
        ),
        (
            json!({"server": {"code_challenge_methods_supported": ["plain"]}}),
            vec!["broken PKCE"],
        ),
        (
            json!({"server": {"authorization_endpoint": null}}),
            vec!["broken endpoints"],
        ),
        (
            json!({"server": {"registration_endpoint": null}}),
            vec!["warning registration"],
        ),
        (
            json!({"headers": {"access-control-allow-origin": null}}),
            vec!["warning CORS", "warning CORS"],
        ),
        (
            json!({"headers": {"date": "Mon, 01 Jan 2024 00:00:00 GMT"}}),
            vec!["broken clock", "broken clock"],
        ),
    ];
    for (fault, expected) in faults {
        let host = chain(fault.clone()).await;
        let finished = doctor(&[&format!("{}/mcp", host.url), "--json"]).await;
        let report: Value = serde_json::from_str(&finished.out).unwrap();
        let findings = report["findings"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|finding| finding["verdict"] != "ok");
        let found: Vec<String> = findings
            .inspect(|finding| assert!(finding["mend"].is_string()))
            .map(|f| format!("{} {}", text(&f["verdict"]), text(&f["check"])))
            .collect();
        assert_eq!(found, expected, "{fault}: {report:#}");
        assert_eq!(
            finished.code,
            i32::from(expected.iter().any(|finding| finding.starts_with("broken")))
        );
        assert!(
            host.requests("/register")
                .iter()
                .all(|request| request["method"] == "OPTIONS")
        );
    }
    let refused = doctor(&[&format!("{}/mcp", chain(json!({})).await.url), "--register"]).await;
    assert!(
        refused.code == 1
            && refused.out.contains("BROKEN   trial registration")
            && refused.out.contains("To fix it:")
    );
}

#[tokio::test]
async fn it_passes_a_guard_and_leaves_no_client_behind() {
    let mut world = World::empty("").await;
    let upstream = StandIn::http().await;
    let address = free_address();
    let url = format!("http://{address}/mcp");
    world.resource = world.create("/resources", json!({"uri": url})).await;
    let mut settings = world.guard_settings(&upstream.url);
    settings.listen = address;
    let _guard = Guarded::start(settings).await;
    assert!(
        doctor(&[&url])
            .await
            .ok()
            .contains("0 broken, 0 with a warning")
    );
    assert_eq!(
        world.read("/audit?action=client.register").await["count"],
        0
    );
    assert!(
        doctor(&[&url, "--register"])
            .await
            .ok()
            .contains("it is deleted again")
    );
    assert_eq!(world.read("/clients?origin=open").await["count"], 0);
}
