//! The rate limits, and the buckets in which they count.

use std::net::IpAddr;

use crate::crypto::secret::sha256;
use crate::protocol::network::caller_key;
use crate::protocol::time::{Seconds, Timestamp};
use crate::settings::RateLimitSettings;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Rule {
    RegistrationAttempts,
    UnclaimedRegistrations,
    ProtectedRegistrations,
    Fetches,
    ClientFailures,
    ClientChanges,
    SignInsFromAddress,
    /// Sign-ins to one account from one address or one known browser.
    SignInsToAccount,
    /// Sign-ins to one account from all unknown browsers together.
    SignInsFromAnywhere,
    /// One-time code attempts for one account, by anyone who has its password.
    CodesForAccount,
    /// Requests stored in the database while they wait for a user.
    PendingRequests,
    DeviceCodeGuesses,
}

pub(super) struct Terms {
    pub(super) limit: usize,
    pub(super) window: Seconds,
    pub(super) setting: &'static str,
    pub(super) what: &'static str,
}

impl Rule {
    pub(super) fn terms(self, limits: &RateLimitSettings) -> Terms {
        macro_rules! terms {
            ($setting:ident * $times:literal, $window:literal, $what:literal) => {
                Terms {
                    limit: usize::from(limits.$setting).saturating_mul($times),
                    window: Seconds($window),
                    setting: stringify!($setting),
                    what: $what,
                }
            };
        }
        match self {
            Self::RegistrationAttempts => {
                terms!(
                    registration_attempts_per_minute * 1,
                    60,
                    "registration attempts"
                )
            }
            Self::UnclaimedRegistrations => terms!(
                unclaimed_registrations_per_hour * 1,
                3600,
                "registrations that no user has authorized"
            ),
            Self::ProtectedRegistrations => {
                terms!(protected_registrations_per_hour * 1, 3600, "registrations")
            }
            Self::Fetches => terms!(
                fetches_per_minute * 1,
                60,
                "fetches of metadata documents or keys"
            ),
            Self::ClientFailures => {
                terms!(
                    client_failures_per_minute * 1,
                    60,
                    "failed client authentications"
                )
            }
            Self::ClientChanges => terms!(
                client_changes_per_hour * 1,
                3600,
                "updates or token revocations"
            ),
            Self::SignInsFromAddress => {
                terms!(sign_in_failures_per_address * 1, 300, "failed sign-ins")
            }
            Self::SignInsToAccount => {
                terms!(sign_in_failures_per_account * 1, 300, "failed sign-ins")
            }
            Self::CodesForAccount => terms!(code_failures_per_hour * 1, 3600, "wrong codes"),
            Self::PendingRequests => terms!(
                unfinished_sign_ins_per_address * 1,
                600,
                "unfinished sign-ins"
            ),
            Self::DeviceCodeGuesses => {
                terms!(device_code_failures_per_address * 1, 300, "wrong codes")
            }
            Self::SignInsFromAnywhere => {
                terms!(sign_in_failures_per_account * 3, 300, "failed sign-ins")
            }
        }
    }

    pub(super) fn guards_an_account(self) -> bool {
        matches!(
            self,
            Self::SignInsToAccount
                | Self::SignInsFromAnywhere
                | Self::CodesForAccount
                | Self::DeviceCodeGuesses
        )
    }

    /// This rule's bucket for an IP address.
    pub(crate) fn of(self, caller: IpAddr) -> Bucket {
        self.keyed(&caller_key(caller))
    }

    pub(crate) fn keyed(self, key: &str) -> Bucket {
        // Hashing gives the key a fixed size, whatever an unauthenticated caller sent.
        Bucket {
            rule: self,
            key: sha256(key),
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Bucket {
    pub(super) rule: Rule,
    pub(super) key: [u8; 32],
}

/// One attempt, and the buckets that it counts against.
#[derive(Clone)]
pub(crate) struct Charge {
    pub(crate) buckets: Vec<Bucket>,
    pub(crate) at: Timestamp,
}
