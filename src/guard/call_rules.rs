//! Judges a request by the resource's `rules`, and words the answer to one that they deny.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::calls::Call;
use super::mcp_body::Messages;
use crate::access::principal::Principal;
use crate::access::rules::{Arguments, CallerRules, RuleSet, Target, Verdict};

use crate::protocol::error::{Result, require};
use crate::protocol::policy::CallRule;
use crate::protocol::text::quoted;
use crate::verifier::Caller;

/// Bounds the work that one request can cause.
const MAX_TARGETS: usize = 1000;
/// JSON-RPC leaves the codes outside -32768 to -32000 to applications.
const DENIED: i32 = 403;

/// The current rules, compiled.
#[derive(Default)]
pub(super) struct RuleCache(Mutex<Option<Cached>>);

struct Cached {
    source: Arc<[CallRule]>,
    compiled: Arc<RuleSet>,
}

impl RuleCache {
    pub(super) fn compiled(&self, rules: &Arc<[CallRule]>) -> Arc<RuleSet> {
        let mut cached = self.0.lock();
        cached.take_if(|cached| !Arc::ptr_eq(&cached.source, rules));
        let compile = || Cached {
            source: Arc::clone(rules),
            compiled: Arc::new(RuleSet::new(rules)),
        };
        Arc::clone(&cached.get_or_insert_with(compile).compiled)
    }
}

pub(super) fn rules_of<'a>(rules: &'a RuleSet, caller: &'a Caller) -> CallerRules<'a> {
    let claims = caller.claims();
    rules.of(Principal {
        subject: &claims.sub,
        groups: &claims.group_ids,
        client: caller.client_id(),
        ancestors: &claims.ancestors,
    })
}

/// A request that the rules deny.
pub(super) struct Denial {
    pub(super) reason: String,
    /// The JSON-RPC answer. `None` if no message of the request expects one.
    pub(super) answer: Option<Value>,
}

pub(super) enum Judgment {
    Allowed { has_list: bool },
    Denied(Denial),
}

/// `is_mcp` says whether the request's method and path are those of MCP. `contact` is whom a denied
/// caller should ask.
pub(super) fn judge(
    mut rules: CallerRules<'_>,
    is_mcp: bool,
    messages: &Messages,
    contact: Option<&str>,
) -> Result<Judgment> {
    let advised = |why: String| {
        format!(
            "{why} Ask {} for access. Access that was just given arrives with the next token, or \
             by reconnecting.",
            contact.unwrap_or("an admin")
        )
    };
    let other = (!is_mcp).then(|| rules.decide(Target::Other, Arguments::Any));
    if let Some(verdict) = other.filter(|verdict| !verdict.is_allowed()) {
        let reason = advised(format!("This account may not use this path: {verdict}."));
        let answer = None;
        return Ok(Judgment::Denied(Denial { reason, answer }));
    }
    // On another path, the body need not be JSON-RPC. What is, the upstream may treat as MCP.
    let is_judged = |message: &&Value| is_mcp || message.get("method").is_some();
    let calls = messages.all.iter().filter(is_judged).map(Call::read);
    let calls = calls.collect::<Result<Vec<_>>>()?;
    require!(
        calls.iter().map(|call| call.targets.len()).sum::<usize>() <= MAX_TARGETS,
        InvalidRequest,
        "One request may name at most {MAX_TARGETS} tools, prompts and URIs. Split it."
    );
    for (position, call) in calls.iter().enumerate() {
        for &(target, arguments) in &call.targets {
            let verdict = rules.decide(target, arguments);
            if !verdict.is_allowed() {
                let reason = advised(explain(target, &verdict));
                let answer = answer(&calls, position, &reason, messages.is_batch);
                return Ok(Judgment::Denied(Denial { reason, answer }));
            }
        }
    }
    Ok(Judgment::Allowed {
        has_list: calls.iter().any(|call| call.is_list),
    })
}

fn explain(target: Target<'_>, verdict: &Verdict) -> String {
    let action = match target {
        Target::Tool(name) => format!("make this call of the tool {}", quoted(name)),
        Target::Prompt(name) => format!("use the prompt {}", quoted(name)),
        Target::Uri(uri) | Target::UriTemplate(uri) => format!("use {}", quoted(uri)),
        Target::WholeTemplate(uri) => format!("use all of {}", quoted(uri)),
        Target::Other => "use this method".to_owned(),
    };
    format!("Access denied. This account may not {action}: {verdict}.")
}

/// A denied tool call gets a result that the model can read. A 403 would make the client ask its
/// user for more scopes, which cannot help.
fn answer(calls: &[Call<'_>], denied: usize, reason: &str, is_batch: bool) -> Option<Value> {
    let answer_one = |(position, call): (usize, &Call<'_>)| {
        let id = call.id?;
        let text = match position == denied {
            true => reason.to_owned(),
            false => format!("Nothing in this batch was done. {reason}"),
        };
        Some(match call.targets.as_slice() {
            [(Target::Tool(_), _)] if !call.wants_task => {
                let content = json!([{"type": "text", "text": text}]);
                let result = json!({"content": content, "isError": true, "resultType": "complete"});
                json!({"jsonrpc": "2.0", "id": id, "result": result})
            }
            _ => json!({"jsonrpc": "2.0", "id": id, "error": {"code": DENIED, "message": text}}),
        })
    };
    let mut answers: Vec<Value> = calls.iter().enumerate().filter_map(answer_one).collect();
    match is_batch && !answers.is_empty() {
        true => Some(answers.into()),
        false => answers.pop(),
    }
}
