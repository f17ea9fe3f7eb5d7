//! Reads as much of a request as the rules need, and decides whether it may go on.

use actix_web::http::{Method, header};
use actix_web::{HttpRequest, web};
use hyper::HeaderMap;

use super::gate::Gate;
use super::request_body::RequestBody;
use super::rules::Access;
use super::tasks::{CallerTasks, NotOpened};
use super::{headers, mcp_body};
use crate::protocol::error::{Code, Error};
use crate::protocol::feed::ResourceProfile;
use crate::protocol::scope::Scopes;
use crate::verifier::{Caller, Refusal};

/// Why a request gets the guard's answer, and not the upstream's.
pub(super) enum Stop {
    Refused(Refusal),
    /// Some clients ask for exactly what the challenge names, so `ask_for` also has what they hold.
    Lacks {
        needed: Scopes,
        ask_for: Scopes,
    },
    /// With the JSON-RPC error to answer.
    NoSuchTask(serde_json::Value),
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// A request that may go on, as the upstream will get it.
pub(super) struct Admitted {
    pub(super) access: Access,
    pub(super) headers: HeaderMap,
    pub(super) body: RequestBody,
    pub(super) is_json_rpc: bool,
    /// Present if the answer may name a task.
    pub(super) tasks: Option<CallerTasks>,
}

/// `tools` gets the names of the tools that are called, also if the request is refused.
pub(super) async fn admit(
    request: &HttpRequest,
    payload: web::Payload,
    gate: &Gate,
    caller: &Caller,
    tools: &mut Vec<String>,
) -> Result<Admitted, Stop> {
    let resource = gate.verifier.resource().ok_or(Refusal::Unavailable)?;
    let profile = resource.profile();
    let checks_tools = !profile.tool_scopes.is_empty();
    let must_be_read = checks_tools || gate.tasks.are_served_at(request.path());
    let body = match must_be_read {
        true => RequestBody::Whole(mcp_body::read(request, payload).await?),
        false => RequestBody::read_ahead(request, payload).await?,
    };
    if let (true, RequestBody::Whole(bytes)) = (checks_tools, &body) {
        *tools = mcp_body::called_tools(request.headers(), bytes)?;
    }
    let access = Access::new(request, caller, (checks_tools || body.is_empty()).then(|| tools.clone()));
    check_scopes(&access, profile, caller)?;
    let headers = headers::to_upstream(request, caller, gate.sessions.admit(request, caller)?)?;
    let mut admitted = Admitted { access, headers, body, is_json_rpc: false, tasks: None };
    admitted.open_task_ids(request, gate.tasks.of(caller, request.path()), must_be_read)?;
    Ok(admitted)
}

fn check_scopes(access: &Access, profile: &ResourceProfile, caller: &Caller) -> Result<(), Stop> {
    let needed = access.needed_scopes(profile)?;
    if needed.iter().all(|scope| caller.has_scope(scope)) {
        return Ok(());
    }
    let held: Scopes =
        caller.scopes().filter(|scope| profile.scopes.iter().any(|own| own == scope)).collect();
    Err(Stop::Lacks { ask_for: held.union(&needed), needed })
}

impl Admitted {
    fn open_task_ids(
        &mut self,
        request: &HttpRequest,
        tasks: CallerTasks,
        must_be_read: bool,
    ) -> Result<(), Stop> {
        let opened = match &self.body {
            RequestBody::Whole(bytes) if !bytes.is_empty() => Some(tasks.open(bytes)),
            _ => None,
        };
        let may_be_mcp = match opened {
            Some(Ok(opened)) => {
                headers::follow_body(&mut self.headers, opened.body.len(), &opened.ids);
                self.body = RequestBody::Whole(opened.body);
                self.is_json_rpc = opened.is_json_rpc;
                opened.is_json_rpc
            }
            Some(Err(NotOpened::NoSuchTask(error))) => return Err(Stop::NoSuchTask(error)),
            Some(Err(NotOpened::Unreadable(error))) if must_be_read => {
                return Err(Code::InvalidRequest
                    .because(format!("The body must be JSON in UTF-8: {error}."))
                    .into());
            }
            Some(Err(NotOpened::Unreadable(_))) | None => request.method() == Method::POST,
        };
        if may_be_mcp || accepts_events(request) {
            // The guard must be able to read the answer.
            self.headers.remove("accept-encoding");
            self.tasks = Some(tasks);
        }
        Ok(())
    }
}

fn accepts_events(request: &HttpRequest) -> bool {
    let mut accepted = request.headers().get_all(header::ACCEPT).filter_map(|value| value.to_str().ok());
    request.method() != Method::HEAD
        && accepted.any(|value| value.to_ascii_lowercase().contains("text/event-stream"))
}
