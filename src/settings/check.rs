//! Validates settings beyond what their types enforce.

use super::{GuardSection, Settings};
use crate::protocol::resource::MAX_ACCESS_TTL;
use crate::protocol::time::Seconds;
use crate::startup::StartError;

impl Settings {
    /// Validates the settings. Each error message starts with the setting's name in backticks,
    /// which `from_toml` uses to find the line.
    pub(super) fn check(&self) -> Result<(), StartError> {
        const CENTURY: Seconds = Seconds::days(36_500);
        let limits = &self.rate_limit;
        let durations = [
            (
                "tokens.access_ttl",
                self.tokens.access_ttl.0,
                Seconds(1),
                MAX_ACCESS_TTL,
            ),
            (
                "tokens.refresh_ttl",
                self.tokens.refresh_ttl.0,
                Seconds(1),
                CENTURY,
            ),
            (
                "tokens.refresh_grace",
                self.tokens.refresh_grace.0,
                Seconds(0),
                Seconds::hours(1),
            ),
            (
                "registration.open_secret_ttl",
                self.registration.open_secret_ttl.0,
                Seconds(1),
                CENTURY,
            ),
            (
                "registration.protected_secret_ttl",
                self.registration.protected_secret_ttl.0,
                Seconds(1),
                CENTURY,
            ),
            (
                "registration.unclaimed_ttl",
                self.registration.unclaimed_ttl.0,
                Seconds(1),
                CENTURY,
            ),
            (
                "accounts.session_ttl",
                self.accounts.session_ttl.0,
                Seconds(1),
                Seconds::days(365),
            ),
            (
                "revocation.lease",
                self.revocation.lease.0,
                Seconds(1),
                Seconds::hours(1),
            ),
            (
                "keys.rotate_every",
                self.keys.rotate_every.0,
                Seconds(0),
                CENTURY,
            ),
            (
                "audit.retention",
                self.audit.retention.0,
                Seconds(1),
                CENTURY,
            ),
        ];
        let numbers = [
            (
                "registration.max_unclaimed",
                self.registration.max_unclaimed.into(),
                1,
                1_000_000,
            ),
            (
                "accounts.min_password_length",
                self.accounts.min_password_length.into(),
                8,
                64,
            ),
            (
                "accounts.password_cost",
                self.accounts.password_cost.into(),
                4,
                16,
            ),
            (
                "server.max_connections",
                self.server.max_connections as i64,
                1,
                10_000_000,
            ),
            (
                "server.mailbox_size",
                self.server.mailbox_size as i64,
                1,
                10_000_000,
            ),
        ];
        let counts = [
            (
                "rate_limit.registration_attempts_per_minute",
                limits.registration_attempts_per_minute,
            ),
            (
                "rate_limit.unclaimed_registrations_per_hour",
                limits.unclaimed_registrations_per_hour,
            ),
            (
                "rate_limit.protected_registrations_per_hour",
                limits.protected_registrations_per_hour,
            ),
            ("rate_limit.fetches_per_minute", limits.fetches_per_minute),
            (
                "rate_limit.client_failures_per_minute",
                limits.client_failures_per_minute,
            ),
            (
                "rate_limit.client_changes_per_hour",
                limits.client_changes_per_hour,
            ),
            (
                "rate_limit.sign_in_failures_per_address",
                limits.sign_in_failures_per_address,
            ),
            (
                "rate_limit.sign_in_failures_per_account",
                limits.sign_in_failures_per_account,
            ),
            (
                "rate_limit.code_failures_per_hour",
                limits.code_failures_per_hour,
            ),
            (
                "rate_limit.device_code_failures_per_address",
                limits.device_code_failures_per_address,
            ),
            (
                "rate_limit.unfinished_sign_ins_per_address",
                limits.unfinished_sign_ins_per_address,
            ),
        ];
        let durations = durations.map(|(key, value, min, max)| (key, value.0, min.0, max.0));
        let counts = counts.map(|(key, count)| (key, count.into(), 1, 10_000));
        check_ranges(durations.into_iter().chain(numbers).chain(counts))?;
        self.guard.check()?;
        super::mcp_servers::check_names(&self.mcp_servers)?;
        self.redis()?;
        self.registration
            .native_schemes
            .iter()
            .try_for_each(|scheme| check_native_scheme(scheme))
    }
}

impl GuardSection {
    pub(crate) fn check(&self) -> Result<(), StartError> {
        let day = Seconds::days(1).0;
        check_ranges([
            ("guard.upstream_timeout", self.upstream_timeout.0.0, 1, day),
            ("guard.drain", self.drain.0.0, 0, day),
            ("guard.idle_timeout", self.idle_timeout.0.0, 1, 30 * day),
            ("guard.max_children", self.max_children.into(), 1, 100_000),
            (
                "guard.max_children_per_caller",
                self.max_children_per_caller.into(),
                1,
                100_000,
            ),
            (
                "guard.max_line_bytes",
                self.max_line_bytes.into(),
                1024,
                1 << 30,
            ),
        ])
    }
}

/// Each item is a setting's name, its value, and the least and the most that it may be.
fn check_ranges(
    settings: impl IntoIterator<Item = (&'static str, i64, i64, i64)>,
) -> Result<(), StartError> {
    for (key, value, min, max) in settings {
        if !(min..=max).contains(&value) {
            return Err(StartError::new(format!(
                "`{key}` is {value}, and must be from {min} to {max}"
            )));
        }
    }
    Ok(())
}

fn check_native_scheme(scheme: &str) -> Result<(), StartError> {
    const BROWSERS_OWN: [&str; 11] = [
        "about",
        "blob",
        "data",
        "file",
        "ftp",
        "http",
        "https",
        "javascript",
        "vbscript",
        "ws",
        "wss",
    ];
    let well_formed =
        url::Url::parse(&format!("{scheme}://host")).is_ok_and(|url| url.scheme() == scheme);
    if well_formed && !BROWSERS_OWN.contains(&scheme) {
        return Ok(());
    }
    Err(StartError::new(format!(
        "`registration.native_schemes` has `{scheme}`; list only apps' own schemes, in lower case \
         and without `://`"
    )))
}
