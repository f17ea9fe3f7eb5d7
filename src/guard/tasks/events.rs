//! Edits the JSON in server-sent events. Only an event's data is held back, until the event is
//! complete.

use bytes::Bytes;

use crate::guard::json::Edits;
use crate::guard::request_body::MAX_BYTES;

pub(in crate::guard) struct EventRewriter<F> {
    edit: F,
    /// The current event, from its first `data` line.
    held: Vec<u8>,
    previous: u8,
}

fn ends_line(byte: &u8) -> bool {
    matches!(byte, b'\r' | b'\n')
}

impl<F: Fn(&[u8]) -> Edits> EventRewriter<F> {
    pub(in crate::guard) fn new(edit: F) -> Self {
        Self {
            edit,
            held: Vec::new(),
            previous: b'\n',
        }
    }

    /// Adds a chunk, and returns the bytes that are ready to forward.
    pub(in crate::guard) fn push(&mut self, chunk: &[u8]) -> std::io::Result<Bytes> {
        let mut passed = Vec::with_capacity(chunk.len());
        for &byte in chunk {
            let previous = std::mem::replace(&mut self.previous, byte);
            let starts_line = ends_line(&previous);
            let starts_data = starts_line && byte == b'd';
            if self.held.is_empty() && !starts_data {
                passed.push(byte);
                continue;
            }
            self.held.push(byte);
            let ends_event = starts_line && ends_line(&byte) && [previous, byte] != *b"\r\n";
            if ends_event {
                let event = self.finish();
                passed.extend_from_slice(&(self.edit)(&data_of(&event)).apply(event));
            } else if self.held.len() > MAX_BYTES {
                check_oversized(&self.held)?;
                passed.append(&mut self.held);
            }
        }
        Ok(passed.into())
    }

    pub(in crate::guard) fn finish(&mut self) -> Bytes {
        std::mem::take(&mut self.held).into()
    }
}

/// The event with everything but its data replaced by spaces, so that byte offsets are preserved.
fn data_of(event: &[u8]) -> Vec<u8> {
    let mut data = Vec::with_capacity(event.len());
    for line in event.split_inclusive(ends_line) {
        let value = line.strip_prefix(b"data:").unwrap_or_default();
        data.resize(data.len() + line.len() - value.len(), b' ');
        data.extend_from_slice(value);
    }
    data
}

/// Checks the start of a message that is too large to parse, since a task list must not pass
/// unfiltered.
pub(in crate::guard) fn check_oversized(start: &[u8]) -> std::io::Result<()> {
    let start = String::from_utf8_lossy(start);
    if [r#""tasks""#, r#""taskId""#, r#""createdAt""#]
        .iter()
        .all(|key| start.contains(key))
    {
        return Err(std::io::Error::other(
            "its list of tasks is larger than 4 MiB; have it use pages",
        ));
    }
    Ok(())
}
