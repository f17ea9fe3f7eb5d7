//! Reads as much of a request as the rules need, and decides whether to forward it.

use actix_web::http::{Method, header};
use actix_web::{HttpRequest, web};
use hyper::{HeaderMap, Uri};

use super::call_rules::Denial;
use super::gate::Gate;
use super::list_filter::Filtering;
use super::request_body::RequestBody;
use super::route::Route;
use super::rules::Access;
use super::sessions::{SESSION_HEADER, no_such_session, path_mark};
use super::tasks::{CallerTasks, NotOpened, RequestKind};
use super::{headers, mcp_body};
use crate::protocol::error::{Error, require};
use crate::protocol::feed::ResourceProfile;
use crate::protocol::scope::Scopes;
use crate::verifier::{Caller, Refusal};

/// Why the guard answers a request itself instead of forwarding it.
pub(super) enum Stop {
    Refused(Refusal),
    /// The caller lacks scopes. Some clients request exactly the scopes in the challenge, so
    /// `ask_for` includes those that they already hold.
    Lacks {
        needed: Scopes,
        ask_for: Scopes,
    },
    /// The task is not known. Holds the JSON-RPC error to return.
    NoSuchTask(serde_json::Value),
    Denied(Denial),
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

/// An accepted request, in the form that the upstream will receive.
pub(super) struct Admitted {
    pub(super) access: Access,
    pub(super) headers: HeaderMap,
    pub(super) body: RequestBody,
    pub(super) tasks: CallerTasks,
    pub(super) filtering: Filtering,
}

/// Checks a request against the rules. `tools` receives the names of the called tools, even if the
/// request is refused.
pub(super) async fn admit(
    route: &Route<'_>,
    payload: web::Payload,
    caller: &Caller,
    tools: &mut Vec<String>,
) -> Result<Admitted, Stop> {
    let Route { request, gate, .. } = *route;
    let resource = gate.verifier.resource().ok_or(Refusal::Unavailable)?;
    let profile = resource.profile();
    let has_rules = profile.rules.is_some();
    let checks_tools = has_rules || !profile.tool_scopes.is_empty();
    let is_endpoint =
        route.site.is_endpoint(request.path()) || is_endpoint(profile, request.path());
    let must_be_read =
        checks_tools || gate.spec.is_stdio() || (is_endpoint && gate.tasks.are_served());
    let body = match must_be_read {
        true => RequestBody::Whole(mcp_body::read(request, payload).await?),
        false => RequestBody::read_ahead(request, payload).await?,
    };
    let messages = match &body {
        RequestBody::Whole(bytes) if checks_tools => {
            Some(mcp_body::parse(request.headers(), bytes)?)
        }
        _ => None,
    };
    let is_mcp = is_mcp(profile, request, &body, gate, caller);
    let mut access = Access::new(
        request,
        caller,
        &gate.rules,
        is_mcp,
        &body,
        messages.as_ref(),
    )
    .under_every_uri(route.site.mapped_subpath(request.path()));
    let messages = messages.unwrap_or_default();
    tools.clone_from(&messages.tools);
    // Before the scopes, since asking the user for one would not help a call that is denied.
    if let Some(denial) = access.check_rules(profile, &messages)? {
        if !is_mcp && gate.sessions.has_ended(request) {
            return Err(no_such_session().into());
        }
        return Err(Stop::Denied(denial));
    }
    check_scopes(&access, profile, caller)?;
    let headers = headers::to_upstream(route, Some(caller), gate.sessions.admit(request, caller)?)?;
    // On another path, a field named `method` need not be that of JSON-RPC.
    let is_mcp_method = |method: &str| is_mcp || method.contains('/');
    let mut methods = messages
        .all
        .iter()
        .filter_map(|it| it.get("method")?.as_str());
    let has_method = methods.any(is_mcp_method);
    let filtering = match has_rules {
        false => Filtering::None,
        true if has_method || (is_mcp && accepts_events(request)) => Filtering::All,
        true => Filtering::EventStreams,
    };
    let mut admitted = Admitted {
        filtering,
        access,
        headers,
        body,
        tasks: gate.tasks.of(caller, is_endpoint),
    };
    // The bridge to a stdio server refuses what is not JSON itself, in JSON-RPC.
    admitted.open_task_ids(must_be_read && !gate.spec.is_stdio())?;
    if filtering == Filtering::All
        || admitted.tasks.request != RequestKind::Other
        || accepts_events(request)
    {
        // The guard must be able to read the response, so it must not be compressed.
        admitted.headers.remove("accept-encoding");
    }
    Ok(admitted)
}

/// Whether the upstream could interpret `path` as the path of the resource's own URI.
pub(super) fn is_endpoint(profile: &ResourceProfile, path: &str) -> bool {
    let mut own = profile
        .aliases
        .iter()
        .chain([&profile.uri])
        .filter_map(|uri| uri.parse::<Uri>().ok());
    own.any(|uri| {
        uri.path() == path || path_mark(path).is_none_or(|mark| path_mark(uri.path()) == Some(mark))
    })
}

/// Whether the method and the path are surely those of MCP, so that they need no rule of their own.
fn is_mcp(
    profile: &ResourceProfile,
    request: &HttpRequest,
    body: &RequestBody,
    gate: &Gate,
    caller: &Caller,
) -> bool {
    let is_own_path = |uri: &String| {
        let own = uri.splitn(4, '/').nth(3).unwrap_or_default();
        let own = own.split('?').next().unwrap_or_default();
        let asked = request.path().strip_prefix('/');
        asked.is_some_and(|it| it.strip_suffix('/').unwrap_or(it) == own.trim_end_matches('/'))
    };
    let is_endpoint = profile
        .aliases
        .iter()
        .chain([&profile.uri])
        .any(is_own_path);
    match *request.method() {
        Method::GET => is_endpoint && body.is_empty(),
        Method::DELETE => {
            is_endpoint && body.is_empty() && request.headers().contains_key(SESSION_HEADER)
        }
        Method::POST if body.is_empty() => false,
        Method::POST => is_endpoint || gate.sessions.stream_for(request, caller).is_some(),
        _ => false,
    }
}

fn check_scopes(access: &Access, profile: &ResourceProfile, caller: &Caller) -> Result<(), Stop> {
    let needed = access.needed_scopes(profile)?;
    if needed.iter().all(|scope| caller.has_scope(scope)) {
        return Ok(());
    }
    let held: Scopes = caller
        .scopes()
        .filter(|scope| profile.scopes.iter().any(|own| own == scope))
        .collect();
    Err(Stop::Lacks {
        ask_for: held.union(&needed),
        needed,
    })
}

impl Admitted {
    fn open_task_ids(&mut self, must_be_read: bool) -> Result<(), Stop> {
        self.tasks.request = match &self.body {
            RequestBody::Whole(bytes) if bytes.is_empty() => RequestKind::Other,
            RequestBody::Whole(bytes) => match self.tasks.open(bytes) {
                Ok(opened) => {
                    headers::follow_body(&mut self.headers, opened.body.len(), &opened.ids);
                    self.body = RequestBody::Whole(opened.body);
                    opened.kind
                }
                Err(NotOpened::NoSuchTask(error)) => return Err(Stop::NoSuchTask(error)),
                Err(NotOpened::Unreadable(error)) => {
                    require!(
                        !must_be_read,
                        InvalidRequest,
                        "The body must be JSON in UTF-8: {error}."
                    );
                    RequestKind::Unread
                }
            },
            RequestBody::Streamed { .. } => RequestKind::Unread,
        };
        Ok(())
    }
}

pub(super) fn accepts_events(request: &HttpRequest) -> bool {
    let mut accepted = request
        .headers()
        .get_all(header::ACCEPT)
        .filter_map(|value| value.to_str().ok());
    accepted.any(|value| value.to_ascii_lowercase().contains("text/event-stream"))
}
