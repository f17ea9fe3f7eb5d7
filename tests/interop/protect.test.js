import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { pathToFileURL } from "node:url";
import { connect, LEGACY_CLIENT, MODERN_CLIENT } from "./support/clients.js";
import { EVERYTHING } from "./support/everything.js";
import { Hallpass } from "./support/hallpass.js";
import { serveHttp } from "./support/loopback.js";
import { Person } from "./support/person.js";
import { eventually, temporaryDirectory } from "./support/processes.js";
import { bearer, postMcp } from "./support/requests.js";
import { FILESYSTEM } from "./support/stdio-servers.js";
import { Tab } from "./support/tab.js";
import { SDK_V1, SDK_V2, TypeScriptAgent } from "./support/typescript-agent.js";
import { handlerV2, upstreamV1 } from "./support/upstreams.js";

const NOTE = "Buy milk.";
const ALICE = { username: "alice", password: "the password of alice" };

function notesFolder(t) {
  const folder = temporaryDirectory(t);
  writeFileSync(join(folder, "todo.txt"), NOTE);
  return folder;
}

async function printedUrl(hallpass) {
  return (await hallpass.server.prints(/ is protected at (\S+)\n/))[1];
}

test("one command protects server-filesystem", async (t) => {
  const notes = notesFolder(t);
  const hallpass = await Hallpass.protect(t, "--", FILESYSTEM, notes);
  const url = await printedUrl(hallpass);
  const printedLine = (client) => hallpass.server.stdout.match(new RegExp(`^ +${client}: +(.+)`, "m"))[1];
  const lines = ["Claude Code", "Codex", "VS Code"].map(printedLine);
  const name = "mcp-server-filesystem";
  assert.equal(url, `${hallpass.issuer}/mcp`);
  assert.deepEqual(lines, [
    `claude mcp add --transport http ${name} ${url}`,
    `codex mcp add ${name} --url ${url}`,
    `code --add-mcp '${JSON.stringify({ name, type: "http", url })}'`,
  ]);
  assert.equal((await postMcp(url)).status, 401);

  await t.test("the link creates two accounts, signs in the ordinary one, and works once", async (t) => {
    const tab = await Tab.open(t, hallpass);
    await tab.visit(hallpass.setUpLink);
    await tab.inspect("first-accounts", "Create the first accounts");
    await tab.submit("Create accounts", {
      Username: ALICE.username,
      Password: ALICE.password,
      "Admin's username": "root",
      "Admin's password": "the password of root",
    });
    assert.equal(new URL(tab.page.url()).pathname, "/account");
    await tab.inspect("first-account", ALICE.username);
    for (const line of lines) await tab.shows(line);
    await tab.visit(hallpass.setUpLink);
    assert.equal(await tab.page.getByRole("button", { name: "Create accounts" }).count(), 0);
  });

  const person = new Person(ALICE);
  const agents = [SDK_V1, SDK_V2].map((sdk) => new TypeScriptAgent(t, url, person, { sdk }));
  const todo = { path: join(notes, "todo.txt") };

  await t.test("each SDK signs in and reads a file", async () => {
    for (const agent of agents) {
      const { content } = await agent.send("tools/call", { name: "read_text_file", arguments: todo });
      assert.equal(content[0].text, NOTE);
    }
  });

  await t.test("a client's roots do not open the data directory", async (t) => {
    const { access_token } = await agents[0].tokens();
    const roots = t.mock.fn(() => ({ roots: [{ uri: pathToFileURL(hallpass.dataDirectory).href }] }));
    for (const sdk of [LEGACY_CLIENT, MODERN_CLIENT]) {
      const agent = await connect(t, sdk, url, access_token, { roots });
      assert.equal(await agent.call("read_text_file", todo), NOTE);
      const path = join(hallpass.dataDirectory, "admin-token");
      assert.match(await agent.call("read_text_file", { path }), /^Access denied/);
    }
    assert.equal(roots.mock.callCount(), 0);
  });

  await t.test("a command that would serve the data directory is refused", async () => {
    const second = hallpass.command(["protect", "--listen", "127.0.0.1:0", "--", FILESYSTEM, "."]);
    await second.prints(/data directory/);
    assert.notEqual(await second.status(), 0);
  });

  await t.test("run again, it keeps its users and grants, and prints no link", async (t) => {
    const [agent] = agents;
    const [before, consents] = [await agent.tokens(), person.consents.length];
    await hallpass.restart();
    assert.equal(await printedUrl(hallpass), url);
    await agent.refresh();
    const after = await agent.tokens();
    assert.notEqual(after.refresh_token, before.refresh_token);
    for (const { access_token } of [before, after]) {
      const reconnected = await connect(t, LEGACY_CLIENT, url, access_token);
      assert.equal(await reconnected.call("read_text_file", todo), NOTE);
    }
    assert.equal(person.consents.length, consents);
    assert.doesNotMatch(hallpass.server.output, /\/console\/setup/);
  });
});

test("one command protects an HTTP server", async (t) => {
  const hallpass = await Hallpass.protect(t, `${await upstreamV1(t)}/mcp`);
  const alice = await hallpass.addUser("alice");
  const agent = new TypeScriptAgent(t, await printedUrl(hallpass), new Person(alice), { sdk: SDK_V1 });
  assert.equal(await agent.call("whoami"), alice.id);
});

test("with no call open, it stops at once", async (t) => {
  const hallpass = await Hallpass.protect(t, await upstreamV1(t));
  const started = performance.now();
  await hallpass.server.stop();
  const elapsedMs = performance.now() - started;
  assert.ok(elapsedMs < 3000, `it took ${Math.round(elapsedMs)} ms`);
  assert.equal(await hallpass.server.status(), 0);
});

test("three servers under one origin", async (t) => {
  const secret = "the-key-of-the-ticket-system";
  const handle = handlerV2();
  const upstream = await serveHttp(t, (request, response) =>
    request.headers.authorization === `Bearer ${secret}` ? handle(request, response) : response.writeHead(401).end(),
  );
  const notes = notesFolder(t);
  const tables = {
    files: `command = ${JSON.stringify([FILESYSTEM, notes])}`,
    everything: `command = ${JSON.stringify(EVERYTHING)}`,
    tickets: `url = "${upstream}/mcp"\nheaders = { Authorization = "Bearer \${TICKETS_TOKEN}" }`,
  };
  const names = Object.keys(tables);
  const configOf = (...names) => names.map((name) => `[mcp_servers.${name}]\n${tables[name]}\n`).join("");
  const hallpass = await Hallpass.configured(t, configOf(...names), { TICKETS_TOKEN: secret });
  const alice = await hallpass.addUser("alice");
  const person = new Person(alice);
  const urlOf = (name) => `${hallpass.issuer}/mcp/${name}`;
  const agents = Object.fromEntries(
    names.map((name) => [name, new TypeScriptAgent(t, urlOf(name), person, { sdk: SDK_V1 })]),
  );

  await t.test("each answers as itself, and none learns another's secret", async () => {
    assert.ok((await agents.files.call("list_allowed_directories")).includes(notes));
    assert.equal(await agents.tickets.call("whoami"), alice.id);
    const environment = await agents.everything.call("get-env");
    assert.match(environment, /"PATH"/);
    assert.doesNotMatch(environment, /TICKETS_TOKEN|HALLPASS_ACCOUNTS/);
    assert.ok(!hallpass.log.includes(secret));
  });

  await t.test("a token for one opens no other", async () => {
    for (const name of names) {
      const { access_token } = await agents[name].tokens();
      for (const other of names.filter((other) => other !== name)) {
        const { status, challenge } = await postMcp(urlOf(other), bearer(access_token));
        assert.equal(status, 401, `the token of ${name} at ${other}`);
        assert.match(challenge, /error="invalid_token"/);
      }
    }
  });

  await t.test("each has its own metadata, and the doctor finds nothing broken", async () => {
    for (const name of names) {
      const [, metadataUrl] = (await postMcp(urlOf(name))).challenge.match(/resource_metadata="([^"]+)"/);
      assert.equal(metadataUrl, `${hallpass.issuer}/.well-known/oauth-protected-resource/mcp/${name}`);
      assert.equal((await (await fetch(metadataUrl)).json()).resource, urlOf(name));
      assert.match(await hallpass.command(["doctor", urlOf(name)]).succeeds(), /\b0 broken/);
    }
  });

  await t.test("SIGHUP removes one, and a call to another goes on", async (t) => {
    const agent = await connect(t, LEGACY_CLIENT, urlOf("everything"), (await agents.everything.tokens()).access_token);
    const onprogress = ({ progress }) => progress === 1 && hallpass.reload(configOf("everything", "tickets"));
    const result = await agent.call("trigger-long-running-operation", { duration: 2, steps: 10 }, { onprogress });
    assert.match(result, /completed/);
    await eventually(async () => assert.equal((await postMcp(urlOf("files"))).status, 404));
    assert.equal(await agents.tickets.call("whoami"), alice.id);
  });
});
