//! Compares what the compiler cannot: `schema.rs`, both sets of migrations, and the lists of
//! tables.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use strum::VariantArray;

use super::dump::{HISTORY, NUMBERED, TABLES, TRANSIENT};
use super::resealing::Place;

/// The diesel type of each table's columns.
type Columns = BTreeMap<(String, String), String>;

fn in_schema() -> Columns {
    let mut columns = Columns::new();
    for table in include_str!("schema.rs").split("diesel::table! {").skip(1) {
        let name = match table.split_once("#[sql_name = \"") {
            Some((_, rest)) => rest.split('"').next().unwrap(),
            None => table.split_whitespace().next().unwrap(),
        };
        for (column, kind) in table
            .split('}')
            .next()
            .unwrap()
            .lines()
            .filter_map(|line| line.trim().split_once(" -> "))
        {
            columns.insert(
                (name.to_owned(), column.to_owned()),
                kind.trim_end_matches(',').to_owned(),
            );
        }
    }
    columns
}

/// Each column that a database's migrations create, with its definition.
fn definitions(database: &str) -> Columns {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("migrations")
        .join(database);
    let mut columns = Columns::new();
    for migration in std::fs::read_dir(folder).unwrap() {
        let sql = std::fs::read_to_string(migration.unwrap().path().join("up.sql")).unwrap();
        let mut table = None;
        for line in sql.lines().map(str::trim) {
            match line.split_whitespace().collect::<Vec<_>>().as_slice() {
                ["CREATE", "TABLE", name, ..] => table = Some(*name),
                [
                    "ALTER",
                    "TABLE",
                    name,
                    "ADD",
                    "COLUMN",
                    column,
                    definition @ ..,
                ] => {
                    columns.insert(
                        ((*name).to_owned(), (*column).to_owned()),
                        definition.join(" "),
                    );
                }
                [column, definition @ ..] if column.starts_with(char::is_lowercase) => {
                    columns.extend(table.map(|name| {
                        (
                            (name.to_owned(), (*column).to_owned()),
                            definition.join(" "),
                        )
                    }));
                }
                _ if line.ends_with(';') => table = None,
                _ => {}
            }
        }
    }
    columns
}

fn diesel_type(definition: &str) -> String {
    let kind = match definition.split([' ', ',', ';']).next().unwrap() {
        "TEXT" => "Text",
        "BIGINT" | "BIGSERIAL" | "INTEGER" => "BigInt",
        "BOOLEAN" => "Bool",
        "BLOB" | "BYTEA" => "Binary",
        other => other,
    };
    let is_required = definition.contains("NOT NULL") || definition.contains("PRIMARY KEY");
    if is_required {
        kind.to_owned()
    } else {
        format!("Nullable<{kind}>")
    }
}

#[test]
fn the_schema_has_the_columns_that_each_set_of_migrations_creates() {
    let schema = BTreeSet::from_iter(in_schema());
    for database in ["sqlite", "postgres"] {
        let migrated: BTreeSet<_> = definitions(database)
            .into_iter()
            .map(|(column, definition)| (column, diesel_type(&definition)))
            .collect();
        let differences: Vec<_> = schema.symmetric_difference(&migrated).collect();
        assert!(differences.is_empty(), "{database}: {differences:?}");
    }
}

#[test]
fn a_backup_knows_every_table_and_every_sequence() {
    let tables: BTreeSet<String> = in_schema().into_keys().map(|(table, _)| table).collect();
    let listed = TABLES.into_iter().chain(HISTORY).chain(TRANSIENT);
    assert_eq!(listed.map(str::to_owned).collect::<BTreeSet<_>>(), tables);

    let mut numbered = definitions("postgres");
    numbered
        .retain(|_, definition| definition.contains("SERIAL") || definition.contains("IDENTITY"));
    let listed = NUMBERED.map(|(table, column)| (table.to_owned(), column.to_owned()));
    assert_eq!(BTreeSet::from(listed), numbered.into_keys().collect());
}

#[test]
fn a_change_of_the_master_key_reaches_every_sealed_column() {
    let schema = in_schema();
    // `pending_requests.sealed` is text, under another key.
    let sealed = schema
        .iter()
        .filter(|((_, column), kind)| column.contains("sealed") && kind.contains("Binary"));
    let sealed: BTreeSet<_> = sealed
        .map(|((table, column), _)| (table.as_str(), column.as_str()))
        .collect();
    assert_eq!(
        sealed,
        Place::VARIANTS.iter().map(|place| place.column()).collect()
    );
}

#[test]
fn every_table_whose_rows_expire_is_swept() {
    // Admins see these after they have expired, and delete them.
    let kept = ["admin_tokens", "initial_access_tokens"];
    let sweep = include_str!("sweep.rs");
    for (table, _) in in_schema()
        .into_keys()
        .filter(|(_, column)| column.ends_with("expires_at"))
    {
        let is_swept = sweep.contains(&format!("self, {table},"))
            || sweep.contains(&format!("{table}::table"));
        assert!(is_swept || kept.contains(&table.as_str()), "{table}");
    }
}
