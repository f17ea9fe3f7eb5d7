//! Handles one request: finds its server, authenticates the caller, and authorizes the request.

use std::time::Instant;

use actix_web::http::header;
use actix_web::{HttpRequest, HttpResponse, web};

use super::admission::{Stop, admit, is_endpoint};
use super::call_rules::Denial;
use super::cutoff::CallerConnection;
use super::gate::Gate;
use super::gates::Gates;
use super::options::Placement;
use super::route::Route;
use super::sessions::path_mark;
use super::upstreams::Upstreams;
use super::{headers, rules};
use crate::http::{connections, reply};
use crate::protocol::error::{Code, Error, ErrorBody, Result, require};
use crate::protocol::feed::ResourceProfile;
use crate::protocol::scope::Scopes;
use crate::protocol::text::printable;
use crate::verifier::{Caller, Refusal};

pub(super) async fn handle(
    request: HttpRequest,
    payload: web::Payload,
    gates: web::Data<Gates>,
    upstreams: web::Data<Upstreams>,
) -> HttpResponse {
    let started = Instant::now();
    let found = connections::check(&request).and_then(|()| gates.find(&request, request.path()));
    let gate = match found {
        Ok(gate) => gate,
        Err(error) => return reply::json_error(&error),
    };
    if !CallerConnection::is_attached(&request) {
        let error = Error::unavailable("This connection cannot carry MCP. Send the request again.");
        return reply::failing(&error)
            .force_close()
            .json(ErrorBody::from(&error));
    }
    let mut caller = None;
    let mut tools = Vec::new();
    let outcome = async {
        let resource = gate.verifier.resource().ok_or(Refusal::Unavailable)?;
        let upstream = upstreams.of(&gate);
        let route = Route {
            request: &request,
            gates: &gates,
            gate: &gate,
            site: &gate
                .site(&request, request.path())
                .ok_or(Refusal::Unavailable)?,
            upstream: upstream.as_deref(),
        };
        rules::check_origin(resource.profile(), &request)?;
        if let Some(path) = public_path(&route, resource.profile()) {
            refuse_websocket(&request)?;
            return Ok(Box::pin(route.forward_public(&path, payload)).await?);
        }
        let caller = caller.insert(gate.verifier.verify_actix_request(&request).await?);
        refuse_websocket(&request)?;
        let admitted = admit(&route, payload, caller, &mut tools).await?;
        route.forward(admitted, caller).await
    }
    .await;
    let (response, refused) = match outcome {
        Ok(response) => (response, None),
        Err(Stop::Refused(Refusal::Unavailable))
            if gates.options.placement == Placement::BuiltIn =>
        {
            let error = Error::unavailable(
                "This server is disabled, or Hallpass cannot reach its database. If this lasts, ask an admin.",
            );
            (reply::json_error(&error), Some(error.to_string()))
        }
        Err(Stop::Refused(refusal)) => (
            gate.verifier.refuse(&request, refusal),
            Some(refusal.to_string()),
        ),
        Err(Stop::Lacks { needed, ask_for }) => (
            step_up(&request, &gate, &needed, &ask_for),
            Some(format!("needs {needed}")),
        ),
        Err(Stop::NoSuchTask(error)) => (
            no_such_task(&request, error),
            Some("no such task".to_owned()),
        ),
        Err(Stop::Denied(denial)) => (
            deny(&request, &gate, caller.as_ref(), &denial),
            Some(denial.reason),
        ),
        Err(Stop::Failed(error)) => (reply::json_error(&error), Some(error.to_string())),
    };
    gates.metrics.count(response.status(), started.elapsed());
    let text = |name| {
        request
            .headers()
            .get(name)
            .and_then(|value| value.to_str().ok())
    };
    // Without tool rules, the tool is known only if the client names it in a header.
    let tool = Some(tools.join(","))
        .filter(|tools| !tools.is_empty())
        .or(text("mcp-name").map(str::to_owned));
    let short = |text: &str| printable(&text.chars().take(200).collect::<String>());
    tracing::info!(
        subject = caller.as_ref().map(Caller::subject),
        client = caller.as_ref().map(headers::client_name),
        tenant = caller.as_ref().map(Caller::tenant),
        method = %request.method(),
        path = short(request.path()),
        tool = tool.as_deref().map(short),
        status = response.status().as_u16(),
        refused,
        "request"
    );
    response
}

/// Returns the upstream's path, if the request goes to one that needs no token. No MCP endpoint does.
fn public_path(route: &Route<'_>, profile: &ResourceProfile) -> Option<String> {
    let Route {
        request,
        gate,
        site,
        ..
    } = route;
    let spec = gate.http()?;
    let target = site.public_target(&spec.public_paths, request.path())?;
    let mark = path_mark(&target)?;
    let is_mcp = is_endpoint(profile, request.path())
        || (spec.replaces_path && path_mark(spec.url.path()).as_ref() == Some(&mark))
        || gate.sessions.legacy.read().endpoint_paths.contains(&mark);
    (!is_mcp && gate.verifier.is_ready()).then_some(target)
}

fn refuse_websocket(request: &HttpRequest) -> Result<()> {
    let mut upgrades = request.headers().get_all(header::UPGRADE);
    require!(
        !upgrades.any(|it| it
            .to_str()
            .is_ok_and(|it| it.to_ascii_lowercase().contains("websocket"))),
        InvalidRequest,
        "The guard does not carry WebSocket connections. Use the Streamable HTTP transport."
    );
    Ok(())
}

fn no_such_task(request: &HttpRequest, mut answer: serde_json::Value) -> HttpResponse {
    // Only MCP 2026-07-28 and later have this header, and they lack this method.
    if request
        .headers()
        .get("mcp-method")
        .is_none_or(|it| it != "tasks/result")
    {
        return HttpResponse::BadRequest().json(answer);
    }
    if let Some(error) = answer.get_mut("error") {
        *error = serde_json::json!({"code": -32601, "message": "Method not found."});
    }
    HttpResponse::NotFound().json(answer)
}

/// Answers a request that the rules deny.
fn deny(
    request: &HttpRequest,
    gate: &Gate,
    caller: Option<&Caller>,
    denial: &Denial,
) -> HttpResponse {
    let Some(answer) = &denial.answer else {
        return reply::json_error(&Code::AccessDenied.because(denial.reason.clone()));
    };
    let stream = caller.and_then(|caller| gate.sessions.stream_for(request, caller));
    let event = || format!("event: message\ndata: {answer}\n\n").into();
    match stream.map(|stream| stream.try_send(event())) {
        Some(Ok(())) => HttpResponse::Accepted().finish(),
        Some(Err(_)) => HttpResponse::Forbidden().json(answer),
        None => HttpResponse::Ok().json(answer),
    }
}

/// The `insufficient_scope` challenge, which prompts an MCP client to ask its user for more scopes
/// (RFC 6750 §3.1).
fn step_up(request: &HttpRequest, gate: &Gate, needed: &Scopes, ask_for: &Scopes) -> HttpResponse {
    let error = Code::InsufficientScope.because(format!(
        "This needs the scope `{needed}`. Ask the user for it."
    ));
    let mut response = reply::json_error(&error);
    let resource = gate.verifier.resource_at(request, request.path());
    if let Some(Ok(challenge)) = resource.map(|resource| {
        resource
            .challenge_for(Some(error.code.name()), ask_for.as_str())
            .parse()
    }) {
        response
            .headers_mut()
            .insert(header::WWW_AUTHENTICATE, challenge);
    }
    response
}
