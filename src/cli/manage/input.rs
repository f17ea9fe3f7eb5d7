//! Reads the files that a command is given.

use std::path::Path;

use serde_json::Value;

use crate::cli::failure::{Failure, Outcome};
use crate::protocol::json::parse_object;
use crate::text_file;

const MAX_FILE_BYTES: u64 = 1 << 20;

/// Reads a text file. `-` means standard input.
pub(super) fn read_text(path: &Path) -> Outcome<String> {
    if path != "-" {
        return text_file::read(path, MAX_FILE_BYTES).map_err(Failure::refused);
    }
    text_file::read_from(std::io::stdin(), MAX_FILE_BYTES)
        .map_err(|error| Failure::refused(format_args!("cannot read standard input: {error}")))
}

pub(super) fn read_json(path: Option<&Path>) -> Outcome<Option<Value>> {
    let read = |path: &Path| {
        parse_object(read_text(path)?.as_bytes())
            .map_err(|error| Failure::refused(error.within(path.display())))
    };
    path.map(read).transpose()
}
