//! Tokens that are bound to a key. `verifier.rs` runs the vectors for every fault of a proof.

use aws_lc_rs::digest::{SHA256, digest};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jsonwebtoken::Algorithm;

use crate::support::*;

fn proof(key: &ClientKey, method: &str, url: &str, token: Option<&Value>) -> String {
    let ath =
        token.map(|token| BASE64_URL_SAFE_NO_PAD.encode(digest(&SHA256, text(token).as_bytes())));
    let claims = json!({"jti": rand::random::<u64>().to_string(), "htm": method, "htu": url, "iat": key.clock.now()});
    key.sign(
        json!({"typ": "dpop+jwt", "jwk": key.jwks()["keys"][0]}),
        &with(claims, json!({"ath": ath})),
    )
}

async fn with_proof(agent: &Agent, proof: &str, form: &Value) -> Reply {
    let form = with(
        json!({"client_id": agent.id()}),
        with(
            form.clone(),
            json!({"client_secret": agent.client["client_secret"]}),
        ),
    );
    send(
        http()
            .post(format!("{}/oauth/token", agent.base))
            .header("dpop", proof)
            .form(&fields(&form)),
    )
    .await
}

async fn by_key(agent: &Agent, key: &ClientKey, form: &Value) -> Reply {
    with_proof(
        agent,
        &proof(key, "POST", &format!("{}/oauth/token", agent.base), None),
        form,
    )
    .await
}

async fn redemption(agent: &Agent, changes: Value) -> Value {
    json!({"grant_type": "authorization_code", "code": agent.authorize(changes).await.code(), "code_verifier": VERIFIER})
}

fn refresh(tokens: &Value) -> Value {
    json!({"grant_type": "refresh_token", "refresh_token": tokens["refresh_token"]})
}

#[tokio::test]
async fn a_public_clients_code_and_refresh_token_need_its_key_and_each_proof_works_once() {
    let world = World::start().await;
    let agent = world.agent().await;
    let [key, other] = [(); 2].map(|()| ClientKey::new(Algorithm::ES256, &world.clock));
    let tokens = by_key(&agent, &key, &redemption(&agent, json!({})).await)
        .await
        .ok();
    let known = world.introspect(&tokens["access_token"]).await;
    assert!(tokens["token_type"] == "DPoP" && known["token_type"] == "DPoP");
    agent.refresh(&tokens).await.refused(400, "invalid_grant");
    by_key(&agent, &other, &refresh(&tokens))
        .await
        .refused(400, "invalid_grant");

    let url = format!("{}/oauth/token", world.base);
    let stale = proof(&key, "POST", &url, None);
    let elsewhere = proof(&key, "POST", RESOURCE, None);
    world.advance(61);
    for bad in [stale, elsewhere, proof(&key, "GET", &url, None)] {
        with_proof(&agent, &bad, &refresh(&tokens))
            .await
            .refused(400, "invalid_dpop_proof");
    }
    let good = proof(&key, "POST", &url, None);
    let tokens = with_proof(&agent, &good, &refresh(&tokens)).await.ok();
    with_proof(&agent, &good, &refresh(&tokens))
        .await
        .refused(400, "invalid_dpop_proof");

    let bound = redemption(&agent, json!({"dpop_jkt": known["cnf"]["jkt"]})).await;
    by_key(&agent, &other, &bound)
        .await
        .refused(400, "invalid_grant");
    by_key(&agent, &key, &bound).await.ok();
    let confidential = world.confidential_agent().await;
    let tokens = by_key(
        &confidential,
        &key,
        &redemption(&confidential, json!({})).await,
    )
    .await
    .ok();
    by_key(&confidential, &other, &refresh(&tokens)).await.ok();
}

#[tokio::test]
async fn a_bound_token_is_no_bearer_token_at_the_guard_or_at_userinfo() {
    let world = World::start().await;
    let upstream = StandIn::http().await;
    upstream.serve("/mcp", 200, &[], &json!({}));
    let agent = world.agent().await;
    let [key, other] = [(); 2].map(|()| ClientKey::new(Algorithm::EdDSA, &world.clock));
    let tokens = by_key(
        &agent,
        &key,
        &redemption(&agent, json!({"scope": "openid mcp"})).await,
    )
    .await
    .ok();
    let guard = world.guard(&upstream).await;
    let token = &tokens["access_token"];
    let userinfo = format!("{}/oauth/userinfo", world.base);
    for (url, htu) in [
        (format!("{}/mcp", guard.url), RESOURCE),
        (userinfo.clone(), userinfo.as_str()),
    ] {
        let call = async |scheme: &str, proof: &str| {
            send(
                http()
                    .get(&url)
                    .header("authorization", format!("{scheme} {}", text(token)))
                    .header("dpop", proof),
            )
            .await
        };
        let good = proof(&key, "GET", htu, Some(token));
        call("Bearer", &good).await.refused(401, "invalid_token");
        call("DPoP", &proof(&other, "GET", htu, Some(token)))
            .await
            .refused(401, "invalid_token");
        call("DPoP", &proof(&key, "GET", htu, None))
            .await
            .refused(401, "invalid_dpop_proof");
        call("DPoP", &good).await.ok();
        let replay = call("DPoP", &good).await;
        assert!(
            replay
                .header("www-authenticate")
                .starts_with(r#"DPoP error="invalid_dpop_proof", algs="#)
        );
    }
    assert!(upstream.requests("/mcp")[0]["headers"]["dpop"].is_null());
}

#[tokio::test]
async fn a_bound_token_is_no_bearer_token_at_shared_signals() {
    let world = World::start().await;
    let receiver = world.agent_of(world.resource.clone());
    let key = ClientKey::new(Algorithm::ES256, &world.clock);
    let tokens = by_key(
        &receiver,
        &key,
        &json!({"grant_type": "client_credentials"}),
    )
    .await
    .ok();
    assert_eq!(tokens["token_type"], "DPoP");
    let request = world
        .request("GET", "/ssf/stream")
        .bearer_auth(text(&tokens["access_token"]));
    send(request).await.refused(401, "invalid_token");
}

#[tokio::test]
async fn a_resource_or_a_client_can_require_it_and_a_refusal_spends_nothing() {
    let world = World::start().await;
    let bearer = world.token().await;
    let key = ClientKey::new(Algorithm::ES256, &world.clock);
    let strict = world
        .agent_with(json!({"dpop_bound_access_tokens": true}))
        .await;
    strict
        .redeem(&strict.code().await, json!({}))
        .await
        .refused(400, "invalid_dpop_proof");
    world.change_resource(json!({"require_dpop": true})).await;
    assert!(
        !world.is_active(&bearer).await
            && world.verifier().await.verify(text(&bearer)).await.is_err()
    );
    let agent = world.agent().await;
    let form = redemption(&agent, json!({})).await;
    agent
        .post("/oauth/token", form.clone())
        .await
        .refused(400, "invalid_dpop_proof");
    by_key(&agent, &key, &form).await.ok();
    world
        .machine(json!({}))
        .await
        .own_token(json!({}))
        .await
        .refused(400, "invalid_dpop_proof");
}

#[tokio::test]
async fn a_thief_who_binds_a_stolen_refresh_token_still_loses_it_at_the_replay() {
    let world = World::start().await;
    let agent = world.agent().await;
    let thief = ClientKey::new(Algorithm::ES256, &world.clock);
    let tokens = agent.connect().await;
    let stolen = by_key(&agent, &thief, &refresh(&tokens)).await.ok();
    agent.refresh(&tokens).await.refused(400, "invalid_grant");
    by_key(&agent, &thief, &refresh(&stolen))
        .await
        .refused(400, "invalid_grant");
}

#[tokio::test]
async fn a_stranger_cannot_have_proofs_stored_without_end() {
    let world = World::with(&format!(
        "{LIMITED}\nrate_limit.client_failures_per_minute = 1"
    ))
    .await;
    let agent = world.agent().await;
    let key = ClientKey::new(Algorithm::ES256, &world.clock);
    by_key(&agent, &key, &redemption(&agent, json!({})).await)
        .await
        .ok();
    let junk = refresh(&json!({"refresh_token": "junk"}));
    by_key(&agent, &key, &junk)
        .await
        .refused(400, "invalid_grant");
    by_key(&agent, &key, &junk)
        .await
        .refused(429, "rate_limited");
}
