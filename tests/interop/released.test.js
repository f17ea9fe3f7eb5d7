// The last release's guard and verifiers, against today's server.

import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { decodeJwt } from "jose";
import { TYPESCRIPT_V2 } from "./support/agents.js";
import { LANGUAGES, RELEASED_EXAMPLES, startExample, WHOAMI } from "./support/examples.js";
import { assertConfirmedBy, Hallpass } from "./support/hallpass.js";
import { RELEASED } from "./support/paths.js";
import { Person } from "./support/person.js";
import { until } from "./support/processes.js";
import { bearer, postMcp } from "./support/requests.js";
import { upstreamV2 } from "./support/upstreams.js";

const SUBSCRIBERS = [
  {
    title: "guard",
    name: /^guard/,
    start: async (t, hallpass) => hallpass.guard(await upstreamV2(t), "/mcp", join(RELEASED, "hallpass")),
  },
  ...LANGUAGES.map((language) => ({
    title: `${language} verifier`,
    name: new RegExp(`^${language} example$`, "i"),
    start: async (t, hallpass) => (await startExample(t, hallpass, language, RELEASED_EXAMPLES)).resource,
  })),
];

for (const subscriber of SUBSCRIBERS) test(`the released ${subscriber.title}`, (t) => tryOut(t, subscriber));

async function tryOut(t, { name, start }) {
  const hallpass = await Hallpass.start(t);
  const resource = await start(t, hallpass);
  const status = async (headers) => (await postMcp(resource.uri, headers, WHOAMI)).status;
  async function connect(username) {
    const user = await hallpass.addUser(username);
    const person = new Person(user);
    const agent = TYPESCRIPT_V2.agent(t, resource, person);
    assert.equal(await agent.call("whoami"), user.id);
    const { key } = await hallpass.cli(["api-key", "add", "script", "--user", username]);
    const token = async () => (await agent.tokens()).access_token;
    return { ...user, person, agent, token, key: { "x-api-key": key } };
  }
  const [alice, bob, carol] = [await connect("alice"), await connect("bob"), await connect("carol")];
  const statusesOf = async (user) => [await status(bearer(await user.token())), await status(user.key)];
  await hallpass.addGroup("staff", alice);
  const ops = await hallpass.addGroup("ops", alice);

  await t.test("works as before on a resource without rules", async () => {
    assert.deepEqual(await statusesOf(carol), [200, 200]);
    assertConfirmedBy(await hallpass.changePassword(carol), name);
    assert.deepEqual(await statusesOf(carol), [401, 401]);
    assert.deepEqual(await statusesOf(bob), [200, 200]);
  });

  await t.test("confirms and enforces a change of access", async () => {
    const access = [{ groups: ["staff"], scopes: ["mcp"] }, { groups: ["ops"] }];
    assertConfirmedBy(await hallpass.changeResource(resource, { access }), name);
    assert.deepEqual(await statusesOf(bob), [401, 401]);
    await assert.rejects(bob.agent.call("whoami"), /does not have access/);
    assert.equal(await alice.agent.call("whoami"), alice.id);
  });

  await t.test("confirms the end of a membership, and the agent carries on after a refresh", async () => {
    await alice.agent.refresh();
    const before = await alice.token();
    assert.deepEqual(decodeJwt(before).groups, ["ops", "staff"]);
    assert.equal(await status(bearer(before)), 200);
    assertConfirmedBy(await hallpass.leaveGroup(ops, alice), name);
    assert.equal(await status(bearer(before)), 401);
    assert.equal(await alice.agent.call("whoami"), alice.id);
    assert.deepEqual(decodeJwt(await alice.token()).groups, ["staff"]);
    assert.deepEqual(await statusesOf(alice), [200, 200]);
    assert.deepEqual([alice.person.signIns, alice.person.consents.length], [1, 1]);
  });

  await t.test("gets no lease on a resource with rules", async () => {
    const { confirmed, pending } = await hallpass.changeResource(resource, { rules: [{ effect: "allow" }] }, 1);
    assert.deepEqual([confirmed.length, pending.length], [0, 1]);
    assert.match(pending[0].name, name);
    await alice.agent.refresh();
    await until("it to stop serving", async () => (await status(alice.key)) === 503, { everyMs: 250 });
    assert.deepEqual(await statusesOf(alice), [503, 503]);
  });

  await t.test("serves again once the rules are gone", async () => {
    await hallpass.changeResource(resource, { rules: null }, 0);
    await until("a new lease", async () => (await status(alice.key)) === 200, { everyMs: 250 });
    assert.equal(await alice.agent.call("whoami"), alice.id);
  });
}
