// Tool calls in one MCP session, as a load for `inTurns`.

import assert from "node:assert/strict";
import { join } from "node:path";
import { measure } from "./wrk.js";

const CONNECTIONS = 16;
const PROTOCOL = "2025-06-18";
const SCRIPT = join(import.meta.dirname, "session.lua");
/** More than a run can use, so that no id comes twice in a session. */
const IDS_PER_RUN = 10_000_000;

export async function openSession(server, credential = {}) {
  const headers = { "content-type": "application/json", accept: "application/json, text/event-stream", ...credential };
  async function post(message) {
    const body = JSON.stringify({ jsonrpc: "2.0", ...message });
    const answer = await fetch(`${server.origin}/mcp`, { method: "POST", headers, body });
    const text = await answer.text();
    assert.ok(answer.ok, `${server.name} answered ${message.method} with ${answer.status}: ${text}`);
    return { text, session: answer.headers.get("mcp-session-id") };
  }

  const params = { protocolVersion: PROTOCOL, capabilities: {}, clientInfo: { name: "wrk", version: "1.0.0" } };
  const { text, session } = await post({ id: 0, method: "initialize", params });
  assert.ok(session && text.includes(PROTOCOL), `${server.name} began no session: ${text}`);
  Object.assign(headers, { "mcp-session-id": session, "mcp-protocol-version": PROTOCOL });
  await post({ method: "notifications/initialized" });

  let runs = 0;
  const run = (seconds) => {
    const args = [String(runs++ * IDS_PER_RUN), ...Object.entries(headers).flat()];
    return measure(server, seconds, { script: SCRIPT, args, connections: CONNECTIONS });
  };
  return { server, run };
}
