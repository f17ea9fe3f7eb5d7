//! What a caller may not use is left out of their lists, however the upstream sends them.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::*;

const LIST: &str = r#"{"jsonrpc":"2.0","id":7,"result":{"tools":[{"name":"secret"},{"name":"open","z":1.10,"a":9007199254740993}],"nextCursor":"2"}}"#;
const FILTERED: &str = r#"{"jsonrpc":"2.0","id":7,"result":{"tools":[{"name":"open","z":1.10,"a":9007199254740993}],"cacheScope":"private","nextCursor":"2"}}"#;
const JSON: &str = "application/json";
const EVENTS: &str = "text/event-stream";

struct Setting {
    world: World,
    upstream: StandIn,
    guard: Guarded,
    token: Value,
}

impl Setting {
    async fn new() -> Self {
        let world = World::start().await;
        let rules = json!([
            {"tools": ["secret"], "prompts": ["secret"], "uris": ["x://open/secret*"], "effect": "deny"},
            {"tools": ["*"], "prompts": ["*"], "uris": ["x://open/*"], "effect": "allow"},
        ]);
        world.change_resource(json!({"rules": rules})).await;
        let upstream = StandIn::http().await;
        Self {
            guard: world.guard(&upstream).await,
            token: world.token().await,
            world,
            upstream,
        }
    }

    /// Returns the status and as much of the body as arrives when the upstream answers so.
    async fn through(
        &self,
        status: u16,
        media_type: &str,
        body: impl Into<Vec<u8>>,
    ) -> (u16, String) {
        let media_type = media_type.to_owned();
        let body = body.into();
        self.upstream.on("/mcp", move |_| {
            std::future::ready(response(
                status,
                &[("content-type", &media_type)],
                body.clone(),
            ))
        });
        let request = self.guard.request("POST", "/mcp", &self.token);
        let Ok(mut answer) = request.json(&rpc("ping", json!({}))).send().await else {
            return (0, String::new());
        };
        let mut read = Vec::new();
        while let Ok(Some(chunk)) = answer.chunk().await {
            read.extend(chunk);
        }
        (
            answer.status().as_u16(),
            String::from_utf8_lossy(&read).into(),
        )
    }
}

#[tokio::test]
async fn a_list_is_filtered_in_every_form_and_the_rest_of_it_is_untouched() {
    let setting = Setting::new().await;
    for (status, media_type, before) in [
        (200, JSON, ""),
        (200, "Application/JSON; charset=utf-8", "\u{feff}"),
        (201, JSON, ""),
        (500, JSON, ""),
        (200, "text/plain", ""),
    ] {
        let answer = setting
            .through(status, media_type, format!("{before}{LIST}"))
            .await;
        assert_eq!(answer, (status, FILTERED.to_owned()));
    }
    assert_eq!(
        setting
            .through(200, JSON, format!("[{LIST},{LIST}]"))
            .await
            .1,
        format!("[{FILTERED},{FILTERED}]")
    );
    let split = LIST.replace(r#""id":7,"#, "\"id\":7,\rdata:");
    for (media_type, stream) in [
        (EVENTS, format!("id: 1\ndata: {LIST}\n\n")),
        (
            "Text/Event-Stream; x=y",
            format!("\u{feff}data:{LIST}\r\nid: 1\r\n\r\n"),
        ),
        (EVENTS, format!("id: 1\rdata: {split}\r\r")),
    ] {
        let (_, passed) = setting.through(200, media_type, stream).await;
        assert_eq!(
            passed.replace("7,\ndata: ", "7,"),
            format!("id: 1\ndata: {FILTERED}\n\n")
        );
    }

    let result = json!({
        "prompts": [{"name": "SECRET"}, {"name": "open"}, {"title": "nameless"}, {"name": 5}],
        "resources": [{"name": "a", "uri": "x://open/a"}, {"name": "open", "uri": "x://closed/a"}],
        "resourceTemplates": [{"uriTemplate": "x://{any}"}, {"uriTemplate": "x://closed/{id}"}, {"uriTemplate": "x://open/secret/{id}"}],
        "cacheScope": "public",
    });
    let (_, passed) = setting
        .through(200, JSON, json!({"id": 7, "result": result}).to_string())
        .await;
    let expected = json!({
        "prompts": [{"name": "open"}], "resources": [{"name": "a", "uri": "x://open/a"}],
        "resourceTemplates": [{"uriTemplate": "x://{any}"}], "cacheScope": "private",
    });
    assert_eq!(
        serde_json::from_str::<Value>(&passed).unwrap()["result"],
        expected
    );
}

#[tokio::test]
async fn what_cannot_be_read_is_withheld() {
    let setting = Setting::new().await;
    let huge = LIST.replace("1.10", &format!("\"{}\"", "x".repeat(5 << 20)));
    let update =
        json!({"method": "notifications/resources/updated", "params": {"uri": "x://open/secret"}});
    for (media_type, body) in [
        (JSON, LIST.replace("1.10", "NaN")),
        (JSON, format!("{LIST}{LIST}")),
        (JSON, format!("[[{LIST}]]")),
        (JSON, LIST.replace("tools", r"\u0074ools")),
        (JSON, LIST.replace("\"result\"", "\"Result\"")),
        (
            JSON,
            LIST.replace(r#"{"name":"secret"}"#, r#"{"name":"secret","name":"open"}"#),
        ),
        (JSON, format!("data: {LIST}\n\n")),
        (JSON, huge.clone()),
        (EVENTS, format!("data: {huge}\n\n")),
        (EVENTS, format!("data: {LIST},\n\n")),
        (EVENTS, format!("data: {LIST}")),
        (
            EVENTS,
            format!("{LIST}\n\n Data: {LIST}\n\n: {LIST}\n\nevent: {LIST}\n\n"),
        ),
        (EVENTS, format!("data: {update}\n\n")),
    ] {
        for status in [200, 400] {
            let (_, passed) = setting.through(status, media_type, body.clone()).await;
            assert!(!passed.contains("secret"), "{media_type}: {:.200}", passed);
        }
    }
    let headers = [("content-type", JSON), ("content-encoding", "gzip")];
    setting
        .upstream
        .serve("/mcp", 200, &headers, &json!("compressed"));
    let request = setting
        .guard
        .request("POST", "/mcp", &setting.token)
        .header("accept-encoding", "gzip");
    send(request.json(&rpc("prompts/list", json!({}))))
        .await
        .refused(502, "bad_gateway");
    assert!(
        setting.upstream.requests("/mcp").pop().unwrap()["headers"]["accept-encoding"].is_null()
    );
}

#[tokio::test]
async fn plain_text_and_a_large_result_pass() {
    let setting = Setting::new().await;
    assert_eq!(
        setting.through(202, "text/plain", "Accepted").await,
        (202, "Accepted".to_owned())
    );
    let content = json!([{"type": "text", "text": LIST.repeat(40_000)}]);
    let large = json!({"id": 7, "result": {"content": content}}).to_string();
    assert!(setting.through(200, JSON, large.clone()).await.1 == large);
    let (_, passed) = setting
        .through(
            200,
            EVENTS,
            format!(": hi\ndata: {large}\n\ndata: {LIST}\n\n"),
        )
        .await;
    assert!(passed == format!(": hi\ndata: {large}\n\ndata: {FILTERED}\n\n"));
    let structured = json!({"resources": ["x".repeat(5 << 20)]});
    for (media_type, body) in [
        (
            JSON,
            json!({"id": 7, "result": {"structuredContent": structured}}).to_string(),
        ),
        (
            JSON,
            r#"{"id":7,"result":{"content":[],"structuredContent":{"n":NaN}}}"#.to_owned(),
        ),
        (EVENTS, "id: {1}\ndata: function f() {\n\n".to_owned()),
    ] {
        assert!(
            setting.through(200, media_type, body.clone()).await.1 == body,
            "{body:.80}"
        );
    }
    let (status, refusal) = setting
        .through(200, JSON, LIST.replace("1.10", "NaN"))
        .await;
    assert!(
        status == 502 && refusal.contains("was carried out"),
        "{refusal}"
    );
}

#[tokio::test]
async fn an_open_stream_is_filtered_by_the_rules_as_they_are_now() {
    let Setting {
        world,
        upstream,
        guard,
        token,
    } = Setting::new().await;
    let events = upstream.stream("/mcp");
    let resumed = guard
        .request("GET", "/mcp", &token)
        .header("last-event-id", "1");
    let resumed = resumed.send().await.unwrap();
    world.tighten(json!({"rules": []})).await;
    for byte in format!("data: {LIST}\r\n\r\n").chars() {
        events.send(byte.into()).unwrap();
    }
    drop(events);
    assert!(
        soon(resumed.text())
            .await
            .unwrap()
            .contains(r#""tools":[],"#)
    );

    // One that was opened without rules has no filter, and is cut.
    world.change_resource(json!({"rules": null})).await;
    upstream.serve("/free", 200, &[], &json!({}));
    eventually("the rules are gone", async || {
        send(guard.request("GET", "/free", &token)).await.status == 200
    })
    .await;
    let _events = upstream.stream("/mcp");
    let unfiltered = guard.request("GET", "/mcp", &token).send().await.unwrap();
    world.tighten(json!({"rules": [{"effect": "allow"}]})).await;
    assert!(soon(unfiltered.text()).await.is_err());
}

fn random_rule(random: &mut StdRng, client: &str) -> Value {
    let mut pick = |choices: Value| choices.as_array().unwrap().choose(random).unwrap().clone();
    let rule = json!({
        "tools": pick(json!([null, ["a_*"], ["*_x"], ["A_x", "b_y"], ["b_x"]])),
        "groups": pick(json!([null, null, ["g0"], ["g1"], ["g0", "g2"]])),
        "users": pick(json!([null, null, null, ["user0"]])),
        "clients": pick(json!([null, null, null, [client]])),
        "when": pick(json!([null, null, "args.n == 1"])),
        "effect": pick(json!(["allow", "allow", "deny"])),
    });
    with(json!({}), rule)
}

#[tokio::test]
async fn explain_listing_and_enforcement_agree() {
    const TOOLS: [&str; 4] = ["a_x", "A_x", "b_x", "b_y"];
    let Setting {
        world,
        upstream,
        guard,
        ..
    } = Setting::new().await;
    let tools: Vec<Value> = TOOLS.iter().map(|name| json!({"name": name})).collect();
    upstream.serve(
        "/mcp",
        200,
        &[],
        &json!({"path": "/mcp", "result": {"tools": tools}}),
    );
    let agents = [world.agent().await, world.agent().await];
    let mut callers = Vec::new();
    for number in 0..3 {
        let user = format!("user{number}");
        world.add_user(&user, json!({})).await;
        world.add_group(&format!("g{number}"), &[&user]).await;
        let agent = &agents[number % 2];
        callers.push((agent.connect_as(&user, json!({})).await, agent, user));
    }
    let mut random = StdRng::seed_from_u64(1);
    let mut outcomes = [0; 2];
    for _ in 0..25 {
        let count = random.random_range(1..7);
        let rules: Vec<Value> = (0..count)
            .map(|_| random_rule(&mut random, agents[0].id()))
            .collect();
        world
            .patch(&world.resource_path("?wait=30"), json!({"rules": rules}))
            .await;
        for (tokens, agent, user) in &mut callers {
            if guard.status(&tokens["access_token"]).await == 401 {
                *tokens = agent.refresh(tokens).await.ok();
            }
            let token = &tokens["access_token"];
            let list = guard.post(token, &rpc("tools/list", json!({}))).await.ok();
            for tool in TOOLS {
                let context = format!("{user} {tool} {}", json!(rules));
                let question = json!({"user": user, "tool": tool, "client": agent.id()});
                let is_listed = list["result"]["tools"]
                    .as_array()
                    .unwrap()
                    .contains(&json!({"name": tool}));
                assert_eq!(
                    world.explain(question.clone()).await["allowed"],
                    is_listed,
                    "{context}"
                );
                for arguments in [json!({"n": 0}), json!({"n": 1})] {
                    let question = with(question.clone(), json!({"args": arguments.to_string()}));
                    let passes = guard.passes(token, &tool_call(tool, arguments)).await;
                    assert_eq!(
                        world.explain(question).await["allowed"],
                        passes,
                        "{context}"
                    );
                    assert!(is_listed || !passes, "{context}");
                    // Without a condition, a listed tool can always be called.
                    assert!(passes == is_listed || context.contains("when"), "{context}");
                    outcomes[usize::from(passes)] += 1;
                }
            }
        }
    }
    assert!(outcomes.iter().all(|count| *count > 100), "{outcomes:?}");
}
