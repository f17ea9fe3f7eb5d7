//! A stdio server with modern clients, and with clients of another era than its own.

use crate::support::*;

const SUBSCRIPTION: &str = "io.modelcontextprotocol/subscriptionId";
const CAPABILITIES: &str = "io.modelcontextprotocol/clientCapabilities";

async fn setting() -> (World, StdioServer, McpClient) {
    let server = StdioServer::new().await;
    let world = World::with(&server.table("a", "")).await;
    let client = McpClient::of(&world, "/mcp/a", "alice").await;
    (world, server, client)
}

/// A modern client discovers a legacy server.
async fn translated() -> (World, McpClient, Peer) {
    let (world, server, client) = setting().await;
    let serve = async {
        server.answer_probe(false).await;
        let mut peer = server.accept().await;
        let initialize = peer.expect("initialize").await;
        assert_eq!(
            initialize["params"]["capabilities"],
            json!({"elicitation": {}})
        );
        let capabilities =
            json!({"tools": {"listChanged": true}, "resources": {"subscribe": true}, "tasks": {}});
        peer.answer(
            &initialize,
            json!({"capabilities": capabilities, "serverInfo": {"name": "old"}}),
        )
        .await;
        peer.expect("notifications/initialized").await;
        peer
    };
    let (reply, peer) = tokio::join!(send(client.modern("server/discover", json!({}))), serve);
    let result = &reply.ok()["result"];
    assert_eq!(result["supportedVersions"], json!([MODERN]));
    assert_eq!(
        result["_meta"]["io.modelcontextprotocol/serverInfo"]["name"],
        "old"
    );
    assert!(
        result["capabilities"]["tools"].is_object() && result["capabilities"]["tasks"].is_null()
    );
    (world, client, peer)
}

#[tokio::test]
async fn modern_clients_of_one_grant_share_a_child_without_mixing_their_messages() {
    let (_world, server, client) = setting().await;
    let call = |name| {
        let roots = json!({"a": {"roots": []}, "b": {"action": "accept"}});
        let params =
            json!({"name": name, "inputResponses": roots, "_meta": {"progressToken": "p"}});
        Incoming::open(client.modern("tools/call", params))
    };
    let serve = async {
        server.answer_probe(true).await;
        let mut peer = server.accept().await;
        let mut calls = [peer.read().await, peer.read().await];
        calls.sort_by_key(|call| call["params"]["name"].to_string());
        for call in &calls {
            let params = &call["params"];
            assert_eq!(params["_meta"][CAPABILITIES], json!({"elicitation": {}}));
            assert_eq!(params["inputResponses"], json!({"b": {"action": "accept"}}));
            let progress = json!({"progressToken": params["_meta"]["progressToken"], "message": params["name"]});
            peer.notify("progress", progress).await;
        }
        (peer, calls)
    };
    let (mut one, mut two, (mut peer, calls)) = tokio::join!(call("one"), call("two"), serve);
    assert_eq!(
        one.next().await["params"],
        json!({"progressToken": "p", "message": "one"})
    );
    assert_eq!(
        two.next().await["params"],
        json!({"progressToken": "p", "message": "two"})
    );
    drop(one);
    assert_eq!(
        peer.expect("notifications/cancelled").await["params"]["requestId"],
        calls[0]["id"]
    );
    peer.answer(&calls[1], json!({"resultType": "complete"}))
        .await;
    assert_eq!(two.next().await["id"], 7);

    let serve = async {
        let listen = peer.expect("subscriptions/listen").await;
        let meta = json!({"_meta": {SUBSCRIPTION: listen["id"]}});
        peer.notify("subscriptions/acknowledged", meta.clone())
            .await;
        peer.answer(&listen, meta).await;
    };
    let listen = client.modern("subscriptions/listen", json!({"notifications": {}}));
    let (mut stream, ()) = tokio::join!(Incoming::open(listen), serve);
    assert_eq!(stream.next().await["params"]["_meta"][SUBSCRIPTION], 7);
    assert_eq!(stream.next().await["result"]["_meta"][SUBSCRIPTION], 7);

    let later = json!({"_meta": {"io.modelcontextprotocol/protocolVersion": "2099-01-01"}});
    assert_eq!(
        send(client.modern("tools/list", later)).await.expect(400)["error"]["code"],
        -32022
    );
    send(client.modern("initialize", json!({})))
        .await
        .expect(404);
    let serve = async {
        let unknown = peer.read().await;
        peer.write(json!({"id": unknown["id"], "error": {"code": -32601, "message": "no"}}))
            .await;
    };
    tokio::join!(send(client.modern("no/such", json!({}))), serve)
        .0
        .expect(404);
}

#[tokio::test]
async fn a_modern_request_must_agree_with_its_headers() {
    let (_world, client, _peer) = translated().await;
    let code = async |request| send(request).await.expect(400)["error"]["code"].clone();
    for header in ["mcp-protocol-version", "mcp-method", "mcp-name"] {
        let mut request = client
            .modern("tools/call", json!({"name": "a"}))
            .build()
            .unwrap();
        request
            .headers_mut()
            .insert(header, "other".parse().unwrap());
        assert_eq!(
            code(reqwest::RequestBuilder::from_parts(http(), request)).await,
            -32020
        );
    }
    let later = json!({"_meta": {"io.modelcontextprotocol/protocolVersion": "2099-01-01"}});
    assert_eq!(code(client.modern("tools/list", later)).await, -32022);
    assert_eq!(
        code(client.modern("tools/list", json!({"_meta": {CAPABILITIES: null}}))).await,
        -32602
    );
    send(client.modern("logging/setLevel", json!({})))
        .await
        .expect(404);
}

#[tokio::test]
async fn a_legacy_servers_request_reaches_a_modern_client_as_a_need_for_input() {
    let (_world, client, mut peer) = translated().await;
    let serve = async {
        let call = peer.expect("tools/call").await;
        assert_eq!(call["params"]["_meta"], json!({}));
        peer.notify("message", json!({"level": "error"})).await;
        peer.write(
            json!({"id": 0, "method": "elicitation/create", "params": {"message": "Sure?"}}),
        )
        .await;
        call
    };
    let (reply, call) = tokio::join!(
        send(client.modern("tools/call", json!({"name": "a"}))),
        serve
    );
    let result = reply.ok()["result"].clone();
    assert_eq!(result["resultType"], "input_required");
    let (key, question) = result["inputRequests"]
        .as_object()
        .unwrap()
        .iter()
        .next()
        .unwrap();
    assert_eq!(question["params"]["message"], "Sure?");

    let retry = |name| {
        let meta = json!({"io.modelcontextprotocol/logLevel": "info"});
        let answers = json!({key: {"action": "accept"}});
        client.modern("tools/call", json!({"name": name, "requestState": result["requestState"], "inputResponses": answers, "_meta": meta}))
    };
    assert_eq!(send(retry("other")).await.ok()["error"]["code"], -32602);
    let serve = async {
        assert_eq!(
            peer.read().await,
            json!({"jsonrpc": "2.0", "id": 0, "result": {"action": "accept"}})
        );
        peer.answer(&call, json!({"content": []})).await;
    };
    assert_eq!(
        tokio::join!(send(retry("a")), serve).0.ok()["result"]["resultType"],
        "complete"
    );
    assert_eq!(send(retry("a")).await.ok()["error"]["code"], -32602);

    let serve = async {
        let list = peer.expect("tools/list").await;
        peer.notify("message", json!({"level": "debug"})).await;
        peer.notify("message", json!({"level": "error"})).await;
        peer.answer(&list, json!({"tools": []})).await;
    };
    let list = client.modern(
        "tools/list",
        json!({"_meta": {"io.modelcontextprotocol/logLevel": "info"}}),
    );
    let (mut answer, ()) = tokio::join!(Incoming::open(list), serve);
    assert_eq!(answer.next().await["params"]["level"], "error");
    assert_eq!(answer.next().await["result"]["cacheScope"], "private");
}

#[tokio::test]
async fn a_modern_client_subscribes_at_a_legacy_server() {
    let (_world, client, mut peer) = translated().await;
    let wanted = json!({"toolsListChanged": true, "promptsListChanged": true, "resourceSubscriptions": ["x://a"]});
    let serve = async {
        let subscribe = peer.expect("resources/subscribe").await;
        peer.answer(&subscribe, json!({})).await;
    };
    let listen = client.modern("subscriptions/listen", json!({"notifications": wanted}));
    let (mut stream, ()) = tokio::join!(Incoming::open(listen), serve);
    assert_eq!(
        stream.next().await["params"]["notifications"],
        with(wanted, json!({"promptsListChanged": null}))
    );
    peer.notify("resources/list_changed", json!({})).await;
    peer.notify("resources/updated", json!({"uri": "x://b"}))
        .await;
    peer.notify("resources/updated", json!({"uri": "x://a"}))
        .await;
    peer.notify("tools/list_changed", json!({})).await;
    assert_eq!(
        stream.next().await["params"],
        json!({"uri": "x://a", "_meta": {SUBSCRIPTION: 7}})
    );
    assert_eq!(
        stream.next().await["method"],
        "notifications/tools/list_changed"
    );
}

#[tokio::test]
async fn a_legacy_client_uses_a_server_that_is_only_modern() {
    let (_world, server, client) = setting().await;
    let serve = async {
        let mut peer = server.accept().await;
        let initialize = peer.expect("initialize").await;
        peer.write(json!({"id": initialize["id"], "error": {"code": -32601, "message": "no"}}))
            .await;
        let discover = peer.expect("server/discover").await;
        let capabilities = json!({"tools": {"listChanged": true}});
        peer.answer(
            &discover,
            json!({"supportedVersions": [MODERN], "capabilities": capabilities}),
        )
        .await;
        let listen = peer.expect("subscriptions/listen").await;
        let meta = json!({"_meta": {SUBSCRIPTION: listen["id"]}});
        peer.notify("subscriptions/acknowledged", meta.clone())
            .await;
        peer.notify("tools/list_changed", meta).await;
        peer
    };
    let (reply, mut peer) = tokio::join!(send(client.initialize()), serve);
    assert_eq!(reply.json["result"]["protocolVersion"], "2025-06-18");
    let client = client.in_session(&reply);
    send(client.post(json!({"method": "notifications/initialized"})))
        .await
        .expect(202);
    send(client.post(rpc("logging/setLevel", json!({"level": "info"}))))
        .await
        .ok();
    let mut stream = Incoming::open(client.request("GET")).await;
    assert_eq!(
        stream.next().await["method"],
        "notifications/tools/list_changed"
    );

    let serve = async {
        let call = peer.expect("tools/call").await;
        assert_eq!(
            call["params"]["_meta"][CAPABILITIES],
            json!({"sampling": {}})
        );
        assert_eq!(
            call["params"]["_meta"]["io.modelcontextprotocol/logLevel"],
            "info"
        );
        let questions =
            json!({"q": {"method": "sampling/createMessage", "params": {"maxTokens": 1}}});
        peer.answer(&call, json!({"resultType": "input_required", "inputRequests": questions, "requestState": "s"})).await;
    };
    let (mut answer, ()) = tokio::join!(
        Incoming::open(client.post(tool_call("a", json!({})))),
        serve
    );
    let question = answer.next().await;
    assert_eq!(question["params"]["maxTokens"], 1);
    send(client.post(json!({"id": question["id"], "result": {"model": "m"}})))
        .await
        .expect(202);
    let retry = peer.expect("tools/call").await;
    assert_eq!(retry["params"]["requestState"], "s");
    assert_eq!(
        retry["params"]["inputResponses"],
        json!({"q": {"model": "m"}})
    );
    peer.answer(&retry, json!({"resultType": "complete", "content": []}))
        .await;
    assert_eq!(answer.next().await["id"], 7);
}
