//! Dumps and loads whole tables as JSON, in the same format on both databases: a row is an array,
//! and bytes are hex.

use diesel::sql_types::{BigInt, Text};

use super::counters::{LOG_FLOOR, LOG_HEAD};
use super::db::Link;
use super::prelude::*;
use crate::protocol::error::{Code, Error, require};
use crate::protocol::text::quoted;

/// The tables in a backup. Each comes after the tables that it references.
pub(super) const TABLES: [&str; 32] = [
    "counters",
    "signing_keys",
    "tenants",
    "users",
    "memberships",
    "vault",
    "account_links",
    "provider_sessions",
    "sessions",
    "admin_tokens",
    "clients",
    "used_assertions",
    "document_rules",
    "initial_access_tokens",
    "resources",
    "resource_uris",
    "service_secrets",
    "idps",
    "services",
    "user_groups",
    "group_members",
    "blocked_applications",
    "credentials",
    "badge_keys",
    "badges",
    "grants",
    "api_keys",
    "reach",
    "revocations",
    "subscribers",
    "signal_streams",
    "signal_events",
];
pub(super) const HISTORY: [&str; 3] = ["audit_events", "tallies", "refusals"];
/// The tables of in-progress state, which is useless to another installation or at a later time.
pub(super) const TRANSIENT: [&str; 3] = ["pending_requests", "devices", "work_locks"];
const MIGRATIONS: &str = "__diesel_schema_migrations";
pub(super) const NUMBERED: [(&str, &str); 3] = [
    ("audit_events", "id"),
    ("refusals", "position"),
    ("signal_events", "position"),
];
/// The data-only migrations, each with its version. They are the same on both databases.
const DATA_MIGRATIONS: [(&str, &str); 1] = [(
    "0004",
    include_str!("../../migrations/sqlite/0004_provenance_from_audit/up.sql"),
)];
/// The rows per batch. It is small, since a badge can be 700 KB.
const BATCH: usize = 200;

pub(crate) struct Table {
    pub(crate) name: &'static str,
    /// The name and the SQL type of each column.
    columns: Vec<(String, String)>,
}

#[derive(QueryableByName)]
struct Line {
    #[diesel(sql_type = BigInt)]
    position: i64,
    #[diesel(sql_type = Text)]
    line: String,
}

impl Table {
    pub(crate) fn column_names(&self) -> Vec<&str> {
        self.columns.iter().map(|(name, _)| name.as_str()).collect()
    }

    /// Returns the table with a backup's columns, in the backup's order. A column that a later
    /// version added keeps its default.
    pub(crate) fn with_columns(&self, names: &[String]) -> Result<Self> {
        let unknown = |name: &str| {
            Code::InvalidRequest.because(format!(
                "This version's table `{}` has no column {}.",
                self.name,
                quoted(name)
            ))
        };
        let find = |name: &String| {
            self.columns
                .iter()
                .find(|(own, _)| own == name)
                .cloned()
                .ok_or_else(|| unknown(name))
        };
        Ok(Self {
            name: self.name,
            columns: names.iter().map(find).collect::<Result<_>>()?,
        })
    }
}

impl Db {
    fn choose<'a>(&self, sqlite: &'a str, postgres: &'a str) -> &'a str {
        if matches!(self.link, Link::Sqlite(_)) {
            sqlite
        } else {
            postgres
        }
    }

    async fn lines(&mut self, sql: &str) -> Result<Vec<Line>> {
        query!(self, |conn| diesel::sql_query(sql).load(conn).await)
    }

    async fn texts(&mut self, select: &str) -> Result<Vec<String>> {
        let lines = self
            .lines(&format!(
                "SELECT CAST(0 AS BIGINT) AS position, CAST(line AS TEXT) AS line FROM ({select}) \
                 AS found"
            ))
            .await?;
        Ok(lines.into_iter().map(|found| found.line).collect())
    }

    /// Starts a snapshot: until [`Db::end_snapshot`], all reads see the same state.
    pub(crate) async fn begin_snapshot(&mut self) -> Result<()> {
        self.execute(self.choose("BEGIN", "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"))
            .await
    }

    pub(crate) async fn end_snapshot(&mut self) -> Result<()> {
        self.execute("COMMIT").await
    }

    /// The last migration that was applied.
    pub(crate) async fn schema_version(&mut self) -> Result<String> {
        Ok(self
            .texts(&format!("SELECT MAX(version) AS line FROM {MIGRATIONS}"))
            .await?
            .pop()
            .unwrap_or_default())
    }

    /// Returns the tables that a backup holds. It fails on an unknown table rather than omit it.
    pub(crate) async fn tables(&mut self) -> Result<Vec<Table>> {
        let listing = self.choose(
            "SELECT name AS line FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE \
             'sqlite%'",
            "SELECT tablename AS line FROM pg_tables WHERE schemaname = current_schema()",
        );
        let present = self.texts(listing).await?;
        require!(
            present.iter().any(|name| name == MIGRATIONS),
            InvalidRequest,
            "This is not a Hallpass database."
        );
        if let Some(unknown) = present.iter().find(|name| {
            !TABLES
                .iter()
                .chain(&HISTORY)
                .chain(&TRANSIENT)
                .chain([&MIGRATIONS])
                .any(|known| known == name)
        }) {
            return Err(Code::InvalidRequest.because(format!(
                "The database has a table {} that this version does not know.",
                quoted(unknown)
            )));
        }
        let mut tables = Vec::new();
        for name in TABLES
            .into_iter()
            .chain(HISTORY)
            .filter(|name| present.iter().any(|own| own == name))
        {
            let describe = self.choose(
                "SELECT name || ' ' || lower(type) AS line FROM pragma_table_info('?') ORDER BY \
                 cid",
                "SELECT column_name || ' ' || data_type AS line FROM information_schema.columns \
                 WHERE table_schema = current_schema() AND table_name = '?' ORDER BY \
                 ordinal_position",
            );
            let described = self.texts(&describe.replace('?', name)).await?;
            let columns = described
                .iter()
                .filter_map(|line| line.split_once(' '))
                .map(|(name, kind)| (name.to_owned(), kind.to_owned()));
            tables.push(Table {
                name,
                columns: columns.collect(),
            });
        }
        Ok(tables)
    }

    pub(crate) async fn count_rows(&mut self, table: &Table) -> Result<u64> {
        let count = self
            .texts(&format!("SELECT COUNT(*) AS line FROM {}", table.name))
            .await?
            .pop();
        count.unwrap_or_default().parse().map_err(Error::internal)
    }

    /// Dumps a table's rows. Call it within a snapshot.
    pub(crate) async fn dump(
        &mut self,
        table: &Table,
        mut each_row: impl FnMut(&str) -> Result<()>,
    ) -> Result<()> {
        let cell = |(name, kind): &(String, String)| match kind.as_str() {
            "blob" => format!("iif({name} IS NULL, NULL, lower(hex({name})))"),
            "bytea" => format!("encode({name}, 'hex')"),
            "boolean" => self
                .choose(
                    "json(CASE ? WHEN 1 THEN 'true' WHEN 0 THEN 'false' END)",
                    "?",
                )
                .replace('?', name),
            _ => name.clone(),
        };
        let cells = table
            .columns
            .iter()
            .map(cell)
            .collect::<Vec<_>>()
            .join(", ");
        let name = table.name;
        let on_sqlite = matches!(self.link, Link::Sqlite(_));
        if !on_sqlite {
            let rows = format!(
                "SELECT 0::bigint AS position, json_build_array({cells})::text AS line FROM {name}"
            );
            self.execute(&format!("DECLARE dump_{name} NO SCROLL CURSOR FOR {rows}"))
                .await?;
        }
        let mut after = i64::MIN + 1;
        loop {
            let next = match on_sqlite {
                true => format!(
                    "SELECT rowid AS position, json_array({cells}) AS line FROM {name} WHERE rowid \
                     > {after} ORDER BY rowid LIMIT {BATCH}"
                ),
                false => format!("FETCH {BATCH} FROM dump_{name}"),
            };
            let lines = self.lines(&next).await?;
            lines.iter().try_for_each(|row| each_row(&row.line))?;
            let Some(last) = lines.last() else {
                return Ok(());
            };
            after = last.position;
        }
    }

    /// Whether no server has ever started on this database.
    pub(crate) async fn is_unused(&mut self) -> Result<bool> {
        Ok(query!(self, |conn| vault::table
            .count()
            .get_result::<i64>(conn)
            .await)?
            == 0)
    }

    /// Empties the tables. The counters are kept, since a later version may have more of them than
    /// a backup has.
    pub(crate) async fn empty_all_tables(&mut self) -> Result<()> {
        let all = TRANSIENT
            .into_iter()
            .chain(HISTORY)
            .chain(TABLES.into_iter().skip(1).rev());
        self.execute(
            &all.map(|name| format!("DELETE FROM {name};"))
                .collect::<String>(),
        )
        .await
    }

    /// Inserts `rows`, a JSON array of rows, into the table.
    pub(crate) async fn load(&mut self, table: &Table, rows: &str) -> Result<()> {
        let cell = |(at, (_, kind)): (usize, &(String, String))| match kind.as_str() {
            "blob" => format!("unhex(value->>{at})"),
            "bytea" => format!("decode(value->>{at}, 'hex')"),
            kind => self
                .choose("value->>#", "CAST(value->># AS ?)")
                .replace('#', &at.to_string())
                .replace('?', kind),
        };
        let cells = table
            .columns
            .iter()
            .enumerate()
            .map(cell)
            .collect::<Vec<_>>()
            .join(", ");
        let source = self.choose("json_each(?)", "json_array_elements(CAST($1 AS json))");
        let names = table.column_names().join(", ");
        let upsert = if table.name == "counters" {
            "WHERE true ON CONFLICT (name) DO UPDATE SET value = excluded.value"
        } else {
            ""
        };
        let insert = format!(
            "INSERT INTO {} ({names}) SELECT {cells} FROM {source} {upsert}",
            table.name
        );
        query!(self, |conn| diesel::sql_query(&insert)
            .bind::<Text, _>(rows)
            .execute(conn)
            .await)
        .map(drop)
    }

    /// After loading a backup of an older schema: runs the later migrations that only derive data.
    pub(crate) async fn migrate_loaded_rows(&mut self, schema: &str) -> Result<()> {
        for (version, sql) in DATA_MIGRATIONS {
            if schema < version {
                self.execute(sql).await?;
            }
        }
        Ok(())
    }

    /// After loading a backup, continues the sequences from the loaded rows, and prevents any
    /// stream from resuming before `log_head`.
    pub(crate) async fn resume_from(&mut self, log_head: i64) -> Result<()> {
        if matches!(self.link, Link::Postgres(_)) {
            for (table, column) in NUMBERED {
                self.execute(&format!(
                    "SELECT setval(pg_get_serial_sequence('{table}', '{column}'), \
                     GREATEST(MAX({column}), 1)) FROM {table}"
                ))
                .await?;
            }
        }
        self.raise_counter(LOG_HEAD, log_head).await?;
        self.raise_counter(LOG_FLOOR, log_head).await
    }

    /// Deletes everything that gives access without a new sign-in.
    pub(crate) async fn delete_all_access(&mut self) -> Result<()> {
        self.execute(
            "DELETE FROM grants; DELETE FROM api_keys; DELETE FROM sessions; \
             DELETE FROM account_links",
        )
        .await
    }
}
