//! One connection to either database, and what its errors mean.

use std::time::Duration;

use diesel::result::{DatabaseErrorKind, Error as DieselError};
use diesel_async::pooled_connection::deadpool::Object;
use diesel_async::{AsyncPgConnection, SimpleAsyncConnection};

use super::changes::Change;
use super::inline::AsyncSqlite;
use crate::protocol::error::{Code, Error, Result};

/// The database timeout, after which a caller gets 503. It leaves a second of the promised five for
/// other waits.
pub(super) const TIMEOUT: Duration = Duration::from_millis(3800);

pub(super) enum Link {
    Sqlite(AsyncSqlite),
    Postgres(Box<Object<AsyncPgConnection>>),
}

pub(super) fn outage(source: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
    Error::unavailable("The database is not available. Try again in a moment.")
        .caused_by("the database failed", source)
}

pub(super) fn failure(error: DieselError) -> Error {
    match error {
        DieselError::DatabaseError(DatabaseErrorKind::UniqueViolation, _) => {
            Code::Conflict.because("Another record already has that name. Choose another.")
        }
        DieselError::DatabaseError(DatabaseErrorKind::ForeignKeyViolation, _) => Code::Conflict
            .because("A record that this one refers to has just been deleted. Start again."),
        error if is_bug(&error) => Error::internal(error),
        error => outage(error),
    }
}

/// Whether the query or the stored data is wrong, so that trying again cannot help.
fn is_bug(error: &DieselError) -> bool {
    // Diesel exposes no error code. PostgreSQL reports the error's position in the statement, and
    // SQLite reports one of these messages.
    const SQLITE_FAULTS: [&str; 7] = [
        "no such ",
        "syntax error",
        "has no column",
        "ambiguous column",
        "datatype mismatch",
        "misuse of",
        "malformed JSON",
    ];
    match error {
        DieselError::DatabaseError(
            DatabaseErrorKind::NotNullViolation | DatabaseErrorKind::CheckViolation,
            _,
        )
        | DieselError::NotFound
        | DieselError::InvalidCString(_)
        | DieselError::QueryBuilderError(_)
        | DieselError::SerializationError(_)
        | DieselError::DeserializationError(_) => true,
        DieselError::DatabaseError(_, details) => {
            details.statement_position().is_some()
                || SQLITE_FAULTS
                    .iter()
                    .any(|fault| details.message().contains(fault))
        }
        _ => false,
    }
}

/// A connection. In [`Store::write`] it is inside a transaction.
pub(crate) struct Db {
    pub(super) link: Link,
    pub(super) changed: Vec<Change>,
}

impl Db {
    pub(super) fn new(link: Link) -> Self {
        Self {
            link,
            changed: Vec::new(),
        }
    }

    /// Whether this is the database's only writer, in which case a transaction needs no row locks.
    pub(super) fn is_only_writer(&self) -> bool {
        matches!(self.link, Link::Sqlite(_))
    }

    pub(super) async fn execute(&mut self, sql: &str) -> Result<()> {
        query!(self, |conn| conn.batch_execute(sql).await)
    }
}
