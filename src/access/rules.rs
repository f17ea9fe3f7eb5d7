//! Decides a call by a resource's `rules`. The guard enforces and lists with it, and the admin API
//! explains with it.

use std::num::NonZeroUsize;
use std::sync::{Arc, OnceLock};

use lru::LruCache;
use parking_lot::Mutex;

use percent_encoding::percent_decode_str;
use serde_json::{Map, Value};

use super::condition::{Budget, Condition};
use super::principal::{CallerIndex, Principal};
use crate::protocol::pattern;
use crate::protocol::policy::{CallRule, Effect};
use crate::protocol::text::folded;

/// What a caller wants to use.
#[derive(Clone, Copy)]
pub(crate) enum Target<'a> {
    Tool(&'a str),
    Prompt(&'a str),
    Uri(&'a str),
    /// Any of the URIs that a template (RFC 6570) stands for.
    UriTemplate(&'a str),
    /// All of them. A completion could reveal any, so it needs this.
    WholeTemplate(&'a str),
    /// A method or a path that rules cannot name.
    Other,
}

#[derive(Clone, Copy)]
pub(crate) enum Arguments<'a> {
    /// `null` stands for none.
    Given(&'a Value),
    /// Asks whether some call could pass, as for a list.
    Any,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// Each rule is given by its number, counted from 1.
    Allowed {
        rule: usize,
    },
    Denied {
        rule: usize,
    },
    ConditionFailed {
        rule: usize,
        why: String,
    },
    NoRule,
    AmbiguousUri,
}

impl Verdict {
    pub(crate) fn is_allowed(&self) -> bool {
        matches!(self, Self::Allowed { .. })
    }

    pub(crate) fn rule(&self) -> Option<usize> {
        match self {
            Self::Allowed { rule } | Self::Denied { rule } | Self::ConditionFailed { rule, .. } => {
                Some(*rule)
            }
            Self::NoRule | Self::AmbiguousUri => None,
        }
    }
}

impl std::fmt::Display for Verdict {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Allowed { rule } => write!(f, "rule {rule} allows it"),
            Self::Denied { rule } => write!(f, "rule {rule} denies it"),
            Self::ConditionFailed { rule, why } => {
                write!(f, "rule {rule} cannot check its arguments, because {why}")
            }
            Self::NoRule => f.write_str("no rule allows it"),
            Self::AmbiguousUri => f.write_str("the URI has a `.` or `..` segment"),
        }
    }
}

const MAX_CACHED_TOOLS: NonZeroUsize = NonZeroUsize::new(2000).unwrap();
const MAX_CACHED_NAME_BYTES: usize = 200;

pub(crate) struct RuleSet {
    rules: Vec<Compiled>,
    index: CallerIndex,
    /// For each tool that was called lately, the positions of the rules that cover it.
    by_tool: Mutex<LruCache<String, Arc<[usize]>>>,
}

struct Compiled {
    rule: CallRule,
    /// A `deny` rule's patterns, folded. An `allow` rule matches only as spelled, and has none.
    folded_tools: Vec<String>,
    folded_prompts: Vec<String>,
    folded_uris: Vec<String>,
    /// Compiled at its first use, so that new rules apply without a pause.
    condition: OnceLock<Option<Condition>>,
}

/// The rules, as they apply to one caller.
pub(crate) struct CallerRules<'a> {
    set: &'a RuleSet,
    who: Principal<'a>,
    budget: Budget,
}

impl RuleSet {
    pub(crate) fn new(rules: &[CallRule]) -> Self {
        let mut index = CallerIndex::default();
        for (position, rule) in rules.iter().enumerate() {
            index.add(position, &rule.groups, &rule.users);
        }
        Self {
            rules: rules.iter().map(Compiled::new).collect(),
            index,
            by_tool: Mutex::new(LruCache::sparse(MAX_CACHED_TOOLS)),
        }
    }

    pub(crate) fn of<'a>(&'a self, who: Principal<'a>) -> CallerRules<'a> {
        CallerRules {
            set: self,
            who,
            budget: Budget::default(),
        }
    }

    /// Returns, in order, the positions of the rules that cover the target and may name the caller.
    fn candidates(&self, target: Target<'_>, who: Principal<'_>) -> Arc<[usize]> {
        let covering = |positions: &mut dyn Iterator<Item = usize>| -> Arc<[usize]> {
            let readings = readings_of(target);
            let covers = |at: &usize| {
                self.rules
                    .get(*at)
                    .is_some_and(|it| it.covers(target, &readings))
            };
            positions.filter(covers).collect()
        };
        match target {
            Target::Tool(name) if name.len() <= MAX_CACHED_NAME_BYTES => {
                if let Some(positions) = self.by_tool.lock().get(name) {
                    return Arc::clone(positions);
                }
                let positions = covering(&mut (0..self.rules.len()));
                self.by_tool
                    .lock()
                    .put(name.to_owned(), Arc::clone(&positions));
                positions
            }
            _ => covering(
                &mut self
                    .index
                    .matching(who.subject, who.groups.iter())
                    .into_iter(),
            ),
        }
    }
}

impl CallerRules<'_> {
    pub(crate) fn within(self, budget: Budget) -> Self {
        Self { budget, ..self }
    }

    pub(crate) fn decide(&mut self, target: Target<'_>, arguments: Arguments<'_>) -> Verdict {
        if matches!(target, Target::Uri(uri) | Target::WholeTemplate(uri) if has_dot_segments(uri))
        {
            return Verdict::AmbiguousUri;
        }
        // Only tools and prompts have arguments, so for the rest a list can be exact.
        let arguments = match target {
            Target::Tool(_) | Target::Prompt(_) => arguments,
            _ => Arguments::Given(&Value::Null),
        };
        for &position in self.set.candidates(target, self.who).iter() {
            let Some(compiled) = self.set.rules.get(position).filter(|it| it.names(self.who))
            else {
                continue;
            };
            let rule = position + 1;
            let effect = compiled.rule.effect;
            let applies = match (&compiled.rule.when, arguments) {
                (None, _) => true,
                (Some(_), Arguments::Any) => effect == Effect::Allow,
                (Some(_), _) if effect == Effect::Allow && matches!(target, Target::Other) => false,
                (Some(source), Arguments::Given(arguments)) => {
                    match compiled.holds(source, arguments, &mut self.budget) {
                        Ok(holds) => holds,
                        Err(why) => return Verdict::ConditionFailed { rule, why },
                    }
                }
            };
            match effect {
                Effect::Allow if applies => return Verdict::Allowed { rule },
                Effect::Deny if applies => return Verdict::Denied { rule },
                _ => {}
            }
        }
        Verdict::NoRule
    }
}

impl Compiled {
    fn new(rule: &CallRule) -> Self {
        let fold = |patterns: &Option<Vec<String>>, fold: fn(&str) -> String| {
            let patterns = patterns.iter().filter(|_| rule.effect == Effect::Deny);
            patterns.flatten().map(|pattern| fold(pattern)).collect()
        };
        Self {
            folded_tools: fold(&rule.tools, folded),
            folded_prompts: fold(&rule.prompts, folded),
            folded_uris: fold(&rule.uris, folded_uri),
            rule: rule.clone(),
            condition: OnceLock::new(),
        }
    }

    /// An `allow` rule needs the current client in its `clients`, and a `deny` rule any client of
    /// the chain.
    fn names(&self, who: Principal<'_>) -> bool {
        let rule = &self.rule;
        who.is_in(&rule.groups, &rule.users)
            && match rule.effect {
                Effect::Allow => who.current_client_is_in(&rule.clients),
                Effect::Deny => who.any_client_is_in(&rule.clients),
            }
    }

    fn covers(&self, target: Target<'_>, readings: &[String]) -> bool {
        let rule = &self.rule;
        let (patterns, folded_patterns, name) = match target {
            _ if rule.covers_everything() => return true,
            Target::Other => return false,
            Target::UriTemplate(template) if rule.effect == Effect::Allow => {
                let wanted = template_as_pattern(template);
                let mut patterns = rule.uris.iter().flatten();
                return patterns.any(|own| pattern::overlap(own, &wanted));
            }
            Target::WholeTemplate(_) if rule.effect == Effect::Deny => {
                let overlaps = |own: &String| readings.iter().any(|it| pattern::overlap(own, it));
                return self.folded_uris.iter().any(overlaps);
            }
            Target::Tool(name) => (&rule.tools, &self.folded_tools, name),
            Target::Prompt(name) => (&rule.prompts, &self.folded_prompts, name),
            Target::Uri(uri) | Target::UriTemplate(uri) | Target::WholeTemplate(uri) => {
                (&rule.uris, &self.folded_uris, uri)
            }
        };
        let matches_reading = |own: &String| readings.iter().any(|it| pattern::matches(own, it));
        let mut patterns = patterns.iter().flatten();
        patterns.any(|own| pattern::matches(own, name))
            || folded_patterns.iter().any(matches_reading)
    }

    fn holds(&self, source: &str, arguments: &Value, budget: &mut Budget) -> Result<bool, String> {
        let condition = self
            .condition
            .get_or_init(|| Condition::compile(source).ok())
            .as_ref()
            .ok_or("this version of the guard cannot read the condition")?;
        match arguments {
            Value::Object(arguments) => condition.holds(arguments, budget),
            Value::Null => condition.holds(&Map::new(), budget),
            _ => Err("`arguments` is not an object".to_owned()),
        }
    }
}

/// What an upstream might take the target's name for.
fn readings_of(target: Target<'_>) -> Vec<String> {
    match target {
        Target::Tool(name) | Target::Prompt(name) => vec![folded(name)],
        Target::Uri(uri) | Target::UriTemplate(uri) => uri_readings(uri),
        Target::WholeTemplate(template) => uri_readings(&template_as_pattern(template)),
        Target::Other => Vec::new(),
    }
}

/// Decodes twice, for an upstream that decodes what its URL parser has decoded already.
fn decoded(uri: &str) -> String {
    let once = percent_decode_str(uri).decode_utf8_lossy();
    folded(&percent_decode_str(&once).decode_utf8_lossy()).replace('\\', "/")
}

fn has_dot_segments(uri: &str) -> bool {
    decoded(uri)
        .split(['/', '?', '#', ';', ':'])
        .any(|segment| matches!(segment.trim(), "." | ".."))
}

fn folded_uri(uri: &str) -> String {
    let mut characters: Vec<char> = decoded(uri)
        .replacen("file://localhost/", "file:///", 1)
        .chars()
        .collect();
    characters.dedup_by(|next, previous| *next == '/' && *previous == '/');
    characters.into_iter().collect()
}

/// Many upstreams normalize a URI as a browser would, and ignore a query, a fragment and a last
/// slash.
fn uri_readings(uri: &str) -> Vec<String> {
    let normalized = url::Url::parse(uri).map(|mut url| {
        url.set_username("").and(url.set_password(None)).ok();
        String::from(url)
    });
    let mut readings = Vec::new();
    for spelling in normalized.as_deref().into_iter().chain([uri]) {
        let whole = folded_uri(spelling);
        let path = whole.split(['?', '#']).next().unwrap_or_default();
        let bare = path.trim_end_matches('/').to_owned();
        readings.extend([format!("{bare}/"), bare, whole]);
    }
    readings
}

fn template_as_pattern(template: &str) -> String {
    let mut parts = template.split('{');
    let mut pattern = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        pattern.extend(["*", part.split_once('}').map_or("", |(_, rest)| rest)]);
    }
    pattern
}
