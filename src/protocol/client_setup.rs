//! The line that adds an MCP server to each well-known client.

use serde_json::json;

use super::text::shell_word;

pub(crate) struct ClientSetup {
    pub(crate) client: &'static str,
    pub(crate) line: String,
}

/// The commands come first: those of Claude Code, Codex and VS Code.
pub(crate) fn for_server(name: &str, url: &str) -> [ClientSetup; 5] {
    let name = short_name(name);
    let word = shell_word(url);
    let code = shell_word(&json!({"name": name, "type": "http", "url": url}).to_string());
    [
        (
            "Claude Code",
            format!("claude mcp add --transport http {name} {word}"),
        ),
        ("Codex", format!("codex mcp add {name} --url {word}")),
        ("VS Code", format!("code --add-mcp {code}")),
        (
            "Gemini CLI",
            format!("gemini mcp add --transport http {name} {word}"),
        ),
        (
            "Cursor, in .cursor/mcp.json",
            json!({"mcpServers": {name: {"url": url}}}).to_string(),
        ),
    ]
    .map(|(client, line)| ClientSetup { client, line })
}

/// Clients take only ASCII letters, digits, `-` and `_` in a server's name.
fn short_name(name: &str) -> String {
    let words = name.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let words: Vec<&str> = words.filter(|word| !word.is_empty()).take(6).collect();
    match words.is_empty() {
        true => "server".to_owned(),
        false => words.join("-").to_ascii_lowercase(),
    }
}
