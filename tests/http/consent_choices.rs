//! The checkboxes of the consent page.

use crate::support::*;

/// Returns each checkbox's scope, with a `+` if it is ticked.
fn boxes(page: &Reply) -> Vec<String> {
    let inputs = page
        .body
        .split(r#"type="checkbox" name="scope" value=""#)
        .skip(1);
    let tags = inputs.map(|rest| rest.split('>').next().unwrap());
    tags.map(|tag| tag.replace("\" checked", "+").replace('"', ""))
        .collect()
}

async fn tick(browser: &mut Browser, page: &Reply, scopes: &[&str]) -> Reply {
    let form = json!({"decision": "approve", "choices": "1", "scope": scopes});
    browser.submit(page, form).await
}

#[tokio::test]
async fn a_person_ticks_more_or_fewer_scopes_than_were_requested() {
    let world = World::start().await;
    world
        .change_resource(json!({"restricted_scopes": ["api"]}))
        .await;
    let agent = world.agent().await;
    let mut browser = world.browser();
    let url = agent.authorize_url(json!({"scope": "openid mcp api"}));
    for (ticked, granted) in [
        (&["mcp", "mcp:full"][..], "openid mcp mcp:full"),
        (&["mcp:full"], "openid mcp:full"),
        (&["mcp", "api", "email", "groups", "other"], "openid mcp"),
    ] {
        let page = browser.open_signed_in(&url).await;
        assert_eq!(boxes(&page), ["mcp+", "mcp:full"]);
        let code = tick(&mut browser, &page, ticked).await.code();
        assert_eq!(agent.redeem(&code, json!({})).await.ok()["scope"], granted);
    }
    for ticked in [&[][..], &["api"]] {
        let page = browser.open(&url).await;
        assert_eq!(
            tick(&mut browser, &page, ticked).await.returned()["error"],
            "access_denied"
        );
    }
    // A form without the marker grants what was requested, whatever else it sends.
    let page = browser.open(&url).await;
    let form = json!({"decision": "approve", "scope": "mcp:full"});
    let code = browser.submit(&page, form).await.code();
    assert_eq!(
        agent.redeem(&code, json!({})).await.ok()["scope"],
        "openid mcp"
    );
}

#[tokio::test]
async fn a_ticked_scope_counts_only_if_it_was_offered_and_is_still_allowed() {
    let world = World::start().await;
    let allow = async |scopes: &[&str]| {
        world
            .change_resource(json!({"access": [{"scopes": scopes}]}))
            .await
    };
    allow(&["mcp:full", "api"]).await;
    let agent = world.agent().await;
    let mut browser = world.browser();
    let page = browser
        .open_signed_in(&agent.authorize_url(json!({})))
        .await;
    assert_eq!(boxes(&page), ["mcp:full", "api"]);
    browser
        .approve(&page)
        .await
        .page(403, "does not have access");

    allow(&["mcp", "api"]).await;
    tick(&mut browser, &page, &["mcp:full"])
        .await
        .page(403, "does not have access");
    let code = tick(&mut browser, &page, &["mcp", "mcp:full", "api"])
        .await
        .code();
    assert_eq!(agent.redeem(&code, json!({})).await.ok()["scope"], "api");
}
