//! The patterns of tool and path rules, in which `*` stands for any text.

use super::error::{Result, require};
use super::text::quoted;

pub(crate) fn matches(pattern: &str, name: &str) -> bool {
    // Most patterns are about other names, which their ends show at little cost.
    let from_start = pattern.bytes().zip(name.bytes());
    let from_end = pattern.bytes().rev().zip(name.bytes().rev());
    if differs_before_wildcard(from_start) || differs_before_wildcard(from_end) {
        return false;
    }
    let mut literals = pattern.split('*');
    let Some(mut rest) = name.strip_prefix(literals.next().unwrap_or_default()) else {
        return false;
    };
    let Some(last) = literals.next_back() else {
        return rest.is_empty();
    };
    for literal in literals {
        let Some((_, after)) = rest.split_once(literal) else {
            return false;
        };
        rest = after;
    }
    rest.ends_with(last)
}

fn differs_before_wildcard(pairs: impl Iterator<Item = (u8, u8)>) -> bool {
    pairs
        .take_while(|(own, _)| *own != b'*')
        .any(|(own, other)| own != other)
}

/// Whether some name matches both patterns.
pub(crate) fn overlap(one: &str, other: &str) -> bool {
    fn ends(pattern: &str) -> Option<(&str, &str)> {
        Some((pattern.split_once('*')?.0, pattern.rsplit_once('*')?.1))
    }
    match (ends(one), ends(other)) {
        (None, _) => matches(other, one),
        (_, None) => matches(one, other),
        (Some((start, end)), Some((other_start, other_end))) => {
            (start.starts_with(other_start) || other_start.starts_with(start))
                && (end.ends_with(other_end) || other_end.ends_with(end))
        }
    }
}

/// Ranks a pattern. A literal name ranks highest; other patterns rank by their number of characters
/// other than `*`.
pub(crate) fn specificity(pattern: &str) -> usize {
    if pattern.contains('*') {
        pattern.chars().filter(|c| *c != '*').count()
    } else {
        usize::MAX
    }
}

/// Validates a tool pattern. A regular expression or a list is rejected, since it would be read as
/// one literal name and protect nothing.
pub(crate) fn check_tool(pattern: &str) -> Result<()> {
    let has_regex_wildcard =
        pattern.starts_with(".*") || pattern.contains("_.*") || pattern.contains("-.*");
    require!(
        !has_regex_wildcard
            && !pattern.contains(['?', '[', ']', '{', '}', '(', ')', '|', '^', '$', '\\', ',']),
        InvalidRequest,
        "{} would match no tool. Give one name for each rule, with `*` for any text, as in \
         `delete_*`.",
        quoted(pattern)
    );
    Ok(())
}

/// Validates a path pattern. Queries, route templates and dot segments are rejected, since they
/// would never match a request's path.
pub(crate) fn check_path(pattern: &str) -> Result<()> {
    let is_unmatchable =
        |segment: &str| matches!(segment, "." | ".." | ".*") || segment.starts_with(':');
    require!(
        !pattern.contains(['?', '#', ';', '{', '}', '<', '>', '[', ']', '|', '^', '\\'])
            && !pattern.contains("**")
            && !pattern.split('/').any(is_unmatchable),
        InvalidRequest,
        "{} would not match as it is written. Give a plain path, with `*` for any text within one \
         segment, as in `/users/*/keys`.",
        quoted(pattern)
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn a_star_stands_for_any_text_and_nothing_else_is_special() {
        for (pattern, name) in [
            ("*", ""),
            ("a*", "a"),
            ("*b", "abb"),
            ("a*b*c", "abbc"),
            ("a**", "ab"),
            ("a.b", "a.b"),
        ] {
            assert!(matches(pattern, name), "{pattern} {name}");
        }
        for (pattern, name) in [
            ("a", "ab"),
            ("a*a", "a"),
            ("*b", "ba"),
            ("a*b*b", "ab"),
            ("a.b", "axb"),
        ] {
            assert!(!matches(pattern, name), "{pattern} {name}");
        }
    }
}
