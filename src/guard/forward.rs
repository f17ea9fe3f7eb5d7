//! Takes an admitted request to its server, and streams the answer back.

use std::io::ErrorKind;
use std::sync::Arc;

use actix_web::http::Method;
use actix_web::{HttpRequest, HttpResponse, web};
use hyper::{HeaderMap, StatusCode};

use super::admission::{Admitted, Stop, accepts_events};
use super::answer::Answer;
use super::cutoff::Cutoff;
use super::endpoint_watch::EndpointWatch;
use super::gate::Backend;
use super::gates::no_server;
use super::list_filter::{Filtering, ListFilter};
use super::request_body::RequestBody;
use super::route::Route;
use super::sessions::SESSION_HEADER;
use super::upstream::{Borrowed, Upstream};
use super::{headers, stdio};
use crate::protocol::error::{Code, Error, Result, require};
use crate::startup::with_causes;
use crate::verifier::Caller;

impl Route<'_> {
    pub(super) async fn forward(
        &self,
        admitted: Admitted,
        caller: &Caller,
    ) -> Result<HttpResponse, Stop> {
        let Admitted {
            access,
            mut headers,
            body,
            tasks,
            filtering,
        } = admitted;
        let Self { request, gate, .. } = *self;
        let call = gate.open_call();
        if let Some(exchanges) = &gate.exchanges {
            let exchanged = Box::pin(exchanges.header_for(&gate.verifier, request)).await?;
            headers.insert("authorization", exchanged);
        }
        let cutoff = Cutoff::new(&gate.verifier, caller, access);
        // A request that was cut off fails like any other, but its caller must get the real reason.
        let stop = |error| {
            cutoff
                .check()
                .map_or_else(Stop::Refused, |()| Stop::Failed(error))
        };
        let (mut answer, connection) = self
            .send(headers, body, caller, &cutoff)
            .await
            .map_err(stop)?;

        let mut own_events = None;
        if filtering != Filtering::None {
            let filter = ListFilter {
                verifier: gate.verifier.clone(),
                cache: Arc::clone(&gate.rules),
                caller: caller.clone(),
            };
            let filtered = answer.filter_lists(filtering, filter).await;
            own_events = filtered.map_err(|error| stop(self.unreadable(&error, &cutoff)))?;
        }
        let answer = answer.bind_tasks(tasks).await;
        let mut answer = answer.map_err(|error| stop(self.unreadable(&error, &cutoff)))?;
        let response = headers::to_client(&answer.head, self, |session| {
            gate.sessions.bind(session, caller)
        });
        if let Some(mut watch) = EndpointWatch::new(self, &answer, caller, own_events) {
            answer.edit_chunks(move |chunk| watch.read(chunk));
        }
        // A stream that only waits for news would hold up every drain.
        let call = match self.is_listening() && answer.is_event_stream() {
            true => {
                answer.end_at(gate.closed());
                None
            }
            false => Some(call),
        };
        let held = (
            call,
            connection,
            cutoff.begin_answer(request)?,
            self.gates.metrics.open_answer(),
        );
        Ok(answer.send(response, held))
    }

    /// Forwards a request to one of the public paths, with no credential of any kind.
    pub(super) async fn forward_public(
        &self,
        path: &str,
        payload: web::Payload,
    ) -> Result<HttpResponse> {
        let upstream = self.upstream.ok_or_else(no_server)?;
        let call = self.gate.open_call();
        let headers = headers::to_upstream(self, None, None)?;
        let body = RequestBody::streamed(self.request, payload);
        let target = with_query(path, self.request.uri().query());
        let outgoing = upstream.request(&method_of(self.request)?, &target, headers, body)?;
        let (response, connection) = upstream.send(outgoing, &Cutoff::unwatched()).await?;
        let mut answer = Answer::new(response);
        answer.head.headers.remove(SESSION_HEADER);
        let response = headers::to_client(&answer.head, self, <[u8]>::to_vec);
        Ok(answer.send(
            response,
            (call, connection, self.gates.metrics.open_answer()),
        ))
    }

    async fn send(
        &self,
        headers: HeaderMap,
        body: RequestBody,
        caller: &Caller,
        cutoff: &Cutoff,
    ) -> Result<(Answer, Option<Borrowed>)> {
        let is_endpoint = self.site.is_endpoint(self.request.path());
        match (&self.gate.backend, self.upstream, body) {
            (Backend::Http(_), Some(upstream), body) => {
                let (answer, connection) = self
                    .send_http(upstream, headers, body, caller, cutoff)
                    .await?;
                Ok((answer, Some(connection)))
            }
            (Backend::Stdio(bridge), _, RequestBody::Whole(body)) if is_endpoint => {
                let request = stdio::Request {
                    method: self.request.method(),
                    headers: &headers,
                    body: &body,
                    accepts_events: accepts_events(self.request),
                    caller,
                    cutoff,
                };
                Ok((Box::pin(bridge.serve(request)).await?, None))
            }
            _ => Err(no_server()),
        }
    }

    async fn send_http(
        &self,
        upstream: &Upstream,
        mut headers: HeaderMap,
        body: RequestBody,
        caller: &Caller,
        cutoff: &Cutoff,
    ) -> Result<(Answer, Borrowed)> {
        let request = self.request;
        let spec = self.gate.http().ok_or_else(no_server)?;
        let is_endpoint = self.site.is_endpoint(request.path());
        let announced = self.gate.sessions.announced_target(request, caller);
        let is_mcp = (is_endpoint || announced.is_some())
            && matches!(
                *request.method(),
                Method::GET | Method::POST | Method::DELETE
            );
        if spec.is_confined() {
            require!(
                is_endpoint || announced.is_some(),
                NotFound,
                "This server is reached only at its MCP endpoint. Check the URL, or start a new session."
            );
            require!(
                is_mcp,
                MethodNotAllowed,
                "This server takes only GET, POST and DELETE."
            );
            headers::add_credentials(&mut headers, &spec.headers);
        }
        let target = match announced {
            Some(target) => target,
            None => {
                let query = request.uri().query();
                require!(
                    query.is_none() || spec.url.query().is_none(),
                    InvalidRequest,
                    "This server's URL takes no query. Leave it out."
                );
                let path = self
                    .site
                    .to_upstream(request.path())?
                    .ok_or_else(no_server)?;
                with_query(&path, query.or(spec.url.query()))
            }
        };
        let has_session = headers.contains_key(SESSION_HEADER);
        let outgoing = upstream.request(&method_of(request)?, &target, headers, body)?;
        let (response, connection) = upstream.send(outgoing, cutoff).await?;
        let mut answer = Answer::new(response);
        for name in spec.headers.keys() {
            answer.head.headers.remove(name);
        }
        match answer.head.status {
            StatusCode::UNAUTHORIZED => {
                if let Some(exchanges) = &self.gate.exchanges {
                    exchanges.forget(request);
                }
                // Passed on, it would send the client through a sign-in that cannot help.
                if is_mcp {
                    return Err(self.upstream_wants_credential());
                }
            }
            StatusCode::NOT_FOUND
                if is_endpoint && !has_session && !answer.has_type("application/json") =>
            {
                self.warn(
                    "the upstream has no MCP endpoint at this path; give the guard its whole URL",
                );
            }
            _ => {}
        }
        Ok((answer, connection))
    }

    fn warn(&self, message: &str) {
        let upstream = self.upstream.map(Upstream::origin);
        tracing::warn!(server = self.gate.spec.name, upstream, "{message}");
    }

    fn upstream_wants_credential(&self) -> Error {
        self.warn("the upstream answers 401; check the credential in its headers");
        Code::BadGateway.because(
            "The server behind the guard answered 401 to the guard's own request: its upstream \
             credential is missing, wrong or expired. Signing in again does not help. If this \
             lasts, tell an admin.",
        )
    }

    fn unreadable(&self, error: &std::io::Error, cutoff: &Cutoff) -> Error {
        if cutoff.check().is_ok() {
            self.warn(&format!(
                "the upstream's answer is withheld: {}",
                with_causes(error)
            ));
        }
        Code::BadGateway.because(match error.kind() {
            ErrorKind::InvalidData => format!(
                "The request was carried out, but the guard cannot apply the rules to the server's \
                 answer, which {error}."
            ),
            _ => "The answer of the server behind the guard broke off, or is too large to check."
                .to_owned(),
        })
    }

    /// Whether the request opens a stream for notifications. On the older transport, a stream also
    /// carries the answers to calls, and its GET has neither header.
    fn is_listening(&self) -> bool {
        let headers = self.request.headers();
        match *self.request.method() {
            Method::GET => {
                headers.contains_key(SESSION_HEADER) || headers.contains_key("mcp-protocol-version")
            }
            _ => headers
                .get("mcp-method")
                .is_some_and(|it| it == "subscriptions/listen"),
        }
    }
}

fn method_of(request: &HttpRequest) -> Result<hyper::Method> {
    hyper::Method::from_bytes(request.method().as_str().as_bytes()).map_err(Error::internal)
}

fn with_query(path: &str, query: Option<&str>) -> String {
    query.map_or_else(|| path.to_owned(), |query| format!("{path}?{query}"))
}
