//! Snippets to copy into a resource's server.

use serde_json::Value;

use crate::protocol::guard_command::{GuardCommand, UNKNOWN_UPSTREAM};
use crate::protocol::issuer::Issuer;
use crate::protocol::text::shell_word;

pub(super) struct Snippet {
    pub(super) title: &'static str,
    pub(super) code: String,
}

/// Builds a resource's snippets. They include the secret if `answer` has just shown it.
pub(super) fn for_resource(
    issuer: &Issuer,
    resource: &Value,
    answer: &Value,
) -> Option<Vec<Snippet>> {
    let uri = resource.get("uri")?.as_str()?;
    let id = resource.get("client_id")?.as_str()?;
    let secret = answer
        .get("client_secret")
        .and_then(Value::as_str)
        .unwrap_or("YOUR_SECRET");
    let guard = GuardCommand {
        program: "hallpass",
        issuer: issuer.as_str(),
        uri,
        credentials: (id, secret),
        upstream: UNKNOWN_UPSTREAM,
    };
    let snippets = [
        (
            "The guard, with your server as --upstream",
            guard.to_string(),
        ),
        (
            "Or a verifier in your server. Its environment",
            format!(
                "export HALLPASS_CLIENT_ID={} HALLPASS_CLIENT_SECRET={}",
                shell_word(id),
                shell_word(secret)
            ),
        ),
        (
            "TypeScript",
            format!(
                "const verifier = await Verifier.connect({{ issuer: \"{issuer}\" }});\n\
                 const auth = new McpAuth(verifier);\n\
                 app.use(auth.metadata);\n\
                 app.all(\"/mcp\", auth.gate, requireBearerAuth({{ verifier: auth }}), handleMcp);"
            ),
        ),
        (
            "Python",
            format!(
                "verifier = Verifier(\"{issuer}\")\n\
                 auth = McpAuth(verifier)\n\
                 server = MCPServer(\"name\", token_verifier=auth, auth=auth.settings)\n\
                 app = HallpassMiddleware(server.streamable_http_app(), verifier)"
            ),
        ),
        (
            "Rust",
            format!(
                "let (id, secret) = (env::var(\"HALLPASS_CLIENT_ID\")?, \
                 env::var(\"HALLPASS_CLIENT_SECRET\")?);\n\
                 let verifier = Verifier::builder(\"{issuer}\", &id, &secret).start()?;"
            ),
        ),
    ];
    Some(snippets.map(|(title, code)| Snippet { title, code }).into())
}
