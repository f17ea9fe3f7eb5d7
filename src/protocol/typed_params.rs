//! Reads a struct from a query or a form, by the rules of [`Params`]. Unknown parameters are
//! ignored (RFC 6749 §3.1).

use std::fmt::Display;

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{self, DeserializeOwned, Deserializer, IntoDeserializer, Visitor};
use serde::forward_to_deserialize_any;

use super::error::{Code, Error, Result, require};
use super::params::Params;

impl Params {
    /// Deserializes the parameters into `T`. A field may be a string, a `bool`, an integer, an enum
    /// of unit variants, or a `Vec` for a repeated parameter.
    pub(crate) fn read<T: DeserializeOwned>(&self) -> Result<T> {
        T::deserialize(Form(self))
    }
}

impl de::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        Code::InvalidRequest.because(message.to_string())
    }

    fn missing_field(name: &'static str) -> Self {
        Self::custom(format_args!("`{name}` is missing. Add it."))
    }
}

struct Form<'a>(&'a Params);

impl<'de> Deserializer<'de> for Form<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value> {
        Err(Error::internal("parameters can be read only into a struct"))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        let present = fields
            .iter()
            .filter(|name| self.0.all(name).next().is_some());
        visitor.visit_map(MapDeserializer::new(present.map(|&name| {
            (
                name,
                Param {
                    params: self.0,
                    name,
                },
            )
        })))
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}

/// A parameter that is present.
struct Param<'a> {
    params: &'a Params,
    name: &'static str,
}

impl IntoDeserializer<'_, Error> for Param<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserializer<'de> for Param<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_str(self.params.required(self.name)?)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_bool(self.params.flag(self.name)?)
    }

    fn deserialize_i64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_i64(self.params.whole_number(self.name)?.unwrap_or_default())
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_seq(SeqDeserializer::new(self.params.all(self.name)))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        let given = self.params.required(self.name)?;
        if let Some((last, others)) = variants.split_last() {
            require!(
                variants.contains(&given),
                InvalidRequest,
                "`{}` must be {} or {last}.",
                self.name,
                others.join(", ")
            );
        }
        visitor.visit_enum(given.into_deserializer())
    }

    forward_to_deserialize_any! {
        i8 i16 i32 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct
        tuple tuple_struct map struct identifier ignored_any
    }
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;

    #[derive(Debug, PartialEq, Deserialize)]
    #[serde(rename_all = "snake_case")]
    enum Step {
        Hour,
        Day,
    }

    #[derive(Debug, PartialEq, Deserialize)]
    struct Query {
        code: String,
        since: Option<i64>,
        step: Option<Step>,
        #[serde(default)]
        all: bool,
        #[serde(default)]
        resource: Vec<String>,
    }

    fn read(query: &str) -> Result<Query> {
        Params::parse(query.as_bytes())?.read()
    }

    #[test]
    fn each_kind_of_field_is_read_and_unknown_or_empty_parameters_are_ignored() {
        let query = read("code=a+b&since=&step=day&all=true&resource=x&resource=y&other=1&other=2")
            .unwrap();
        let resource = vec!["x".to_owned(), "y".to_owned()];
        assert_eq!(
            query,
            Query {
                code: "a b".to_owned(),
                since: None,
                step: Some(Step::Day),
                all: true,
                resource
            }
        );
    }

    #[test]
    fn a_refusal_names_the_parameter_and_not_its_value() {
        for (query, description) in [
            ("since=1", "`code` is missing. Add it."),
            ("code=a&code=b", "`code` is repeated. Send it once."),
            (
                "code=a&since=-1",
                "`since` must be a whole number, 0 or more.",
            ),
            ("code=a&all=yes", "`all` must be `true` or `false`."),
            ("code=a&step=week", "`step` must be hour or day."),
        ] {
            assert_eq!(read(query).unwrap_err().description, description);
        }
    }
}
