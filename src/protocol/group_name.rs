//! How a group is written: `NAME` in the default tenant, and `TENANT/NAME` in any other.

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::text::is_plain_id;

/// Percent-encodes `/`, `%` and spaces in the name, so that no name can pass for two, or for a
/// group of another tenant. `tenant` is `None` for the default tenant.
pub(crate) fn qualified(tenant: Option<&str>, name: &str) -> String {
    let mut text = tenant.map(|id| format!("{id}/")).unwrap_or_default();
    for c in name.chars() {
        if matches!(c, '/' | '%') || c.is_whitespace() || c == '\u{feff}' {
            text.extend(utf8_percent_encode(
                c.encode_utf8(&mut [0; 4]),
                NON_ALPHANUMERIC,
            ));
        } else {
            text.push(c);
        }
    }
    text
}

/// Returns the tenant, if the text names one, and the decoded name.
pub(crate) fn parse(text: &str) -> (Option<&str>, String) {
    let (tenant, name) = match text.split_once('/') {
        Some((tenant, name)) if is_plain_id(tenant, 63) => (Some(tenant), name),
        _ => (None, text),
    };
    (tenant, percent_decode_str(name).decode_utf8_lossy().into())
}

#[cfg(test)]
mod tests {
    use super::{parse, qualified};

    #[test]
    fn a_name_is_one_word_and_reads_back() {
        for (tenant, name, written) in [
            (None, "ops", "ops"),
            (Some("acme"), "ops", "acme/ops"),
            (None, "acme/ops", "acme%2Fops"),
            (None, "100% sales", "100%25%20sales"),
            (Some("acme"), "é\u{a0}ops", "acme/é%C2%A0ops"),
        ] {
            assert_eq!(qualified(tenant, name), written);
            assert_eq!(parse(written), (tenant, name.to_owned()));
        }
    }
}
