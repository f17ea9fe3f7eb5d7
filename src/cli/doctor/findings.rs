//! Collects and prints what the checks find.

use std::path::PathBuf;
use std::time::UNIX_EPOCH;

use serde::Serialize;
use url::Url;

use super::probe::{Answer, Probe};
use crate::clock::Clock;
use crate::protocol::time::{Seconds, Timestamp};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Verdict {
    Ok,
    /// Some clients will fail.
    Warning,
    Broken,
}

#[derive(Serialize)]
pub(super) struct Finding {
    pub(super) check: &'static str,
    pub(super) verdict: Verdict,
    pub(super) detail: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[serde(rename = "mend")]
    pub(super) fix: Option<String>,
}

pub(super) struct Doctor {
    pub(super) probe: Probe,
    pub(super) findings: Vec<Finding>,
}

impl Doctor {
    pub(super) fn ok(&mut self, check: &'static str, detail: impl Into<String>) {
        self.findings.push(Finding {
            check,
            verdict: Verdict::Ok,
            detail: detail.into(),
            fix: None,
        });
    }

    pub(super) fn warn(
        &mut self,
        check: &'static str,
        detail: impl Into<String>,
        fix: impl Into<String>,
    ) {
        self.findings.push(Finding {
            check,
            verdict: Verdict::Warning,
            detail: detail.into(),
            fix: Some(fix.into()),
        });
    }

    pub(super) fn broken(
        &mut self,
        check: &'static str,
        detail: impl Into<String>,
        fix: impl Into<String>,
    ) {
        self.findings.push(Finding {
            check,
            verdict: Verdict::Broken,
            detail: detail.into(),
            fix: Some(fix.into()),
        });
    }

    /// Runs the checks, and stops where a client could go no further.
    pub(super) async fn examine(&mut self, flags: &Flags) -> Option<()> {
        let issuer = self.examine_resource(&flags.url).await?;
        self.examine_authorization_server(&issuer, flags.register)
            .await
    }
}

impl Doctor {
    pub(super) fn check_clock(&mut self, whose: &str, answer: &Answer) {
        let theirs = httpdate::parse_http_date(&answer.header("date"))
            .ok()
            .and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        match theirs
            .map(|theirs| Timestamp(theirs.as_secs().cast_signed()) - Clock::system().timestamp())
        {
            Some(skew) if skew.0.abs() <= TOLERABLE_SKEW.0 => self.ok(
                "clock",
                format!("the {whose}'s clock agrees with this machine's"),
            ),
            Some(skew) => self.broken(
                "clock",
                format!(
                    "clock skew: the {whose} is {} seconds {} this machine",
                    skew.0.abs(),
                    if skew > Seconds::ZERO {
                        "ahead of"
                    } else {
                        "behind"
                    }
                ),
                "Run NTP on both. Short-lived tokens look expired, or not yet valid, when clocks \
                 differ.",
            ),
            None => self.warn(
                "clock",
                format!("the {whose} sends no Date header, so its clock was not checked"),
                "Compare the clocks yourself.",
            ),
        }
    }
}

pub(super) const TOLERABLE_SKEW: Seconds = Seconds(30);

#[derive(clap::Args)]
pub(in crate::cli) struct Flags {
    /// The MCP server's URL, as a client is given it
    pub(super) url: Url,
    /// Also register a client, and delete it again if the server allows that
    #[arg(long)]
    pub(super) register: bool,
    /// Additional root certificates, as PEM
    #[arg(long, value_name = "FILE", env = "HALLPASS_OUTBOUND__CA_FILE")]
    pub(super) ca_file: Option<PathBuf>,
    /// Print the findings as JSON
    #[arg(long)]
    pub(super) json: bool,
}
