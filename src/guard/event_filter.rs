//! Passes each server-sent event through a filter, and drops whatever is not part of an event.

use std::io;

use bytes::Bytes;

use super::list_filter::BYTE_ORDER_MARK;
use super::request_body::MAX_BYTES;
use super::result_keys::{may_be_list, may_name_hidden_things};

pub(super) struct EventFilter<F> {
    /// Returns an event's new data, or `None` to withhold it.
    filter: F,
    line: Vec<u8>,
    /// The current event's lines, except its data.
    fields: Vec<u8>,
    data: Option<Vec<u8>>,
    after_carriage_return: bool,
    /// The current event is too large to hold and is no list, so it passes as it arrives.
    is_oversized: bool,
    is_within_oversized_line: bool,
}

impl<F: Fn(Bytes) -> Option<Bytes>> EventFilter<F> {
    pub(super) fn new(filter: F) -> Self {
        Self {
            filter,
            line: Vec::new(),
            fields: Vec::new(),
            data: None,
            after_carriage_return: false,
            is_oversized: false,
            is_within_oversized_line: false,
        }
    }

    /// Whether all that has been passed on ends with a whole event.
    pub(super) fn is_between_events(&self) -> bool {
        !self.is_oversized
    }

    /// Returns what may go on now. An event that the stream ends in is never passed on, as a client
    /// would discard it too.
    pub(super) fn push(&mut self, chunk: &[u8]) -> io::Result<Bytes> {
        let mut passed = Vec::with_capacity(chunk.len());
        for piece in chunk.split_inclusive(|byte| matches!(byte, b'\r' | b'\n')) {
            let completes_line_end = self.after_carriage_return && piece == b"\n";
            self.after_carriage_return = piece.ends_with(b"\r");
            match piece.split_last() {
                _ if completes_line_end => {}
                Some((b'\r' | b'\n', text)) => {
                    self.add_text(text, &mut passed)?;
                    self.end_line(&mut passed);
                }
                _ => self.add_text(piece, &mut passed)?,
            }
        }
        Ok(passed.into())
    }

    fn add_text(&mut self, text: &[u8], passed: &mut Vec<u8>) -> io::Result<()> {
        if self.is_oversized {
            self.is_within_oversized_line |= !text.is_empty();
            passed.extend_from_slice(text);
            return Ok(());
        }
        self.line.extend_from_slice(text);
        let data_length = self.data.as_ref().map_or(0, Vec::len);
        if self.line.len() + self.fields.len() + data_length <= MAX_BYTES {
            return Ok(());
        }
        let mut start = std::mem::take(&mut self.fields);
        if let Some(data) = self.data.take() {
            write_data(&data, &mut start);
        }
        start.append(&mut self.line);
        if may_be_list(&start) {
            return Err(too_large());
        }
        passed.append(&mut start);
        self.is_oversized = true;
        self.is_within_oversized_line = true;
        Ok(())
    }

    fn end_line(&mut self, passed: &mut Vec<u8>) {
        if self.is_oversized {
            passed.push(b'\n');
            self.is_oversized = std::mem::take(&mut self.is_within_oversized_line);
            return;
        }
        let whole = std::mem::take(&mut self.line);
        let line = whole.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&whole);
        let mut parts = line.splitn(2, |byte| *byte == b':');
        let name = parts.next().unwrap_or_default();
        let value = parts.next().unwrap_or_default();
        match name {
            _ if line.is_empty() => self.end_event(passed),
            b"data" => {
                let value = value.strip_prefix(b" ").unwrap_or(value);
                match &mut self.data {
                    Some(data) => data.extend([b"\n", value].concat()),
                    None => self.data = Some(value.to_vec()),
                }
            }
            // A comment keeps the connection alive, so it must not wait for the end of an event.
            b"" if !may_name_hidden_things(value) => passed.extend([line, b"\n"].concat()),
            b"event" | b"id" | b"retry" if !may_name_hidden_things(value) => {
                self.fields.extend([line, b"\n"].concat());
            }
            _ => {}
        }
    }

    fn end_event(&mut self, passed: &mut Vec<u8>) {
        passed.append(&mut self.fields);
        if let Some(data) = self.data.take().and_then(|data| (self.filter)(data.into())) {
            write_data(&data, passed);
        }
        passed.push(b'\n');
    }
}

pub(super) fn too_large() -> io::Error {
    unfit("is a list of over 4 MiB, and must come in pages")
}

/// The error for an answer that cannot be filtered. The caller is told `why`.
pub(super) fn unfit(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}

fn write_data(data: &[u8], into: &mut Vec<u8>) {
    for line in data.split(|byte| *byte == b'\n') {
        into.extend([b"data: ", line, b"\n"].concat());
    }
}
