//! Makes it an error to compare values of different types with `==`, `!=` or `in`.
//!
//! In standard CEL `"true" == true` is simply false. Many servers convert such an argument, so it
//! would slip past a `deny` rule.

use std::mem::discriminant;

use cel::common::ast::{EntryExpr, Expr, operators};
use cel::{Context, ExecutionError, IdedExpr, Value};

const EQUALS: &str = "@equals";
const DIFFERS: &str = "@differs";
const IS_IN: &str = "@isIn";

/// Replaces the operators by the functions that [`add_functions`] defines.
pub(super) fn make_strict(node: &mut IdedExpr) {
    match &mut node.expr {
        Expr::Call(call) => {
            match call.func_name.as_str() {
                operators::EQUALS => EQUALS.clone_into(&mut call.func_name),
                operators::NOT_EQUALS => DIFFERS.clone_into(&mut call.func_name),
                operators::IN => IS_IN.clone_into(&mut call.func_name),
                _ => {}
            }
            let target = call.target.as_deref_mut();
            target
                .into_iter()
                .chain(&mut call.args)
                .for_each(make_strict);
        }
        Expr::Comprehension(repeat) => {
            make_strict(&mut repeat.iter_range);
            make_strict(&mut repeat.loop_step);
        }
        Expr::List(list) => list.elements.iter_mut().for_each(make_strict),
        Expr::Map(map) => {
            for entry in &mut map.entries {
                if let EntryExpr::MapEntry(entry) = &mut entry.expr {
                    make_strict(&mut entry.key);
                    make_strict(&mut entry.value);
                }
            }
        }
        Expr::Select(select) => make_strict(&mut select.operand),
        Expr::Ident(_) | Expr::Literal(_) | Expr::Struct(_) | Expr::Unspecified => {}
    }
}

pub(super) fn add_functions(context: &mut Context<'_, '_>) -> Result<(), String> {
    let differs = |left: Value, right: Value| equals(left, right).map(|is_equal| !is_equal);
    context
        .add_function(EQUALS, equals)
        .and_then(|()| context.add_function(DIFFERS, differs))
        .and_then(|()| context.add_function(IS_IN, is_in))
        .map_err(|error| error.to_string())
}

/// Numbers are of one type, and anything may be compared with `null`.
fn are_comparable(left: &Value, right: &Value) -> bool {
    let is_number =
        |value: &Value| matches!(value, Value::Int(_) | Value::UInt(_) | Value::Float(_));
    discriminant(left) == discriminant(right)
        || (is_number(left) && is_number(right))
        || matches!(left, Value::Null)
        || matches!(right, Value::Null)
}

fn wrong_type() -> ExecutionError {
    ExecutionError::function_error("==", "the types differ")
}

fn equals(left: Value, right: Value) -> Result<bool, ExecutionError> {
    match are_comparable(&left, &right) {
        true => Ok(left == right),
        false => Err(wrong_type()),
    }
}

fn is_in(item: Value, collection: Value) -> Result<bool, ExecutionError> {
    let among = |items: &[Value]| match items.iter().all(|own| are_comparable(&item, own)) {
        _ if items.contains(&item) => Ok(true),
        true => Ok(false),
        false => Err(wrong_type()),
    };
    match collection {
        Value::List(items) => among(&items),
        Value::Map(map) => among(&map.map.keys().map(Value::from).collect::<Vec<_>>()),
        _ => Err(wrong_type()),
    }
}
