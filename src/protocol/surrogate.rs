//! Lone surrogates, which JavaScript writes into JSON when it cuts a string within an emoji, and
//! which a Rust string cannot hold.

/// Stands for a lone surrogate in parsed text. It is a noncharacter, reserved for such internal use.
pub(crate) const STAND_IN: char = '\u{fdd0}';

/// Replaces each escape of a lone surrogate by that of [`STAND_IN`]. Returns `None` if there is none.
pub(crate) fn replace_lone(json: &[u8]) -> Option<Vec<u8>> {
    let unit_at = |at: usize| {
        let digits = json.get(at..at + 6)?.strip_prefix(br"\u")?;
        u16::from_str_radix(std::str::from_utf8(digits).ok()?, 16).ok()
    };
    let mut replaced: Option<Vec<u8>> = None;
    let mut at = 0;
    while let Some(byte) = json.get(at) {
        at += match unit_at(at) {
            Some(0xd800..=0xdbff) if matches!(unit_at(at + 6), Some(0xdc00..=0xdfff)) => 12,
            Some(0xd800..=0xdfff) => {
                let copy = replaced.get_or_insert_with(|| json.to_vec());
                copy.get_mut(at..at + 6)?.copy_from_slice(br"\ufdd0");
                6
            }
            _ if *byte == b'\\' => 2,
            _ => 1,
        };
    }
    replaced
}
