//! The error type that every layer returns. It is converted once, into JSON, a page or a redirect.

use std::borrow::Cow;
use std::fmt::Display;
use std::sync::{Arc, Once};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::time::Seconds;
use crate::startup::with_causes;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

macro_rules! codes {
    ($($variant:ident = $status:literal $name:literal,)*) => {
        /// The value of `error` on the wire, with its HTTP status.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Code { $($variant,)* }

        impl Code {
            pub(crate) fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            pub(crate) fn status(self) -> u16 {
                match self { $(Self::$variant => $status,)* }
            }
        }
    };
}

codes! {
    InvalidRequest = 400 "invalid_request",
    InvalidGrant = 400 "invalid_grant",
    InvalidScope = 400 "invalid_scope",
    InvalidTarget = 400 "invalid_target",
    UnauthorizedClient = 400 "unauthorized_client",
    UnsupportedGrantType = 400 "unsupported_grant_type",
    UnsupportedResponseType = 400 "unsupported_response_type",
    UnsupportedTokenType = 400 "unsupported_token_type",
    InvalidClientMetadata = 400 "invalid_client_metadata",
    InvalidRedirectUri = 400 "invalid_redirect_uri",
    LoginRequired = 400 "login_required",
    ConsentRequired = 400 "consent_required",
    RequestNotSupported = 400 "request_not_supported",
    RequestUriNotSupported = 400 "request_uri_not_supported",
    InvalidRequestUri = 400 "invalid_request_uri",
    InvalidDpopProof = 400 "invalid_dpop_proof",
    AuthorizationPending = 400 "authorization_pending",
    SlowDown = 400 "slow_down",
    ExpiredToken = 400 "expired_token",
    Denied = 400 "access_denied",
    UnusableClient = 400 "invalid_client",
    InvalidClient = 401 "invalid_client",
    InvalidToken = 401 "invalid_token",
    UnsupportedSubscriber = 401 "unsupported_subscriber",
    WrongPassword = 401 "access_denied",
    AccessDenied = 403 "access_denied",
    InsufficientScope = 403 "insufficient_scope",
    NotFound = 404 "not_found",
    MethodNotAllowed = 405 "method_not_allowed",
    Timeout = 408 "invalid_request",
    Conflict = 409 "conflict",
    TooLarge = 413 "invalid_request",
    UrlTooLong = 414 "invalid_request",
    HeadersTooLarge = 431 "invalid_request",
    UnsupportedMediaType = 415 "invalid_request",
    RateLimited = 429 "rate_limited",
    ServerError = 500 "server_error",
    BadGateway = 502 "bad_gateway",
    Unavailable = 503 "temporarily_unavailable",
    GatewayTimeout = 504 "gateway_timeout",
}

impl Code {
    /// Creates an error with this code. `description` says what is wrong and how to fix it.
    pub(crate) fn because(self, description: impl Into<Cow<'static, str>>) -> Error {
        Error {
            code: self,
            description: description.into(),
            retry_after: None,
            expected: None,
            request_id: None,
            cause: None,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Error {
    pub(crate) code: Code,
    pub(crate) description: Cow<'static, str>,
    pub(crate) retry_after: Option<Seconds>,
    /// A parameter, and the value that it should have had. Only admins are shown it.
    pub(crate) expected: Option<Box<(&'static str, String)>>,
    /// Set once the refusal is recorded, so that an admin can look it up by this id.
    pub(crate) request_id: Option<RequestId>,
    /// The underlying cause. It is logged, and never sent to the caller.
    pub(crate) cause: Option<Arc<Cause>>,
}

impl Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.description)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&*self.cause.as_ref()?.source)
    }
}

type Source = Box<dyn std::error::Error + Send + Sync>;

/// The source of an error. Clones of the error share it, so it is logged once however many requests
/// fail with it.
#[derive(Debug)]
pub(crate) struct Cause {
    message: &'static str,
    source: Source,
    logged: Once,
}

impl Cause {
    fn log(&self) {
        self.logged
            .call_once(|| tracing::error!(cause = %with_causes(&*self.source), "{}", self.message));
    }
}

/// An error that reaches no response, as in a background job, is logged where it is discarded.
impl Drop for Cause {
    fn drop(&mut self) {
        self.log();
    }
}

/// Identifies one request in its response, in the log and in the list of refusals.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RequestId(pub(crate) u64);

impl Display for RequestId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl Error {
    /// Creates an internal server error. The cause is logged, and not sent to the caller.
    pub(crate) fn internal(source: impl Into<Source>) -> Self {
        Code::ServerError
            .because("The server failed. Try again; its log has the cause.")
            .caused_by("internal error", source)
    }

    /// Attaches a cause, which is logged with `message`.
    pub(crate) fn caused_by(self, message: &'static str, source: impl Into<Source>) -> Self {
        let cause = Cause {
            message,
            source: source.into(),
            logged: Once::new(),
        };
        Self {
            cause: Some(Arc::new(cause)),
            ..self
        }
    }

    /// Logs the cause, if there is one. Call it where the error becomes a response, inside the
    /// request's span.
    pub(crate) fn log(&self) {
        if let Some(cause) = &self.cause {
            cause.log();
        }
    }

    /// Creates an error for an outage or an overload, where a retry may succeed.
    pub(crate) fn unavailable(description: impl Into<Cow<'static, str>>) -> Self {
        Code::Unavailable
            .because(description)
            .retry_after(Seconds(1))
    }

    pub(crate) fn retry_after(self, seconds: Seconds) -> Self {
        Self {
            retry_after: Some(seconds.max(Seconds(1))),
            ..self
        }
    }

    pub(crate) fn expecting(self, parameter: &'static str, value: impl Into<String>) -> Self {
        Self {
            expected: Some(Box::new((parameter, value.into()))),
            ..self
        }
    }

    /// Attaches the request id. It also goes into the description, which is all that most clients
    /// show.
    pub(crate) fn with_request_id(self, id: RequestId) -> Self {
        Self {
            description: format!("{} (Request id: {id})", self.description).into(),
            request_id: Some(id),
            ..self
        }
    }

    /// Adds the location of the invalid input to the description.
    pub(crate) fn within(self, place: impl Display) -> Self {
        Self {
            description: format!("{place}: {}", self.description).into(),
            ..self
        }
    }

    /// Replaces the error code with the one that the endpoint requires. Outage and limit errors
    /// keep their code.
    pub(crate) fn refusing_as(self, code: Code) -> Self {
        if self.is_transient() {
            self
        } else {
            Self { code, ..self }
        }
    }

    /// Whether the same request may succeed later.
    pub(crate) fn is_transient(&self) -> bool {
        self.code == Code::RateLimited || self.code.status() >= 500
    }

    /// The description in the characters that RFC 6749 §5.2 allows in a query or a challenge.
    pub(crate) fn ascii_description(&self) -> String {
        let allowed = |c: char| matches!(c, ' '..='~') && c != '"' && c != '\\';
        self.description
            .chars()
            .map(|c| if allowed(c) { c } else { '?' })
            .collect()
    }
}

/// An error response, which says what is wrong and how to fix it.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct ErrorBody {
    pub(crate) error: String,
    pub(crate) error_description: String,
    /// The id under which `/admin/refusals` lists a refused registration or token request.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) request_id: Option<String>,
}

impl From<&Error> for ErrorBody {
    fn from(error: &Error) -> Self {
        Self {
            error: error.code.name().to_owned(),
            error_description: error.description.to_string(),
            request_id: error.request_id.map(|id| id.to_string()),
        }
    }
}

/// Returns early with an error unless the condition holds.
macro_rules! require {
    ($condition:expr, $code:ident, $($description:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::protocol::error::Code::$code.because(format!($($description)+)).into());
        }
    };
}
pub(crate) use require;
