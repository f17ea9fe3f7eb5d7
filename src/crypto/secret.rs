//! Random secrets, and the digests under which they are stored.

use aws_lc_rs::digest::{SHA256, digest};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize, Serializer};

/// Text that must not reach a log, and is zeroed when it is dropped.
#[derive(Clone, Debug, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema), schema(value_type = String))]
pub(crate) struct Secret(SecretString);

impl Secret {
    pub(crate) fn expose(&self) -> &str {
        self.0.expose_secret()
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text.into())
    }
}

/// Serialization deliberately exposes the secret, for the response that shows it once or for
/// sealing.
impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.expose())
    }
}

/// What a secret is for. It determines the prefix by which people and secret scanners recognize it.
#[cfg(feature = "server")]
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    AccountLink,
    AdminToken,
    ApiKey,
    Browser,
    ClientSecret,
    Code,
    DeviceCode,
    InitialAccessToken,
    PushedRequest,
    RegistrationToken,
    ServiceKey,
    Session,
    /// A `state`, a `nonce` or a PKCE verifier of our own.
    SignIn,
}

#[cfg(feature = "server")]
impl Purpose {
    pub(crate) fn is_shape_of(self, text: &str) -> bool {
        let random = text
            .strip_prefix(self.prefix())
            .and_then(|random| BASE64_URL_SAFE_NO_PAD.decode(random).ok());
        random.is_some_and(|random| random.len() == 32)
    }

    pub(crate) fn prefix(self) -> &'static str {
        match self {
            Self::AdminToken => "hp_admin_",
            Self::ApiKey => crate::protocol::claims::API_KEY_PREFIX,
            Self::Browser => "hp_br_",
            Self::ClientSecret => "hp_cs_",
            Self::Code => "hp_code_",
            Self::DeviceCode => "hp_dev_",
            Self::PushedRequest => "hp_par_",
            Self::InitialAccessToken => "hp_iat_",
            Self::RegistrationToken => "hp_rat_",
            Self::ServiceKey => "hp_svc_",
            Self::Session => "hp_ses_",
            Self::AccountLink => "hp_link_",
            Self::SignIn => "hp_sso_",
        }
    }
}

#[cfg(feature = "server")]
impl Secret {
    /// Generates a secret of 256 random bits.
    pub(crate) fn generate(purpose: Purpose) -> Self {
        Self::from(format!(
            "{}{}",
            purpose.prefix(),
            BASE64_URL_SAFE_NO_PAD.encode(rand::random::<[u8; 32]>())
        ))
    }

    pub(crate) fn digest(&self) -> Vec<u8> {
        sha256(self.expose()).to_vec()
    }
}

pub(crate) fn sha256(text: &str) -> [u8; 32] {
    let mut bytes = [0; 32];
    bytes.copy_from_slice(digest(&SHA256, text.as_bytes()).as_ref());
    bytes
}

#[cfg(feature = "server")]
pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Compares in constant time.
#[cfg(feature = "server")]
pub(crate) fn same(left: &[u8], right: &[u8]) -> bool {
    aws_lc_rs::constant_time::verify_slices_are_equal(left, right).is_ok()
}

/// Generates 128 random bits, for an id that must be unique but need not be secret.
pub(crate) fn random_id() -> String {
    BASE64_URL_SAFE_NO_PAD.encode(rand::random::<[u8; 16]>())
}

/// Generates the id of a stored record.
#[cfg(feature = "server")]
pub(crate) fn uuid() -> String {
    uuid::Builder::from_random_bytes(rand::random())
        .into_uuid()
        .to_string()
}
