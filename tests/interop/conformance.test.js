import assert from "node:assert/strict";
import { test } from "node:test";
import { conformanceServer } from "./support/conformance-server.js";
import { checksIn, CONFORMANCE, serverChecks, withCredential } from "./support/conformance.js";
import { startEverything } from "./support/everything.js";
import { Hallpass } from "./support/hallpass.js";
import { freePort, serveHttp } from "./support/loopback.js";
import { Person } from "./support/person.js";
import { Program, temporaryDirectory } from "./support/processes.js";
import { bearer } from "./support/requests.js";
import { handlerV2 } from "./support/upstreams.js";

test("the MCP conformance suite passes, its code grant included", async (t) => {
  const hallpass = await Hallpass.start(t);
  const alice = await hallpass.addUser("alice");
  const { uri } = await hallpass.addResource("https://mcp.example.com/mcp");
  const port = await freePort();
  const { client_id } = await hallpass.register({ redirect_uris: [`http://127.0.0.1:${port}/callback`] });
  const results = temporaryDirectory(t);
  const conformance = new Program(t, process.execPath, [
    CONFORMANCE,
    "authorization",
    ...["--url", hallpass.issuer, "--client-id", client_id, "--resource", uri, "-p", port, "-o", results],
  ]);

  const [authorizationUrl] = await conformance.prints(/^http\S+\/oauth\/authorize\S+(?=\n)/m);
  await conformance.prints(/Callback server started/);
  await fetch(await new Person(alice).approve(authorizationUrl));
  await conformance.succeeds();

  // It exits with 0 after a skip or a warning too.
  assert.deepEqual(Object.fromEntries(checksIn(results).map(({ id, status }) => [id, status])), {
    "authorization-server-metadata": "SUCCESS",
    "authorization-server-metadata-cimd": "SUCCESS",
    "authorization-code-grant": "SUCCESS",
  });
});

const passed = (checks) => checks.filter(({ status }) => status === "SUCCESS");
const nameOf = ({ scenario, id, name }) => `${scenario}: ${id} (${name})`;

const startFixture = (t) => serveHttp(t, handlerV2(conformanceServer));
const startReal = (t) => startEverything(t, "streamableHttp");

// `least` keeps a run in which nothing works from counting as one that loses nothing.
for (const { server, start, revision, least } of [
  { server: "an SDK 2.x server", start: startFixture, revision: "2026-07-28", least: 130 },
  { server: "an SDK 2.x server", start: startFixture, revision: "2025-11-25", least: 50 },
  { server: "server-everything", start: startReal, revision: "2025-11-25", least: 45 },
]) {
  test(`${server} loses no check of ${revision} behind the guard`, async (t) => {
    const upstream = `${await start(t)}/mcp`;
    const hallpass = await Hallpass.protect(t, upstream);
    const guarded = await withCredential(t, `${hallpass.issuer}/mcp`, await hallpass.addUserWithKey("alice"));
    const direct = passed(await serverChecks(t, upstream, revision));
    const behind = await serverChecks(t, guarded, revision);
    t.diagnostic(`${direct.length} checks pass directly, and ${passed(behind).length} behind the guard`);
    assert.ok(direct.length >= least);

    // A scenario may make a check several times.
    const count = (checks, name) => checks.filter((check) => nameOf(check) === name).length;
    const lost = [...new Set(direct.map(nameOf))].filter((name) => count(passed(behind), name) < count(direct, name));
    const reasonFor = (name) => behind.find((check) => nameOf(check) === name && check.errorMessage)?.errorMessage;
    assert.deepEqual(Object.fromEntries(lost.map((name) => [name, reasonFor(name)])), {});
  });
}

// The suite's reference server answers in this way, and five checks depend on it.
test("a subscription that is answered with lines of JSON is passed on while it is open", async (t) => {
  const acknowledgement = { jsonrpc: "2.0", method: "notifications/subscriptions/acknowledged", params: {} };
  const upstream = await serveHttp(t, (request, response) => {
    response.writeHead(200, { "content-type": "application/json" }).write(`${JSON.stringify(acknowledgement)}\n`);
  });
  const hallpass = await Hallpass.start(t);
  const { uri } = await hallpass.guard(upstream);
  const method = "subscriptions/listen";
  const answer = await fetch(uri, {
    method: "POST",
    headers: {
      ...bearer(await hallpass.addUserWithKey("alice")),
      "content-type": "application/json",
      "mcp-protocol-version": "2026-07-28",
      "mcp-method": method,
    },
    body: JSON.stringify({ jsonrpc: "2.0", id: 1, method, params: { notifications: {} } }),
    signal: AbortSignal.timeout(5000),
  });
  const lines = answer.body.pipeThrough(new TextDecoderStream()).getReader();
  assert.deepEqual(JSON.parse((await lines.read()).value), acknowledgement);
  await lines.cancel();
});
