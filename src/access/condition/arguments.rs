//! Converts a call's arguments for CEL, and measures them.

use std::collections::{BTreeSet, HashMap, HashSet};

use serde_json::{Map, Value};

use crate::protocol::text::{folded, quoted};

/// The work that all conditions may do for one request. A unit is about that of reading one byte.
pub(super) const REQUEST_BUDGET: u64 = 50_000_000;
pub(super) const VALUE_COST: u64 = 64;

/// The size of the arguments that an expression reads.
#[derive(Default)]
pub(super) struct Measure {
    pub(super) size: u64,
    /// The length of the longest list or object.
    pub(super) longest: u64,
}

/// Upstreams drop, replace or keep half of a surrogate pair, so its reading is not known.
fn check_text(text: &str) -> Result<(), String> {
    match text.contains(crate::protocol::surrogate::STAND_IN) {
        true => Err("an argument has a lone surrogate".to_owned()),
        false => Ok(()),
    }
}

impl Measure {
    /// Refuses keys that an upstream which ignores case would read differently than the condition.
    pub(super) fn add_keys(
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
            check_text(key)?;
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

    pub(super) fn convert(
        &mut self,
        value: &Value,
        named: &BTreeSet<String>,
    ) -> Result<cel::Value, String> {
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
                check_text(text)?;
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
