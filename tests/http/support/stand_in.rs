//! A loopback server that plays whatever a test needs: an upstream, a client's host, a receiver.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};

use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::PrivatePkcs8KeyDer;

use super::*;

type Answer =
    Arc<dyn Fn(Request) -> futures_util::future::BoxFuture<'static, Response> + Send + Sync>;

/// Answers a path that it was not told about by describing the request.
#[derive(Clone)]
pub struct StandIn {
    pub url: String,
    answers: Arc<Mutex<HashMap<String, Answer>>>,
    requests: Arc<Mutex<Vec<Value>>>,
}

static CERTIFICATE: LazyLock<rcgen::CertifiedKey<rcgen::KeyPair>> = LazyLock::new(|| {
    rcgen::generate_simple_self_signed(["localhost".to_owned(), "127.0.0.1".to_owned()]).unwrap()
});

/// A file with the certificate of every [`StandIn::https`].
pub fn ca_file() -> std::path::PathBuf {
    static FILE: LazyLock<tempfile::NamedTempFile> = LazyLock::new(|| {
        let file = tempfile::NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        std::fs::write(file.path(), CERTIFICATE.cert.pem()).unwrap();
        file
    });
    FILE.path().to_owned()
}

/// Writes a new certificate and its key as `cert.pem` and `key.pem`. Returns a client that trusts only it.
pub fn write_certificate(dir: &std::path::Path, host: &str) -> reqwest::Client {
    let pair = rcgen::generate_simple_self_signed([host.to_owned()]).unwrap();
    std::fs::write(dir.join("cert.pem"), pair.cert.pem()).unwrap();
    std::fs::write(dir.join("key.pem"), pair.signing_key.serialize_pem()).unwrap();
    let root = reqwest::Certificate::from_der(pair.cert.der()).unwrap();
    reqwest::Client::builder()
        .no_proxy()
        .pool_max_idle_per_host(0)
        .tls_certs_only([root])
        .build()
        .unwrap()
}

/// The settings that let the server fetch from a stand-in.
pub fn may_fetch() -> String {
    format!(
        "outbound.allow_networks = ['127.0.0.1']\noutbound.ca_file = '{}'\n",
        ca_file().display()
    )
}

struct TlsListener(TcpListener, TlsAcceptor);

impl axum::serve::Listener for TlsListener {
    type Io = tokio_rustls::server::TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            let (socket, peer) = self.0.accept().await.unwrap();
            if let Ok(stream) = self.1.accept(socket).await {
                return (stream, peer);
            }
        }
    }

    fn local_addr(&self) -> std::io::Result<SocketAddr> {
        self.0.local_addr()
    }
}

impl StandIn {
    pub async fn http() -> Self {
        let (stand_in, listener, app) = Self::bind("http").await;
        tokio::spawn(axum::serve(listener, app).into_future());
        stand_in
    }

    pub async fn https() -> Self {
        let (stand_in, listener, app) = Self::bind("https").await;
        let key = PrivatePkcs8KeyDer::from(CERTIFICATE.signing_key.serialize_der());
        let provider = Arc::new(tokio_rustls::rustls::crypto::aws_lc_rs::default_provider());
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![CERTIFICATE.cert.der().clone()], key.into())
            .unwrap();
        tokio::spawn(
            axum::serve(TlsListener(listener, Arc::new(config).into()), app).into_future(),
        );
        stand_in
    }

    async fn bind(scheme: &str) -> (Self, TcpListener, axum::Router) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let stand_in = Self {
            url: format!("{scheme}://{}", listener.local_addr().unwrap()),
            answers: Arc::default(),
            requests: Arc::default(),
        };
        let this = stand_in.clone();
        (
            stand_in,
            listener,
            axum::Router::new().fallback(move |request: Request| this.clone().handle(request)),
        )
    }

    async fn handle(self, request: Request) -> Response {
        let (head, body) = request.into_parts();
        let line = |name| {
            head.headers
                .get_all(name)
                .iter()
                .map(|value| value.to_str().unwrap())
                .collect::<Vec<_>>()
                .join(", ")
        };
        let headers: Value = head
            .headers
            .keys()
            .map(|name| (name.as_str(), line(name)))
            .collect();
        let mut seen = json!({"method": head.method.as_str(), "path": head.uri.path(), "target": head.uri.to_string(), "headers": headers});
        let body = match head.headers.contains_key("x-streams") {
            true => body,
            false => {
                let bytes = axum::body::to_bytes(body, usize::MAX)
                    .await
                    .unwrap_or_default();
                seen["body"] = json!(String::from_utf8_lossy(&bytes));
                Body::from(bytes)
            }
        };
        self.requests.lock().push(seen.clone());
        let answer = self.answers.lock().get(head.uri.path()).cloned();
        match answer {
            Some(answer) => answer(Request::from_parts(head, body)).await,
            None => response(200, &[], seen.to_string()),
        }
    }

    pub fn on<F: Future<Output = Response> + Send + 'static>(
        &self,
        path: &str,
        answer: impl Fn(Request) -> F + Send + Sync + 'static,
    ) {
        self.answers.lock().insert(
            path.to_owned(),
            Arc::new(move |request| Box::pin(answer(request))),
        );
    }

    /// Returns the URL.
    pub fn serve(&self, path: &str, status: u16, headers: &[(&str, &str)], body: &Value) -> String {
        let headers: Vec<(String, String)> = headers
            .iter()
            .map(|(name, value)| ((*name).to_owned(), (*value).to_owned()))
            .collect();
        let body = body.to_string();
        self.on(path, move |_| {
            let headers: Vec<(&str, &str)> = headers
                .iter()
                .map(|(name, value)| (name.as_str(), value.as_str()))
                .collect();
            std::future::ready(response(status, &headers, body.clone()))
        });
        format!("{}{path}", self.url)
    }

    /// Answers the next request for `path` with an event stream of what the test sends.
    pub fn stream(&self, path: &str) -> mpsc::UnboundedSender<String> {
        let (sender, receiver) = mpsc::unbounded_channel::<String>();
        let receiver = Mutex::new(Some(receiver));
        self.on(path, move |_| {
            let mut receiver = receiver
                .lock()
                .take()
                .unwrap_or_else(|| mpsc::unbounded_channel().1);
            let chunks = futures_util::stream::poll_fn(move |context| {
                receiver
                    .poll_recv(context)
                    .map(|chunk| chunk.map(|text| Ok::<_, String>(Bytes::from(text))))
            });
            std::future::ready(response(
                200,
                &[("content-type", "text/event-stream")],
                Body::from_stream(chunks),
            ))
        });
        sender
    }

    pub fn requests(&self, path: &str) -> Vec<Value> {
        self.requests
            .lock()
            .iter()
            .filter(|request| request["path"] == path)
            .cloned()
            .collect()
    }

    /// Publishes a metadata document that names itself, and returns its client.
    pub fn publish(
        &self,
        world: &World,
        path: &str,
        headers: &[(&str, &str)],
        metadata: Value,
    ) -> Agent {
        let document = with(
            json!({"client_id": format!("{}{path}", self.url)}),
            metadata,
        );
        self.serve(path, 200, headers, &document);
        world.agent_of(with(
            document,
            json!({"client_id": format!("{}{path}", self.url), "client_secret": null}),
        ))
    }
}

pub fn response(status: u16, headers: &[(&str, &str)], body: impl Into<Body>) -> Response {
    headers
        .iter()
        .fold(
            Response::builder().status(status),
            |response, (name, value)| response.header(*name, *value),
        )
        .body(body.into())
        .unwrap()
}
