//! The id of an MCP task works only for the caller who started it.

use axum::extract::Request;

use crate::support::*;

const RELATED_TASK: &str = "io.modelcontextprotocol/related-task";

struct Setting {
    world: World,
    upstream: StandIn,
    guard: Guarded,
    alice: Value,
    bob: Value,
}

fn request(method: &str, params: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": 7, "method": method, "params": params})
}

fn task(id: &str) -> Value {
    json!({"taskId": id, "status": "working", "createdAt": "2026-07-28T00:00:00Z"})
}

impl Setting {
    async fn new() -> Self {
        let world = World::start().await;
        let upstream = StandIn::http().await;
        world.add_user("bob", json!({})).await;
        let bob = world.agent().await.connect_as("bob", json!({})).await["access_token"].clone();
        Self {
            guard: world.guard(&upstream).await,
            alice: world.token().await,
            bob,
            world,
            upstream,
        }
    }

    fn answer_with(&self, result: Value) {
        let answer = json!({"jsonrpc": "2.0", "id": 7, "result": result});
        self.upstream.serve(
            "/mcp",
            200,
            &[("content-type", "application/json")],
            &answer,
        );
    }

    async fn post(&self, token: &Value, body: &Value) -> Reply {
        send(self.guard.request("POST", "/mcp", token).json(body)).await
    }

    /// Alice starts the upstream's `task-1`, and gets an id for it.
    async fn start_task(&self) -> String {
        self.answer_with(with(task("task-1"), json!({"resultType": "task"})));
        let answer = self
            .post(&self.alice, &request("tools/call", json!({"name": "slow"})))
            .await
            .ok();
        self.answer_with(task("task-1"));
        assert_ne!(answer["result"]["taskId"], "task-1");
        text(&answer["result"]["taskId"]).to_owned()
    }

    fn last_seen(&self) -> Value {
        self.upstream.requests("/mcp").pop().unwrap()
    }
}

#[tokio::test]
async fn its_owner_follows_a_task_through_any_guard_and_nobody_else_does() {
    let setting = Setting::new().await;
    let id = setting.start_task().await;
    let second_guard = setting.world.guard(&setting.upstream).await;
    let refreshed = setting.world.token().await;
    let get = second_guard
        .request("POST", "/mcp", &refreshed)
        .header("mcp-method", "tasks/get");
    let answer = send(
        get.header("mcp-name", &id)
            .json(&request("tasks/get", json!({"taskId": id}))),
    )
    .await;
    assert_eq!(answer.ok()["result"]["taskId"], id);
    let seen = setting.last_seen();
    assert_eq!(seen["headers"]["mcp-name"], "task-1");
    assert_eq!(
        seen["body"],
        request("tasks/get", json!({"taskId": "task-1"})).to_string()
    );

    for id in [&*id, "task-1"] {
        for body in [
            request("tasks/get", json!({"taskId": id})),
            request("tasks/result", json!({"taskId": id})),
            request("tasks/update", json!({"taskId": id})),
            request("Tasks/Cancel", json!({"task_id": id})),
            request(
                "subscriptions/listen",
                json!({"notifications": {"taskIds": [id]}}),
            ),
            request(
                "tools/call",
                json!({"name": "slow", "_meta": {RELATED_TASK: {"taskId": id}}}),
            ),
        ] {
            let refusal = setting.post(&setting.bob, &body).await.expect(400);
            assert_eq!(
                (&refusal["id"], &refusal["error"]["code"]),
                (&json!(7), &json!(-32602)),
                "{body}"
            );
            setting
                .post(&setting.bob, &json!([request("ping", json!({})), body]))
                .await
                .expect(400);
        }
    }
    assert_eq!(setting.upstream.requests("/mcp").len(), 2);
}

#[tokio::test]
async fn a_body_that_the_guard_cannot_read_cannot_name_a_task() {
    let setting = Setting::new().await;
    let own = setting.start_task().await;
    let get = request("tasks/get", json!({"taskId": "task-1"})).to_string();
    let utf16: Vec<u8> = get.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (headers, body) in [
        (
            vec![("content-type", "text/plain")],
            get.clone().into_bytes(),
        ),
        (vec![("content-encoding", "gzip")], get.clone().into_bytes()),
        (
            vec![],
            get.replace("taskId", r"t\u0061skId")
                .replace("tasks/", r"t\u0061sks\/")
                .into_bytes(),
        ),
        (
            vec![],
            get.replace(r#""taskId""#, &format!(r#""taskId":"{own}","taskId""#))
                .into_bytes(),
        ),
        (vec![], format!("\u{feff}{get}").into_bytes()),
        (vec![], get.replace(r#""id":7"#, r#""id":NaN"#).into_bytes()),
        (vec![], format!("{}{get}", " ".repeat(4 << 20)).into_bytes()),
        (vec![], utf16),
    ] {
        let post = setting.guard.request("POST", "/MCP/", &setting.alice);
        let post = headers
            .iter()
            .fold(post, |post, (name, value)| post.header(*name, *value));
        // The guard may close the connection before all of a large body is sent.
        if let Ok(answer) = post.body(body).send().await {
            assert!(answer.status().is_client_error(), "{answer:?}");
        }
    }
    assert_eq!(setting.upstream.requests("/MCP/"), Vec::<Value>::new());
}

#[tokio::test]
async fn ids_in_an_event_stream_are_bound_however_it_is_cut_into_chunks() {
    let setting = Setting::new().await;
    let id = setting.start_task().await;
    let notification =
        json!({"jsonrpc": "2.0", "method": "notifications/tasks", "params": task("task-1")});
    let created = json!({"jsonrpc": "2.0", "id": 7, "result": {"task": task("task-1")}});
    let pretty = format!("{created:#}").replace('\n', "\r\ndata: ");
    let events = format!(
        ": hello\n\nid: 1\ndata: {notification}\n\nevent: message\r\ndata: {pretty}\r\n\r\n"
    );
    for size in [1, 7, events.len()] {
        let chunks: Vec<Result<Vec<u8>, String>> = events
            .as_bytes()
            .chunks(size)
            .map(|chunk| Ok(chunk.to_vec()))
            .collect();
        setting.upstream.on("/mcp", move |_: Request| {
            let body = axum::body::Body::from_stream(futures_util::stream::iter(chunks.clone()));
            std::future::ready(response(
                200,
                &[("content-type", "Text/Event-Stream")],
                body,
            ))
        });
        let answer = setting
            .post(
                &setting.alice,
                &request("tools/call", json!({"name": "slow"})),
            )
            .await;
        assert_eq!(answer.body, events.replace("task-1", &id));
    }
}

#[tokio::test]
async fn a_list_of_tasks_holds_only_the_callers_own() {
    let setting = Setting::new().await;
    let id = setting.start_task().await;
    setting.answer_with(json!({"tasks": [task("task-0"), task("task-1"), task("task-2")]}));
    let list = request("tasks/list", json!({}));
    assert_eq!(
        setting.post(&setting.alice, &list).await.ok()["result"]["tasks"],
        json!([task(&id)])
    );
    assert_eq!(
        setting.post(&setting.bob, &list).await.ok()["result"]["tasks"],
        json!([])
    );
}

#[tokio::test]
async fn a_tools_own_task_ids_and_other_protocols_pass_unchanged() {
    let setting = Setting::new().await;
    let result = json!({"structuredContent": task("todo-1"), "taskId": "a2a-1", "status": {"state": "working"}});
    setting.answer_with(result.clone());
    for body in [
        r#"{"jsonrpc":"2.0","id":7,"method":"tools/call","params":{"name":"x","arguments":{"taskId":"todo-1","n":1e400,"cut":"\ud83d"}}}"#,
        r#"{"jsonrpc":"2.0","id":7,"method":"tasks/get","params":{"id":"a2a-1"}}"#,
        r#"{"taskId": "todo-1", "status": "done"}"#,
    ] {
        let answer = send(
            setting
                .guard
                .request("POST", "/mcp", &setting.alice)
                .body(body),
        )
        .await;
        assert_eq!(
            (&answer.ok()["result"], &setting.last_seen()["body"]),
            (&result, &json!(body))
        );
    }
}

#[tokio::test]
async fn a_guard_that_has_seen_no_task_withholds_one_from_a_request_that_it_could_not_read() {
    let setting = Setting::new().await;
    setting.answer_with(task("task-1"));
    let answer = send(
        setting
            .guard
            .request("POST", "/mcp", &setting.bob)
            .body(&b"\x1f\x8b"[..]),
    )
    .await;
    assert!(!answer.body.contains("working"));
    assert_eq!(answer.ok()["error"]["code"], -32602);
}

#[tokio::test]
async fn a_list_is_filtered_whatever_the_caller_accepts_and_refused_if_it_is_too_large() {
    let setting = Setting::new().await;
    let list = json!({"jsonrpc": "2.0", "id": 7, "result": {"tasks": [task("task-1")]}});
    setting.upstream.on("/sse", move |_: Request| {
        let body = axum::body::Body::from(format!("data: {list}\n\n"));
        std::future::ready(response(
            200,
            &[("content-type", "text/event-stream")],
            body,
        ))
    });
    let events = send(setting.guard.request("GET", "/sse", &setting.bob)).await;
    assert!(events.body.contains(r#""tasks":[]"#), "{}", events.body);

    setting.answer_with(json!({"tasks": vec![task("task-1"); 70_000]}));
    setting
        .post(&setting.bob, &request("tasks/list", json!({})))
        .await
        .refused(502, "bad_gateway");
}

#[tokio::test]
async fn another_json_rpc_api_keeps_its_own_tasks_and_its_other_bodies() {
    let setting = Setting::new().await;
    for result in [task("job-1"), json!({"tasks": [task("job-1")]})] {
        setting.answer_with(result.clone());
        assert_eq!(
            setting
                .post(&setting.bob, &request("listJobs", json!({})))
                .await
                .ok()["result"],
            result
        );
    }
    let echoed = json!({"jsonrpc": "2.0", "id": 7, "result": task("job-1")});
    setting.upstream.serve(
        "/docs",
        200,
        &[("content-type", "application/json")],
        &echoed,
    );
    let post = || setting.guard.request("POST", "/docs", &setting.bob);
    send(post().json(&request("tools/call", json!({"name": "x"}))))
        .await
        .ok();
    send(post().header("content-type", "text/csv").body("a,b"))
        .await
        .ok();
}
