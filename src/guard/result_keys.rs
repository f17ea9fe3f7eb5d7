//! Judges a message that cannot be parsed, being too large or malformed, by the keys of its result.

use super::json::as_read;

const LISTS: [&str; 4] = ["tools", "prompts", "resources", "resourcetemplates"];
/// The fields of a tool's result, a prompt and a resource's contents.
const CONTENTS: [&str; 4] = ["content", "structuredcontent", "contents", "messages"];
const MAX_DEPTH: usize = 1024;

/// Whether a message with this start may be a list. Only content is expected to be so large.
pub(super) fn may_be_list(start: &[u8]) -> bool {
    result_keys(start).is_none_or(|keys| has_any(&keys, LISTS) || !has_any(&keys, CONTENTS))
}

/// Whether a lenient parser may find a list, or news of a resource, in this whole text.
pub(super) fn may_name_hidden_things(text: &[u8]) -> bool {
    result_keys(text).is_none_or(|keys| has_any(&keys, LISTS))
        || String::from_utf8_lossy(text).contains("updated")
            && String::from_utf8_lossy(text).contains("notifications")
}

fn has_any(keys: &[String], wanted: [&str; 4]) -> bool {
    keys.iter().any(|key| wanted.contains(&key.as_str()))
}

/// Returns the keys of every object under a key `result`. `None` if the text cannot be scanned, as
/// UTF-16 cannot.
fn result_keys(text: &[u8]) -> Option<Vec<String>> {
    if text.contains(&0) {
        return None;
    }
    let mut keys = Vec::new();
    // For each open object or array, whether it is a result.
    let mut open = Vec::new();
    let mut last_string: &[u8] = &[];
    let mut is_result_next = false;
    let mut rest = text;
    while let Some((&byte, after)) = rest.split_first() {
        match byte {
            b'"' => {
                (last_string, rest) = rest.split_at_checked(string_length(rest))?;
                continue;
            }
            b':' => {
                let key: String = serde_json::from_slice(last_string).unwrap_or_default();
                let key = as_read(&key);
                // The `data:` of an event may stand between a key and its value.
                is_result_next |= key == "result";
                if open.last() == Some(&true) && !keys.contains(&key) && is_known(&key) {
                    keys.push(key);
                }
            }
            b'{' | b'[' if open.len() == MAX_DEPTH => return None,
            b'{' | b'[' => open.push(std::mem::take(&mut is_result_next)),
            b'}' | b']' => drop(open.pop()),
            b',' => is_result_next = false,
            _ => {}
        }
        if b":{[}],".contains(&byte) {
            last_string = &[];
        }
        rest = after;
    }
    Some(keys)
}

fn is_known(key: &str) -> bool {
    LISTS.contains(&key) || CONTENTS.contains(&key)
}

/// The length of the string at the start of `text`, with its quotes. A string ends with its line.
fn string_length(text: &[u8]) -> usize {
    let mut is_escaped = true;
    let is_end = |&byte: &u8| {
        let ends = byte == b'\n' || (byte == b'"' && !is_escaped);
        is_escaped = byte == b'\\' && !is_escaped;
        ends
    };
    text.iter().position(is_end).map_or(text.len(), |at| at + 1)
}
