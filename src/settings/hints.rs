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

/// Words an error in `[mcp_servers]` without the value, which may be a secret, and with the right form.
pub(super) fn about_server(key: &str, message: &str) -> String {
    const COMMAND: &str = r#"write the program and its arguments as one list: command = ["npx", "-y", "some-server"]"#;
    let is_wrong_type = message.starts_with("invalid type");
    match message.rsplit_once(", expected") {
        _ if key.contains(".command") || key.contains(".args") => COMMAND.to_owned(),
        _ if is_wrong_type && (key.contains(".headers") || key.contains(".env")) => {
            r#"write a table of texts, such as { NAME = "value" }"#.to_owned()
        }
        Some((_, expected)) if is_wrong_type => format!("expected{expected}"),
        _ => with_suggestion(message),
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
