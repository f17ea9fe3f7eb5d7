//! Hints for error messages about the settings.

/// Adds the closest valid spelling, if one is close, to serde's message about an unknown key or
/// value.
pub(super) fn with_suggestion(message: &str) -> String {
    let message = message.trim_end();
    let mut quoted = message.split('`').skip(1).step_by(2);
    let typed = quoted
        .next()
        .filter(|_| message.starts_with("unknown "))
        .map(|typed| typed.to_lowercase().replace('-', "_"));
    let nearest = typed.and_then(|typed| {
        quoted
            .map(|known| (strsim::jaro_winkler(&typed, known), known))
            .max_by(|a, b| a.0.total_cmp(&b.0))
    });
    match (nearest, message.split_once(", expected")) {
        (Some((likeness, known)), Some((what, _))) if likeness > 0.8 => {
            format!("{what}; did you mean `{known}`?")
        }
        _ => message.to_owned(),
    }
}

/// The line on which `section.key` is set.
pub(super) fn line_of(text: &str, setting: &str) -> Option<usize> {
    let (section, key) = setting.split_once('.')?;
    let document = toml::de::DeTable::parse(text).ok()?;
    let value = document
        .get_ref()
        .get(section)?
        .get_ref()
        .as_table()?
        .get(key)?;
    Some(text.get(..value.span().start)?.matches('\n').count() + 1)
}
