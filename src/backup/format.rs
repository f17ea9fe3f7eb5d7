//! The backup file: JSON Lines. A header, then each table's name and columns followed by its rows
//! as arrays, then the SHA-256 of all the lines before.

use std::io::{self, BufRead, Read, Write};

use aws_lc_rs::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};

use crate::crypto::secret::hex;
use crate::protocol::error::{Code, Error, Result, require};
use crate::protocol::time::Timestamp;

const NAME: &str = "hallpass-backup";
const VERSION: u32 = 1;
const MAX_LINE_BYTES: u64 = 16 << 20;

#[derive(Serialize, Deserialize)]
pub(super) struct Header {
    format: String,
    version: u32,
    /// The database's last migration.
    pub(super) schema: String,
    pub(super) created_at: Timestamp,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Mark {
    Table { table: String, columns: Vec<String> },
    End { sha256: String },
}

pub(super) enum Item {
    Table(String, Vec<String>),
    Row(String),
}

pub(super) struct Writer<W> {
    out: W,
    digest: Context,
}

pub(super) fn io_failure(error: io::Error) -> Error {
    Code::InvalidRequest.because(format!("The backup file cannot be used: {error}."))
}

impl<W: Write> Writer<W> {
    pub(super) fn new(out: W, schema: String, created_at: Timestamp) -> Result<Self> {
        let mut writer = Self {
            out,
            digest: Context::new(&SHA256),
        };
        writer.line(
            &serde_json::json!(Header {
                format: NAME.to_owned(),
                version: VERSION,
                schema,
                created_at
            })
            .to_string(),
        )?;
        Ok(writer)
    }

    pub(super) fn table(&mut self, table: &str, columns: &[&str]) -> Result<()> {
        self.line(&serde_json::json!({"table": table, "columns": columns}).to_string())
    }

    pub(super) fn line(&mut self, line: &str) -> Result<()> {
        self.digest.update(line.as_bytes());
        self.digest.update(b"\n");
        writeln!(self.out, "{line}").map_err(io_failure)
    }

    pub(super) fn finish(mut self) -> Result<W> {
        let end = Mark::End {
            sha256: hex(self.digest.finish().as_ref()),
        };
        writeln!(self.out, "{}", serde_json::json!(end))
            .map_err(io_failure)
            .map(|()| self.out)
    }
}

pub(super) struct Reader<R> {
    input: R,
    digest: Context,
    pub(super) bytes_read: u64,
}

fn damaged() -> Error {
    Code::InvalidRequest.because("The backup is incomplete or was altered. Use another copy.")
}

impl<R: BufRead> Reader<R> {
    pub(super) fn new(input: R) -> Result<(Self, Header)> {
        let mut reader = Self {
            input,
            digest: Context::new(&SHA256),
            bytes_read: 0,
        };
        let header = reader
            .line()
            .ok()
            .and_then(|line| serde_json::from_str::<Header>(&line).ok())
            .filter(|header| header.format == NAME);
        let header = header.ok_or_else(|| {
            Code::InvalidRequest.because("This is not a file from `hallpass backup`.")
        })?;
        require!(
            header.version <= VERSION,
            InvalidRequest,
            "A newer version of Hallpass wrote this backup. Restore it with that one."
        );
        Ok((reader, header))
    }

    /// The next item. Returns `None` only at the end of an intact file.
    pub(super) fn next(&mut self) -> Result<Option<Item>> {
        let before = self.digest.clone();
        let line = self.line()?;
        if line.starts_with('[') {
            return Ok(Some(Item::Row(line)));
        }
        match serde_json::from_str(&line).map_err(|_| damaged())? {
            Mark::Table { table, columns } => Ok(Some(Item::Table(table, columns))),
            Mark::End { sha256 } if sha256 == hex(before.finish().as_ref()) => Ok(None),
            Mark::End { .. } => Err(damaged()),
        }
    }

    /// Reads one line, ignoring the style of line ending, which may have changed in a copy.
    fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        self.bytes_read += (&mut self.input)
            .take(MAX_LINE_BYTES)
            .read_line(&mut line)
            .map_err(|_| damaged())? as u64;
        let line = line
            .trim_start_matches('\u{feff}')
            .trim_end_matches(['\r', '\n'])
            .to_owned();
        self.digest.update(line.as_bytes());
        self.digest.update(b"\n");
        Ok(line)
    }
}
