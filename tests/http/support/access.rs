//! Groups, policies and MCP calls.

use super::*;

impl World {
    pub async fn add_group(&self, name: &str, members: &[&str]) -> Value {
        let group = self.create("/groups", json!({"name": name})).await;
        for member in members {
            self.join(text(&group["id"]), member).await;
        }
        group
    }

    pub async fn join(&self, group: &str, member: &str) -> Value {
        self.act("PUT", &member_path(group, member)).await
    }

    pub async fn leave(&self, group: &str, member: &str) -> Value {
        self.act("DELETE", &member_path(group, member)).await
    }

    pub fn resource_path(&self, below: &str) -> String {
        format!("/resources/{}{below}", text(&self.resource["id"]))
    }

    /// Changes [`RESOURCE`], and waits until every subscriber has confirmed.
    pub async fn tighten(&self, changes: Value) -> Value {
        let answer = self.patch(&self.resource_path("?wait=30"), changes).await;
        assert_eq!(answer["revocation"]["pending"], json!([]), "{answer}");
        answer
    }

    pub async fn explain(&self, query: Value) -> Value {
        let query = url::form_urlencoded::Serializer::new(String::new())
            .extend_pairs(fields(&query))
            .finish();
        self.read(&self.resource_path(&format!("/explain?{query}")))
            .await
    }

    pub async fn token_of(&self, username: &str) -> Value {
        self.agent().await.connect_as(username, json!({})).await["access_token"].clone()
    }
}

pub fn member_path(group: &str, member: &str) -> String {
    let segment = |text| encoded(text).replace('+', "%20");
    format!(
        "/groups/{}/members/{}?wait=30",
        segment(group),
        segment(member)
    )
}

pub fn rpc(method: &str, params: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": 7, "method": method, "params": params})
}

pub fn tool_call(name: &str, arguments: Value) -> Value {
    rpc("tools/call", json!({"name": name, "arguments": arguments}))
}

impl Guarded {
    pub async fn post(&self, token: &Value, message: &Value) -> Reply {
        send(self.request("POST", "/mcp", token).json(message)).await
    }

    /// Whether the message reaches a [`StandIn`] that describes its requests. Any other outcome
    /// must be a denial in JSON-RPC.
    pub async fn passes(&self, token: &Value, message: &Value) -> bool {
        let answer = self.post(token, message).await.ok();
        let is_denied = answer["result"]["isError"] == true || answer["error"]["code"] == 403;
        assert_eq!(answer["path"] != "/mcp", is_denied, "{answer}");
        !is_denied
    }

    pub async fn may_call(&self, token: &Value, tool: &str) -> bool {
        self.passes(token, &tool_call(tool, json!({}))).await
    }
}
