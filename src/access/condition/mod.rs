//! A rule's `when`: a CEL expression over a call's arguments, with a bound on its cost.

mod arguments;
mod comparison;
mod usage;

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use cel::extractors::This;
use cel::{Context, Env, ExecutionError, IdedExpr};
use serde_json::{Map, Value};

use self::arguments::{Measure, REQUEST_BUDGET};
use self::usage::{MAX_DEPTH, Usage, may_be_boolean, refused, regex};
use crate::protocol::error::{Error, Result, require};
use crate::protocol::text::quoted;

const MAX_CHARS: usize = 1000;
const PARSER_STACK_BYTES: usize = 64 << 20;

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

/// The work that all conditions together may still do for one request.
pub(crate) struct Budget(u64);

impl Default for Budget {
    fn default() -> Self {
        Self(REQUEST_BUDGET)
    }
}

impl Budget {
    /// For judging an open request again when the rules change, which holds up the whole guard.
    pub(crate) fn small() -> Self {
        Self(REQUEST_BUDGET / 50)
    }
}

impl Condition {
    pub(crate) fn compile(source: &str) -> Result<Self> {
        require!(
            source.chars().count() <= MAX_CHARS,
            InvalidRequest,
            "`when` may have {MAX_CHARS} characters at most. Split the rule."
        );
        // The parser recurses deeply before it applies its limit, more than a usual stack can hold.
        std::thread::scope(|scope| {
            let parsing = std::thread::Builder::new()
                .stack_size(PARSER_STACK_BYTES)
                .spawn_scoped(scope, || Self::parse(source))
                .map_err(Error::internal)?;
            parsing
                .join()
                .unwrap_or_else(|_| Err(refused("is not CEL")))
        })
    }

    fn parse(source: &str) -> Result<Self> {
        let parser = ENVIRONMENT
            .parser()
            .enable_optional_syntax(false)
            .max_recursion_depth(MAX_DEPTH);
        let mut expression = parser.parse(source).map_err(|errors| {
            let first = errors.errors.first();
            if first.is_some_and(|error| error.msg.starts_with("OtherError")) {
                return refused("is nested too deeply. Split the rule");
            }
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
        comparison::make_strict(&mut expression);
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
            .ok_or("the rules and the arguments together are too large to check")?;

        let mut context = Context::with_env(Arc::clone(&ENVIRONMENT));
        context
            .add_function("matches", matches)
            .map_err(|error| error.to_string())?;
        comparison::add_functions(&mut context)?;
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

fn matches(This(text): This<Arc<String>>, pattern: Arc<String>) -> Result<bool, ExecutionError> {
    let regex =
        regex(&pattern).map_err(|error| ExecutionError::function_error("matches", error))?;
    Ok(regex.is_match(&text))
}
