//! What a badge says about its service.

use serde_json::{Value, json};

use crate::actors::Actors;
use crate::actors::token_issuer::ServiceToken;
use crate::app::AppState;
use crate::crypto::secret::Secret;
use crate::outbound::FetchError;
use crate::outbound::mcp::Listing;
use crate::protocol::badge::MAX_CONTENT_BYTES;
use crate::protocol::error::{Code, Result, require};
use crate::protocol::json::parse_object;
use crate::protocol::text::quoted;
use crate::store::audit::Author;
use crate::store::services::{Service, ServiceKind};

pub(super) async fn of(
    actors: &Actors,
    by: &Author,
    service: &Service,
    document: Option<Value>,
    server_token: Option<Secret>,
) -> Result<Value> {
    let content = match (*service.kind, document, &service.url) {
        (ServiceKind::McpServer, Some(_), _) => {
            return Err(Code::InvalidRequest
                .because("An MCP server's badge lists the live server. Leave `document` out."));
        }
        (ServiceKind::McpServer, None, url) => {
            let Listing { tools, resources } =
                live_listing(actors, by, service, server_token).await?;
            json!({"name": service.name, "url": url, "tools": tools, "resources": resources})
        }
        (ServiceKind::Agent, Some(document), _) => document,
        (ServiceKind::Agent, None, Some(url)) => agent_card(&actors.app, service, url).await?,
        (ServiceKind::Agent, None, None) => json!({"name": service.name}),
    };
    require!(
        content.is_object() && content.to_string().len() <= MAX_CONTENT_BYTES,
        InvalidRequest,
        "A badge holds a JSON object of at most {MAX_CONTENT_BYTES} bytes."
    );
    Ok(content)
}

/// Fetches the listing from the service's MCP server. If that server is a Hallpass resource, the
/// call authenticates as the service, with the resource's default scopes.
pub(crate) async fn live_listing(
    actors: &Actors,
    by: &Author,
    service: &Service,
    mut token: Option<Secret>,
) -> Result<Listing> {
    let url = service.url.as_deref().unwrap_or_default();
    let catalog = actors.app.catalog().await?;
    if let (None, Ok(resource)) = (&token, catalog.find_resource(url, |_| false)) {
        let request = ServiceToken {
            client_id: service.client_id.clone(),
            secret: None,
            resource_id: Some(resource.id.clone()),
            by: by.clone(),
        };
        token = Some(
            actors
                .tokens
                .ask(request)
                .await
                .map_err(|error| error.refusing_as(Code::InvalidRequest))?,
        );
    }
    actors
        .app
        .outbound
        .list_mcp_server(url, *service.url_chosen_by, token.as_ref())
        .await
        .map_err(|error| match error.code {
            Code::AccessDenied => Code::BadGateway.because(format!(
                "{error} Give a token that it takes as `server_token`."
            )),
            _ => error,
        })
}

/// Fetches the agent card from below the agent's URL, or else from its host's root, where A2A puts
/// it.
async fn agent_card(app: &AppState, service: &Service, url: &str) -> Result<Value> {
    const CARD: &str = "/.well-known/agent-card.json";
    let at_root = format!(
        "{}{CARD}",
        url::Url::parse(url)
            .map(|url| url.origin().ascii_serialization())
            .unwrap_or_default()
    );
    let nearest = if url.ends_with(".json") {
        url.to_owned()
    } else {
        format!("{}{CARD}", url.trim_end_matches('/'))
    };
    let get = async |url: &str| {
        app.outbound
            .get(url, *service.url_chosen_by, MAX_CONTENT_BYTES)
            .await
    };
    let answer = match get(&nearest).await {
        Err(FetchError::Refused(_)) if nearest != at_root => get(&at_root).await,
        answer => answer,
    };
    let fault = |why: &str| {
        Code::BadGateway.because(format!(
            "The agent card of {} cannot be used: {why}. Mend it, or give a `document`.",
            quoted(url)
        ))
    };
    let card = parse_object(&answer.map_err(|error| fault(&error.to_string()))?.body).ok();
    card.filter(|card| card.get("name").is_some_and(Value::is_string))
        .ok_or_else(|| fault("it is no JSON object with a `name`"))
}
