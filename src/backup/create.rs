//! Writes a consistent snapshot of the database while servers keep using it. Secrets stay sealed.

use std::fs::{self, File};
use std::io::BufWriter;
use std::path::Path;

use super::format::{Writer, io_failure};
use super::{Progress, TIMEOUT};
use crate::crypto::secret::random_id;
use crate::data_dir::private_file;
use crate::protocol::error::Result;
use crate::protocol::time::Timestamp;
use crate::settings::Settings;
use crate::startup::StartError;
use crate::store::{Db, Opening};

/// Writes the backup and returns the number of rows. The file appears only once it is complete.
pub(crate) async fn write(
    settings: &Settings,
    path: &Path,
    overwrite: bool,
    now: Timestamp,
    progress: Progress,
) -> Result<u64, StartError> {
    let exists = || {
        StartError::new(format!(
            "{} exists; choose another name, or pass --overwrite",
            path.display()
        ))
    };
    if !overwrite && path.exists() {
        return Err(exists());
    }
    // A backup must not migrate a database that an older server is using.
    let opened = super::open(settings, Opening::AsItIs).await?;
    let draft = path.with_added_extension(format!("draft-{}", random_id()));
    let cannot_write = |error| StartError::new(format!("cannot write {}: {error}", path.display()));
    let file = private_file()
        .create_new(true)
        .open(&draft)
        .map_err(cannot_write)?;
    let outcome = match opened
        .store
        .long_read(TIMEOUT, async move |db| copy(db, file, now, progress).await)
        .await
    {
        Ok(_) if !overwrite && path.exists() => Err(exists()),
        Ok(rows) => fs::rename(&draft, path)
            .map(|()| rows)
            .map_err(cannot_write),
        Err(error) => Err(StartError::new(error)),
    };
    fs::remove_file(&draft).ok();
    outcome
}

async fn copy(db: &mut Db, file: File, now: Timestamp, progress: Progress) -> Result<u64> {
    db.begin_snapshot().await?;
    let tables = db.tables().await?;
    let mut total = 0;
    let mut done = 0;
    for table in &tables {
        total += db.count_rows(table).await?;
    }
    let mut writer = Writer::new(BufWriter::new(file), db.schema_version().await?, now)?;
    for table in &tables {
        writer.table(table.name, &table.column_names())?;
        let each_row = |row: &str| {
            done += 1;
            progress(done, total);
            writer.line(row)
        };
        db.dump(table, each_row).await?;
    }
    db.end_snapshot().await?;
    let file = writer
        .finish()?
        .into_inner()
        .map_err(|error| io_failure(error.into_error()))?;
    file.sync_all().map_err(io_failure).map(|()| done)
}
