//! Walks every admin operation of `/openapi.json` as someone who may not call it.

use crate::support::*;

async fn operations(world: &World) -> Vec<(String, String)> {
    let document = world.get("/openapi.json").await.ok();
    let paths = document["paths"]
        .as_object()
        .unwrap()
        .iter()
        .filter(|(path, _)| *path != "/admin/register");
    let admin_paths = paths.filter_map(|(path, operations)| {
        Some((path.strip_prefix("/admin")?, operations.as_object()?))
    });
    let all: Vec<_> = admin_paths
        .flat_map(|(path, operations)| {
            operations
                .keys()
                .map(move |method| (method.to_uppercase(), path.to_owned()))
        })
        .collect();
    assert!(all.len() > 60);
    all
}

#[tokio::test]
async fn every_operation_refuses_anyone_without_a_live_admin_token_before_reading_anything() {
    let world = World::start().await;
    let expired = world.admin_token(json!({"expires_in": 1})).await;
    let deleted = world.create("/admin-tokens", json!({"name": "Gone"})).await;
    world
        .act("DELETE", &format!("/admin-tokens/{}", text(&deleted["id"])))
        .await;
    world.advance(1);
    let tokens = [
        json!(""),
        json!(expired),
        deleted["token"].clone(),
        world.token().await,
        world.create("/tokens", json!({})).await["token"].clone(),
    ];
    let unknown = [
        ("GET".to_owned(), "/nothing".to_owned()),
        ("PUT".to_owned(), "/users".to_owned()),
    ];
    for (method, path) in operations(&world).await.into_iter().chain(unknown) {
        for token in &tokens {
            send(
                world
                    .request(&method, &format!("/admin{path}?limit=x"))
                    .bearer_auth(text(token))
                    .body("{"),
            )
            .await
            .refused(401, "invalid_token");
        }
    }
}

#[tokio::test]
async fn a_read_only_token_reads_everything_and_writes_nothing() {
    let world = World::start().await;
    let token = world.admin_token(json!({"read_only": true})).await;
    for (method, path) in operations(&world).await {
        let expected = if method != "GET" {
            403
        } else if path.contains('{') {
            404
        } else {
            200
        };
        assert_eq!(
            world
                .admin_as(&token, &method, &path, json!({}))
                .await
                .status,
            expected,
            "{method} {path}"
        );
    }
}

#[tokio::test]
async fn a_tenants_admin_neither_sees_nor_changes_another_tenants_records() {
    let world = World::with(&may_fetch()).await;
    world.create("/tenants", json!({"id": "acme"})).await;
    world.change_resource(json!({"tenants": ["default"]})).await;
    let token = world.admin_token(json!({"tenant": "acme"})).await;
    let in_default = json!({"tenant": "default"});
    let key = json!({"user_id": world.user["id"]});
    let registrar = Registrar::start().await;
    let service = world.create("/services", json!({"name": "x"})).await;
    let idp = with(registrar.settings(), in_default.clone());
    let rule = json!({"pattern": "app.example", "verdict": "allow"});
    world.acknowledge("a-guard", 0).await.ok();
    let receiver = world
        .agent_of(world.resource.clone())
        .own_token(json!({}))
        .await
        .ok();
    let stream = world
        .request("POST", "/ssf/stream")
        .bearer_auth(text(&receiver["access_token"]));
    let stream = send(stream).await.expect(201);
    // For each collection: a record that is not theirs, a body that would create one, and a body that would change it.
    let targets = json!({
    "users": [world.user["id"], {"username": "x", "tenants": ["default"]}, {"name": "x"}],
    "tenants": ["default", {"id": "x"}, {"name": "x"}],
    "resources": [world.resource["id"], {"uri": "https://x.example/"}, {"name": "x"}],
    "clients": [world.machine(json!({})).await.id(), {"redirect_uris": [CALLBACK], "tenant": "default"}, {"disabled": true}],
    "tokens": [world.create("/tokens", in_default.clone()).await["id"], in_default, {"max_uses": 1}],
    "document-rules": [world.create("/document-rules", rule.clone()).await["id"], rule, {"verdict": "block"}],
    "idps": [world.create("/idps", idp.clone()).await["id"], idp, {"name": "x"}],
    "badges": [world.create(&format!("/services/{}/badges", text(&service["id"])), json!({})).await["id"]],
    "services": [service["id"], {"name": "x", "tenant": "default"}, {"name": "x"}],
    "api-keys": [world.create("/api-keys", key.clone()).await["id"], key, {"name": "x"}],
    "admin-tokens": [world.create("/admin-tokens", json!({"name": "x"})).await["id"], {"name": "x"}, {"name": "x"}],
    "groups": [world.add_group("ops", &["alice"]).await["id"], {"name": "x", "tenant": "default"}, {"name": "x"}],
    "applications": [world.create("/applications", json!({"name": "app"})).await["name"], {"name": "x"}, {"blocked": false}],
    "grants": [claims(&world.token().await)["sid"]],
    "keys": [world.read("/keys").await["keys"][0]["id"]],
    "subscribers": ["a-guard"],
    "signal-streams": [stream["stream_id"]],
    "audit": [world.user["id"]],
    "refusals": [world.form("/oauth/token", json!({})).await.json["request_id"]],
    });
    let tokens_counted = async |token: &str| -> i64 {
        let activity = world
            .admin_as(token, "GET", "/activity", Value::Null)
            .await
            .ok();
        activity["tokens"]
            .as_array()
            .unwrap()
            .iter()
            .filter_map(Value::as_i64)
            .sum()
    };
    assert!(tokens_counted(ADMIN_TOKEN).await > 0);
    assert_eq!(tokens_counted(&token).await, 0);
    for (method, path) in operations(&world)
        .await
        .into_iter()
        .filter(|(_, path)| path != "/activity")
    {
        let target = &targets[path.split('/').nth(1).unwrap()];
        if method == "GET" && !path.contains('{') {
            let whole = world.admin("GET", &path, Value::Null).await;
            assert!(
                whole.body.contains(text(&target[0])),
                "the server's admin sees it at {path}"
            );
        }
        let body = match (method.as_str(), path.matches('/').count()) {
            ("POST", 1) => target[1].clone(),
            ("PATCH", _) => target[2].clone(),
            ("PUT", _) if path.ends_with("/sso") => json!({"issuer": world.base, "client_id": "x"}),
            ("PUT", _) if path.ends_with("/sso/groups") => {
                json!({"claim": "groups", "groups": {"a": "ops"}})
            }
            ("PUT", _) => json!({"password": "a new password"}),
            _ => json!({}),
        };
        let reply = world
            .admin_as(
                &token,
                &method,
                &path
                    .replace("{id}", text(&target[0]))
                    .replace("{member_id}", "alice"),
                body,
            )
            .await;
        let is_own_list = (method == "GET" && !path.contains('{')) || path == "/tokens/cleanup";
        assert!(
            matches!(reply.status, 403 | 404)
                || (is_own_list && reply.status == 200 && !reply.body.contains(text(&target[0]))),
            "{method} {path}: {}",
            reply.body
        );
    }
    world
        .admin_as(&token, "GET", "/users?tenant=default", Value::Null)
        .await
        .refused(403, "access_denied");
    world
        .admin_as(&token, "POST", "/clients", json!({"resources": [RESOURCE]}))
        .await
        .refused(403, "access_denied");
    world
        .patch("/tenants/acme", json!({"disabled": true}))
        .await;
    world
        .admin_as(&token, "GET", "/users", Value::Null)
        .await
        .refused(403, "access_denied");
}

#[tokio::test]
async fn what_a_tenants_admin_sets_is_void_once_the_user_reaches_further() {
    let world = World::with("agents.allow_privileged_accounts = true").await;
    world.create("/tenants", json!({"id": "acme"})).await;
    let token = world.admin_token(json!({"tenant": "acme"})).await;
    let agent = world.agent().await;
    world
        .admin_as(
            &token,
            "POST",
            "/users",
            json!({"username": "x", "admin": true}),
        )
        .await
        .refused(403, "access_denied");
    for (username, promotion) in [
        ("joins", json!({"tenants": ["acme", "default"]})),
        ("rises", json!({"admin": true})),
    ] {
        let user = world
            .admin_as(
                &token,
                "POST",
                "/users",
                json!({"username": username, "password": PASSWORD}),
            )
            .await
            .expect(201);
        let key = world
            .admin_as(&token, "POST", "/api-keys", json!({"user_id": user["id"]}))
            .await
            .expect(201);
        assert_eq!(
            claims(&agent.connect_as(username, json!({})).await["access_token"])["tenant"],
            "acme"
        );
        let path = format!("/users/{}", text(&user["id"]));
        world.patch(&path, promotion).await;
        assert_eq!(
            (
                agent.authorize_as(username, json!({})).await.status,
                world.is_active(&key["key"]).await
            ),
            (401, false)
        );
        world
            .admin_as(
                &token,
                "PUT",
                &format!("{path}/password"),
                json!({"password": PASSWORD}),
            )
            .await
            .refused(403, "access_denied");
        assert_eq!(
            world.admin_as(&token, "GET", &path, Value::Null).await.ok()["tenants"],
            json!(["acme"])
        );
    }
}
