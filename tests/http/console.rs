//! The console allows what the admin API allows, and no more.

use crate::support::*;

const SECTIONS: [&str; 12] = [
    "idps",
    "badges",
    "grants",
    "users",
    "clients",
    "resources",
    "services",
    "api-keys",
    "tokens",
    "tenants",
    "audit",
    "refusals",
];

fn path(section: &str, record: &Value) -> String {
    format!("{section}/{}", text(&record["id"]))
}

#[tokio::test]
async fn nobody_but_an_admin_gets_in_and_no_form_but_its_own() {
    let world = World::start().await;
    let mut admin = Console::of(&world, "root", json!({"admin": true})).await;
    let mut stranger = world.browser();
    let mut alice = world.browser();
    let alices_ticket = alice.open_signed_in("/account").await.ticket();
    stranger
        .headers
        .push(("authorization", format!("Bearer {ADMIN_TOKEN}")));
    for section in SECTIONS
        .into_iter()
        .chain(["admin-tokens", "signal-streams", "audit/export"])
    {
        let url = format!("/console/{section}");
        assert_eq!(admin.open(section).await.status, 200);
        stranger.open(&url).await.page(200, "<h1>Sign in");
        alice.open(&url).await.page(403, "is not an admin");
    }
    let url = format!("/console/{}", path("users", &world.user));
    let delete = json!({"action": "delete"});
    alice
        .post(
            &url,
            with(json!({"request": alices_ticket}), delete.clone()),
        )
        .await
        .page(403, "is not an admin");
    admin
        .browser
        .post(
            &url,
            with(json!({"request": alices_ticket}), delete.clone()),
        )
        .await
        .page(403, "does not belong");
    admin
        .browser
        .post(&url, delete)
        .await
        .page(403, "does not belong");
    admin
        .post(&path("users", &world.user), json!({"action": "other"}))
        .await
        .page(404, "not something");
    admin
        .browser
        .open("/admin/users")
        .await
        .refused(401, "invalid_token");
    admin.post("", json!({})).await.page(200, "<h1>Sign in");
    world.read(&world.user_path("")).await;
}

#[tokio::test]
async fn a_tenants_admin_sees_and_changes_only_the_tenant_that_they_chose() {
    let world = World::start().await;
    for id in ["acme", "beta"] {
        world.create("/tenants", json!({"id": id})).await;
        world
            .add_user(&format!("person-of-{id}"), json!({"tenants": [id]}))
            .await;
    }
    let token = world.token().await;
    let mut admin = Console::of(
        &world,
        "boss",
        json!({"tenants": ["acme", "beta", "default"], "admin_of": ["acme", "beta"]}),
    )
    .await;
    for section in SECTIONS.into_iter().chain(["audit/export"]) {
        let page = admin.open(section).await;
        assert!(
            page.status == 200
                && !page.body.contains("alice")
                && !page.body.contains("person-of-beta"),
            "{section}"
        );
    }
    admin.open("admin-tokens").await.page(403, "whole server");
    admin
        .open(&path("users", &world.user))
        .await
        .page(404, "no user");
    admin
        .post(
            &format!("grants/{}", text(&claims(&token)["sid"])),
            json!({"action": "revoke"}),
        )
        .await
        .page(404, "no grant");
    admin
        .post("users", json!({"username": "x", "admin": "on"}))
        .await
        .page(403, "whole server");
    admin
        .post("resources", json!({"uri": "https://x.example/"}))
        .await
        .page(403, "whole server");
    admin
        .post("", json!({"tenant": "default"}))
        .await
        .page(403, "do not administer");
    admin
        .browser
        .cookies
        .insert("hallpass_tenant".to_owned(), "default".to_owned());
    admin.open("users").await.page(200, "person-of-acme");
    admin
        .post("", json!({"tenant": "beta"}))
        .await
        .page(200, "Admin of beta");
    admin.open("users").await.page(200, "person-of-beta");
    assert!(world.is_active(&token).await);
}

#[tokio::test]
async fn an_admin_creates_finds_and_revokes_with_a_receipt() {
    let world = World::start().await;
    let mut admin = Console::of(&world, "root", json!({"admin": true})).await;
    let verifier = world.verifier().await;
    let token = world.token().await;
    admin
        .post("resources", json!({"uri": "nonsense", "name": "Typed <b>"}))
        .await
        .page(400, r#"value="Typed &#60;b&#62;""#);
    admin
        .post(
            "resources",
            json!({"uri": "https://files.example/mcp", "scopes": "read write"}),
        )
        .await
        .page(200, "HALLPASS_CLIENT_SECRET=hp_cs_");
    admin
        .post("users", json!({"username": "bob", "invite": "on"}))
        .await
        .page(200, "/account/link?token=hp_link_");
    admin
        .post(
            "clients",
            json!({"client_name": "Cron", "resources": format!("{RESOURCE}\r\n")}),
        )
        .await
        .page(200, "hp_cs_");
    admin
        .post(
            "tokens",
            json!({"description": "Fleet", "expires_in": "0.5", "max_uses": "2"}),
        )
        .await
        .page(200, "hp_iat_");
    admin
        .post("tokens", json!({"max_uses": "many"}))
        .await
        .page(400, "whole number");
    admin
        .post("tenants", json!({"id": "acme", "name": "Acme"}))
        .await
        .page(200, "/sso/acme/callback");
    admin
        .post(
            "api-keys",
            json!({"name": "Nightly", "user_id": "ALICE", "resource": RESOURCE}),
        )
        .await
        .page(200, "hp_key_");
    admin
        .post("api-keys", json!({"name": "x", "user_id": "ali"}))
        .await
        .page(400, "exactly one");
    assert_eq!(
        world.read("/tokens").await["tokens"][0]["expires_at"],
        world.clock.now() + 12 * 3600
    );

    for (section, search, finds) in [
        ("users", "BO", "bob"),
        ("clients", "cr", "Cron"),
        ("resources", "files", "read write"),
        ("tokens", "fle", "Fleet"),
        ("tenants", "acm", "Acme"),
        ("api-keys", "night", "Nightly"),
        ("grants", "ali", "Test agent"),
        ("grants", "test", "alice"),
    ] {
        assert!(
            !admin
                .open(&format!("{section}?search={search}"))
                .await
                .page(200, finds)
                .body
                .contains("hp_")
        );
        admin
            .open(&format!("{section}?search=zzz"))
            .await
            .page(200, "Nothing matches");
    }
    let grant = format!("grants/{}", text(&claims(&token)["sid"]));
    world.acknowledge("stalled", 0).await.ok();
    let revoked = admin
        .post(&grant, json!({"action": "revoke", "from_list": "on"}))
        .await;
    revoked.page(200, "Receipt for revocation 1: 1 confirmed, 1 pending");
    assert!(verifier.verify(text(&token)).await.is_err());
    assert_eq!(
        world.read("/audit?action=grant.revoke").await["events"][0]["actor_name"],
        "root"
    );
}

#[tokio::test]
async fn an_edit_sends_only_what_was_changed() {
    let world = World::start().await;
    let mut admin = Console::of(&world, "root", json!({"admin": true})).await;
    admin
        .open(&path("users", &world.user))
        .await
        .page(200, r#"name="was.agent_access" value="on""#);
    world
        .patch(&world.user_path(""), json!({"agent_access": false}))
        .await;
    let stale = json!({"action": "edit", "name": "Alice A.", "agent_access": "on", "was.agent_access": "on"});
    admin
        .post(&path("users", &world.user), stale)
        .await
        .page(200, "Saved.");
    let user = world.read(&world.user_path("")).await;
    assert_eq!(
        (&user["name"], &user["agent_access"]),
        (&json!("Alice A."), &json!(false))
    );

    let resource = path("resources", &world.resource);
    admin
        .post(
            &resource,
            json!({"action": "edit", "tool_scopes": "delete"}),
        )
        .await
        .page(400, "name = value");
    admin
        .post(
            &resource,
            json!({"action": "edit", "tool_scopes": "a=b = mcp:full\r\nread=mcp"}),
        )
        .await
        .page(200, "Saved.");
    assert_eq!(
        world.read(&format!("/{resource}")).await["tool_scopes"],
        json!({"a=b": "mcp:full", "read": "mcp"})
    );
    admin
        .post(&resource, json!({"action": "rotate", "overlap": "0"}))
        .await
        .page(200, "HALLPASS_CLIENT_SECRET=hp_cs_");
}
