//! How long a fetched document may be cached (RFC 9111 §4.2), within our own bounds.

use std::time::UNIX_EPOCH;

use reqwest::header::{AGE, CACHE_CONTROL, DATE, EXPIRES};

use super::Answer;
use crate::protocol::time::{Seconds, Timestamp};

/// The minimum cache time. It applies even to `no-store`, so that incoming requests do not each
/// cause a request to the document's host.
const SHORTEST: Seconds = Seconds(10);
const LONGEST: Seconds = Seconds::days(1);
const UNSTATED: Seconds = Seconds::minutes(5);

impl Answer {
    pub(crate) fn fresh_until(&self, now: Timestamp) -> Timestamp {
        let header = |name| self.headers.get(name).and_then(|value| value.to_str().ok());
        let date = |name| {
            let time = httpdate::parse_http_date(header(name)?).ok()?;
            Some(Timestamp(
                time.duration_since(UNIX_EPOCH)
                    .ok()?
                    .as_secs()
                    .cast_signed(),
            ))
        };
        let lines = self
            .headers
            .get_all(CACHE_CONTROL)
            .iter()
            .filter_map(|value| value.to_str().ok());
        let directives: Vec<String> = lines
            .flat_map(|line| line.split(','))
            .map(|d| d.trim().to_ascii_lowercase())
            .collect();
        let max_age = directives.iter().find_map(|d| {
            d.strip_prefix("max-age=")?
                .trim_matches('"')
                .parse::<i64>()
                .ok()
        });

        let lifetime = if directives
            .iter()
            .any(|d| d == "no-store" || d == "no-cache")
        {
            Seconds::ZERO
        } else if let Some(max_age) = max_age {
            Seconds(max_age)
        } else if header(EXPIRES).is_some() {
            date(EXPIRES).map_or(Seconds::ZERO, |expires| expires - date(DATE).unwrap_or(now))
        } else {
            UNSTATED
        };
        let age = header(AGE)
            .and_then(|age| age.parse::<u32>().ok())
            .unwrap_or(0);
        now + Seconds(lifetime.0.saturating_sub(age.into())).clamp(SHORTEST, LONGEST)
    }
}
