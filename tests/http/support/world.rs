//! A server of a test's own, with a clock that the test moves.

use std::net::SocketAddr;
use std::time::Duration;

use hallpass::{Clock, Guard, GuardSettings, Server, Settings};
use reqwest::{Method, RequestBuilder};
use tempfile::TempDir;

use super::*;

pub const ADMIN_TOKEN: &str = "an-admin-token-for-tests";
pub const PASSWORD: &str = "correct horse battery staple";
pub const RESOURCE: &str = "https://mcp.example.com/mcp";
/// Makes the rate limits apply, and lets a test say which address it calls from.
pub const LIMITED: &str = "rate_limit.exempt = []\nserver.trusted_proxies = ['127.0.0.1']";

pub struct World {
    server: Option<Server>,
    pub dir: TempDir,
    pub database: String,
    pub clock: Clock,
    /// Where the routes are, which is the issuer unless the settings name another.
    pub base: String,
    pub address: SocketAddr,
    /// The user alice.
    pub user: Value,
    /// [`RESOURCE`], with its credentials.
    pub resource: Value,
}

/// A new, empty database.
pub async fn new_database(dir: &TempDir) -> String {
    let Ok(server) = std::env::var("HALLPASS_TEST_POSTGRES") else {
        return dir.path().join("hallpass.db").display().to_string();
    };
    let name = format!("test_{:x}", rand::random::<u64>());
    run_sql(
        &format!("{server}/postgres"),
        &format!("CREATE DATABASE {name}"),
    )
    .await;
    format!("{server}/{name}")
}

/// Returns the connection, so that a transaction can be held open.
pub async fn run_sql(database: &str, sql: &str) -> Box<dyn std::any::Any> {
    use diesel::connection::{Connection, SimpleConnection};
    if database.starts_with("postgres://") {
        let (client, connection) = tokio_postgres::connect(database, tokio_postgres::NoTls)
            .await
            .unwrap();
        tokio::spawn(connection);
        client.batch_execute(sql).await.unwrap();
        return Box::new(client);
    }
    let mut connection = diesel::SqliteConnection::establish(database).unwrap();
    connection
        .batch_execute(&format!("PRAGMA busy_timeout = 10000; {sql}"))
        .unwrap();
    Box::new(connection)
}

/// An address that stays free across a restart: no other test, and no outgoing connection, uses its IP.
pub fn free_address() -> SocketAddr {
    let ip = if cfg!(target_os = "linux") {
        [
            127,
            rand::random_range(1..255),
            rand::random(),
            rand::random_range(2..255),
        ]
    } else {
        [127, 0, 0, 1]
    };
    std::net::TcpListener::bind(SocketAddr::from((ip, 0)))
        .unwrap()
        .local_addr()
        .unwrap()
}

impl World {
    /// With the user alice and one resource.
    pub async fn start() -> Self {
        Self::with("").await
    }

    pub async fn with(settings: &str) -> Self {
        let mut world = Self::empty(settings).await;
        world.user = world.add_user("alice", json!({})).await;
        world.resource = world.create("/resources", json!({"uri": RESOURCE})).await;
        world
    }

    pub async fn empty(settings: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let database = new_database(&dir).await;
        let clock = Clock::manual(Clock::system().now());
        let mut world = Self {
            server: None,
            dir,
            database,
            clock,
            base: String::new(),
            address: free_address(),
            user: Value::Null,
            resource: Value::Null,
        };
        world.restart(settings).await;
        world
    }

    pub async fn stop(&mut self) {
        if let Some(server) = self.server.take() {
            server.stop().await;
        }
    }

    pub async fn restart(&mut self, settings: &str) {
        self.stop().await;
        let server = Server::start(self.settings(settings), self.clock.clone())
            .await
            .unwrap();
        self.base = format!(
            "http://{}{}",
            self.address,
            url::Url::parse(server.issuer())
                .unwrap()
                .path()
                .trim_end_matches('/')
        );
        self.server = Some(server);
    }

    pub async fn reload(&self, settings: &str) -> Result<(), hallpass::StartError> {
        self.server
            .as_ref()
            .unwrap()
            .reload(&self.settings(settings))
            .await
    }

    /// A token for a server of the built-in guard.
    pub async fn token_at(&self, path: &str, username: &str) -> Value {
        let resource = json!({"resource": format!("{}{path}", self.base)});
        self.agent().await.connect_as(username, resource).await["access_token"].clone()
    }

    pub fn settings(&self, own: &str) -> Settings {
        let usual = [
            ("server.listen", format!("'{}'", self.address)),
            (
                "server.data_dir",
                format!("'{}'", self.dir.path().display()),
            ),
            ("server.database", format!("'{}'", self.database)),
            ("server.workers", "2".to_owned()),
            ("accounts.password_cost", "4".to_owned()),
        ];
        let usual: Vec<String> = usual
            .iter()
            .filter(|(key, _)| !own.contains(key))
            .map(|(key, value)| format!("{key} = {value}\n"))
            .collect();
        Settings::from_toml(&(usual.concat() + own))
            .unwrap()
            .with_admin_token(ADMIN_TOKEN)
    }

    pub fn setup_link(&self) -> Option<String> {
        self.server.as_ref()?.setup_link().map(str::to_owned)
    }

    pub async fn admin_token(&self, limits: Value) -> String {
        text(
            &self
                .create("/admin-tokens", with(json!({"name": "Limited"}), limits))
                .await["token"],
        )
        .to_owned()
    }

    pub fn advance(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
    }

    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        http().request(
            Method::from_bytes(method.as_bytes()).unwrap(),
            format!("{}{path}", self.base),
        )
    }

    pub async fn get(&self, path: &str) -> Reply {
        send(self.request("GET", path)).await
    }

    pub async fn form(&self, path: &str, form: Value) -> Reply {
        send(self.request("POST", path).form(&fields(&form))).await
    }

    pub async fn admin(&self, method: &str, path: &str, body: Value) -> Reply {
        self.admin_as(ADMIN_TOKEN, method, path, body).await
    }

    pub async fn admin_as(&self, token: &str, method: &str, path: &str, body: Value) -> Reply {
        let request = self
            .request(method, &format!("/admin{path}"))
            .bearer_auth(token);
        send(if body.is_null() {
            request
        } else {
            request.json(&body)
        })
        .await
    }

    pub async fn read(&self, path: &str) -> Value {
        self.admin("GET", path, Value::Null).await.ok()
    }

    pub async fn create(&self, path: &str, body: Value) -> Value {
        self.admin("POST", path, body).await.expect(201)
    }

    pub async fn patch(&self, path: &str, body: Value) -> Value {
        self.admin("PATCH", path, body).await.ok()
    }

    /// A change that has no body.
    pub async fn act(&self, method: &str, path: &str) -> Value {
        self.admin(method, path, Value::Null).await.ok()
    }

    pub async fn add_user(&self, username: &str, more: Value) -> Value {
        self.create(
            "/users",
            with(json!({"username": username, "password": PASSWORD}), more),
        )
        .await
    }

    pub fn user_path(&self, below: &str) -> String {
        format!("/users/{}{below}", text(&self.user["id"]))
    }

    pub async fn change_resource(&self, changes: Value) -> Value {
        self.patch(
            &format!("/resources/{}", text(&self.resource["id"])),
            changes,
        )
        .await
    }

    /// A request with a resource's own credentials.
    pub fn as_resource(&self, resource: &Value, method: &str, path: &str) -> RequestBuilder {
        self.request(method, path).basic_auth(
            text(&resource["client_id"]),
            Some(text(&resource["client_secret"])),
        )
    }

    pub async fn introspect(&self, token: &Value) -> Value {
        send(
            self.as_resource(&self.resource, "POST", "/oauth/introspect")
                .form(&[("token", text(token))]),
        )
        .await
        .ok()
    }

    pub async fn is_active(&self, token: &Value) -> bool {
        self.introspect(token).await["active"].as_bool().unwrap()
    }

    pub async fn verifier(&self) -> hallpass::verifier::Verifier {
        let id = text(&self.resource["client_id"]);
        let secret = text(&self.resource["client_secret"]);
        let verifier = hallpass::verifier::Verifier::builder(&self.base, id, secret)
            .clock(self.clock.clone())
            .start()
            .unwrap();
        soon(verifier.ready()).await.unwrap();
        verifier
    }

    pub fn guard_settings(&self, upstream: &str) -> GuardSettings {
        let credentials = (
            text(&self.resource["client_id"]),
            text(&self.resource["client_secret"]),
        );
        let mut settings = GuardSettings::new(&self.base, credentials, upstream, free_address());
        settings.clock = self.clock.clone();
        settings
    }

    pub async fn guard(&self, upstream: &StandIn) -> Guarded {
        Guarded::start(self.guard_settings(&upstream.url)).await
    }
}

pub struct Guarded {
    pub guard: Guard,
    pub url: String,
}

impl Guarded {
    pub async fn start(settings: GuardSettings) -> Self {
        let guard = Guard::start(settings).await.unwrap();
        let guarded = Self {
            url: format!("http://{}", guard.address()),
            guard,
        };
        guarded.until_ready(true).await;
        guarded
    }

    pub async fn until_ready(&self, ready: bool) {
        eventually("the guard's readiness changed", async || {
            (get(&format!("{}/.hallpass/readyz", self.url)).await.status == 200) == ready
        })
        .await;
    }

    pub fn request(&self, method: &str, path: &str, token: &Value) -> RequestBuilder {
        http()
            .request(
                Method::from_bytes(method.as_bytes()).unwrap(),
                format!("{}{path}", self.url),
            )
            .bearer_auth(text(token))
    }

    pub async fn status(&self, token: &Value) -> u16 {
        send(self.request("GET", "/mcp", token)).await.status
    }
}
