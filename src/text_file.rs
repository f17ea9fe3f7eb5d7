//! Reads text files in the encodings that editors commonly use.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Reads UTF-8 or UTF-16, with or without a byte-order mark. Errors name the file.
pub(crate) fn read(path: &Path, max_bytes: u64) -> io::Result<String> {
    File::open(path)
        .and_then(|file| read_from(file, max_bytes))
        .map_err(|error| {
            io::Error::new(
                error.kind(),
                format!("cannot read {}: {error}", path.display()),
            )
        })
}

pub(crate) fn read_from(source: impl Read, max_bytes: u64) -> io::Result<String> {
    let mut bytes = Vec::new();
    source.take(max_bytes + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > max_bytes {
        return Err(io::Error::other(format!(
            "it is larger than the limit of {max_bytes} bytes"
        )));
    }
    decode(&bytes)
        .ok_or_else(|| io::Error::other("it is neither UTF-8 nor UTF-16; save it as UTF-8"))
}

pub(crate) fn decode(bytes: &[u8]) -> Option<String> {
    // Our formats start with an ASCII character, so a zero byte there indicates UTF-16 without a
    // byte-order mark.
    let (encoding, mark_length) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let text =
        encoding.decode_without_bom_handling_and_without_replacement(bytes.get(mark_length..)?)?;
    Some(
        text.trim_start_matches('\u{feff}')
            .replace("\r\n", "\n")
            .replace('\r', "\n"),
    )
}
