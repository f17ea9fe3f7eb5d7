//! A stdio server that a test plays itself: each child relays its pipes to a loopback socket.

use futures_util::StreamExt;
use reqwest::RequestBuilder;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::*;

pub const MODERN: &str = "2026-07-28";

pub struct StdioServer(TcpListener);

/// One child, as the test sees it.
pub struct Peer {
    socket: BufReader<TcpStream>,
    /// Its own id, and those of its children.
    pub pids: Vec<u32>,
}

impl StdioServer {
    pub async fn new() -> Self {
        Self(TcpListener::bind("127.0.0.1:0").await.unwrap())
    }

    /// `first` runs before the relay begins. What it starts in the background is a grandchild.
    pub fn script(&self, first: &str) -> String {
        let port = self.0.local_addr().unwrap().port();
        format!(
            "{first}\nexec 3<>/dev/tcp/127.0.0.1/{port} 4<&0; echo $$ $(jobs -p) >&3; cat <&4 >&3 & exec cat <&3"
        )
    }

    pub fn table(&self, name: &str, first: &str) -> String {
        format!(
            "[mcp_servers.{name}]\ncommand = ['bash', '-c', {}]\n",
            json!(self.script(first))
        )
    }

    pub async fn accept(&self) -> Peer {
        let mut socket = BufReader::new(soon(self.0.accept()).await.unwrap().0);
        let mut line = String::new();
        soon(socket.read_line(&mut line)).await.unwrap();
        let pids = line
            .split_whitespace()
            .map(|pid| pid.parse().unwrap())
            .collect();
        Peer { socket, pids }
    }

    /// Answers the check of the server's era.
    pub async fn answer_probe(&self, is_modern: bool) {
        let mut peer = self.accept().await;
        let discover = peer.expect("server/discover").await;
        let initialize = peer.expect("initialize").await;
        if is_modern {
            peer.answer(&discover, json!({"supportedVersions": [MODERN]}))
                .await;
        } else {
            peer.answer(&initialize, json!({})).await;
        }
        peer.ends().await;
    }
}

impl Peer {
    pub async fn read_line(&mut self) -> String {
        let mut line = String::new();
        soon(self.socket.read_line(&mut line)).await.unwrap();
        line
    }

    pub async fn read(&mut self) -> Value {
        serde_json::from_str(&self.read_line().await).unwrap()
    }

    pub async fn expect(&mut self, method: &str) -> Value {
        let message = self.read().await;
        assert_eq!(message["method"], method, "{message}");
        message
    }

    pub async fn write_text(&mut self, text: &str) {
        self.socket.write_all(text.as_bytes()).await.unwrap();
    }

    pub async fn write(&mut self, message: Value) {
        self.write_text(&format!("{}\n", with(message, json!({"jsonrpc": "2.0"}))))
            .await;
    }

    pub async fn answer(&mut self, request: &Value, result: Value) {
        self.write(json!({"id": request["id"], "result": result}))
            .await;
    }

    pub async fn notify(&mut self, method: &str, params: Value) {
        self.write(json!({"method": format!("notifications/{method}"), "params": params}))
            .await;
    }

    pub fn running(&self) -> usize {
        self.pids.iter().filter(|pid| is_running(**pid)).count()
    }

    pub async fn ends(&self) {
        eventually("the child has ended", async || self.running() == 0).await;
    }
}

pub fn is_running(pid: u32) -> bool {
    if cfg!(target_os = "linux") {
        return std::fs::read_to_string(format!("/proc/{pid}/stat"))
            .is_ok_and(|stat| !stat.contains(") Z "));
    }
    let signal = std::process::Command::new("kill")
        .args(["-0", &pid.to_string()])
        .output();
    signal.unwrap().status.success()
}

/// An MCP client that sends exactly what the test says.
#[derive(Clone)]
pub struct McpClient {
    pub url: String,
    pub token: Value,
    pub session: Option<String>,
}

/// The messages of an answer, whether that is JSON or an event stream.
pub struct Incoming {
    chunks: futures_util::stream::BoxStream<'static, reqwest::Result<bytes::Bytes>>,
    unread: String,
}

impl Incoming {
    pub async fn open(request: RequestBuilder) -> Self {
        let response = soon(request.send()).await.unwrap();
        assert_eq!(response.status(), 200, "{}", response.text().await.unwrap());
        Self {
            chunks: response.bytes_stream().boxed(),
            unread: String::new(),
        }
    }

    /// Returns `null` once the answer has ended or is cut.
    pub async fn next(&mut self) -> Value {
        loop {
            if let Some((line, rest)) = self.unread.clone().split_once('\n') {
                self.unread = rest.to_owned();
                if let Some(data) = line.strip_prefix("data: ") {
                    return serde_json::from_str(data).unwrap_or_else(|_| json!(data));
                }
                continue;
            }
            match soon(self.chunks.next()).await {
                Some(Ok(chunk)) => self.unread += &String::from_utf8_lossy(&chunk),
                _ => {
                    return serde_json::from_str(&std::mem::take(&mut self.unread))
                        .unwrap_or_default();
                }
            }
        }
    }
}

impl McpClient {
    pub async fn of(world: &World, path: &str, username: &str) -> Self {
        Self {
            url: format!("{}{path}", world.base),
            token: world.token_at(path, username).await,
            session: None,
        }
    }

    pub fn request(&self, method: &str) -> RequestBuilder {
        let request = http()
            .request(method.parse().unwrap(), &self.url)
            .bearer_auth(text(&self.token))
            .header("accept", "application/json, text/event-stream");
        self.session
            .iter()
            .fold(request, |request, id| request.header("mcp-session-id", id))
    }

    pub fn post(&self, message: Value) -> RequestBuilder {
        self.request("POST")
            .json(&with(message, json!({"jsonrpc": "2.0"})))
    }

    /// A request of the modern era. `params._meta` adds to the usual one.
    pub fn modern(&self, method: &str, params: Value) -> RequestBuilder {
        let usual = json!({
            "io.modelcontextprotocol/protocolVersion": MODERN,
            "io.modelcontextprotocol/clientCapabilities": {"elicitation": {}, "roots": {}},
        });
        let meta = with(usual, params.get("_meta").cloned().unwrap_or(json!({})));
        let version = text(&meta["io.modelcontextprotocol/protocolVersion"]).to_owned();
        let name = params["name"]
            .as_str()
            .or(params["uri"].as_str())
            .map(str::to_owned);
        let request = self
            .post(rpc(method, with(params, json!({"_meta": meta}))))
            .header("mcp-protocol-version", version)
            .header("mcp-method", method);
        name.into_iter()
            .fold(request, |request, name| request.header("mcp-name", name))
    }

    pub fn initialize(&self) -> RequestBuilder {
        let capabilities = json!({"sampling": {}, "roots": {"listChanged": true}});
        self.post(rpc(
            "initialize",
            json!({"protocolVersion": "2025-06-18", "capabilities": capabilities}),
        ))
    }

    /// Opens a session with a legacy server.
    pub async fn begin(&self, server: &StdioServer) -> (Self, Peer) {
        let serve = async {
            let mut peer = server.accept().await;
            let initialize = peer.expect("initialize").await;
            assert_eq!(
                initialize["params"]["capabilities"],
                json!({"sampling": {}})
            );
            peer.answer(&initialize, json!({"protocolVersion": "2025-06-18"}))
                .await;
            peer
        };
        let (reply, peer) = tokio::join!(send(self.initialize()), serve);
        (self.in_session(&reply), peer)
    }

    pub fn in_session(&self, reply: &Reply) -> Self {
        Self {
            session: Some(reply.header("mcp-session-id").to_owned()),
            ..self.clone()
        }
    }

    /// Sends a ping, which the peer answers.
    pub async fn pings(&self, peer: &mut Peer) {
        let serve = async {
            let ping = peer.expect("ping").await;
            peer.answer(&ping, json!({})).await;
        };
        let (reply, ()) = tokio::join!(send(self.post(rpc("ping", json!({})))), serve);
        assert_eq!(reply.ok(), json!({"jsonrpc": "2.0", "id": 7, "result": {}}));
    }
}
