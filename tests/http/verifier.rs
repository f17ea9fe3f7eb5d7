//! `hallpass::verifier`, against a stand-in for what a real server would never send, and against the real one.

use std::time::Duration;

use hallpass::Clock;
use hallpass::verifier::{Caller, Refusal, Verifier};
use tokio::sync::mpsc::UnboundedSender;

use crate::support::*;

fn vectors() -> Value {
    serde_json::from_str(include_str!("../vectors/verifier.json")).unwrap()
}

fn event(name: &str, data: Value) -> String {
    format!("event: {name}\ndata: {data}\n\n")
}

struct Scripted {
    server: StandIn,
    events: UnboundedSender<String>,
    verifier: Verifier,
    clock: Clock,
}

/// A verifier whose server starts at `seq` 5, and answers acknowledgements with `answer_seq`.
async fn scripted(vectors: &Value, case: &Value, answer_seq: i64) -> Scripted {
    let server = StandIn::http().await;
    let clock = Clock::manual(vectors["now"].as_i64().unwrap());
    server.serve("/oauth/jwks", 200, &[], &vectors["jwks"]);
    server.serve(
        "/revocations/ack",
        200,
        &[],
        &json!({"seq": answer_seq, "lease": 60}),
    );
    let events = server.stream("/revocations/stream");
    let resource = with(
        vectors["resource"].clone(),
        json!({"delegated_only": case["delegated_only"] == true, "require_dpop": case["require_dpop"] == true, "tenants": case["tenants"]}),
    );
    events
        .send(
            event(
                "snapshot",
                json!({"entries": case.get("denylist").unwrap_or(&json!([]))}),
            ) + &event("later-kind", json!({}))
                + &event("ready", json!({"seq": 5, "resource": resource})),
        )
        .unwrap();
    let verifier = Verifier::builder(text(&vectors["issuer"]), "id", "secret")
        .server_url(&server.url)
        .clock(clock.clone())
        .start()
        .unwrap();
    Scripted {
        server,
        events,
        verifier,
        clock,
    }
}

#[tokio::test]
async fn it_gives_every_test_vector_its_verdict() {
    let vectors = vectors();
    let cases = vectors["cases"].as_array().unwrap();
    assert!(cases.len() > 100);
    for case in cases {
        let scripted = scripted(&vectors, case, 5).await;
        soon(scripted.verifier.ready()).await.unwrap();
        let verdict = match scripted.verifier.verify(text(&case["token"])).await {
            Ok(_) => "accepted",
            Err(Refusal::Invalid(_)) => "invalid",
            Err(Refusal::Expired) => "expired",
            Err(Refusal::Revoked) => "revoked",
            Err(other) => panic!("{}: {other:?}", case["name"]),
        };
        assert_eq!(verdict, case["verdict"], "{}", case["name"]);
    }
}

#[tokio::test]
async fn it_gives_every_dpop_vector_its_verdict() {
    let vectors: Value = serde_json::from_str(include_str!("../vectors/dpop.json")).unwrap();
    let cases = vectors["cases"].as_array().unwrap();
    assert!(cases.len() > 100);
    for case in cases {
        let scripted = scripted(&vectors, case, 5).await;
        soon(scripted.verifier.ready()).await.unwrap();
        for request in case["requests"].as_array().unwrap() {
            let proofs = request["dpop"]
                .as_array()
                .unwrap()
                .iter()
                .map(|proof| ("DPoP", text(proof).as_bytes()));
            let headers =
                proofs.chain([("Authorization", text(&request["authorization"]).as_bytes())]);
            let checked = scripted
                .verifier
                .verify_request(text(&request["method"]), text(&request["path"]), headers)
                .await;
            assert_eq!(
                checked.map_or_else(Refusal::code, |_| "ok"),
                request["verdict"],
                "{}",
                case["name"]
            );
        }
    }
}

#[tokio::test]
async fn it_serves_only_once_it_has_caught_up_and_for_one_lease_from_when_it_asked() {
    let vectors = vectors();
    let case = &vectors["cases"][0];
    let token = text(&vectors["cases"][0]["token"]);
    let Scripted {
        server,
        events,
        verifier,
        clock,
    } = scripted(&vectors, case, 6).await;
    eventually("it acknowledges", async || {
        !server.requests("/revocations/ack").is_empty()
    })
    .await;
    assert_eq!(
        verifier.verify(token).await.unwrap_err(),
        Refusal::Unavailable
    );
    events.send(event("heartbeat", json!({"seq": 6}))).unwrap();
    soon(verifier.ready()).await.unwrap();
    let ended = verifier.access_ended(&verifier.verify(token).await.unwrap());

    // Answers that it never catches up with renew nothing.
    server.serve(
        "/revocations/ack",
        200,
        &[],
        &json!({"seq": 7, "lease": 60}),
    );
    clock.advance(Duration::from_secs(60));
    assert_eq!(
        verifier.verify(token).await.unwrap_err(),
        Refusal::Unavailable
    );
    assert_eq!(soon(ended).await, Refusal::Unavailable);
}

#[tokio::test]
async fn made_up_key_ids_share_their_fetches() {
    let vectors = vectors();
    let unknown = vectors["cases"]
        .as_array()
        .unwrap()
        .iter()
        .find(|case| text(&case["name"]).to_lowercase().contains("unknown kid"))
        .unwrap();
    let Scripted {
        server,
        verifier,
        events: _open,
        ..
    } = scripted(&vectors, unknown, 5).await;
    soon(verifier.ready()).await.unwrap();
    let verdicts =
        futures_util::future::join_all((0..50).map(|_| verifier.verify(text(&unknown["token"]))))
            .await;
    assert!(
        verdicts
            .iter()
            .all(|verdict| matches!(verdict, Err(Refusal::Invalid(_))))
    );
    assert!(server.requests("/oauth/jwks").len() <= 3);
    server.serve("/oauth/jwks", 500, &[], &json!({}));
    assert_eq!(
        verifier.verify(text(&unknown["token"])).await.unwrap_err(),
        Refusal::Unavailable
    );
}

#[tokio::test]
async fn wrong_api_keys_cannot_make_it_flood_the_server() {
    let vectors = vectors();
    let Scripted {
        server,
        verifier,
        events: _open,
        clock,
    } = scripted(&vectors, &vectors["cases"][0], 5).await;
    soon(verifier.ready()).await.unwrap();
    let key = |number: usize| format!("hp_key_{number:0>43}");
    let good = with(
        claims(&vectors["cases"][0]["token"]),
        json!({"active": true, "key_id": "k", "jti": null}),
    );
    server.serve("/oauth/introspect", 200, &[], &good);
    let first_uses =
        futures_util::future::join_all((0..30).map(async |_| verifier.verify(&key(0)).await)).await;
    assert!(
        first_uses.iter().all(Result::is_ok) && server.requests("/oauth/introspect").len() == 1
    );

    server.serve("/oauth/introspect", 200, &[], &json!({"active": false}));
    assert!(matches!(
        verifier.verify("hp_key_short").await,
        Err(Refusal::Invalid(_))
    ));
    let verdicts = futures_util::future::join_all(
        (1..=500).map(async |number| verifier.verify(&key(number)).await.unwrap_err()),
    )
    .await;
    let asked = server.requests("/oauth/introspect").len() - 1;
    assert!(
        asked <= 60
            && verdicts
                .iter()
                .filter(|verdict| **verdict == Refusal::RateLimited)
                .count()
                == 500 - asked
    );
    assert!(matches!(
        verifier.verify(&key(1)).await,
        Err(Refusal::Invalid(_))
    ));
    verifier.verify(&key(0)).await.unwrap();
    assert_eq!(server.requests("/oauth/introspect").len() - 1, asked);

    clock.advance(Duration::from_secs(60));
    soon(verifier.ready()).await.unwrap();
    assert!(matches!(
        verifier.verify(&key(0)).await,
        Err(Refusal::Invalid(_))
    ));
}

#[tokio::test]
async fn wrong_credentials_or_a_wrong_issuer_fail_the_start() {
    let world = World::start().await;
    let id = text(&world.resource["client_id"]);
    let secret = text(&world.resource["client_secret"]);
    let wrong_secret = Verifier::builder(&world.base, id, "wrong").start().unwrap();
    assert!(
        soon(wrong_secret.ready())
            .await
            .unwrap_err()
            .to_string()
            .contains("credentials")
    );
    let wrong_issuer = Verifier::builder("https://auth.example.com", id, secret)
        .server_url(&world.base)
        .start()
        .unwrap();
    assert!(
        soon(wrong_issuer.ready())
            .await
            .unwrap_err()
            .to_string()
            .contains(&world.base)
    );
    assert!(
        Verifier::builder("http://auth.example.com", id, secret)
            .start()
            .is_err()
    );
}

#[tokio::test]
async fn shutting_down_ends_access_and_gives_the_lease_back() {
    let world = World::start().await;
    let verifier = world.verifier().await;
    let token = world.token().await;
    let ended = verifier.access_ended(&verifier.verify(text(&token)).await.unwrap());
    assert_eq!(world.read("/subscribers").await["count"], 1);
    verifier.shutdown().await;
    assert_eq!(
        (
            soon(ended).await,
            verifier.verify(text(&token)).await.unwrap_err()
        ),
        (Refusal::Unavailable, Refusal::Unavailable)
    );
    assert_eq!(world.read("/subscribers").await["count"], 0);
}

#[actix_web::test]
async fn the_extractor_lets_a_caller_in_and_answers_refusals() {
    use actix_web::{App, test, web};
    let world = World::start().await;
    let whoami =
        async |caller: Caller| format!("{} {:?}", caller.subject(), caller.require_scope("api"));
    let app = test::init_service(
        App::new()
            .app_data(world.verifier().await)
            .route("/mcp", web::get().to(whoami)),
    )
    .await;
    let call = async |token: &str| {
        test::call_service(
            &app,
            test::TestRequest::get()
                .uri("/mcp")
                .insert_header(("authorization", token))
                .to_request(),
        )
        .await
    };

    let body = test::read_body(call(&format!("bearer {}", text(&world.token().await))).await).await;
    assert_eq!(
        body,
        format!(
            r#"{} Err(InsufficientScope("api"))"#,
            text(&world.user["id"])
        )
    );
    let refused = call("Bearer nonsense").await;
    assert_eq!(refused.status(), 401);
    assert!(
        refused
            .headers()
            .get("www-authenticate")
            .unwrap()
            .to_str()
            .unwrap()
            .contains("resource_metadata=")
    );
}
