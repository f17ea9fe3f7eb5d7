import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { request } from "node:https";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { startCaddy } from "./support/caddy.js";
import { startNginx } from "./support/daemons.js";
import { Hallpass } from "./support/hallpass.js";
import { lastingPort, serveHttp } from "./support/loopback.js";
import { HALLPASS, inSuite } from "./support/paths.js";
import { Person } from "./support/person.js";
import { defer, eventually, Program, temporaryDirectory } from "./support/processes.js";
import { bearer, postMcp } from "./support/requests.js";
import { SDK_V1, TypeScriptAgent } from "./support/typescript-agent.js";

const stdioServer = (name) => [process.execPath, inSuite(`node_modules/@modelcontextprotocol/${name}/dist/index.js`)];

/** The text of a file in deploy/, with each of `replacements` made. */
function deployed(name, replacements = {}) {
  let content = readFileSync(inSuite("../../deploy", name), "utf8");
  for (const [theirs, ours] of Object.entries(replacements)) {
    assert.ok(content.includes(theirs), `deploy/${name} lacks "${theirs}"`);
    content = content.replaceAll(theirs, ours);
  }
  return content;
}

/** Not by fetch, which cannot choose the address that it calls from. */
async function postFrom(localAddress, url, headers = {}, body = "") {
  const [answer] = await once(request(url, { method: "POST", localAddress, headers }).end(body), "response");
  return { status: answer.statusCode, text: await text(answer) };
}

test("Caddy serves Hallpass and a stdio server over https", async (t) => {
  const [cwd, port] = [temporaryDirectory(t), await lastingPort()];
  const origin = await startCaddy(t, port);
  // The settings that the Caddyfile asks for.
  const settings = deployed("Caddyfile", { "https://auth.example.com": origin }).match(/(?<=^# +)server\..*/gm);
  writeFileSync(join(cwd, "config.toml"), settings.join("\n"));
  const args = ["protect", "--listen", `127.0.0.1:${port}`, "--", ...stdioServer("server-everything"), "stdio"];
  const hallpass = new Program(t, HALLPASS, args, { cwd, env: { HALLPASS_ACCOUNTS__PASSWORD_COST: "4" } });
  await hallpass.answersAt(`${origin}/readyz`);
  const alice = { username: "alice", password: "the password of alice" };
  await new Program(t, HALLPASS, ["user", "add", "alice"], { cwd, input: alice.password }).succeeds();

  const url = new URL("/mcp", origin);
  const agent = new TypeScriptAgent(t, url, new Person(alice), { sdk: SDK_V1 });
  await t.test("an agent signs in, and calls a tool", async () => {
    const { content } = await agent.send("tools/call", { name: "echo", arguments: { message: "hello" } });
    assert.equal(content[0].text, "Echo: hello");
  });

  await t.test("progress arrives while the call is open", async (t) => {
    const client = new Client({ name: "agent", version: "1.0.0" });
    defer(t, () => client.close());
    const requestInit = { headers: bearer((await agent.tokens()).access_token) };
    await client.connect(new StreamableHTTPClientTransport(url, { requestInit }));
    const times = [];
    const call = { name: "trigger-long-running-operation", arguments: { duration: 4, steps: 4 } };
    const { content } = await client.callTool(call, undefined, { onprogress: () => times.push(performance.now()) });
    assert.match(content[0].text, /completed/);
    assert.ok(performance.now() - times[0] > 1000, `the first of ${times.length} notifications came with the result`);
  });

  await t.test("Hallpass learns the caller's address, and not the one that it claims", async () => {
    const headers = { "content-type": "application/json", "x-forwarded-for": "192.0.2.1" };
    const body = JSON.stringify({ redirect_uris: ["http://127.0.0.1/callback"], token_endpoint_auth_method: "none" });
    assert.equal((await postFrom("127.0.0.2", `${origin}/oauth/register`, headers, body)).status, 201);
    const admin = bearer(readFileSync(join(cwd, "data", "admin-token"), "utf8").trim());
    await eventually(async () => {
      const audit = await (await fetch(`${origin}/admin/audit`, { headers: admin })).text();
      assert.match(audit, /"127\.0\.0\.2"/);
      assert.doesNotMatch(audit, /192\.0\.2\.1/);
    });
  });
});

test("nginx keeps a caller's MCP requests on one node, and streams", async (t) => {
  const startNode = async (name) => {
    const origin = await serveHttp(t, async (received, response) => {
      const { length } = await text(received);
      if (received.method === "GET") response.writeHead(200, { "content-type": "text/event-stream" }).write(":\n\n");
      else response.end(length > 0 ? String(length) : name);
    });
    return new URL(origin).port;
  };
  const { origin } = await startNginx(t, [await startNode("a"), await startNode("b")]);
  async function nodesFor(address, paths) {
    const names = new Set();
    for (const path of [...paths, ...paths]) names.add((await postFrom(address, origin + path)).text);
    return [...names].sort().join();
  }

  const chosen = new Set();
  for (let host = 1; host <= 32; host++) chosen.add(await nodesFor(`127.0.0.${host}`, ["/mcp", "/mcp/files"]));
  assert.deepEqual([...chosen].sort(), ["a", "b"]);
  assert.equal(await nodesFor("127.0.0.1", ["/oauth/token"]), "a,b");

  const beyondLimit = 4 * 2 ** 20 + 1;
  assert.equal((await postFrom("127.0.0.1", `${origin}/mcp`, {}, "x".repeat(beyondLimit))).text, String(beyondLimit));
  const events = (await fetch(`${origin}/mcp`, { signal: AbortSignal.timeout(30_000) })).body.getReader();
  assert.equal(Buffer.from((await events.read()).value).toString(), ":\n\n");
  await events.cancel();
});

test("the guard's unit starts a guard from guard.toml", async (t) => {
  const hallpass = await Hallpass.start(t);
  const person = new Person(await hallpass.addUser("alice"));
  const [directory, address] = [temporaryDirectory(t), `127.0.0.1:${await lastingPort()}`];
  const files = await hallpass.addResource(`http://${address}/files`);
  const tickets = await hallpass.addResource(`http://${address}/tickets`);
  const upstream = await serveHttp(t, ({ url, headers }, response) => {
    response.setHeader("content-type", "application/json");
    const result = { url, isAuthorized: headers.authorization === "Bearer the upstream's own token" };
    response.end(JSON.stringify({ jsonrpc: "2.0", id: "by hand", result }));
  });
  const shared = join(directory, "files");
  mkdirSync(shared);
  writeFileSync(join(shared, "note"), "A note");
  // The suite's copy of the version that guard.toml names, so that nothing is downloaded.
  const version = JSON.parse(readFileSync(inSuite("package.json"))).dependencies[
    "@modelcontextprotocol/server-filesystem"
  ];
  const npx = `"npx", "-y", "@modelcontextprotocol/server-filesystem@${version}"`;
  const tables = deployed("guard.toml", {
    FILES_CLIENT_ID: files.client_id,
    TICKETS_CLIENT_ID: tickets.client_id,
    "/run/credentials/hallpass-guard.service": directory,
    [npx]: JSON.stringify(stdioServer("server-filesystem")).slice(1, -1),
    "/srv/files": shared,
    "http://127.0.0.1:3000": upstream,
  });
  writeFileSync(join(directory, "guard.toml"), tables);

  // What systemd would do.
  const unit = deployed("hallpass-guard.service", {
    "https://auth.example.com": hallpass.issuer,
    "/etc/hallpass-guard": directory,
    "/var/lib/hallpass-guard": temporaryDirectory(t),
    "127.0.0.1:8401": address,
  });
  const values = (key) => unit.match(new RegExp(`(?<=^${key}=).*`, "gm"));
  const secrets = {
    "files-secret": files.client_secret,
    "tickets-secret": tickets.client_secret,
    "tickets-token": "the upstream's own token",
  };
  for (const [name] of values("LoadCredential").map((value) => value.split(":"))) {
    writeFileSync(join(directory, name), `${secrets[name]}\n`);
  }
  const env = Object.fromEntries(values("Environment").map((value) => value.split("=")));
  const args = values("ExecStart")[0].split(" ").slice(1);
  const guard = new Program(t, HALLPASS, args, { env, cwd: values("WorkingDirectory")[0] });
  await guard.answersAt(`http://${address}/.hallpass/readyz`);

  const agent = new TypeScriptAgent(t, files.uri, person, { sdk: SDK_V1 });
  const read = { name: "read_text_file", arguments: { path: join(shared, "note") } };
  assert.equal((await agent.send("tools/call", read)).content[0].text, "A note");
  const { key } = await hallpass.cli(["api-key", "add", "script", "--user", "alice", "--resource", tickets.uri]);
  const answer = await postMcp(tickets.uri, bearer(key));
  assert.deepEqual(JSON.parse(answer.text).result, { url: "/mcp", isAuthorized: true });

  const session = agent.sessionId;
  process.kill(guard.pid, "SIGHUP");
  await guard.prints(/reloaded/);
  assert.equal((await agent.send("tools/call", read)).content[0].text, "A note");
  assert.equal(agent.sessionId, session);
});

for (const name of ["hallpass.service", "hallpass-guard.service"]) {
  test(`systemd finds no fault in ${name}`, async (t) => {
    const path = join(temporaryDirectory(t), name);
    writeFileSync(path, deployed(name, { "/usr/local/bin/hallpass": HALLPASS }));
    const verify = new Program(t, "systemd-analyze", ["verify", path]);
    await verify.succeeds();
    // An unknown key or a bad value is only a warning.
    assert.ok(!verify.output.includes(name), verify.output);
  });
}
