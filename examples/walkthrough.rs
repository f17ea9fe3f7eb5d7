//! Plays the main job from end to end, with the official Rust SDK as MCP client and MCP server.
//!
//! ```sh
//! cargo run --example walkthrough
//! ```

use std::error::Error;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use axum::http::request::Parts;
use hallpass::{Clock, Guard, GuardSettings, Server, Settings};
use reqwest::{RequestBuilder, StatusCode, header};
use rmcp::handler::server::tool::Extension;
use rmcp::model::CallToolRequestParams;
use rmcp::transport::auth::{AuthClient, AuthorizationManager, AuthorizationRequest, OAuthState};
use rmcp::transport::streamable_http_client::StreamableHttpClientTransportConfig;
use rmcp::transport::streamable_http_server::session::local::LocalSessionManager;
use rmcp::transport::{
    StreamableHttpClientTransport, StreamableHttpServerConfig, StreamableHttpService,
};
use rmcp::{ServiceExt, tool, tool_router};
use serde_json::{Value, json};
use tokio::net::TcpListener;

type Outcome<T> = Result<T, Box<dyn Error>>;

const PASSWORD: &str = "correct horse battery staple";

/// An MCP server with no authentication of its own.
#[derive(Clone)]
struct Tools;

#[tool_router(server_handler)]
impl Tools {
    #[tool(description = "Says who is calling")]
    fn whoami(&self, Extension(request): Extension<Parts>) -> String {
        request
            .headers
            .get("x-hallpass-subject")
            .and_then(|subject| subject.to_str().ok())
            .unwrap_or_default()
            .to_owned()
    }
}

#[tokio::main]
async fn main() -> Outcome<()> {
    let http = reqwest::Client::builder()
        .redirect(reqwest::redirect::Policy::none())
        .no_proxy()
        .build()?;
    let data_dir = tempfile::tempdir()?;
    let admin_token = format!("{:032x}", rand::random::<u128>());
    let settings = Settings::from_toml(&format!(
        "[server]\nlisten = '127.0.0.1:0'\ndata_dir = '{}'",
        data_dir.path().display()
    ))?;
    let server = Server::start(settings.with_admin_token(&admin_token), Clock::system()).await?;
    let admin = |path: &str| format!("{}/admin{path}", server.issuer());
    println!(" 1. Hallpass runs at {}.", server.issuer());

    let guard_address = TcpListener::bind("127.0.0.1:0").await?.local_addr()?;
    let url = format!("http://{guard_address}/mcp");
    let user = ask(
        http.post(admin("/users")),
        &admin_token,
        json!({"username": "alice", "password": PASSWORD}),
    )
    .await?;
    let resource = ask(
        http.post(admin("/resources")),
        &admin_token,
        json!({"uri": url}),
    )
    .await?;
    println!(" 2. An admin adds the user alice and the resource {url}.");

    let upstream = format!("http://{}", start_mcp_server().await?);
    let credentials = (
        text(&resource, "/client_id")?,
        text(&resource, "/client_secret")?,
    );
    let guard = Guard::start(GuardSettings::new(
        server.issuer(),
        credentials,
        &upstream,
        guard_address,
    ))
    .await?;
    println!(
        " 3. The guard stands in front of an MCP server at {upstream}, which has no authentication."
    );

    let client = AuthClient::new(http.clone(), authorize(&http, &url).await?);
    let transport = StreamableHttpClientTransport::with_client(
        client.clone(),
        StreamableHttpClientTransportConfig::with_uri(url.as_str()),
    );
    let session = ().serve(transport).await?;
    let answer = json!(
        session
            .call_tool(CallToolRequestParams::new("whoami"))
            .await?
    );
    expect(
        text(&answer, "/content/0/text")? == text(&user, "/id")?,
        "the tool to see alice",
    )?;
    println!(
        " 8. It calls the tool whoami, which sees alice: {}.",
        text(&user, "/id")?
    );

    client.auth_manager.lock().await.refresh_token().await?;
    session
        .call_tool(CallToolRequestParams::new("whoami"))
        .await?;
    session.cancel().await?;
    let token = client.auth_manager.lock().await.get_access_token().await?;
    println!(" 9. It refreshes, and calls the tool with its new token.");

    let change = http.put(admin(&format!(
        "/users/{}/password?wait=5",
        text(&user, "/id")?
    )));
    let asked = Instant::now();
    let receipt = ask(
        change,
        &admin_token,
        json!({"password": "another long password"}),
    )
    .await?;
    let status = http.post(&url).bearer_auth(token).send().await?.status();
    let elapsed = asked.elapsed();
    expect(
        status == StatusCode::UNAUTHORIZED,
        "the token to be refused",
    )?;
    println!(
        "10. Her password changes. The receipt names \"{}\" as confirmed.",
        text(&receipt, "/revocation/confirmed/0/name")?
    );
    expect(
        client
            .auth_manager
            .lock()
            .await
            .refresh_token()
            .await
            .is_err(),
        "the refresh token to be dead",
    )?;
    println!("11. The refresh token is dead.");
    println!(
        "12. The unexpired token gets 401, {elapsed:.1?} after the change was asked for, hashing the new password included."
    );

    guard.stop().await;
    server.stop().await;
    Ok(())
}

async fn start_mcp_server() -> Outcome<SocketAddr> {
    let mcp = StreamableHttpService::new(
        || Ok(Tools),
        Arc::new(LocalSessionManager::default()),
        StreamableHttpServerConfig::default(),
    );
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(
        axum::serve(listener, axum::Router::new().route_service("/mcp", mcp)).into_future(),
    );
    Ok(address)
}

/// What an MCP client does when it knows only the server's URL.
async fn authorize(http: &reqwest::Client, url: &str) -> Outcome<AuthorizationManager> {
    let refused = http.post(url).send().await?;
    expect(refused.status() == StatusCode::UNAUTHORIZED, "a 401")?;
    let challenge = refused
        .headers()
        .get(header::WWW_AUTHENTICATE)
        .ok_or("no challenge")?
        .to_str()?;
    println!(" 4. An MCP client calls that URL, and gets 401: {challenge}");

    let mut oauth = OAuthState::new(url, None).await?;
    let request = AuthorizationRequest::new("http://127.0.0.1:8976/callback")
        .with_client_name("Walkthrough")
        .with_challenge(challenge);
    oauth.start_authorization(request).await?;
    println!(" 5. It discovers Hallpass and registers itself.");

    let callback = sign_in_and_consent(http, &oauth.get_authorization_url().await?).await?;
    println!(" 6. Alice signs in and consents.");
    oauth.handle_callback_url(&callback).await?;
    println!(" 7. The client redeems the code.");
    Ok(oauth.into_authorization_manager().ok_or("not authorized")?)
}

/// Plays the browser. Returns the URL that it is sent back to.
async fn sign_in_and_consent(http: &reqwest::Client, url: &str) -> Outcome<String> {
    let mut cookies = Vec::new();
    let mut visit = async |request: RequestBuilder| -> Outcome<(String, String)> {
        let response = request
            .header(header::COOKIE, cookies.join("; "))
            .send()
            .await?
            .error_for_status()?;
        for cookie in response.headers().get_all(header::SET_COOKIE) {
            cookies.extend(cookie.to_str()?.split(';').next().map(str::to_owned));
        }
        let location = response
            .headers()
            .get(header::LOCATION)
            .map_or(Ok(""), |location| location.to_str())?
            .to_owned();
        let page = response.text().await?;
        let ticket = page
            .split(r#"name="request" value=""#)
            .nth(1)
            .and_then(|rest| rest.split('"').next());
        Ok((ticket.unwrap_or_default().to_owned(), location))
    };
    let site = reqwest::Url::parse(url)?;
    let (ticket, _) = visit(http.get(url)).await?;
    let form = [
        ("request", ticket.as_str()),
        ("username", "alice"),
        ("password", PASSWORD),
    ];
    let (_, consent_page) = visit(http.post(site.join("/sign-in")?).form(&form)).await?;
    let (ticket, _) = visit(http.get(site.join(&consent_page)?)).await?;
    Ok(visit(
        http.post(site.join("/oauth/consent")?)
            .form(&[("request", ticket.as_str()), ("decision", "approve")]),
    )
    .await?
    .1)
}

async fn ask(request: RequestBuilder, admin_token: &str, body: Value) -> Outcome<Value> {
    Ok(request
        .bearer_auth(admin_token)
        .json(&body)
        .send()
        .await?
        .error_for_status()?
        .json()
        .await?)
}

fn text<'a>(value: &'a Value, pointer: &str) -> Outcome<&'a str> {
    Ok(value
        .pointer(pointer)
        .and_then(Value::as_str)
        .ok_or_else(|| format!("the answer has no {pointer}"))?)
}

fn expect(holds: bool, what: &str) -> Outcome<()> {
    if holds {
        Ok(())
    } else {
        Err(format!("expected {what}").into())
    }
}
