//! An MCP server on the official Rust SDK that checks tokens itself, with no guard in front.
//!
//! ```sh
//! HALLPASS_ISSUER=http://127.0.0.1:8400 HALLPASS_CLIENT_ID=... HALLPASS_CLIENT_SECRET=... PORT=8401 \
//!     cargo run --example mcp_server
//! ```

use std::env;
use std::error::Error;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{StatusCode, header, request::Parts};
use axum::middleware::{self, Next};
use axum::response::{AppendHeaders, IntoResponse, Response};
use axum::{Json, Router, routing};
use futures_util::StreamExt;
use hallpass::verifier::{Caller, Refusal, Verifier};
use rmcp::handler::server::tool::Extension;
use rmcp::transport::streamable_http_server::session::never::NeverSessionManager;
use rmcp::transport::{StreamableHttpServerConfig, StreamableHttpService};
use rmcp::{tool, tool_router};
use tokio::signal::unix::{SignalKind, signal};

#[derive(Clone)]
struct Tools;

#[tool_router(server_handler)]
impl Tools {
    #[tool(description = "Says who is calling")]
    fn whoami(&self, Extension(request): Extension<Parts>) -> String {
        request
            .extensions
            .get::<Caller>()
            .map(|caller| caller.subject().to_owned())
            .unwrap_or_default()
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let setting = |name: &str| env::var(name).map_err(|_| format!("set {name}"));
    let verifier = Verifier::builder(
        setting("HALLPASS_ISSUER")?,
        setting("HALLPASS_CLIENT_ID")?,
        setting("HALLPASS_CLIENT_SECRET")?,
    )
    .name("Rust example")
    .start()?;
    verifier.ready().await?;

    // Without sessions, there is none that one caller could take over from another.
    let stateless = StreamableHttpServerConfig::default().with_legacy_session_mode(false);
    let mcp = StreamableHttpService::new(
        || Ok(Tools),
        Arc::new(NeverSessionManager::default()),
        stateless,
    );
    let app = Router::new()
        .route_service("/mcp", mcp)
        .route_layer(middleware::from_fn_with_state(
            verifier.clone(),
            authenticate,
        ))
        .route(
            "/.well-known/oauth-protected-resource/mcp",
            routing::get(metadata),
        )
        .with_state(verifier.clone());

    let listener = tokio::net::TcpListener::bind(format!("127.0.0.1:{}", setting("PORT")?)).await?;
    let mut terminate = signal(SignalKind::terminate())?;
    tokio::select! {
        served = axum::serve(listener, app) => served?,
        _ = terminate.recv() => {}
        _ = tokio::signal::ctrl_c() => {}
    }
    verifier.shutdown().await;
    Ok(())
}

async fn metadata(State(verifier): State<Verifier>) -> Response {
    verifier.resource().map_or_else(
        || refuse(&verifier, Refusal::Unavailable, None),
        |resource| Json(resource.metadata()).into_response(),
    )
}

async fn authenticate(
    State(verifier): State<Verifier>,
    mut request: Request,
    next: Next,
) -> Response {
    let headers: Vec<_> = request
        .headers()
        .iter()
        .map(|(name, value)| (name.as_str(), value.as_bytes()))
        .collect();
    let caller = match verifier
        .verify_request(request.method().as_str(), request.uri().path(), headers)
        .await
    {
        Ok(caller) => caller,
        Err(refusal) => {
            return refuse(
                &verifier,
                refusal,
                request
                    .headers()
                    .get(header::AUTHORIZATION)
                    .and_then(|value| value.to_str().ok()),
            );
        }
    };
    let ended = verifier.access_ended(&caller);
    request.extensions_mut().insert(caller);
    // An answer that is still streaming stops when the caller's access does.
    next.run(request)
        .await
        .map(|body| Body::from_stream(body.into_data_stream().take_until(ended)))
}

fn refuse(verifier: &Verifier, refusal: Refusal, authorization: Option<&str>) -> Response {
    let status = StatusCode::from_u16(refusal.status()).unwrap_or(StatusCode::UNAUTHORIZED);
    let challenge = verifier
        .resource()
        .and_then(|resource| resource.answering(authorization).challenge(refusal));
    (
        status,
        AppendHeaders(challenge.map(|value| (header::WWW_AUTHENTICATE, value))),
        Json(refusal.body()),
    )
        .into_response()
}
