//! `private_key_jwt` (RFC 7523).

use futures_util::future::join_all;
use jsonwebtoken::{Algorithm, EncodingKey};

use crate::support::*;

async fn machine(world: &World, keys: Value) -> Agent {
    world
        .machine(with(
            json!({"token_endpoint_auth_method": "private_key_jwt"}),
            keys,
        ))
        .await
}

async fn signed(agent: &Agent, key: &ClientKey, header: Value, claims: Value) -> Reply {
    agent
        .own_token(key.credentials(agent, header, claims))
        .await
}

#[tokio::test]
async fn each_algorithm_works_with_either_audience_and_any_usual_type() {
    let world = World::start().await;
    for algorithm in [
        Algorithm::RS256,
        Algorithm::PS256,
        Algorithm::ES256,
        Algorithm::EdDSA,
    ] {
        let key = ClientKey::new(algorithm, &world.clock);
        let agent = machine(&world, json!({"jwks": key.jwks()})).await;
        assert!(agent.client.get("client_secret").is_none());
        signed(&agent, &key, json!({"kid": null}), json!({}))
            .await
            .ok();
        signed(
            &agent,
            &key,
            json!({"typ": "JWT"}),
            json!({"aud": format!("{}/oauth/token", world.base)}),
        )
        .await
        .ok();
        signed(
            &agent,
            &key,
            json!({"typ": "client-authentication+jwt"}),
            json!({"aud": [world.base]}),
        )
        .await
        .ok();
    }
}

#[tokio::test]
async fn a_wrong_assertion_is_refused() {
    let world = World::with("tokens.assertion_audience_issuer_only = true").await;
    let key = ClientKey::new(Algorithm::ES256, &world.clock);
    let now = world.clock.now();
    let agent = machine(&world, json!({"jwks": key.jwks()})).await;
    let wrong_claims = [
        json!({"aud": "https://other.example"}),
        json!({"aud": [world.base, "https://other.example"]}),
        json!({"aud": format!("{}/oauth/token", world.base)}),
        json!({"iss": "other"}),
        json!({"sub": "other"}),
        json!({"jti": null}),
        json!({"jti": ""}),
        json!({"exp": null}),
        json!({"exp": now - 30}),
        json!({"exp": now + 7200}),
        json!({"exp": 1e300}),
        json!({"nbf": now + 60}),
    ];
    for claims in wrong_claims {
        signed(&agent, &key, json!({}), claims)
            .await
            .refused(401, "invalid_client");
    }
    for header in [
        json!({"typ": "at+jwt"}),
        json!({"kid": "other"}),
        json!({"crit": ["x"]}),
    ] {
        signed(&agent, &key, header, json!({}))
            .await
            .refused(401, "invalid_client");
    }
    let mut forged = ClientKey::new(Algorithm::ES256, &world.clock);
    forged.kid.clone_from(&key.kid);
    signed(&agent, &forged, json!({}), json!({}))
        .await
        .refused(401, "invalid_client");
    forged.algorithm = Algorithm::HS256;
    forged.private = EncodingKey::from_secret(key.jwks().to_string().as_bytes()).unwrap();
    signed(&agent, &forged, json!({}), json!({}))
        .await
        .refused(401, "invalid_client");

    let good = key.credentials(&agent, json!({}), json!({}));
    agent
        .own_token(json!({}))
        .await
        .refused(401, "invalid_client");
    agent
        .own_token(with(
            good.clone(),
            json!({"client_assertion_type": "other"}),
        ))
        .await
        .refused(401, "invalid_client");
    agent
        .own_token(with(good.clone(), json!({"client_secret": "too"})))
        .await
        .refused(400, "invalid_request");
    agent.own_token(good).await.ok();
}

#[tokio::test]
async fn a_jti_works_once_even_simultaneously_and_across_a_restart() {
    let mut world = World::start().await;
    let key = ClientKey::new(Algorithm::ES256, &world.clock);
    let agent = machine(&world, json!({"jwks": key.jwks()})).await;
    let credentials = key.credentials(&agent, json!({}), json!({}));
    let replies = join_all((0..8).map(|_| agent.own_token(credentials.clone()))).await;
    assert_eq!(
        replies.iter().filter(|reply| reply.status == 200).count(),
        1
    );
    world.restart("").await;
    assert!(
        agent
            .own_token(credentials)
            .await
            .refused(401, "invalid_client")
            .contains("used before")
    );
}

#[tokio::test]
async fn an_unknown_kid_refetches_at_a_bounded_rate_and_an_outage_is_503() {
    let world = World::with(&may_fetch()).await;
    let host = StandIn::https().await;
    let [first, second, unknown] = [(); 3].map(|()| ClientKey::new(Algorithm::ES256, &world.clock));
    let agent = machine(
        &world,
        json!({"jwks_uri": host.serve("/jwks", 200, &[], &first.jwks())}),
    )
    .await;
    let try_key = async |key: &ClientKey| signed(&agent, key, json!({}), json!({})).await.status;
    assert_eq!(try_key(&first).await, 200);
    host.serve("/jwks", 200, &[], &second.jwks());
    assert_eq!(
        [
            try_key(&second).await,
            try_key(&first).await,
            try_key(&unknown).await,
            try_key(&unknown).await
        ],
        [200, 401, 401, 401]
    );
    assert_eq!(host.requests("/jwks").len(), 2);

    host.serve("/jwks", 500, &[], &json!({}));
    world.advance(3600);
    assert_eq!(
        [
            try_key(&second).await,
            try_key(&unknown).await,
            try_key(&unknown).await
        ],
        [200, 503, 503]
    );
    assert_eq!(host.requests("/jwks").len(), 3);
}

#[tokio::test]
async fn allow_networks_opens_a_server_admins_url_and_not_a_strangers() {
    let world = World::with(&(may_fetch() + "server.issuer = 'https://auth.example.com'")).await;
    let host = StandIn::http().await;
    let key = ClientKey::new(Algorithm::ES256, &world.clock);
    let keys = json!({"token_endpoint_auth_method": "private_key_jwt", "jwks_uri": host.serve("/jwks", 200, &[], &key.jwks())});
    let audience = json!({"aud": "https://auth.example.com"});
    signed(
        &machine(&world, keys.clone()).await,
        &key,
        json!({}),
        audience.clone(),
    )
    .await
    .ok();
    assert!(
        signed(&world.agent_with(keys).await, &key, json!({}), audience)
            .await
            .refused(401, "invalid_client")
            .contains("private or special")
    );
    assert_eq!(host.requests("/jwks").len(), 1);
}

#[tokio::test]
async fn only_a_key_sets_keys_are_kept_and_failed_assertions_are_limited() {
    let world = World::with(&format!(
        "{LIMITED}\nrate_limit.client_failures_per_minute = 2"
    ))
    .await;
    let [key, other] = [(); 2].map(|()| ClientKey::new(Algorithm::ES256, &world.clock));
    let padded = json!({"keys": [with(key.jwks()["keys"][0].clone(), json!({"x5c": ["padding"]})), {"kty": "future"}], "padding": [[[{}]]]});
    let agent = machine(&world, json!({"jwks": padded})).await;
    assert_eq!(agent.client["jwks"], key.jwks());
    for status in [401, 401, 429] {
        assert_eq!(
            signed(&agent, &other, json!({}), json!({})).await.status,
            status
        );
    }
    signed(&agent, &key, json!({}), json!({})).await.ok();
}

#[tokio::test]
async fn a_withdrawn_key_is_not_kept_alive_by_using_up_the_fetches() {
    let world = World::with(&format!(
        "{}{LIMITED}\nrate_limit.fetches_per_minute = 1",
        may_fetch()
    ))
    .await;
    let host = StandIn::https().await;
    let [old, new] = [(); 2].map(|()| ClientKey::new(Algorithm::ES256, &world.clock));
    let agent = machine(
        &world,
        json!({"jwks_uri": host.serve("/jwks", 200, &[], &old.jwks())}),
    )
    .await;
    signed(&agent, &old, json!({}), json!({})).await.ok();
    host.serve("/jwks", 200, &[], &new.jwks());
    world.advance(300);
    agent
        .authorize(json!({"client_id": format!("{}/nothing", host.url)}))
        .await;
    signed(&agent, &old, json!({}), json!({}))
        .await
        .refused(429, "rate_limited");
    let from_elsewhere = world
        .request("POST", "/oauth/token")
        .header("x-forwarded-for", "198.51.100.1");
    send(from_elsewhere.form(&fields(&with(
        new.credentials(&agent, json!({}), json!({})),
        json!({"grant_type": "client_credentials"}),
    ))))
    .await
    .ok();
}
