import assert from "node:assert/strict";
import { test } from "node:test";
import { fastmcp } from "./support/fastmcp.js";
import { Hallpass } from "./support/hallpass.js";
import { freePort } from "./support/loopback.js";
import { bearer, postMcp } from "./support/requests.js";

const PROTOCOL = "2026-07-28";
const REPORT = "a private report on salaries";

async function askAbout(uri, key, method, taskId) {
  const headers = { ...bearer(key), "mcp-protocol-version": PROTOCOL, "mcp-method": method, "mcp-name": taskId };
  const _meta = {
    "io.modelcontextprotocol/protocolVersion": PROTOCOL,
    "io.modelcontextprotocol/clientInfo": { name: "by hand", version: "1" },
    "io.modelcontextprotocol/clientCapabilities": { extensions: { "io.modelcontextprotocol/tasks": {} } },
  };
  const { text } = await postMcp(uri, headers, { method, params: { taskId, _meta } });
  return JSON.parse(text.match(/^data: (.+)/m)?.[1] ?? text);
}

test("behind the guard, a fastmcp task is followed by its owner and by no one else", async (t) => {
  const port = await freePort();
  const server = fastmcp(t, ["serve", `${port}`]);
  const hallpass = await Hallpass.start(t);
  await server.prints(/Uvicorn running/);
  const { uri } = await hallpass.guard(`http://127.0.0.1:${port}`);
  const [alice, bob] = [await hallpass.addUserWithKey("alice"), await hallpass.addUserWithKey("bob")];

  const client = fastmcp(t, ["call", uri], { CREDENTIAL: alice });
  const says = async (fact) => JSON.parse((await client.prints(new RegExp(`^{"${fact}".*\n`, "m")))[0]);
  const { taskId, ...started } = await says("taskId");
  assert.deepEqual(started, { protocol: PROTOCOL, status: "working" });
  async function assertRefusesBob(method) {
    const answer = await askAbout(uri, bob, method, taskId);
    assert.deepEqual([answer.error?.code, answer.result], [-32602, undefined], JSON.stringify(answer));
  }
  await assertRefusesBob("tasks/get");
  await assertRefusesBob("tasks/cancel");

  client.tell("go on");
  assert.deepEqual(await says("result"), { result: REPORT });
  await client.succeeds();
  await assertRefusesBob("tasks/get");
  // The same request from the owner, so it is the caller that is refused and not the request.
  const { result } = await askAbout(uri, alice, "tasks/get", taskId);
  assert.deepEqual([result.taskId, result.result.content[0].text], [taskId, REPORT]);
});
