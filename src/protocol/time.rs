//! Timestamps and durations, both in whole seconds. They are plain numbers on the wire and in the
//! database.

use std::fmt;
use std::ops::{Add, AddAssign, Div, Mul, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Seconds since 1970, in UTC.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema), schema(as = i64))]
pub(crate) struct Timestamp(pub(crate) i64);

/// A lifetime, a timeout or any other length of time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Seconds(pub(crate) i64);

impl Timestamp {
    pub(crate) const MIN: Self = Self(i64::MIN);
    pub(crate) const MAX: Self = Self(i64::MAX);
    pub(crate) const EPOCH: Self = Self(0);

    /// Converts a JWT's time claim, which may have a fraction (RFC 7519 §2).
    pub(crate) fn from_claim(seconds: f64) -> Self {
        Self(seconds as i64)
    }
}

#[cfg(feature = "server")]
impl Timestamp {
    /// Rounds down to a multiple of `step`, such as the start of the hour or the day.
    pub(crate) fn round_down(self, step: Seconds) -> Self {
        Self(self.0 - self.0 % step.0)
    }
}

#[cfg(feature = "server")]
impl Seconds {
    pub(crate) const ZERO: Self = Self(0);

    pub(crate) const fn minutes(count: i64) -> Self {
        Self(count * 60)
    }

    pub(crate) const fn hours(count: i64) -> Self {
        Self(count * 3600)
    }

    pub(crate) const fn days(count: i64) -> Self {
        Self(count * 86_400)
    }
}

/// A negative length becomes zero.
impl From<Seconds> for Duration {
    fn from(seconds: Seconds) -> Self {
        Self::from_secs(seconds.0.max(0).unsigned_abs())
    }
}

impl Add<Seconds> for Timestamp {
    type Output = Self;

    fn add(self, length: Seconds) -> Self {
        Self(self.0.saturating_add(length.0))
    }
}

impl Sub<Seconds> for Timestamp {
    type Output = Self;

    fn sub(self, length: Seconds) -> Self {
        Self(self.0.saturating_sub(length.0))
    }
}

impl Sub for Timestamp {
    type Output = Seconds;

    fn sub(self, earlier: Self) -> Seconds {
        Seconds(self.0.saturating_sub(earlier.0))
    }
}

impl Add for Seconds {
    type Output = Self;

    fn add(self, more: Self) -> Self {
        Self(self.0.saturating_add(more.0))
    }
}

impl AddAssign for Seconds {
    fn add_assign(&mut self, more: Self) {
        *self = *self + more;
    }
}

impl Mul<i64> for Seconds {
    type Output = Self;

    fn mul(self, factor: i64) -> Self {
        Self(self.0.saturating_mul(factor))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Div<i64> for Seconds {
    type Output = Self;

    fn div(self, divisor: i64) -> Self {
        Self(self.0 / divisor)
    }
}

#[cfg(feature = "server")]
impl From<Timestamp> for std::time::SystemTime {
    fn from(at: Timestamp) -> Self {
        Self::UNIX_EPOCH + Duration::from(at - Timestamp::EPOCH)
    }
}
