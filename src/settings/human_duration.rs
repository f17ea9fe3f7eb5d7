//! A duration, given as seconds or as text such as `"5m"` or `"1h 30m"`.

use std::fmt;
use std::str::FromStr;

use serde::de::{self, Deserialize, Deserializer, Visitor};

use crate::protocol::time::Seconds;

const EXPECTED: &str = "a duration: seconds, or text such as \"30s\", \"5m\", \"12h\" or \"30d\"";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HumanDuration(pub(crate) Seconds);

impl FromStr for HumanDuration {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let spelled = || {
            humantime::parse_duration(text)
                .ok()
                .filter(|span| span.subsec_nanos() == 0)
        };
        let seconds = text
            .trim()
            .parse::<u64>()
            .ok()
            .or_else(|| spelled().map(|span| span.as_secs()));
        seconds
            .and_then(|seconds| seconds.try_into().ok())
            .map(|seconds| Self(Seconds(seconds)))
            .ok_or_else(|| format!("expected {EXPECTED}"))
    }
}

/// Formats in the largest unit that divides the duration evenly, such as `30 days`.
impl fmt::Display for HumanDuration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
        let (size, unit) = units
            .into_iter()
            .find(|(size, _)| self.0.0 > 0 && self.0.0 % size == 0)
            .unwrap_or((1, "second"));
        write!(
            f,
            "{} {unit}{}",
            self.0.0 / size,
            if self.0.0 == size { "" } else { "s" }
        )
    }
}

impl<'de> Deserialize<'de> for HumanDuration {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(SecondsVisitor)
    }
}

struct SecondsVisitor;

impl Visitor<'_> for SecondsVisitor {
    type Value = HumanDuration;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(EXPECTED)
    }

    fn visit_i64<E: de::Error>(self, seconds: i64) -> Result<HumanDuration, E> {
        Ok(HumanDuration(Seconds(seconds)))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<HumanDuration, E> {
        text.parse().map_err(E::custom)
    }
}
