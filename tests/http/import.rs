//! `hallpass client export` and `import`.

use crate::support::*;

const SECRET: &str = "s3cr+t/with%20odd:characters==";

fn foreign_store() -> Value {
    json!({"version": 1, "clients": [
        {"client_id": "old-1", "client_secret": SECRET, "client_secret_expires_at": 0, "client_id_issued_at": 1_700_000_000, "client_name": "Café", "redirect_uris": [CALLBACK]},
        {"client_id": "old-2", "client_secret": null, "redirect_uris": [CALLBACK], "grant_types": ["authorization_code", "client_credentials"], "logo_uri": ""},
    ]})
}

async fn import(world: &World, file: &[u8], flags: &[&str]) -> Finished {
    std::fs::write(world.dir.path().join("clients.json"), file).unwrap();
    world
        .command(&[&["client", "import", "clients.json"], flags].concat())
        .await
}

async fn imported(world: &World) -> Value {
    world.read("/clients?origin=open").await["count"].clone()
}

#[tokio::test]
async fn another_servers_clients_keep_working() {
    let world = World::start().await;
    assert!(
        import(&world, foreign_store().to_string().as_bytes(), &[])
            .await
            .ok()
            .contains("Imported 2")
    );
    world.advance(2 * DAY);
    for (secret, method) in [
        (SECRET.to_owned(), "client_secret_post"),
        (SECRET.to_owned(), "client_secret_basic"),
        (encoded(SECRET), "client_secret_basic"),
    ] {
        world
            .agent_of(with(
                foreign_store()["clients"][0].clone(),
                json!({"client_secret": secret, "token_endpoint_auth_method": method}),
            ))
            .connect()
            .await;
    }
    world
        .agent_of(foreign_store()["clients"][1].clone())
        .connect()
        .await;
    assert_eq!(
        world.read("/clients/old-2").await["grant_types"],
        json!(["authorization_code"])
    );
}

#[tokio::test]
async fn the_file_is_read_as_editors_save_it() {
    let world = World::start().await;
    let file = format!("{:#}", foreign_store()).replace('\n', "\r\n");
    let utf16 = |mark: &str, order: fn(u16) -> [u8; 2]| {
        format!("{mark}{file}")
            .encode_utf16()
            .flat_map(order)
            .collect::<Vec<u8>>()
    };
    for saved in [
        format!("\u{feff}{file}").into_bytes(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
    ] {
        import(&world, &saved, &[]).await.ok();
        assert_eq!(world.read("/clients/old-1").await["client_name"], "Café");
        world.act("DELETE", "/clients/old-1").await;
        world.act("DELETE", "/clients/old-2").await;
    }
    let latin1: Vec<u8> = file.chars().map(|c| c as u8).collect();
    import(&world, &latin1, &[])
        .await
        .fails(1, "save it as UTF-8");
}

#[tokio::test]
async fn it_is_all_or_nothing_and_names_the_entry_at_fault() {
    let world = World::start().await;
    let faults = [
        (
            json!({"redirect_uris": ["http://app.example/"]}),
            "Entry 2 (`old-2`): The redirect URI",
        ),
        (json!({"client_id": null}), "Entry 2: "),
        (
            json!({"client_id": "old-1"}),
            "Entry 2 (`old-1`): An earlier entry",
        ),
        (
            json!({"client_id": "https://app.example/c.json"}),
            "`client_id` must be",
        ),
        (json!({"client_id": world.user["id"]}), "That id is taken"),
        (
            json!({"token_endpoint_auth_method": "client_secret_post"}),
            "must have a secret",
        ),
    ];
    for (change, says) in faults {
        let mut store = foreign_store();
        store["clients"][1] = with(store["clients"][1].clone(), change);
        import(&world, store.to_string().as_bytes(), &[])
            .await
            .fails(1, says);
    }
    import(&world, br#"{"version": 2, "clients": []}"#, &[])
        .await
        .fails(1, "version");
    import(&world, b"{\n\"version\": 1,,", &[])
        .await
        .fails(1, "line 2");
    let file = foreign_store().to_string();
    assert!(
        import(&world, file.as_bytes(), &["--dry-run"])
            .await
            .ok()
            .contains("Would import 2")
    );
    assert_eq!(imported(&world).await, 0);

    import(&world, file.as_bytes(), &[]).await.ok();
    import(&world, file.as_bytes(), &[])
        .await
        .fails(1, "Entry 1 (`old-1`): That id is taken");
    assert_eq!(
        import(&world, file.as_bytes(), &["--skip-existing", "--json"])
            .await
            .json()["skipped"],
        2
    );
}

#[tokio::test]
async fn an_export_moves_clients_with_hashes_only() {
    let from = World::start().await;
    let to = World::start().await;
    let agent = from.confidential_agent().await;
    let machine = from.machine(json!({})).await;
    let disabled = from.agent().await;
    from.patch(&disabled.admin_path(""), json!({"disabled": true}))
        .await;
    from.command(&["client", "export", "out.json"]).await.ok();
    from.command(&["client", "export", "out.json"])
        .await
        .fails(1, "name a new file");
    let file = std::fs::read_to_string(from.dir.path().join("out.json")).unwrap();
    assert!(file.contains("$2b$04$") && !file.contains("hp_"));

    assert!(
        import(&to, file.as_bytes(), &[])
            .await
            .ok()
            .contains("Imported 3")
    );
    let uri = text(&agent.client["registration_client_uri"]).replace(&from.base, &to.base);
    let moved = to.agent_of(with(agent.client, json!({"registration_client_uri": uri})));
    moved.connect().await;
    moved.manage("GET", Value::Null).await.ok();
    to.agent_of(machine.client).own_token(json!({})).await.ok();
    to.agent_of(disabled.client)
        .authorize(json!({}))
        .await
        .page(400, "disabled");
}
