//! Proof Key for Code Exchange (RFC 7636), with S256 only.

use aws_lc_rs::digest::{SHA256, digest};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use super::error::{Code, Result, require};
use super::params::Params;

pub(crate) fn challenge_from(params: &Params) -> Result<String> {
    let challenge = params.get("code_challenge")?.ok_or_else(|| {
        Code::InvalidRequest.because(
            "Every client must use PKCE. Send `code_challenge` and `code_challenge_method=S256`.",
        )
    })?;
    require!(
        params.get("code_challenge_method")? == Some("S256"),
        InvalidRequest,
        "`code_challenge_method` must be `S256`."
    );
    require!(
        BASE64_URL_SAFE_NO_PAD
            .decode(challenge)
            .is_ok_and(|bytes| bytes.len() == 32),
        InvalidRequest,
        "`code_challenge` must be the SHA-256 of the verifier in base64url without padding: 43 \
         characters."
    );
    Ok(challenge.to_owned())
}

pub(crate) fn challenge_for(verifier: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(digest(&SHA256, verifier.as_bytes()))
}

pub(crate) fn verify(verifier: &str, challenge: &str) -> Result<()> {
    // RFC 7636 §4.1
    let unreserved = |b: u8| b.is_ascii_alphanumeric() || b"-._~".contains(&b);
    require!(
        (43..=128).contains(&verifier.len()) && verifier.bytes().all(unreserved),
        InvalidGrant,
        "`code_verifier` must be 43 to 128 letters, digits or `-._~`."
    );
    require!(
        challenge_for(verifier) == challenge,
        InvalidGrant,
        "`code_verifier` does not match the `code_challenge` of the authorization request."
    );
    Ok(())
}
