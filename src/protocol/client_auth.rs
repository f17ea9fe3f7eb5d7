//! The credentials that a client presents (RFC 6749 §2.3, RFC 7523 §2.2).

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT;

use super::assertion;
use super::error::{Code, Result, require};
use super::params::{self, Params};

/// The credentials in a client's request. Not `Debug`, since it holds secrets.
pub(crate) struct ClientCredentials {
    pub(crate) unverified_id: String,
    pub(crate) proof: Proof,
}

pub(crate) enum Proof {
    None,
    /// Every possible decoding of the secret: clients disagree on whether to form-encode it in a
    /// Basic header.
    Secret(Vec<String>),
    Assertion(String),
}

/// Returns the credentials that follow `scheme` in an `Authorization` header.
pub(crate) fn in_scheme<'a>(scheme: &str, header: &'a str) -> Option<&'a str> {
    let (given, rest) = header.split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then(|| rest.trim())
}

impl ClientCredentials {
    pub(crate) fn read(authorization: Option<&str>, params: &Params) -> Result<Self> {
        let body_id = params.get("client_id")?;
        let basic = authorization.and_then(|header| in_scheme("Basic", header));
        let (basic_id, mut secrets) = match basic {
            Some(encoded) => {
                read_basic(encoded, body_id).map(|(id, secrets)| (Some(id), secrets))?
            }
            None => (None, Vec::new()),
        };
        if let Some(secret) = params.get("client_secret")? {
            require!(
                secrets.is_empty() || secrets.iter().any(|reading| reading == secret),
                InvalidRequest,
                "The Basic header and the body carry different secrets. Send the secret once."
            );
            secrets = vec![secret.to_owned()];
        }
        let assertion = read_assertion(params)?;
        require!(
            assertion.is_none() || secrets.is_empty(),
            InvalidRequest,
            "The request has both a secret and an assertion. Authenticate in one way."
        );
        let nameless = || {
            Code::InvalidClient
                .because("`client_assertion` must be a JWT whose `sub` is the client id.")
        };
        let assertion_id = assertion
            .map(|jwt| assertion::unverified_subject(jwt).ok_or_else(nameless))
            .transpose()?;

        let mut ids = [basic_id.as_deref(), body_id, assertion_id.as_deref()]
            .into_iter()
            .flatten();
        let id = ids.next().ok_or_else(|| {
            Code::InvalidClient
                .because("The request names no client. Send `client_id`, or an HTTP Basic header.")
        })?;
        require!(
            ids.all(|other| other == id),
            InvalidClient,
            "The request names two different clients. Make `client_id` agree with the header or \
             the assertion."
        );
        let proof = match assertion {
            Some(assertion) => Proof::Assertion(assertion.to_owned()),
            None if secrets.is_empty() => Proof::None,
            None => Proof::Secret(secrets),
        };
        Ok(Self {
            unverified_id: id.to_owned(),
            proof,
        })
    }
}

fn read_basic(encoded: &str, body_id: Option<&str>) -> Result<(String, Vec<String>)> {
    let malformed = || {
        Code::InvalidClient.because("The Basic header must be `client_id:client_secret` in base64.")
    };
    let bytes = STANDARD_PAD_INDIFFERENT
        .decode(encoded)
        .map_err(|_| malformed())?;
    let pair = String::from_utf8(bytes)
        .ok()
        .filter(|pair| !pair.contains('\0'))
        .ok_or_else(malformed)?;
    // A metadata document's URL has colons of its own when it is not encoded.
    let (id, secret) = if pair.starts_with("https://") {
        pair.rsplit_once(':')
    } else {
        pair.split_once(':')
    }
    .ok_or_else(malformed)?;
    let id = match body_id == Some(id) || id.starts_with("https://") {
        true => id.to_owned(),
        false => params::decode(id.as_bytes()).map_err(|_| malformed())?,
    };
    let mut secrets: Vec<String> = params::decode(secret.as_bytes())
        .into_iter()
        .chain([secret.to_owned()])
        .collect();
    secrets.dedup();
    secrets.retain(|secret| !secret.is_empty());
    Ok((id, secrets))
}

fn read_assertion(params: &Params) -> Result<Option<&str>> {
    let Some(assertion) = params.get("client_assertion")? else {
        return Ok(None);
    };
    require!(
        params.get("client_assertion_type")? == Some(assertion::TYPE),
        InvalidClient,
        "`client_assertion_type` must be `{}`.",
        assertion::TYPE
    );
    Ok(Some(assertion))
}
