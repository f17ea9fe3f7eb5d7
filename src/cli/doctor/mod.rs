//! `hallpass doctor`: walks an MCP server's discovery chain as a client would (MCP 2026-07-28,
//! "Authorization").

mod authorization_server;
mod findings;
mod probe;
mod resource;

pub(super) use self::findings::Flags;
use self::findings::{Doctor, Finding, Verdict};
use self::probe::Probe;
use super::failure::{Failure, Outcome};
use super::output::say;
use crate::protocol::text::printable;

pub(super) async fn run(flags: Flags) -> Outcome {
    if !matches!(flags.url.scheme(), "http" | "https") {
        return Err(Failure::refused(
            "give the MCP server's whole URL, such as https://mcp.example.com/mcp",
        ));
    }
    let mut doctor = Doctor {
        probe: Probe::new(flags.ca_file.as_deref())?,
        findings: Vec::new(),
    };
    doctor.examine(&flags).await;
    let count = |verdict| {
        doctor
            .findings
            .iter()
            .filter(|finding| finding.verdict == verdict)
            .count()
    };
    let broken = count(Verdict::Broken);
    let warnings = count(Verdict::Warning);
    if flags.json {
        say(serde_json::json!({"ok": broken == 0, "findings": doctor.findings}));
    } else {
        for Finding {
            check,
            verdict,
            detail,
            fix,
        } in &doctor.findings
        {
            let mark = match verdict {
                Verdict::Ok => "ok     ",
                Verdict::Warning => "warning",
                Verdict::Broken => "BROKEN ",
            };
            say(format_args!("{mark}  {check}: {}", printable(detail)));
            fix.iter()
                .for_each(|fix| say(format_args!("         To fix it: {}", printable(fix))));
        }
        say(format_args!(
            "\n{broken} broken, {warnings} with a warning."
        ));
    }
    if broken == 0 {
        Ok(())
    } else {
        Err(Failure::refused(
            "clients cannot sign in to this server as it is",
        ))
    }
}
