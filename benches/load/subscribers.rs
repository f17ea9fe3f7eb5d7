//! Times revocations from the request to their delivery, or to their receipt. It prints the times as JSON.
//!
//! Its arguments are `delivery` or `receipt`, the numbers of subscribers and of revocations, and each node's URL.
//! The first node is the issuer and gets the revocations. Subscribers are dealt out to all.

use std::error::Error;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use hallpass::verifier::Verifier;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const WARM_UP: usize = 20;
const PAUSE: Duration = Duration::from_millis(20);
const PATIENCE: Duration = Duration::from_secs(20);

struct Admin {
    http: reqwest::Client,
    issuer: String,
    token: String,
}

/// A resource's credentials, and a client whose revocation concerns that resource.
struct Target {
    admin: Admin,
    id: String,
    secret: String,
    revoke_path: String,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [until, subscribers, rounds, nodes @ ..] = arguments.as_slice() else {
        return Err("give delivery|receipt SUBSCRIBERS REVOCATIONS URL...".into());
    };
    let admin = Admin {
        http: reqwest::Client::builder().no_proxy().build()?,
        issuer: nodes.first().ok_or("give a node's URL")?.clone(),
        token: std::env::var("HALLPASS_ADMIN_TOKEN")?,
    };
    let homes: Vec<&String> = nodes.iter().cycle().take(subscribers.parse()?).collect();
    let target = Target::new(admin).await?;
    let mut times = match until.as_str() {
        "delivery" => target.time_deliveries(&homes, rounds.parse()?).await?,
        _ => target.time_receipts(&homes, rounds.parse()?).await?,
    };
    times.sort();
    let millis = |percent: usize| {
        times
            .get((times.len() * percent).div_ceil(100) - 1)
            .map(|time| time.as_secs_f64() * 1000.0)
    };
    println!(
        "{}",
        json!({"samples": times.len(), "p50": millis(50), "p99": millis(99), "max": millis(100)})
    );
    Ok(())
}

fn text(answer: &Value, member: &str) -> Result<String> {
    let text = answer.get(member).and_then(Value::as_str);
    Ok(text
        .ok_or_else(|| format!("the answer has no {member}"))?
        .to_owned())
}

impl Admin {
    async fn post(&self, path: &str, body: Value) -> Result<Value> {
        let request = self
            .http
            .post(format!("{}/admin{path}", self.issuer))
            .bearer_auth(&self.token);
        Ok(request
            .json(&body)
            .send()
            .await?
            .error_for_status()?
            .json()
            .await?)
    }
}

impl Target {
    async fn new(admin: Admin) -> Result<Self> {
        let uri = format!("https://mcp.example.com/{}", rand::random::<u64>());
        let resource = admin.post("/resources", json!({"uri": uri})).await?;
        let client = admin.post("/clients", json!({"resources": [uri]})).await?;
        Ok(Self {
            admin,
            id: text(&resource, "client_id")?,
            secret: text(&resource, "client_secret")?,
            revoke_path: format!("/clients/{}/revoke", text(&client, "client_id")?),
        })
    }

    /// A bare socket, since all readers share one core.
    async fn subscribe(&self, node: &str) -> Result<Lines<BufReader<TcpStream>>> {
        let mut socket = TcpStream::connect(node.trim_start_matches("http://")).await?;
        let basic = BASE64_STANDARD.encode(format!("{}:{}", self.id, self.secret));
        let request = format!(
            "GET /revocations/stream HTTP/1.1\r\nHost: bench\r\nAuthorization: Basic {basic}\r\n\r\n"
        );
        socket.write_all(request.as_bytes()).await?;
        let mut lines = BufReader::new(socket).lines();
        while timeout(PATIENCE, lines.next_line())
            .await??
            .ok_or("the stream was refused")?
            != "event: ready"
        {}
        Ok(lines)
    }

    /// One time for each revocation and subscriber.
    async fn time_deliveries(&self, homes: &[&String], rounds: usize) -> Result<Vec<Duration>> {
        let (mut readers, mut times) = (JoinSet::new(), Vec::new());
        let (arrived, mut arrivals) = mpsc::channel(homes.len());
        for node in homes {
            let (mut lines, arrived) = (self.subscribe(node).await?, arrived.clone());
            readers.spawn(async move {
                while let Ok(Some(line)) = lines.next_line().await {
                    if line == "event: revoked" {
                        let id = lines.next_line().await.ok().flatten();
                        arrived.send((Instant::now(), id)).await.ok();
                    }
                }
            });
        }
        for _ in 0..WARM_UP + rounds {
            tokio::time::sleep(PAUSE).await;
            let asked = Instant::now();
            let answer = self.admin.post(&self.revoke_path, json!({})).await?;
            let expected = answer
                .pointer("/revocation/seq")
                .map(|seq| format!("id: {seq}"));
            for _ in homes {
                match timeout(PATIENCE, arrivals.recv()).await? {
                    Some((at, id)) if id == expected => times.push(at - asked),
                    _ => return Err("a subscriber got another entry than the one revoked".into()),
                }
            }
        }
        Ok(times.split_off(WARM_UP * homes.len()))
    }

    async fn time_receipts(&self, homes: &[&String], rounds: usize) -> Result<Vec<Duration>> {
        let (mut verifiers, mut times) = (Vec::new(), Vec::new());
        for node in homes {
            let builder = Verifier::builder(&self.admin.issuer, &self.id, &self.secret);
            let verifier = builder.server_url(*node).start()?;
            timeout(PATIENCE, verifier.ready()).await??;
            verifiers.push(verifier);
        }
        for _ in 0..WARM_UP + rounds {
            tokio::time::sleep(PAUSE).await;
            let asked = Instant::now();
            let answer = self
                .admin
                .post(&format!("{}?wait=10", self.revoke_path), json!({}))
                .await?;
            times.push(asked.elapsed());
            let confirmed = answer
                .pointer("/revocation/confirmed")
                .and_then(Value::as_array);
            if confirmed.map(Vec::len) != Some(homes.len()) {
                return Err("a verifier did not confirm".into());
            }
        }
        Ok(times.split_off(WARM_UP))
    }
}
