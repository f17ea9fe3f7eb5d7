//! The authorization request and its response (RFC 6749 §4.1, OpenID Connect Core §3.1.2).

use serde::{Deserialize, Serialize};

use super::client_metadata::ClientMetadata;
use super::error::{Code, Error, Result, require};
use super::grant_type::GrantType;
use super::issuer::Issuer;
use super::params::{self, Params};
use super::pkce;
use super::scope::Scopes;
use super::text::quoted;
use super::time::{Seconds, Timestamp};

pub(crate) const CODE_TTL: Seconds = Seconds(60);
/// How long a device code and its user code last (RFC 8628 §3.2).
pub(crate) const DEVICE_TTL: Seconds = Seconds(600);
/// How long a user has to sign in and to approve or deny the request.
pub(crate) const SIGN_IN_TTL: Seconds = Seconds::minutes(30);

const MAX_STATE_BYTES: usize = 8192;

/// Where the authorization response is sent. It can be constructed only after the client and its
/// redirect URI are validated.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ReturnAddress {
    pub(crate) redirect_uri: String,
    state: Option<String>,
}

impl ReturnAddress {
    pub(crate) fn read(params: &Params, client: &ClientMetadata) -> Result<Self> {
        let redirect_uri = match (params.get("redirect_uri")?, client.redirect_uris.as_slice()) {
            (Some(requested), _) => requested,
            (None, [only]) => only,
            (None, _) => params.required("redirect_uri")?,
        };
        if !client.has_redirect_uri(redirect_uri) {
            let error = Code::InvalidRequest.because(format!(
                "The redirect URI {} is not one that this client registered ({}). It must match \
                 exactly, but for the port on loopback.",
                quoted(redirect_uri),
                client
                    .redirect_uris
                    .iter()
                    .map(|uri| quoted(uri))
                    .collect::<Vec<_>>()
                    .join(", ")
            ));
            return Err(error.expecting("redirect_uri", client.redirect_uris.join(" ")));
        }
        Ok(Self {
            redirect_uri: redirect_uri.to_owned(),
            state: params.bounded("state", MAX_STATE_BYTES)?,
        })
    }

    pub(crate) fn with_code(&self, code: &str, issuer: &Issuer) -> String {
        self.with([("code", code)], issuer)
    }

    pub(crate) fn with_error(&self, error: &Error, issuer: &Issuer) -> String {
        self.with(
            [
                ("error", error.code.name()),
                ("error_description", &error.ascii_description()),
            ],
            issuer,
        )
    }

    fn with<const N: usize>(&self, answer: [(&str, &str); N], issuer: &Issuer) -> String {
        let state = self.state.as_deref().map(|state| ("state", state));
        // RFC 9207 §2
        params::append(
            &self.redirect_uri,
            answer
                .into_iter()
                .chain(state)
                .chain([("iss", issuer.as_str())]),
        )
    }
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Prompt {
    pub(crate) none: bool,
    pub(crate) login: bool,
    pub(crate) consent: bool,
}

/// What a client asks for, before the server's policy is applied.
pub(crate) struct AuthorizationRequest {
    pub(crate) code_challenge: String,
    pub(crate) scope: Scopes,
    pub(crate) nonce: Option<String>,
    pub(crate) dpop_key: Option<String>,
    pub(crate) prompt: Prompt,
    /// The user that `id_token_hint` names. The hint can only exclude other users, so its signature
    /// is not checked.
    pub(crate) expected_user: Option<String>,
    max_age: Option<Seconds>,
}

impl AuthorizationRequest {
    pub(crate) fn read(params: &Params, client: &ClientMetadata) -> Result<Self> {
        // OpenID Connect Core §6
        require!(
            params.get("request")?.is_none(),
            RequestNotSupported,
            "Send plain parameters, not `request`."
        );
        require!(
            params.get("request_uri")?.is_none(),
            RequestUriNotSupported,
            "Send plain parameters, or a `request_uri` from the pushed authorization endpoint."
        );
        require!(
            params.required("response_type")? == "code",
            UnsupportedResponseType,
            "`response_type` must be `code`."
        );
        require!(
            params
                .get("response_mode")?
                .is_none_or(|mode| mode == "query"),
            InvalidRequest,
            "`response_mode` must be `query`, or absent."
        );
        require!(
            client.has_grant(GrantType::AuthorizationCode),
            UnauthorizedClient,
            "This client is not registered for the `authorization_code` grant."
        );
        Ok(Self {
            code_challenge: pkce::challenge_from(params)?,
            scope: params.scopes()?,
            nonce: params.bounded("nonce", 1024)?,
            dpop_key: params.bounded("dpop_jkt", 43)?,
            prompt: read_prompt(params.get("prompt")?.unwrap_or_default())?,
            expected_user: params.get("id_token_hint")?.map(read_hint).transpose()?,
            max_age: params.whole_number("max_age")?.map(Seconds),
        })
    }

    /// Whether an upstream provider must reauthenticate the user rather than rely on its own
    /// session.
    pub(crate) fn needs_fresh_sign_in(&self) -> bool {
        self.prompt.login || self.max_age.is_some()
    }

    /// Whether this user's sign-in at `auth_time` satisfies the request. If not, a new sign-in is
    /// required.
    pub(crate) fn accepts_sign_in(
        &self,
        user_id: &str,
        auth_time: Timestamp,
        now: Timestamp,
    ) -> bool {
        !self.prompt.login
            && self
                .expected_user
                .as_ref()
                .is_none_or(|expected| expected == user_id)
            && self.max_age.is_none_or(|max_age| now - auth_time < max_age)
    }
}

fn read_hint(id_token: &str) -> Result<String> {
    let user = super::assertion::unverified_subject(id_token).filter(|sub| sub.len() <= 255);
    user.ok_or_else(|| {
        Code::InvalidRequest.because("`id_token_hint` must be an ID token from this server.")
    })
}

fn read_prompt(text: &str) -> Result<Prompt> {
    let has = |value: &str| text.split(' ').any(|given| given == value);
    let prompt = Prompt {
        none: has("none"),
        login: has("login") || has("select_account"),
        consent: has("consent"),
    };
    if prompt.none && (prompt.login || prompt.consent) {
        return Err(
            Code::InvalidRequest.because("`prompt=none` cannot be combined with another value.")
        );
    }
    Ok(prompt)
}
