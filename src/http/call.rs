//! One request, with methods to read it. Nothing is read until a handler asks, so the handler can
//! authenticate first.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use actix_web::http::header::{self, AsHeaderName};
use actix_web::{HttpMessage, HttpRequest, web};
use bytes::Bytes;
use serde::de::DeserializeOwned;

use crate::actors::Actors;
use crate::admin::Admin;
use crate::app::AppState;
use crate::crypto::secret::Secret;
use crate::protocol::attempt::Attempt;
use crate::protocol::client_auth::in_scheme;
use crate::protocol::error::{Code, Error, RequestId, Result, require};
use crate::protocol::params::Params;
use crate::protocol::{json, network};

const MAX_BODY_BYTES: usize = 64 * 1024;
/// The size limit for the URL and, separately, for all headers together.
const MAX_HEAD_BYTES: usize = 32 * 1024;

pub(crate) struct Call {
    pub(crate) request: HttpRequest,
    pub(crate) actors: Actors,
    id: RequestId,
    payload: Option<web::Payload>,
}

impl Call {
    pub(super) fn new(request: HttpRequest, payload: web::Payload, id: RequestId) -> Result<Self> {
        super::connections::check(&request)?;
        let url_bytes = request.path().len() + request.query_string().len();
        require!(
            url_bytes <= MAX_HEAD_BYTES,
            UrlTooLong,
            "The URL is longer than the limit of {MAX_HEAD_BYTES} bytes."
        );
        let header_bytes: usize = request
            .headers()
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len())
            .sum();
        require!(
            header_bytes <= MAX_HEAD_BYTES,
            HeadersTooLarge,
            "The headers are larger than the limit of {MAX_HEAD_BYTES} bytes."
        );
        let actors = request
            .app_data::<Actors>()
            .cloned()
            .ok_or_else(|| Error::internal("the worker has no actors"))?;
        Ok(Self {
            request,
            actors,
            id,
            payload: Some(payload),
        })
    }

    pub(crate) fn app(&self) -> &Arc<AppState> {
        &self.actors.app
    }

    /// Records the refusal, so that admins can look it up by the id that the returned error
    /// carries.
    pub(crate) fn refused(&self, attempt: Attempt, error: Error) -> Error {
        self.app()
            .note_refusal(self.id, self.caller(), attempt, error)
    }

    pub(crate) fn header(&self, name: impl AsHeaderName) -> Option<&str> {
        self.request.headers().get(name)?.to_str().ok()
    }

    pub(crate) fn bearer(&self) -> Option<Secret> {
        in_scheme("Bearer", self.header(header::AUTHORIZATION)?)
            .map(|token| token.to_owned().into())
    }

    pub(super) async fn admin(&self) -> Result<Admin> {
        Admin::authenticate(&self.actors, self.bearer(), self.caller()).await
    }

    pub(crate) fn caller(&self) -> IpAddr {
        let peer = self
            .request
            .peer_addr()
            .map_or(Ipv4Addr::UNSPECIFIED.into(), |peer| peer.ip());
        let lines = self
            .request
            .headers()
            .get_all(header::X_FORWARDED_FOR)
            .map(|line| String::from_utf8_lossy(line.as_bytes()));
        network::caller_address(
            peer,
            &lines.collect::<Vec<_>>().join(","),
            &self.app().settings.server.trusted_proxies.0,
        )
    }

    /// The route's one path parameter.
    pub(crate) fn id<T: From<String>>(&self) -> Result<T> {
        let id = self
            .request
            .match_info()
            .load::<String>()
            .ok()
            .filter(|id| !id.contains('\0'));
        id.map(T::from)
            .ok_or_else(|| Code::NotFound.because("The path does not hold an id."))
    }

    /// Returns the route's two path parameters.
    pub(crate) fn two_ids(&self) -> Result<(String, String)> {
        let ids = self.request.match_info().load::<(String, String)>().ok();
        ids.filter(|(first, second)| !first.contains('\0') && !second.contains('\0'))
            .ok_or_else(|| Code::NotFound.because("The path does not hold two ids."))
    }

    pub(crate) fn query(&self) -> Result<Params> {
        Params::parse(self.request.query_string().as_bytes())
    }

    pub(crate) async fn body(&mut self) -> Result<Bytes> {
        self.body_up_to(MAX_BODY_BYTES).await
    }

    pub(crate) async fn body_up_to(&mut self, max_bytes: usize) -> Result<Bytes> {
        read_body(
            self.payload
                .take()
                .ok_or_else(|| Error::internal("the body was read twice"))?,
            max_bytes,
        )
        .await
    }

    pub(crate) async fn form(&mut self) -> Result<Params> {
        Params::parse(&self.form_body().await?)
    }

    pub(crate) async fn form_body(&mut self) -> Result<Bytes> {
        let given = self.request.content_type();
        require!(
            given.is_empty() || given.eq_ignore_ascii_case("application/x-www-form-urlencoded"),
            InvalidRequest,
            "Send the parameters as a form, with `Content-Type: application/x-www-form-urlencoded`."
        );
        self.body().await
    }

    /// Like [`Call::json`], but limits concurrent large request bodies from unauthenticated
    /// callers.
    pub(crate) async fn unauthenticated_json<T: DeserializeOwned>(&mut self) -> Result<T> {
        let is_small = self
            .header(header::CONTENT_LENGTH)
            .and_then(|length| length.parse().ok())
            .is_some_and(|length: usize| length <= MAX_BODY_BYTES);
        let app = Arc::clone(self.app());
        let busy = |_| {
            Error::unavailable(
                "The limit of 32 large bodies at once is reached. Try again in a moment.",
            )
        };
        let _place = (!is_small)
            .then(|| app.large_bodies.try_acquire().map_err(busy))
            .transpose()?;
        self.json().await
    }

    /// Reads the body as JSON. An empty body counts as `{}`.
    pub(crate) async fn json<T: DeserializeOwned>(&mut self) -> Result<T> {
        let body = self.body_up_to(16 * MAX_BODY_BYTES).await?;
        json::parse(if body.is_empty() { b"{}" } else { &body })
    }
}

pub(crate) async fn read_body(payload: web::Payload, max_bytes: usize) -> Result<Bytes> {
    // Ten seconds, and one more for each 100 KB allowed.
    let timeout = Duration::from_secs(10 + max_bytes as u64 / 100_000);
    match tokio::time::timeout(timeout, payload.to_bytes_limited(max_bytes)).await {
        Ok(Ok(Ok(body))) => Ok(body),
        Ok(Ok(Err(_))) => {
            Err(Code::InvalidRequest.because("The body broke off. Send the request again."))
        }
        Ok(Err(_)) => Err(Code::TooLarge.because(format!(
            "The body is larger than the limit of {max_bytes} bytes."
        ))),
        Err(_) => Err(Code::Timeout.because(format!(
            "The body did not arrive within {} seconds.",
            timeout.as_secs()
        ))),
    }
}
