import assert from "node:assert/strict";
import { test } from "node:test";
import { PYTHON_SDK, SSE, TYPESCRIPT_V1, TYPESCRIPT_V2 } from "./support/agents.js";
import { DOCUMENTS, DYNAMIC, startEverything, startLookalike } from "./support/everything.js";
import { fastmcp } from "./support/fastmcp.js";
import { assertConfirmedBy, Hallpass } from "./support/hallpass.js";
import { freePort } from "./support/loopback.js";
import { Person } from "./support/person.js";
import { eventually, until } from "./support/processes.js";
import { bearer, postMcp } from "./support/requests.js";

const EVERYTHING = {
  name: "server-everything",
  protocol: "2025-11-25",
  start: (t) => startEverything(t, "streamableHttp"),
};
const EVERYTHING_SSE = { ...EVERYTHING, start: (t) => startEverything(t, "sse"), path: "/sse" };
const LOOKALIKE = { name: "a server on SDK 2.x", protocol: "2026-07-28", start: startLookalike };

const [FEATURES, ARCHITECTURE] = [`${DOCUMENTS}/features.md`, `${DOCUMENTS}/architecture.md`];
const POLICY = {
  contact: "the help desk",
  access: [{ groups: ["staff"] }],
  rules: [
    { groups: ["ops"], tools: ["get-env"], prompts: ["args-prompt"], effect: "allow" },
    { groups: ["ops"], uris: [ARCHITECTURE, `${DYNAMIC}/blob/*`], effect: "allow" },
    { tools: ["get-sum"], when: "args.a + args.b <= 100", effect: "allow" },
    { tools: ["echo"], prompts: ["simple-prompt"], uris: [FEATURES, `${DYNAMIC}/text/*`], effect: "allow" },
  ],
};
const SEEN_BY_OPS = {
  tools: ["echo", "get-env", "get-sum"],
  prompts: ["args-prompt", "simple-prompt"],
  resources: [ARCHITECTURE, FEATURES],
  templates: [`${DYNAMIC}/blob/{resourceId}`, `${DYNAMIC}/text/{resourceId}`],
};
const SEEN_BY_STAFF = {
  tools: ["echo", "get-sum"],
  prompts: ["simple-prompt"],
  resources: [FEATURES],
  templates: [`${DYNAMIC}/text/{resourceId}`],
};

async function listsOf(agent) {
  const list = async (method, member, key) => (await agent.send(method))[member].map((item) => item[key]).sort();
  return {
    tools: await list("tools/list", "tools", "name"),
    prompts: await list("prompts/list", "prompts", "name"),
    resources: await list("resources/list", "resources", "uri"),
    templates: await list("resources/templates/list", "resourceTemplates", "uriTemplate"),
  };
}

async function assertAnswers(agent, name, args, expected) {
  const { isError, content } = await agent.send("tools/call", { name, arguments: args });
  assert.ok(!isError, content[0].text);
  assert.match(content[0].text, expected);
}

const denialOf = (name) => new RegExp(`Access denied\\..*${name}.*Ask the help desk for access`);

async function assertDenied(agent, name, args) {
  const { isError, content } = await agent.send("tools/call", { name, arguments: args });
  assert.equal(isError, true, content[0].text);
  assert.match(content[0].text, denialOf(name));
}

for (const [sdk, upstream] of [
  [TYPESCRIPT_V1, EVERYTHING],
  [SSE, EVERYTHING_SSE],
  [TYPESCRIPT_V2, EVERYTHING],
  [TYPESCRIPT_V2, LOOKALIKE],
  [PYTHON_SDK, EVERYTHING],
  [PYTHON_SDK, LOOKALIKE],
]) {
  test(`${sdk.name} follows the rules at ${upstream.name}, in ${upstream.protocol}`, async (t) => {
    const hallpass = await Hallpass.start(t);
    const alice = await hallpass.addUser("alice");
    await hallpass.addGroup("staff", alice);
    const ops = await hallpass.addGroup("ops", alice);
    const resource = await hallpass.guard(await upstream.start(t), upstream.path);
    assertConfirmedBy(await hallpass.changeResource(resource, POLICY), /^guard/);
    const person = new Person(alice);
    const agent = sdk.agent(t, resource, person);

    await t.test("the lists hold only what is allowed", async () => {
      assert.deepEqual(await listsOf(agent), SEEN_BY_OPS);
      assert.equal(await agent.protocol(), upstream.protocol);
    });

    await t.test("a denied tool call is a result that the model can read", async () => {
      await assertDenied(agent, "get-tiny-image", {});
      await assertAnswers(agent, "get-env", {}, /"PORT"/);
    });

    await t.test("a condition judges the arguments", async () => {
      await assertAnswers(agent, "get-sum", { a: 60, b: 40 }, /is 100\.$/);
      await assertDenied(agent, "get-sum", { a: 60, b: 41 });
    });

    await t.test("a denied prompt or resource is an error that a person can read", async () => {
      const { messages } = await agent.send("prompts/get", { name: "simple-prompt" });
      assert.match(messages[0].content.text, /simple prompt/);
      await assert.rejects(agent.send("prompts/get", { name: "resource-prompt" }), {
        code: 403,
        message: denialOf("resource-prompt"),
      });
      for (const uri of [FEATURES, `${DYNAMIC}/text/1`]) {
        assert.equal((await agent.send("resources/read", { uri })).contents[0].uri, uri);
      }
      await assert.rejects(agent.send("resources/read", { uri: `${DOCUMENTS}/startup.md` }), {
        code: 403,
        message: denialOf("startup.md"),
      });
    });

    await t.test("after leaving a group, the agent carries on with less and without a browser", async () => {
      assertConfirmedBy(await hallpass.leaveGroup(ops, alice), /^guard/);
      // Over SSE the session ends with its stream, and requests fail until the SDK has opened another.
      if (sdk === SSE) await eventually(() => agent.send("tools/list"), { everyMs: 250 });
      assert.deepEqual(await listsOf(agent), SEEN_BY_STAFF);
      await assertDenied(agent, "get-env", {});
      await assertAnswers(agent, "echo", { message: "still here" }, /still here/);
      assert.deepEqual([person.signIns, person.consents.length], [1, 1]);
    });
  });
}

test("under rules, a post to an SSE session that has ended is not blamed on missing access", async (t) => {
  const hallpass = await Hallpass.start(t);
  const alice = await hallpass.addUser("alice");
  await hallpass.addGroup("staff", alice);
  const ops = await hallpass.addGroup("ops", alice);
  const resource = await SSE.guard(t, hallpass);
  assertConfirmedBy(await hallpass.changeResource(resource, POLICY), /^guard/);
  const agent = SSE.agent(t, resource, new Person(alice));
  await agent.send("tools/list");
  const { url } = agent.requests.findLast((sent) => sent.url.pathname === "/messages");

  assertConfirmedBy(await hallpass.leaveGroup(ops, alice), /^guard/);
  await agent.refresh();
  const credential = bearer((await agent.tokens()).access_token);
  const { status, text } = await until("the session to end", async () => {
    const answer = await postMcp(url, credential);
    return answer.status !== 202 && answer;
  });
  assert.equal(status, 404, text);
});

test("a condition lets one tool through fastmcp's call_tool, and not another", async (t) => {
  const port = await freePort();
  const server = fastmcp(t, ["dispatch", `${port}`]);
  const hallpass = await Hallpass.start(t);
  const [alice, bob] = [await hallpass.addUser("alice"), await hallpass.addUser("bob")];
  await hallpass.addGroup("ops", bob);
  await server.prints(/Uvicorn running/);
  const resource = await hallpass.guard(`http://127.0.0.1:${port}`);
  const rules = [
    { tools: ["call_tool"], groups: ["ops"], effect: "allow" },
    { tools: ["call_tool"], when: "args.name in ['search', 'read_file']", effect: "allow" },
    { tools: ["search_tools"], effect: "allow" },
  ];
  assertConfirmedBy(await hallpass.changeResource(resource, { rules, contact: POLICY.contact }), /^guard/);
  const [agent, agentOfOps] = [alice, bob].map((user) => TYPESCRIPT_V2.agent(t, resource, new Person(user)));
  const deletion = { name: "delete_file", arguments: { path: "notes" } };

  await assertAnswers(agent, "search_tools", { pattern: "search" }, /"search"/);
  await assertAnswers(agent, "call_tool", { name: "search", arguments: { query: "notes" } }, /found notes/);
  await assertDenied(agent, "call_tool", deletion);
  // fastmcp leaves the tool out of its list, but would still run it.
  await assertDenied(agent, deletion.name, deletion.arguments);
  await assertAnswers(agentOfOps, "call_tool", deletion, /deleted notes/);
});
