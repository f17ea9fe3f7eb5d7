//! Moving a tenant to another provider, or to another application there, keeps each person's account.

use crate::support::*;

struct Setting {
    world: World,
    provider: Provider,
    agent: Agent,
    /// The account of `subject-1`.
    sam: Value,
}

impl Setting {
    async fn new(sso: Value) -> Self {
        let world = World::with(&may_fetch()).await;
        let provider = Provider::start(&world, "default").await;
        let agent = world.agent().await;
        provider.set_up(&world, ADMIN_TOKEN, sso).await.ok();
        let tokens = provider
            .connect(&world, &agent, json!({"oid": "object-1"}))
            .await;
        Self {
            sam: claims(&tokens["access_token"])["sub"].clone(),
            world,
            provider,
            agent,
        }
    }

    fn path(&self) -> String {
        format!("/users/{}", text(&self.sam))
    }

    async fn account_at(&self, provider: &Provider, said: Value) -> Value {
        claims(&provider.connect(&self.world, &self.agent, said).await["access_token"])["sub"]
            .clone()
    }
}

#[tokio::test]
async fn a_change_that_would_orphan_accounts_needs_confirmation() {
    let Setting {
        world, provider, ..
    } = Setting::new(json!({})).await;
    let moved = Provider::start(&world, "default").await;
    for (provider, change) in [
        (&moved, json!({})),
        (&provider, json!({"client_id": "another"})),
        (&provider, json!({"subject_claim": "oid"})),
    ] {
        let refusal = provider
            .set_up(&world, ADMIN_TOKEN, change)
            .await
            .refused(409, "conflict");
        assert!(
            refusal.contains("1 account") && refusal.contains("linked_accounts"),
            "{refusal}"
        );
    }
    provider
        .set_up(&world, ADMIN_TOKEN, json!({"client_secret": "rotated"}))
        .await
        .ok();
    world.act("DELETE", "/tenants/default/sso").await;
    moved
        .set_up(&world, ADMIN_TOKEN, json!({}))
        .await
        .refused(409, "conflict");
    provider
        .set_up(&world, ADMIN_TOKEN, json!({"client_id": "another"}))
        .await
        .refused(409, "conflict");
    provider.set_up(&world, ADMIN_TOKEN, json!({})).await.ok();
}

#[tokio::test]
async fn a_server_admin_keeps_the_links_when_only_the_issuer_has_moved() {
    let setting = Setting::new(json!({})).await;
    let world = &setting.world;
    let keep = json!({"linked_accounts": "keep"});
    let moved = Provider::start(world, "default").await;
    let tenant_admin = world.admin_token(json!({"tenant": "default"})).await;
    moved
        .set_up(world, &tenant_admin, keep.clone())
        .await
        .refused(403, "access_denied");
    moved.set_up(world, ADMIN_TOKEN, keep).await.ok();
    assert_eq!(setting.account_at(&moved, json!({})).await, setting.sam);
}

#[tokio::test]
async fn relinking_works_with_the_same_subject_at_a_new_issuer() {
    let setting = Setting::new(json!({})).await;
    let world = &setting.world;
    let moved = Provider::start(&setting.world, "default").await;
    moved
        .set_up(world, ADMIN_TOKEN, json!({"linked_accounts": "relink"}))
        .await
        .ok();
    world.patch(&setting.path(), json!({"name": "Sam"})).await;
    assert_eq!(
        world.read(&setting.path()).await["needs_relinking"],
        json!(["default"])
    );
    let relinked = world
        .patch(
            &setting.path(),
            json!({"sso_subjects": {"default": "subject-1"}}),
        )
        .await;
    assert!(relinked["needs_relinking"].is_null());
    assert_eq!(setting.account_at(&moved, json!({})).await, setting.sam);
}

#[tokio::test]
async fn a_disabled_person_gets_no_new_account_after_the_change() {
    for (moves, change, said) in [
        (true, json!({}), json!({"preferred_username": "renamed"})),
        (
            false,
            json!({"client_id": "another"}),
            json!({"aud": "another", "sub": "pairwise"}),
        ),
    ] {
        let setting = Setting::new(json!({})).await;
        let world = &setting.world;
        world
            .patch(&setting.path(), json!({"disabled": true}))
            .await;
        let moved = Provider::start(world, "default").await;
        let provider = if moves { &moved } else { &setting.provider };
        provider
            .set_up(
                world,
                ADMIN_TOKEN,
                with(change, json!({"linked_accounts": "relink"})),
            )
            .await
            .ok();
        provider
            .sign_in(world, &mut world.browser(), "/account", said.clone())
            .await
            .page(403, "disabled");
        assert_eq!(world.read("/users").await["count"], 2);

        let colleague = with(
            said,
            json!({"sub": "subject-2", "preferred_username": "kim"}),
        );
        provider
            .sign_in(world, &mut world.browser(), "/account", colleague)
            .await
            .page(200, "kim");
    }
}

#[tokio::test]
async fn a_chosen_subject_claim_outlasts_a_new_client_id() {
    let setting = Setting::new(json!({"subject_claim": "oid"})).await;
    let world = &setting.world;
    let provider = &setting.provider;
    assert_eq!(
        world.read(&setting.path()).await["sso_subjects"],
        json!({"default": "object-1"})
    );
    provider
        .set_up(
            world,
            ADMIN_TOKEN,
            json!({"subject_claim": "oid", "client_id": "another"}),
        )
        .await
        .ok();
    let said = json!({"aud": "another", "sub": "pairwise", "oid": "object-1"});
    let tokens = provider.connect(world, &setting.agent, said).await;
    assert_eq!(claims(&tokens["access_token"])["sub"], setting.sam);
    provider
        .sign_in(
            world,
            &mut world.browser(),
            "/account",
            json!({"aud": "another"}),
        )
        .await
        .page(403, "oid");

    // A logout token names the person by `sub` all the same.
    let logout = json!({"aud": "another", "sub": "pairwise", "jti": "1", "events": {"http://schemas.openid.net/event/backchannel-logout": {}}});
    let logout_token = provider
        .key
        .sign(json!({}), &provider.claims(world, logout));
    world
        .form("/sso/default/logout", json!({"logout_token": logout_token}))
        .await
        .ok();
    assert!(!world.is_active(&tokens["access_token"]).await);
}

#[tokio::test]
async fn another_subject_claim_cannot_capture_an_account() {
    let setting = Setting::new(json!({})).await;
    let world = &setting.world;
    let provider = &setting.provider;
    let tenant_admin = world.admin_token(json!({"tenant": "default"})).await;
    let with_claim = |claim| json!({"subject_claim": claim, "linked_accounts": "relink"});
    provider
        .set_up(world, &tenant_admin, with_claim("email"))
        .await
        .refused(400, "invalid_request");
    provider
        .set_up(world, &tenant_admin, with_claim("badge"))
        .await
        .ok();
    let impostor = json!({"sub": "subject-2", "badge": "subject-1", "preferred_username": "kim"});
    assert_ne!(setting.account_at(provider, impostor).await, setting.sam);
}
