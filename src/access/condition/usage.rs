//! Checks a parsed expression, and finds what it reads and how much work it can be.

use std::collections::BTreeSet;

use cel::IdedExpr;
use cel::common::ast::{CallExpr, EntryExpr, Expr, LiteralValue, operators};
use regex_lite::{Regex, RegexBuilder};

use super::arguments::{Measure, VALUE_COST};
use crate::protocol::error::{Code, Error, Result};
use crate::protocol::text::printable;

pub(super) const MAX_DEPTH: u16 = 24;
const MAX_REGEX_BYTES: usize = 16 * 1024;
/// A regular expression can visit each byte once for each of its states.
const REGEX_STEPS: u64 = 500;
/// The cost of setting an evaluation up, whatever it reads.
const BASE_COST: u64 = 2000;

const FUNCTIONS: [&str; 13] = [
    "contains",
    "double",
    "endsWith",
    "int",
    "lowerAscii",
    "matches",
    "size",
    "startsWith",
    "string",
    "trim",
    "type",
    "uint",
    "upperAscii",
];
const TYPES: [&str; 8] = [
    "bool",
    "double",
    "int",
    "list",
    "map",
    "null_type",
    "string",
    "uint",
];

/// What an expression reads, and how much work it can be.
#[derive(Default)]
pub(super) struct Usage {
    /// The keys of `args` that it names.
    pub(super) arguments: BTreeSet<String>,
    /// Whether it also uses `args` as a whole.
    pub(super) reads_all_arguments: bool,
    /// Every key that it names, at any depth.
    pub(super) keys: BTreeSet<String>,
    steps: u64,
    has_loop: bool,
    /// How many items its own lists and maps have in all. A loop may run over them.
    literal_items: u64,
    reads_arguments_in_loop: bool,
}

pub(super) fn refused(why: &str) -> Error {
    let why: String = printable(why).chars().take(300).collect();
    Code::InvalidRequest.because(format!("`when` {why}."))
}

pub(super) fn regex(pattern: &str) -> Result<Regex, regex_lite::Error> {
    RegexBuilder::new(pattern)
        .size_limit(MAX_REGEX_BYTES)
        .build()
}

pub(super) fn may_be_boolean(expression: &Expr) -> bool {
    use operators::{ADD, DIVIDE, MODULO, MULTIPLY, NEGATE, SUBSTRACT};
    match expression {
        Expr::Call(call) => match call.func_name.as_str() {
            ADD | DIVIDE | MODULO | MULTIPLY | NEGATE | SUBSTRACT => false,
            name => is_test(name) || !FUNCTIONS.contains(&name),
        },
        Expr::Select(_) | Expr::Comprehension(_) => true,
        _ => false,
    }
}

/// Whether the function tests one string against another.
fn is_test(name: &str) -> bool {
    matches!(name, "contains" | "endsWith" | "matches" | "startsWith")
}

fn is_args(expression: &IdedExpr) -> bool {
    matches!(&expression.expr, Expr::Ident(name) if name == "args")
}

fn string_in(expression: &IdedExpr) -> Option<&str> {
    match &expression.expr {
        Expr::Literal(LiteralValue::String(text)) => Some(text.inner()),
        _ => None,
    }
}

/// The variable of the macro, such as `all`, that encloses an expression. It is empty in the list
/// over which the macro runs.
pub(super) type LoopVariable<'a> = Option<&'a str>;

impl Usage {
    pub(super) fn visit(
        &mut self,
        node: &IdedExpr,
        variable: LoopVariable<'_>,
        depth: u16,
    ) -> Result<()> {
        if depth > MAX_DEPTH {
            return Err(refused("is nested too deeply. Split the rule"));
        }
        self.steps += 1;
        let depth = depth + 1;
        match &node.expr {
            Expr::Literal(_) => Ok(()),
            Expr::Ident(name) if name == "args" => {
                self.reads_all_arguments = true;
                self.note_arguments_read(variable);
                Ok(())
            }
            Expr::Ident(name) => {
                // Macros keep their result in a variable that starts with `@`.
                let is_known = Some(name.as_str()) == variable
                    || name.starts_with('@')
                    || TYPES.contains(&name.as_str());
                match is_known {
                    true => Ok(()),
                    false => Err(refused(&format!(
                        "does not know `{name}`. Write an argument as `args.{name}`"
                    ))),
                }
            }
            Expr::Select(select) => self.visit_key(&select.operand, &select.field, variable, depth),
            Expr::Call(call) => self.visit_call(call, variable, depth),
            Expr::List(list) => list.elements.iter().try_for_each(|item| {
                self.literal_items += 1;
                self.visit(item, variable, depth)
            }),
            Expr::Map(map) => map.entries.iter().try_for_each(|entry| match &entry.expr {
                EntryExpr::MapEntry(entry) => {
                    self.literal_items += 1;
                    self.visit(&entry.key, variable, depth)?;
                    self.visit(&entry.value, variable, depth)
                }
                EntryExpr::StructField(_) => Err(refused("cannot build a message")),
            }),
            Expr::Comprehension(_) if variable.is_some() => Err(refused(
                "has one of `all`, `exists`, `filter` and `map` within another, whose cost has no \
                 bound. Use one at a time",
            )),
            Expr::Comprehension(repeat) => {
                self.has_loop = true;
                self.visit(&repeat.iter_range, Some(""), depth)?;
                self.visit(&repeat.loop_step, Some(&repeat.iter_var), depth)
            }
            Expr::Struct(_) | Expr::Unspecified => Err(refused("cannot build a message")),
        }
    }

    fn visit_key(
        &mut self,
        object: &IdedExpr,
        key: &str,
        variable: LoopVariable<'_>,
        depth: u16,
    ) -> Result<()> {
        self.keys.insert(key.to_owned());
        if !is_args(object) {
            return self.visit(object, variable, depth);
        }
        self.arguments.insert(key.to_owned());
        self.note_arguments_read(variable);
        Ok(())
    }

    fn visit_call(
        &mut self,
        call: &CallExpr,
        variable: LoopVariable<'_>,
        depth: u16,
    ) -> Result<()> {
        let name = call.func_name.as_str();
        let operands = usize::from(call.target.is_some()) + call.args.len();
        let is_known = FUNCTIONS.contains(&name) && operands == 1 + usize::from(is_test(name));
        if name.starts_with(char::is_alphabetic) && !is_known {
            return Err(refused(&format!(
                "has no function `{name}` with these arguments. It has: {}",
                FUNCTIONS.join(", ")
            )));
        }
        match (name, call.args.as_slice()) {
            (operators::INDEX, [object, key]) | (operators::IN, [key, object])
                if let Some(key) = string_in(key) =>
            {
                return self.visit_key(object, key, variable, depth);
            }
            ("matches", [.., pattern]) => {
                let pattern = string_in(pattern)
                    .ok_or_else(|| refused("must give `matches` its pattern in quotes"))?;
                regex(pattern).map_err(|error| refused(&format!("has a bad pattern: {error}")))?;
                self.steps += REGEX_STEPS;
            }
            _ => {}
        }
        let mut operands = call.target.as_deref().into_iter().chain(&call.args);
        operands.try_for_each(|operand| self.visit(operand, variable, depth))
    }

    fn note_arguments_read(&mut self, variable: LoopVariable<'_>) {
        self.reads_arguments_in_loop |= variable.is_some_and(|name| !name.is_empty());
    }

    /// An upper bound: each step may read all of the input, and a loop repeats its steps.
    pub(super) fn cost(&self, input: &Measure) -> u64 {
        let rounds = if self.has_loop {
            input.longest + self.literal_items
        } else {
            0
        };
        let each_round = if self.reads_arguments_in_loop {
            input.size
        } else {
            // `filter` and `map` may copy their result so far.
            VALUE_COST + rounds
        };
        let each_step = input.size.saturating_add(rounds.saturating_mul(each_round));
        self.steps
            .saturating_mul(each_step)
            .saturating_add(BASE_COST)
    }
}
