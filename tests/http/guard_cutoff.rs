//! After `confirmed`, no byte passes the guard in either direction, whoever fails to read.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::support::*;

/// Small, so that what has really reached a peer is far less than what waits in the guard's buffers.
const RECEIVE_BUFFER: u32 = 16 * 1024;
const CHUNKED: &str = "Transfer-Encoding: chunked\r\n\r\n";

/// Both ends of one request through the guard, as bare sockets.
struct Ends {
    world: World,
    _guard: Guarded,
    caller: TcpStream,
    upstream: TcpStream,
}

fn small_socket() -> TcpSocket {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(RECEIVE_BUFFER).unwrap();
    socket
}

fn listen() -> TcpListener {
    let socket = small_socket();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    socket.listen(1).unwrap()
}

impl Ends {
    /// `rest` follows the request's `Authorization` header.
    async fn open(request_line: &str, rest: &str) -> Self {
        let world = World::start().await;
        let listener = listen();
        let origin = format!("http://{}", listener.local_addr().unwrap());
        let guard = Guarded::start(world.guard_settings(&origin)).await;
        let token = world.token().await;
        let mut caller = small_socket().connect(guard.guard.address()).await.unwrap();
        let head = format!(
            "{request_line} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {}\r\n{rest}",
            text(&token)
        );
        caller.write_all(head.as_bytes()).await.unwrap();
        let (mut upstream, _) = soon(listener.accept()).await.unwrap();
        assert!(soon(upstream.read(&mut [0; 4096])).await.unwrap() > 0);
        Self {
            world,
            _guard: guard,
            caller,
            upstream,
        }
    }

    async fn upload() -> Self {
        Self::open("POST /mcp", &format!("{CHUNKED}1\r\nx\r\n")).await
    }

    async fn answer(&mut self, rest: &str) {
        self.upstream
            .write_all(format!("HTTP/1.1 200 OK\r\n{rest}").as_bytes())
            .await
            .unwrap();
    }

    async fn revoke(&self) {
        let receipt = self
            .world
            .act("POST", &self.world.user_path("/revoke?wait=60"))
            .await;
        assert_eq!(receipt["revocation"]["pending"], json!([]));
        assert_eq!(
            receipt["revocation"]["confirmed"].as_array().unwrap().len(),
            1
        );
    }
}

/// Writes chunks until every buffer on the way is full.
async fn fill(socket: &mut TcpStream) {
    let chunk = format!("10000\r\n{}\r\n", "x".repeat(0x10000));
    while tokio::time::timeout(
        Duration::from_millis(300),
        socket.write_all(chunk.as_bytes()),
    )
    .await
    .is_ok()
    {}
}

/// The connection ends, with no more than the peer's own kernel had received.
async fn assert_nothing_more_arrives(socket: &mut TcpStream) {
    let mut received = Vec::new();
    soon(socket.read_to_end(&mut received)).await.ok();
    assert!(
        received.len() <= 4 * RECEIVE_BUFFER as usize,
        "{} bytes arrived",
        received.len()
    );
}

#[tokio::test]
async fn an_upload_ends_although_the_caller_does_not_read_the_answer() {
    let mut ends = Ends::upload().await;
    ends.answer(CHUNKED).await;
    fill(&mut ends.upstream).await;
    ends.revoke().await;
    ends.caller.write_all(b"5\r\nafter\r\n").await.ok();
    let mut received = Vec::new();
    soon(ends.upstream.read_to_end(&mut received)).await.ok();
    assert!(!String::from_utf8_lossy(&received).contains("after"));
    assert_nothing_more_arrives(&mut ends.caller).await;
}

#[tokio::test]
async fn an_upload_that_the_upstream_has_not_read_is_discarded() {
    for answer in [None, Some(CHUNKED), Some("Content-Length: 0\r\n\r\n")] {
        let mut ends = Ends::upload().await;
        if let Some(answer) = answer {
            ends.answer(answer).await;
        }
        // Fails once the guard has closed the connection after a whole answer.
        let chunk = format!("10000\r\n{}\r\n", "x".repeat(0x10000));
        let timeout = Duration::from_millis(300);
        while let Ok(Ok(())) =
            tokio::time::timeout(timeout, ends.caller.write_all(chunk.as_bytes())).await
        {}
        ends.revoke().await;
        assert_nothing_more_arrives(&mut ends.upstream).await;
    }
}

#[tokio::test]
async fn a_whole_answer_that_the_caller_has_not_read_is_discarded() {
    let mut ends = Ends::open("GET /file", "\r\n").await;
    ends.answer(&format!(
        "Connection: close\r\nContent-Length: 200000\r\n\r\n{}",
        "x".repeat(200_000)
    ))
    .await;
    soon(ends.upstream.read_to_end(&mut Vec::new()))
        .await
        .unwrap();
    ends.revoke().await;
    assert_nothing_more_arrives(&mut ends.caller).await;
}

#[tokio::test]
async fn an_idle_connection_stays_open_for_the_refusal() {
    let mut ends = Ends::open("GET /file", "\r\n").await;
    ends.answer("Content-Length: 0\r\n\r\n").await;
    let mut answer = [0; 4096];
    assert!(soon(ends.caller.read(&mut answer)).await.unwrap() > 0);
    ends.revoke().await;
    ends.caller
        .write_all(b"GET /file HTTP/1.1\r\nHost: x\r\n\r\n")
        .await
        .unwrap();
    assert!(soon(ends.caller.read(&mut answer)).await.unwrap() > 0);
    assert!(answer.starts_with(b"HTTP/1.1 401"));
}

#[tokio::test]
async fn a_new_rule_cuts_the_open_streams_that_it_would_refuse() {
    let call = r#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"watch"}}"#;
    let post = format!(
        "Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{call}",
        call.len()
    );
    for (request_line, rest, rule) in [
        (
            "GET /admin/events",
            "\r\n",
            json!({"path_scopes": {"/admin": "mcp:full"}}),
        ),
        (
            "GET /mcp",
            "Origin: https://app.example\r\n\r\n",
            json!({"allowed_origins": []}),
        ),
        (
            "POST /mcp",
            &post,
            json!({"tool_scopes": {"watch": "mcp:full"}}),
        ),
    ] {
        let mut ends = Ends::open(request_line, rest).await;
        ends.answer(CHUNKED).await;
        assert!(soon(ends.caller.read(&mut [0; 4096])).await.unwrap() > 0);
        ends.world.change_resource(rule).await;
        assert_nothing_more_arrives(&mut ends.caller).await;
    }
}

#[tokio::test]
async fn without_a_revocation_an_upload_arrives_whole_after_an_early_answer() {
    // As JSON, so that the guard has all of it before the upstream answers.
    let body = json!(["y".repeat(300_000), "end"]).to_string();
    let mut ends = Ends::open(
        "POST /file",
        &format!("Content-Length: {}\r\n\r\n{body}", body.len()),
    )
    .await;
    ends.answer("Connection: close\r\nContent-Length: 0\r\n\r\n")
        .await;
    assert!(soon(ends.caller.read(&mut [0; 4096])).await.unwrap() > 0);
    let mut received = Vec::new();
    soon(ends.upstream.read_to_end(&mut received))
        .await
        .unwrap();
    assert!(
        received.ends_with(br#""end"]"#),
        "{} bytes arrived",
        received.len()
    );
}

#[tokio::test]
async fn a_first_tool_rule_leaves_the_calls_of_other_tools_open() {
    let call = r#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"watch"}}"#;
    let post = format!(
        "Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{call}",
        call.len()
    );
    let mut ends = Ends::open("POST /mcp", &post).await;
    ends.answer(CHUNKED).await;
    assert!(soon(ends.caller.read(&mut [0; 4096])).await.unwrap() > 0);
    ends.world
        .change_resource(json!({"tool_scopes": {"delete": "mcp:full"}}))
        .await;
    // The receipt shows that the guard has read the feed past the change.
    ends.world.add_user("bob", json!({})).await;
    let bobs = ends.world.agent().await.connect_as("bob", json!({})).await;
    let grant = claims(&bobs["access_token"])["sid"].clone();
    ends.world
        .act("DELETE", &format!("/grants/{}?wait=60", text(&grant)))
        .await;
    ends.upstream.write_all(b"5\r\nafter\r\n").await.unwrap();
    assert!(soon(ends.caller.read(&mut [0; 4096])).await.unwrap() > 0);
}
