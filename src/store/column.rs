//! How values of our own types are stored.

use std::fmt::Debug;
use std::io::Write;
use std::ops::{Deref, DerefMut};

use diesel::backend::Backend;
use diesel::deserialize::{self, FromSql, FromSqlRow, Queryable};
use diesel::expression::AsExpression;
use diesel::pg::Pg;
use diesel::serialize::{self, IsNull, Output, ToSql};
use diesel::sql_types::{BigInt, Nullable, Text};
use diesel::sqlite::Sqlite;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::protocol::id::{ClientId, GrantId, GroupId, ResourceId, ServiceId, TenantId, UserId};
use crate::protocol::stamp::Stamp;
use crate::protocol::time::{Seconds, Timestamp};

/// A value that is stored as JSON.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, AsExpression, FromSqlRow)]
#[diesel(sql_type = Text)]
pub(crate) struct Json<T>(pub(crate) T);

impl<T> Deref for Json<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Json<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

impl<T: DeserializeOwned, DB: Backend> FromSql<Text, DB> for Json<T>
where
    String: FromSql<Text, DB>,
{
    fn from_sql(value: DB::RawValue<'_>) -> deserialize::Result<Self> {
        Ok(Self(serde_json::from_str(&String::from_sql(value)?)?))
    }
}

impl<T: Serialize + Debug> ToSql<Text, Sqlite> for Json<T> {
    fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Sqlite>) -> serialize::Result {
        out.set_value(serde_json::to_string(&self.0)?);
        Ok(IsNull::No)
    }
}

impl<T: Serialize + Debug> ToSql<Text, Pg> for Json<T> {
    fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Pg>) -> serialize::Result {
        out.write_all(&serde_json::to_vec(&self.0)?)?;
        Ok(IsNull::No)
    }
}

/// Stores each type, a wrapper of an `i64`, as a `BIGINT`.
macro_rules! stored_as_number {
    (@expression $type:ident, $sql:ty) => {
        impl AsExpression<$sql> for $type {
            type Expression = <i64 as AsExpression<$sql>>::Expression;

            fn as_expression(self) -> Self::Expression {
                AsExpression::<$sql>::as_expression(self.0)
            }
        }

        impl AsExpression<$sql> for &$type {
            type Expression = <i64 as AsExpression<$sql>>::Expression;

            fn as_expression(self) -> Self::Expression {
                AsExpression::<$sql>::as_expression(self.0)
            }
        }
    };
    ($($type:ident),*) => {$(
        stored_as_number!(@expression $type, BigInt);
        stored_as_number!(@expression $type, Nullable<BigInt>);

        impl<DB: Backend> Queryable<BigInt, DB> for $type where i64: FromSql<BigInt, DB> {
            type Row = i64;

            fn build(number: i64) -> deserialize::Result<Self> {
                Ok(Self(number))
            }
        }

        impl<DB: Backend> FromSql<BigInt, DB> for $type where i64: FromSql<BigInt, DB> {
            fn from_sql(value: DB::RawValue<'_>) -> deserialize::Result<Self> {
                i64::from_sql(value).map(Self)
            }
        }

        impl<DB: Backend> ToSql<BigInt, DB> for $type where i64: ToSql<BigInt, DB> {
            fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, DB>) -> serialize::Result {
                self.0.to_sql(out)
            }
        }
    )*};
}

stored_as_number!(Timestamp, Seconds, Stamp);

/// Stores each type, a wrapper of a `String`, as `TEXT`.
macro_rules! stored_as_text {
    (@expression $type:ident, $sql:ty) => {
        impl AsExpression<$sql> for $type {
            type Expression = <String as AsExpression<$sql>>::Expression;

            fn as_expression(self) -> Self::Expression {
                AsExpression::<$sql>::as_expression(self.0)
            }
        }

        impl<'a> AsExpression<$sql> for &'a $type {
            type Expression = <&'a str as AsExpression<$sql>>::Expression;

            fn as_expression(self) -> Self::Expression {
                AsExpression::<$sql>::as_expression(self.0.as_str())
            }
        }
    };
    ($($type:ident),*) => {$(
        stored_as_text!(@expression $type, Text);
        stored_as_text!(@expression $type, Nullable<Text>);

        impl<DB: Backend> Queryable<Text, DB> for $type
        where
            String: FromSql<Text, DB>,
        {
            type Row = String;

            fn build(text: String) -> deserialize::Result<Self> {
                Ok(Self(text))
            }
        }

        impl<DB: Backend> FromSql<Text, DB> for $type
        where
            String: FromSql<Text, DB>,
        {
            fn from_sql(value: DB::RawValue<'_>) -> deserialize::Result<Self> {
                String::from_sql(value).map(Self)
            }
        }

        impl<DB: Backend> ToSql<Text, DB> for $type
        where
            String: ToSql<Text, DB>,
        {
            fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, DB>) -> serialize::Result {
                self.0.to_sql(out)
            }
        }
    )*};
}

stored_as_text!(
    UserId, ClientId, ResourceId, GrantId, GroupId, ServiceId, TenantId
);
