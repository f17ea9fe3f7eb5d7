//! Handles one request: authenticates the caller, authorizes the request, and streams the response
//! back.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Instant;

use actix_web::http::header;
use actix_web::{HttpRequest, HttpResponse, web};

use super::admission::{Admitted, Filtering, Stop, admit};
use super::answer::Answer;
use super::call_rules::Denial;
use super::cutoff::Cutoff;
use super::endpoint_watch::EndpointWatch;
use super::gate::Gate;
use super::list_filter::ListFilter;
use super::upstream::Upstream;
use super::{headers, rules};
use crate::http::reply;
use crate::protocol::error::Code;
use crate::protocol::scope::Scopes;
use crate::protocol::text::printable;
use crate::verifier::Caller;

pub(super) async fn handle(
    request: HttpRequest,
    payload: web::Payload,
    gate: web::Data<Gate>,
    upstream: web::Data<Upstream>,
) -> HttpResponse {
    let started = Instant::now();
    let mut caller = None;
    let mut tools = Vec::new();
    let outcome = async {
        if let Some(resource) = gate.verifier.resource() {
            rules::check_origin(resource.profile(), &request)?;
        }
        let caller = caller.insert(gate.verifier.verify_actix_request(&request).await?);
        let admitted = admit(&request, payload, &gate, caller, &mut tools).await?;
        forward(&request, admitted, &gate, &upstream, caller).await
    }
    .await;
    let (response, refused) = match outcome {
        Ok(response) => (response, None),
        Err(Stop::Refused(refusal)) => (
            gate.verifier.refuse(&request, refusal),
            Some(refusal.to_string()),
        ),
        Err(Stop::Lacks { needed, ask_for }) => (
            step_up(&request, &gate, &needed, &ask_for),
            Some(format!("needs {needed}")),
        ),
        Err(Stop::NoSuchTask(error)) => (
            HttpResponse::BadRequest().json(error),
            Some("no such task".to_owned()),
        ),
        Err(Stop::Denied(denial)) => (
            deny(&request, &gate, caller.as_ref(), &denial),
            Some(denial.reason),
        ),
        Err(Stop::Failed(error)) => (reply::json_error(&error), Some(error.to_string())),
    };
    gate.metrics.count(response.status(), started.elapsed());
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

async fn forward(
    request: &HttpRequest,
    admitted: Admitted,
    gate: &web::Data<Gate>,
    upstream: &Upstream,
    caller: &Caller,
) -> Result<HttpResponse, Stop> {
    let Admitted {
        access,
        mut headers,
        body,
        tasks,
        filtering,
    } = admitted;
    if let Some(exchanges) = &gate.exchanges {
        headers.insert(
            "authorization",
            Box::pin(exchanges.header_for(&gate.verifier, request)).await?,
        );
    }
    let outgoing = upstream.request(request, headers, body.into_body())?;
    let cutoff = Cutoff::new(&gate.verifier, caller, access);
    // A request that was cut off fails like any other, but its caller must get the real reason.
    let stop = |error| {
        cutoff
            .check()
            .map_or_else(Stop::Refused, |()| Stop::Failed(error))
    };

    let (response, connection) = upstream.send(outgoing, &cutoff).await.map_err(stop)?;
    let mut answer = Answer::new(response);
    let mut own_events = None;
    if filtering != Filtering::None {
        let filter = ListFilter {
            verifier: gate.verifier.clone(),
            cache: Arc::clone(&gate.rules),
            caller: caller.clone(),
        };
        let filtered = answer.filter_lists(filtering, filter).await;
        own_events = filtered.map_err(|error| match error.kind() {
            ErrorKind::InvalidData => stop(Code::BadGateway.because(format!(
                "The request was carried out, but the guard cannot apply the rules to the server's \
         answer, which {error}."
            ))),
            _ => stop(upstream.failed(&error, &cutoff)),
        })?;
    }
    let answer = answer.bind_tasks(tasks).await;
    let answer = answer.map_err(|error| stop(upstream.failed(&error, &cutoff)))?;
    let response = headers::to_client(&answer.head, upstream.origin(), |session| {
        gate.sessions.bind(session, caller)
    });
    let watch = EndpointWatch::new(gate, request, &answer.head, caller, own_events);
    let held = (
        connection,
        cutoff.begin_answer(request)?,
        gate.metrics.open_answer(),
    );
    Ok(answer.send(response, watch, held))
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
