import assert from "node:assert/strict";
import { test } from "node:test";
import { connectAgent } from "./support/connected-agent.js";
import { goTo, namesListed, setUp } from "./support/console.js";
import { hostile } from "./support/hostile.js";
import { Tab } from "./support/tab.js";
import { upstreamV2 } from "./support/upstreams.js";

test("an admin makes a group, decides who may use a server, has a call explained, and removes a member", async (t) => {
  const { hallpass, admin } = await setUp(t);
  const [alice, bob] = [await hallpass.addUser("alice"), await hallpass.addUser(hostile("user"))];
  await hallpass.addGroup("staff", bob);
  const resource = await hallpass.guard(await upstreamV2(t));
  await hallpass.changeResource(resource, { name: "Payroll" });

  await goTo(admin, "Groups");
  await admin.submit("Add a group", { Name: "ops" });
  await admin.submit("Add a member", { "User or service": "alice" });
  await admin.inspect("console-group", "Added.");
  await admin.follow("Its users");
  assert.deepEqual(await namesListed(admin), ["alice"]);
  await goTo(admin, "Groups");
  await admin.inspect("console-groups-list", /ops\s+default\s+1/);

  await goTo(admin, "Resources");
  await admin.follow("Payroll");
  await admin.shows(/everyone/i);
  const [ACCESS, RULES] = ["Access: who may hold which scopes", "Rules: who may call what"];
  const access = [{ groups: ["staff"], scopes: ["mcp"] }, { groups: ["ops"] }];
  const rules = [
    { tools: ["refund"], groups: ["ops"], when: "args.amount <= 100", effect: "allow" },
    { tools: ["whoami"], effect: "allow" },
  ];
  const decide = (fields) => admin.submit("Save", fields, "Decide who may use it");
  await decide({ [ACCESS]: '[{"groups": ["opps"]}]', [RULES]: JSON.stringify(rules) });
  await admin.shows("opps", "alert");
  // The rules are still filled in.
  await decide({ [ACCESS]: JSON.stringify(access) });
  await admin.shows(/1 confirmed, 0 pending/, "region");
  await admin.page.locator("summary", { hasText: "Decide who may use it" }).click();
  await admin.inspect("console-resource-policy", "args.amount <= 100");
  const saved = async (label) => JSON.parse(await admin.page.getByLabel(label).inputValue());
  assert.deepEqual([await saved(ACCESS), await saved(RULES)], [access, rules]);

  const refund = (amount) => ({ "User or service": "alice", Tool: "refund", Arguments: JSON.stringify({ amount }) });
  await admin.submit("Explain a call", refund(101));
  await admin.shows(/Denied\..*no rule allows it/i, "status");
  await admin.submit("Explain a call", refund(100));
  await admin.inspect("console-explain", /Allowed\..*rule 1/i);

  await admin.follow("Who has access");
  await admin.inspect("console-access", "mcp:full");
  assert.deepEqual((await namesListed(admin)).sort(), [bob.username, "alice"]);

  const person = await Tab.open(t, hallpass);
  const agent = await connectAgent(t, person, resource.uri, "An agent", () => person.signIn(alice));
  await goTo(admin, "Groups");
  await admin.follow("ops");
  await agent.assertServed();
  await admin.submit("Remove a member", { "User or service": "alice" });
  await admin.shows(/1 confirmed, 0 pending/, "region");
  await agent.assertRefused();
  await goTo(admin, "Access");
  await admin.submit("Search", { "User or service": "alice" });
  await admin.shows("Nothing matches.");
});

test("an admin blocks every installation of an application at once", async (t) => {
  const { hallpass, admin } = await setUp(t);
  const alice = await hallpass.addUser("alice");
  const { uri } = await hallpass.guard(await upstreamV2(t));
  const person = await Tab.open(t, hallpass);
  const first = await connectAgent(t, person, uri, "Cursor", () => person.signIn(alice));
  const second = await connectAgent(t, person, uri, "CURSOR");
  const other = await connectAgent(t, person, uri, hostile("agent"));

  await goTo(admin, "Applications");
  await admin.inspect("console-applications", /A name proves nothing.*cursor\s+2/s);
  await admin.follow("cursor");
  await admin.submit("Block");
  await admin.inspect("console-application-blocked", "Blocked.");
  await first.assertRefused();
  await second.assertRefused();
  await other.assertServed();
  await admin.submit("Unblock");
  await connectAgent(t, person, uri, "Cursor");

  await goTo(admin, "Applications");
  await admin.follow(hostile("agent").toLowerCase());
  await admin.submit("Revoke");
  await other.assertRefused();
});
