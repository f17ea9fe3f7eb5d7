import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { connect, LEGACY_CLIENT, MODERN_CLIENT } from "./support/clients.js";
import { DOCUMENTS, EVERYTHING } from "./support/everything.js";
import { assertConfirmedBy, Hallpass } from "./support/hallpass.js";
import { inSuite, PYTHON } from "./support/paths.js";
import { Program, temporaryDirectory, until } from "./support/processes.js";
import { MODERN_SERVER, PYTHON_SERVER } from "./support/stdio-servers.js";

const CLIENTS = [LEGACY_CLIENT, MODERN_CLIENT];
const PYTHON_MODES = { legacy: "2025-11-25", "2026-07-28": "2026-07-28" };
const SLOW_TOOL = "trigger-long-running-operation";
const ANSWERS = {
  elicitation: () => ({ action: "accept", content: { name: "Alice" } }),
  sampling: ({ messages }) => ({
    role: "assistant",
    model: "none",
    content: { type: "text", text: `An answer to ${messages[0].content.text}` },
  }),
};

async function protect(t, command) {
  const hallpass = await Hallpass.protect(t, "--", ...command);
  return { hallpass, url: `${hallpass.issuer}/mcp`, key: await hallpass.addUserWithKey("alice") };
}

async function callFromPython(t, url, key, mode, calls) {
  const args = [inSuite("support/stdio_peer.py"), "call", url, mode, JSON.stringify(calls)];
  return JSON.parse(await new Program(t, PYTHON, args, { env: { CREDENTIAL: key } }).succeeds());
}

async function progressOf(agent, tool, args) {
  const steps = [];
  await agent.call(tool, args, { onprogress: ({ progress }) => steps.push(progress) });
  return steps;
}

test("server-everything over stdio", async (t) => {
  // It does nothing visible on a cancellation, so `tee` keeps what it is sent.
  const input = join(temporaryDirectory(t), "input");
  const { url, key } = await protect(t, ["sh", "-c", 'tee -a "$0" | "$@"', input, ...EVERYTHING]);
  const received = () => readFileSync(input, "utf8").split("\n").slice(0, -1).map(JSON.parse);

  for (const sdk of CLIENTS) {
    const agent = await connect(t, sdk, url, key, ANSWERS);

    await t.test(`${sdk.name}: progress`, async () => {
      // The last step comes with the result, which an SDK may handle first.
      const steps = await progressOf(agent, SLOW_TOOL, { duration: 0.4, steps: 4 });
      assert.deepEqual(steps.slice(0, 3), [1, 2, 3]);
    });

    await t.test(`${sdk.name}: cancellation`, async () => {
      const earlier = received().length;
      const stop = new AbortController();
      const options = { signal: stop.signal, onprogress: () => stop.abort() };
      await assert.rejects(agent.call(SLOW_TOOL, { duration: 20, steps: 100 }, options), /abort/i);
      const sent = (wanted) => received().find(({ method }, index) => index >= earlier && method === wanted);
      const cancellation = await until("the cancellation", () => sent("notifications/cancelled"));
      assert.equal(cancellation.params.requestId, sent("tools/call").id);
      assert.equal(await agent.call("echo", { message: "still here" }), "Echo: still here");
    });

    await t.test(`${sdk.name}: log messages`, async () => {
      const _meta = sdk === MODERN_CLIENT ? { "io.modelcontextprotocol/logLevel": "debug" } : undefined;
      await agent.call("toggle-simulated-logging", {}, { _meta });
      assert.match((await agent.hears("notifications/message")).params.data, /level.message/);
    });

    await t.test(`${sdk.name}: resource updates`, async () => {
      const uri = `${DOCUMENTS}/features.md`;
      await agent.subscribe(uri);
      await agent.call("toggle-subscriber-updates");
      assert.equal((await agent.hears("notifications/resources/updated")).params.uri, uri);
    });

    await t.test(`${sdk.name}: sampling`, async () => {
      assert.match(await agent.call("trigger-sampling-request", { prompt: "a riddle" }), /An answer to .*a riddle/);
    });

    await t.test(`${sdk.name}: elicitation`, async () => {
      assert.match(await agent.call("trigger-elicitation-request"), /Name: Alice/);
    });
  }

  for (const [mode, version] of Object.entries(PYTHON_MODES)) {
    await t.test(`Python on ${version}: progress, sampling and elicitation`, async (t) => {
      const { protocol, progress, results } = await callFromPython(t, url, key, mode, {
        [SLOW_TOOL]: { duration: 0.4, steps: 4 },
        "trigger-sampling-request": { prompt: "a riddle" },
        "trigger-elicitation-request": {},
      });
      assert.deepEqual([protocol, progress.slice(0, 3)], [version, [1, 2, 3]]);
      assert.match(results[1], /A sampled answer/);
      assert.match(results[2], /Name: Alice/);
    });
  }
});

test("PyPI's mcp over stdio", async (t) => {
  const { url, key } = await protect(t, PYTHON_SERVER);
  for (const sdk of CLIENTS) {
    await t.test(`${sdk.name}: progress and elicitation`, async (t) => {
      const agent = await connect(t, sdk, url, key, ANSWERS);
      assert.deepEqual(await progressOf(agent, "count", { steps: 3 }), [1, 2, 3]);
      assert.equal(await agent.call("greet"), "Hello, Alice");
    });
  }
  for (const [mode, protocol] of Object.entries(PYTHON_MODES)) {
    await t.test(`Python on ${protocol}: progress and elicitation`, async (t) => {
      const seen = await callFromPython(t, url, key, mode, { count: { steps: 3 }, greet: {} });
      assert.deepEqual(seen, { protocol, progress: [1, 2, 3], results: ["Counted to 3", "Hello, Alice"] });
    });
  }
});

test("a server that speaks only 2026-07-28 serves clients of both eras", async (t) => {
  const { url, key } = await protect(t, MODERN_SERVER);
  for (const sdk of CLIENTS) {
    await t.test(`${sdk.name}: a list, elicitation and a changed list`, async (t) => {
      const agent = await connect(t, sdk, url, key, ANSWERS);
      assert.deepEqual(await agent.toolNames(), ["pid", "greet", "learn"]);
      assert.equal(await agent.call("greet"), "Hello, Alice");
      if (sdk === MODERN_CLIENT) await agent.client.listen({ toolsListChanged: true });
      await agent.call("learn");
      await agent.hears("notifications/tools/list_changed");
      assert.deepEqual(await agent.toolNames(), ["pid", "greet", "learn", "learned"]);
      assert.equal(await agent.call("learned"), "A new trick");
    });
  }
});

/** Undefined for a process that has ended, even if no one has collected its status yet. */
function parentOf(pid) {
  try {
    const [state, parent] = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ").at(-1).split(" ");
    return "ZX".includes(state) ? undefined : Number(parent);
  } catch (error) {
    if (!["ENOENT", "ESRCH"].includes(error.code)) throw error;
  }
}

function descendantsOf(ancestor) {
  const pids = readdirSync("/proc").map(Number).filter(Number.isInteger);
  const children = Map.groupBy(pids, parentOf);
  const below = (pid) => (children.get(pid) ?? []).flatMap((child) => [child, ...below(child)]);
  return below(ancestor);
}

test("revoking a user ends their processes before the receipt, and no one else's", async (t) => {
  // Beside the server run two that ignore SIGTERM and the end of input. One has left the process group.
  const script = `trap '' TERM; sleep 120 & setsid sleep 120 & "$@"; wait`;
  const { hallpass, url, key } = await protect(t, ["sh", "-c", script, "sh", ...MODERN_SERVER]);
  async function connectAll(credential) {
    const earlier = descendantsOf(hallpass.server.pid);
    const agents = await Promise.all(CLIENTS.map((sdk) => connect(t, sdk, url, credential)));
    const serverPids = () => Promise.all(agents.map(async (agent) => Number(await agent.call("pid"))));
    const servers = await serverPids();
    const processes = descendantsOf(hallpass.server.pid).filter((pid) => !earlier.includes(pid));
    assert.equal(processes.length, 4 * CLIENTS.length);
    for (const pid of servers) assert.equal(parentOf(parentOf(pid)), hallpass.server.pid);
    return { agents, serverPids, servers, processes };
  }
  const alice = await connectAll(key);
  const bob = await connectAll(await hallpass.addUserWithKey("bob"));

  const { id } = await hallpass.cli(["user", "show", "alice"]);
  const { revocation } = await hallpass.admin("POST", `/users/${id}/revoke?wait=30`);
  assert.deepEqual(alice.processes.filter(parentOf), []);
  assertConfirmedBy(revocation, /^built-in guard/);
  for (const agent of alice.agents) await assert.rejects(agent.call("pid"));
  assert.deepEqual(bob.processes.filter(parentOf), bob.processes);
  assert.deepEqual(await bob.serverPids(), bob.servers);

  await hallpass.server.stop();
  assert.deepEqual(bob.processes.filter(parentOf), [], "a process outlived the server");
});
