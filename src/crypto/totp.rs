//! Time-based one-time passwords (RFC 6238) as authenticator apps expect them: SHA-1, six digits,
//! 30 seconds.

use serde::{Deserialize, Serialize};

use crate::protocol::params;
use crate::protocol::time::Timestamp;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TotpKey([u8; 20]);

impl TotpKey {
    pub(crate) fn generate() -> Self {
        Self(rand::random())
    }

    pub(crate) fn base32(&self) -> String {
        totp_rs::Secret::from(self.0).to_base32()
    }

    /// Returns the `otpauth` URI for the enrollment QR code.
    pub(crate) fn uri(&self, issuer: &str, account: &str) -> String {
        // A colon divides the label, so neither part may have one.
        let [issuer, account] =
            [issuer, account].map(|part| params::encode(&part.replace(':', " ")));
        format!(
            "otpauth://totp/{issuer}:{account}?secret={}&issuer={issuer}",
            self.base32()
        )
    }

    /// Returns the time step for which `code` is valid, if that is the current step or an adjacent
    /// one.
    pub(crate) fn step_of(&self, code: &str, now: Timestamp) -> Option<u64> {
        let totp = totp_rs::Builder::new()
            .with_secret(self.0)
            .with_skew(1)
            .build()
            .ok()?;
        totp.check(code, now.0.try_into().ok()?)
    }
}

/// Generates a recovery code: 80 random bits, in groups that are easy to copy by hand.
pub(crate) fn recovery_code() -> String {
    let letters = totp_rs::Secret::from(rand::random::<[u8; 10]>())
        .to_base32()
        .to_lowercase();
    letters
        .as_bytes()
        .chunks(4)
        .map(String::from_utf8_lossy)
        .collect::<Vec<_>>()
        .join("-")
}
