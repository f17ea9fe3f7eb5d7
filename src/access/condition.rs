//! A rule's `when`: a CEL expression over a call's arguments, with a bound on its cost.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Arc, LazyLock};

use cel::common::ast::{CallExpr, EntryExpr, Expr, LiteralValue, operators};
use cel::extractors::This;
use cel::{Context, Env, ExecutionError, IdedExpr};
use regex_lite::{Regex, RegexBuilder};
use serde_json::{Map, Value};

use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::text::{folded, printable, quoted};

const MAX_CHARS: usize = 1000;
const MAX_DEPTH: u16 = 24;
const MAX_REGEX_BYTES: usize = 16 * 1024;

// A unit of cost is about the work of reading one byte.
const REQUEST_BUDGET: u64 = 50_000_000;
const VALUE_COST: u64 = 64;
/// A regular expression can visit each byte once for each of its states.
const REGEX_STEPS: u64 = 500;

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

static ENVIRONMENT: LazyLock<Arc<Env>> = LazyLock::new(|| {
    let mut environment = Env::stdlib();
    if let Err(error) = environment.add_extension(cel::extensions::strings) {
        tracing::error!(%error, "conditions that use string functions will deny every call");
    }
    Arc::new(environment)
});

pub(crate) struct Condition {
    expression: IdedExpr,
    usage: Usage,
}

/// What an expression reads, and how much work it can be.
#[derive(Default)]
struct Usage {
    /// The keys of `args` that it names.
    arguments: BTreeSet<String>,
    /// Whether it also uses `args` as a whole.
    reads_all_arguments: bool,
    /// Every key that it names, at any depth.
    keys: BTreeSet<String>,
    steps: u64,
    has_loop: bool,
    reads_arguments_in_loop: bool,
}

/// The work that all conditions together may still do for one request.
pub(crate) struct Budget(u64);

impl Default for Budget {
    fn default() -> Self {
        Self(REQUEST_BUDGET)
    }
}

impl Condition {
    pub(crate) fn compile(source: &str) -> Result<Self> {
        require!(
            source.chars().count() <= MAX_CHARS,
            InvalidRequest,
            "`when` may have {MAX_CHARS} characters at most. Split the rule."
        );
        let parser = ENVIRONMENT
            .parser()
            .enable_optional_syntax(false)
            .max_recursion_depth(MAX_DEPTH);
        let expression = parser.parse(source).map_err(|errors| {
            let first = errors.errors.first();
            let fault = first.map(|error| format!("at column {}: {}", error.pos.1, error.msg));
            refused(&format!("is not CEL, {}", fault.unwrap_or_default()))
        })?;
        let mut usage = Usage::default();
        usage.visit(&expression, None, 0)?;
        require!(
            usage.reads_all_arguments || !usage.arguments.is_empty(),
            InvalidRequest,
            "`when` does not use `args`. Test an argument, as in `args.amount <= 100`."
        );
        require!(
            may_be_boolean(&expression.expr),
            InvalidRequest,
            "`when` must be true or false, as in `args.amount <= 100`."
        );
        Ok(Self { expression, usage })
    }

    /// The error says why there is no answer, in words for the caller.
    pub(crate) fn holds(
        &self,
        arguments: &Map<String, Value>,
        budget: &mut Budget,
    ) -> Result<bool, String> {
        let usage = &self.usage;
        let mut measure = Measure::default();
        let mut read = HashMap::new();
        measure.add_keys(arguments, &usage.keys)?;
        for (name, value) in arguments {
            if usage.reads_all_arguments || usage.arguments.contains(name) {
                read.insert(name.clone(), measure.convert(value, &usage.keys)?);
            }
        }
        budget.0 = budget
            .0
            .checked_sub(usage.cost(&measure))
            .ok_or("the arguments are too large to check")?;

        let mut context = Context::with_env(Arc::clone(&ENVIRONMENT));
        context
            .add_function("matches", matches)
            .map_err(|error| error.to_string())?;
        context.add_variable_from_value("args", read);
        match context.resolve(&self.expression) {
            Ok(cel::Value::Bool(holds)) => Ok(holds),
            Ok(_) => Err("the condition is neither true nor false".to_owned()),
            Err(ExecutionError::NoSuchKey(key)) => Err(format!("{} is missing", quoted(&key))),
            // The library's message can repeat an argument, which may be a secret.
            Err(_) => Err("an argument has the wrong type or is out of range".to_owned()),
        }
    }
}

fn refused(why: &str) -> Error {
    let why: String = printable(why).chars().take(300).collect();
    Code::InvalidRequest.because(format!("`when` {why}."))
}

fn regex(pattern: &str) -> Result<Regex, regex_lite::Error> {
    RegexBuilder::new(pattern)
        .size_limit(MAX_REGEX_BYTES)
        .build()
}

fn matches(This(text): This<Arc<String>>, pattern: Arc<String>) -> Result<bool, ExecutionError> {
    let regex =
        regex(&pattern).map_err(|error| ExecutionError::function_error("matches", error))?;
    Ok(regex.is_match(&text))
}

fn may_be_boolean(expression: &Expr) -> bool {
    use operators::{ADD, DIVIDE, MODULO, MULTIPLY, NEGATE, SUBSTRACT};
    match expression {
        Expr::Call(call) => match call.func_name.as_str() {
            ADD | DIVIDE | MODULO | MULTIPLY | NEGATE | SUBSTRACT => false,
            "contains" | "endsWith" | "matches" | "startsWith" => true,
            name => !FUNCTIONS.contains(&name),
        },
        Expr::Select(_) | Expr::Comprehension(_) => true,
        _ => false,
    }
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
type LoopVariable<'a> = Option<&'a str>;

impl Usage {
    fn visit(&mut self, node: &IdedExpr, variable: LoopVariable<'_>, depth: u16) -> Result<()> {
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
            Expr::List(list) => list
                .elements
                .iter()
                .try_for_each(|item| self.visit(item, variable, depth)),
            Expr::Map(map) => map.entries.iter().try_for_each(|entry| match &entry.expr {
                EntryExpr::MapEntry(entry) => {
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
        if name.starts_with(char::is_alphabetic) && !FUNCTIONS.contains(&name) {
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
    fn cost(&self, input: &Measure) -> u64 {
        let rounds = if self.has_loop { input.longest } else { 0 };
        let each_round = if self.reads_arguments_in_loop {
            input.size
        } else {
            // `filter` and `map` may copy their result so far.
            VALUE_COST + rounds
        };
        let each_step = input.size.saturating_add(rounds.saturating_mul(each_round));
        self.steps.saturating_mul(each_step)
    }
}

/// The size of the arguments that an expression reads.
#[derive(Default)]
struct Measure {
    size: u64,
    /// The length of the longest list or object.
    longest: u64,
}

impl Measure {
    /// Refuses keys that an upstream which ignores case would read differently than the condition.
    fn add_keys(
        &mut self,
        object: &Map<String, Value>,
        named: &BTreeSet<String>,
    ) -> Result<(), String> {
        let as_read = |key: &str| folded(key.split('\0').next().unwrap_or_default());
        let named_as_read: HashSet<String> = named.iter().map(|key| as_read(key)).collect();
        let mut seen = HashSet::new();
        self.longest = self.longest.max(object.len() as u64);
        for key in object.keys() {
            self.size += VALUE_COST + key.len() as u64;
            let reading = as_read(key);
            let imitates = named_as_read.contains(&reading) && !named.contains(key);
            if imitates || !seen.insert(reading) {
                return Err(format!(
                    "{} differs from another key only by case",
                    quoted(key)
                ));
            }
        }
        Ok(())
    }

    fn convert(&mut self, value: &Value, named: &BTreeSet<String>) -> Result<cel::Value, String> {
        self.size += VALUE_COST;
        if self.size > REQUEST_BUDGET / 8 {
            return Err("the arguments are too large to check".to_owned());
        }
        Ok(match value {
            Value::Null => cel::Value::Null,
            Value::Bool(flag) => cel::Value::Bool(*flag),
            Value::Number(number) => match (number.as_i64(), number.as_u64()) {
                (Some(int), _) => cel::Value::Int(int),
                (None, Some(uint)) => cel::Value::UInt(uint),
                (None, None) => cel::Value::Float(number.as_f64().ok_or("a number is too large")?),
            },
            Value::String(text) => {
                self.size += text.len() as u64;
                text.as_str().into()
            }
            Value::Array(items) => {
                self.longest = self.longest.max(items.len() as u64);
                let items = items.iter().map(|item| self.convert(item, named));
                items.collect::<Result<Vec<_>, _>>()?.into()
            }
            Value::Object(fields) => {
                self.add_keys(fields, named)?;
                let fields = fields
                    .iter()
                    .map(|(key, value)| Ok((key.clone(), self.convert(value, named)?)));
                fields.collect::<Result<HashMap<_, _>, String>>()?.into()
            }
        })
    }
}
