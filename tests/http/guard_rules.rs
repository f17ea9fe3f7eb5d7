//! Scopes by tool and by path. The guard refuses whatever its upstream might read differently.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

struct Setting {
    world: World,
    upstream: StandIn,
    guard: Guarded,
    token: Value,
}

impl Setting {
    async fn new(rules: Value) -> Self {
        let world = World::start().await;
        let upstream = StandIn::http().await;
        world.change_resource(rules).await;
        Self {
            guard: world.guard(&upstream).await,
            token: world.token().await,
            world,
            upstream,
        }
    }

    async fn tools() -> Self {
        Self::new(json!({"tool_scopes": {"delete_file": "mcp:full", "export": "api"}})).await
    }

    async fn post(&self, headers: &[(&str, &str)], body: impl Into<Vec<u8>>) -> Reply {
        let json = [("content-type", "application/json")]
            .into_iter()
            .filter(|_| headers.iter().all(|(name, _)| *name != "content-type"));
        let request = headers.iter().copied().chain(json).fold(
            self.guard.request("POST", "/mcp", &self.token),
            |request, (name, value)| request.header(name, value),
        );
        send(request.body(body.into())).await
    }

    /// Sends the target as it is spelled, which an HTTP client would tidy.
    async fn raw_status(&self, target: &str) -> u16 {
        let mut socket = tokio::net::TcpStream::connect(self.guard.guard.address())
            .await
            .unwrap();
        socket
            .write_all(
                format!(
                    "GET {target} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {}\r\n\r\n",
                    text(&self.token)
                )
                .as_bytes(),
            )
            .await
            .unwrap();
        let mut line = [0; 12];
        soon(socket.read_exact(&mut line)).await.unwrap();
        String::from_utf8_lossy(&line[9..]).parse().unwrap()
    }
}

fn call(tool: &str) -> String {
    json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": tool, "arguments": {"Name": "free text"}}}).to_string()
}

#[tokio::test]
async fn a_call_without_its_scope_gets_the_403_that_makes_a_client_step_up() {
    let mut setting = Setting::tools().await;
    assert_eq!(
        setting.post(&[], call("read_file")).await.ok()["body"],
        call("read_file")
    );
    assert_eq!(setting.guard.status(&setting.token).await, 200);
    let spellings = [
        call("delete_file"),
        call("DELETE_FILE "),
        call("delete_file").replace("delete", r"\u0064elete"),
        call("delete_file").replace("tools/call", "Tools/Call"),
    ];
    for body in spellings {
        let refused = setting.post(&[], body).await;
        assert!(
            refused
                .refused(403, "insufficient_scope")
                .contains("mcp:full")
        );
        let challenge = refused.header("www-authenticate");
        assert!(
            challenge.starts_with(r#"Bearer error="insufficient_scope", resource_metadata="#)
                && challenge.ends_with(r#"scope="mcp mcp:full""#)
        );
    }
    let batch = format!(
        "[{},{},{}]",
        call("read_file"),
        call("delete_file"),
        call("export")
    );
    assert!(
        setting
            .post(&[], batch.clone())
            .await
            .header("www-authenticate")
            .ends_with(r#"scope="mcp mcp:full api""#)
    );
    assert_eq!(setting.upstream.requests("/mcp").len(), 2);

    setting.token = setting
        .world
        .agent()
        .await
        .connect_with(json!({"scope": "mcp:full api"}))
        .await["access_token"]
        .clone();
    setting.post(&[], batch).await.ok();
}

#[tokio::test]
async fn a_body_that_could_be_read_in_two_ways_is_refused() {
    let setting = Setting::tools().await;
    let ambiguous = [
        r#"{"method":"tools/call","params":{"name":"read_file","name":"delete_file"}}"#,
        r#"{"method":"ping","\u006dethod":"tools/call","params":{"name":"delete_file"}}"#,
        r#"{"method":"tools/call","params":{"name":"read_file","Name":"delete_file"}}"#,
        r#"{"method":"ping","METHOD":"tools/call","params":{"name":"delete_file"}}"#,
        r#"{"method":"tools/call","params":{"name":"read_file"},"paramſ":{"name":"delete_file"}}"#,
        r#"{"method":"tools/call","params":{"name":"read_file","name\u0000":"delete_file"}}"#,
        r#"{"method":"tools/call","params":{"name":"delete_file\u0000x"}}"#,
        r#"{"method":"tools/call","params":{"name":["delete_file"]}}"#,
        r#"{"method":["tools/call"],"params":{"name":"delete_file"}}"#,
        r#"{"method":"tools/call","params":["delete_file"]}"#,
        r#"[[{"method":"tools/call","params":{"name":"delete_file"}}]]"#,
        r#"{"method":"ping"}{"method":"tools/call","params":{"name":"delete_file"}}"#,
        "\u{feff}{\"method\":\"ping\"}",
        "{",
    ];
    for body in ambiguous {
        setting
            .post(&[], body)
            .await
            .refused(400, "invalid_request");
    }
    setting
        .post(&[], b"{\"method\":\"\xff\"}".as_slice())
        .await
        .refused(400, "invalid_request");
    setting
        .post(&[], vec![b' '; (4 << 20) + 1])
        .await
        .refused(413, "invalid_request");
    for header in [
        ("content-encoding", "gzip"),
        ("content-type", "application/json; charset=utf-7"),
        ("content-type", "application/x-www-form-urlencoded"),
    ] {
        setting
            .post(&[header], call("read_file"))
            .await
            .refused(415, "invalid_request");
    }
    assert!(setting.upstream.requests("/mcp").is_empty());
}

#[tokio::test]
async fn a_header_must_agree_with_the_body() {
    let setting = Setting::tools().await;
    let disagreeing: [&[(&str, &str)]; 4] = [
        &[("mcp-name", "delete_file")],
        &[("mcp-method", "ping")],
        &[("mcp-name", "read_file"), ("mcp-name", "delete_file")],
        &[("mcp-name", "=?base64?!?=")],
    ];
    for headers in disagreeing {
        setting
            .post(headers, call("read_file"))
            .await
            .refused(400, "invalid_request");
    }
    setting
        .post(
            &[("mcp-method", "tools/call"), ("mcp-name", "delete_file")],
            "",
        )
        .await
        .refused(400, "invalid_request");
    setting
        .post(
            &[
                ("mcp-method", "tools/call"),
                ("mcp-name", "=?base64?cmVhZF9maWxl?="),
                ("content-type", "application/json; charset=UTF-8"),
            ],
            call("read_file"),
        )
        .await
        .ok();
}

#[tokio::test]
async fn paths_match_decoded_and_without_case_or_trailing_slash() {
    let setting = Setting::new(json!({"path_scopes": {"/api/Admin/": "mcp:full"}})).await;
    let covered = [
        "/api/admin",
        "/API/ADMIN/",
        "/api/admin/users?x=1",
        "/api/%61dmin",
        "/api%2fadmin",
        "/api//admin",
        "/api/%2561dmin",
        "/api/admin;v=1/x",
        "/api\\admin",
        "/api/admin%3f",
        "http://x/api/admin",
    ];
    for target in covered {
        assert_eq!(setting.raw_status(target).await, 403, "{target}");
    }
    for target in [
        "/x/../api/admin",
        "/x/%2e%2e/api/admin",
        "/api/./admin",
        "/x/..;/api/admin",
        "//x/api/admin",
        "/api;%2Fx/admin",
        "/api/admin%00",
        "/api/%ff",
    ] {
        assert_eq!(setting.raw_status(target).await, 400, "{target}");
    }
    for target in ["/api", "/api/administrators", "/x?next=/api/admin"] {
        assert_eq!(setting.raw_status(target).await, 200, "{target}");
    }
}

#[tokio::test]
async fn without_tool_rules_no_body_is_parsed_and_new_rules_apply_to_a_running_guard() {
    let setting = Setting::new(json!({})).await;
    setting
        .post(
            &[("content-encoding", "gzip"), ("mcp-name", "other")],
            vec![b'{'; 5 << 20],
        )
        .await
        .ok();
    setting
        .world
        .change_resource(json!({"tool_scopes": {"delete_file": "mcp:full"}}))
        .await;
    eventually("the rule applies", async || {
        setting.post(&[], call("delete_file")).await.status == 403
    })
    .await;
}

#[tokio::test]
async fn a_long_batch_cannot_crowd_a_scope_out() {
    let rules: Value = (0..300)
        .map(|tool| (format!("a{tool}"), "mcp"))
        .chain([("zap".to_owned(), "mcp:full")])
        .collect();
    let calls: Vec<String> = rules
        .as_object()
        .unwrap()
        .keys()
        .map(|tool| call(tool))
        .collect();
    Setting::new(json!({"tool_scopes": rules}))
        .await
        .post(&[], format!("[{}]", calls.join(",")))
        .await
        .refused(403, "insufficient_scope");
}

#[tokio::test]
async fn the_most_specific_pattern_decides() {
    let rules = json!({"*": "mcp:full", "read_*": "mcp", "read_secret*": "api", "*_log": "mcp", "ping": "mcp", "*_all": "api"});
    let setting = Setting::new(json!({"tool_scopes": rules})).await;
    for (tool, needs) in [
        ("delete_file", "mcp:full"),
        ("read_file", "mcp"),
        ("read_secrets", "api"),
        ("READ_SECRETS", "api mcp:full"),
        ("audit_log", "mcp"),
        ("ping", "mcp"),
        // An upstream that tells them apart may have another tool under this spelling.
        ("PING", "mcp:full"),
    ] {
        let answer = setting.post(&[], call(tool)).await;
        let challenge = answer.header("www-authenticate");
        let mut named: Vec<&str> = challenge
            .rsplit('"')
            .nth(1)
            .unwrap_or("mcp")
            .split(' ')
            .collect();
        named.retain(|scope| *scope != "mcp" || needs == "mcp");
        named.sort_unstable();
        assert_eq!(
            (answer.status == 200, named.join(" ")),
            (needs == "mcp", needs.to_owned()),
            "{tool}"
        );
    }
}

#[tokio::test]
async fn equally_specific_patterns_all_apply_and_a_path_rule_takes_patterns_too() {
    let rules = json!({"tool_scopes": {"get_*": "mcp", "*_all": "api"}, "path_scopes": {"/api/*/admin": "api"}});
    let setting = Setting::new(rules).await;
    setting.post(&[], call("get_one")).await.ok();
    setting
        .post(&[], call("get_all"))
        .await
        .refused(403, "insufficient_scope");
    for (target, status) in [
        ("/api/v1/admin/users", 403),
        ("/API/v2/Admin", 403),
        ("/api/a%2Fb/admin", 403),
        ("/api/v1/users", 200),
    ] {
        assert_eq!(setting.raw_status(target).await, status, "{target}");
    }
}

#[tokio::test]
async fn a_page_of_another_origin_is_refused_even_with_a_token() {
    let setting = Setting::new(
        json!({"allowed_origins": ["HTTPS://App.Example:443/", "chrome-extension://abc"]}),
    )
    .await;
    setting.post(&[], call("x")).await.ok();
    for origin in [
        "https://app.example",
        "https://mcp.example.com",
        "chrome-extension://abc",
    ] {
        setting.post(&[("origin", origin)], call("x")).await.ok();
    }
    for origin in [
        "https://evil.example",
        "http://app.example",
        "https://app.example.evil.example",
        "null",
        "",
    ] {
        setting
            .post(&[("origin", origin)], call("x"))
            .await
            .refused(403, "access_denied");
        let both = [("origin", "https://app.example"), ("origin", origin)];
        setting
            .post(&both, call("x"))
            .await
            .refused(403, "access_denied");
    }
    let tokenless = http()
        .post(format!("{}/mcp", setting.guard.url))
        .header("origin", "https://evil.example");
    send(tokenless).await.refused(403, "access_denied");
    assert_eq!(setting.upstream.requests("/mcp").len(), 4);
}
