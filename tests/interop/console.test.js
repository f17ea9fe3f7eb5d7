import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { parse } from "csv-parse/sync";
import { connectAgent } from "./support/connected-agent.js";
import { ADMIN, goTo, namesListed, setUp } from "./support/console.js";
import { Hallpass } from "./support/hallpass.js";
import { hostile, RIGHT_TO_LEFT_OVERRIDE } from "./support/hostile.js";
import { freePort } from "./support/loopback.js";
import { Tab } from "./support/tab.js";
import { upstreamV2 } from "./support/upstreams.js";

// Only a name on the page: nothing calls it.
const WIKI = `https://mcp.example.com/${"long".repeat(40)}`;

const secretShown = (tab) => tab.page.getByRole("status").locator("code").first().innerText();

async function download(tab, link) {
  const started = tab.page.waitForEvent("download");
  await tab.page.getByRole("link", { name: link }).click();
  return readFileSync(await (await started).path(), "utf8");
}

test("from the set-up link to a guarded server, an invited person, and a revocation with its receipt", async (t) => {
  const hallpass = await Hallpass.start(t);
  const admin = await Tab.open(t, hallpass);
  await admin.visit(hallpass.setUpLink);
  await admin.inspect("set-up", /Create the first admin.*cannot connect agents/s);
  await admin.submit("Create admin", ADMIN);
  await admin.inspect("console-overview-empty", /Protect your first MCP server.*No guard or verifier/s);
  const person = await Tab.open(t, hallpass);
  assert.ok((await person.visit(hallpass.setUpLink)) >= 400);
  await person.inspect("set-up-used", /link/);
  assert.equal(await person.page.locator("form").count(), 0);

  const uri = `http://127.0.0.1:${await freePort()}/mcp`;
  await admin.follow("Add it as a resource");
  await admin.submit("Add a resource", { URL: uri, Name: hostile("server") });
  await admin.inspect("console-resource-new", "Protect the server");
  const command = await admin.page.getByText("hallpass guard").innerText();
  await hallpass.runGuard(command.replace(/--upstream \S+/, `--upstream ${await upstreamV2(t)}`), uri);

  await goTo(admin, "Overview");
  await admin.follow("Invite a person");
  await admin.submit("Invite a person", { Username: hostile("user") });
  await admin.inspect("console-user-invited", "One-time link");
  const invitation = await secretShown(admin);
  await goTo(admin, "Overview");
  assert.equal(await admin.page.getByText("done", { exact: true }).count(), 3);

  await person.visit(invitation);
  await person.inspect("invitation", hostile("user"));
  await person.submit("Set password", { Password: "a few unrelated words" });
  await person.inspect("account-empty", "No agent can act as you.");
  assert.ok((await person.visit(invitation)) >= 400);
  await person.inspect("invitation-used", /link/);
  await person.visit("/console");
  await person.inspect("console-not-an-admin", /admin.*Sign in with one that is/);

  const agent = await connectAgent(t, person, uri, hostile("agent"));
  const other = await connectAgent(t, person, uri, "Another agent");
  await goTo(admin, "Overview");
  await admin.inspect("console-overview", /Subscribers: 1.*up to date/s);
  assert.doesNotMatch(await admin.text(), /Protect your first/);
  await admin.follow("Last 30 days");
  await admin.inspect("console-overview-month", "Busiest day");
  await goTo(admin, "Grants");
  await admin.inspect("console-grants", hostile("user"));
  await admin.follow(hostile("agent"));
  await admin.inspect("console-grants-record", uri);
  await admin.follow("Who allowed it");
  await admin.shows(hostile("user"));

  await goTo(admin, "Grants");
  await admin.submit("Search", { "User or agent": "another" });
  assert.deepEqual(await namesListed(admin), ["Another agent"]);
  await admin.follow("Show all");
  await agent.assertServed();
  await admin.press(`Revoke ${hostile("agent")}`);
  await agent.assertRefused();
  await other.assertServed();
  await admin.inspect("console-receipt", "Revoked.");
  await admin.shows(/1 confirmed, 0 pending\s+guard.*confirmed/s, "region");
  await admin.shows(uri, "region");
  assert.deepEqual(await namesListed(admin), ["Another agent"]);

  await admin.press("Sign out");
  await admin.visit("/console/grants");
  assert.equal(await admin.heading(), "Sign in");
});

test("the request id on an error page finds what was sent and what was expected", async (t) => {
  const { hallpass, admin } = await setUp(t);
  const registered = "https://assistant.example.com/callback";
  const { client_id } = await hallpass.register({ client_name: hostile("agent"), redirect_uris: [registered] });
  const sent = `https://assistant.example.com/${RIGHT_TO_LEFT_OVERRIDE}${hostile("path")}`;
  const person = await Tab.open(t, hallpass);
  const authorize = (request) => person.visit(`/oauth/authorize?${new URLSearchParams(request)}`);
  await authorize({ response_type: "code", client_id, redirect_uri: sent });
  await person.inspect("error-hostile", "Request id");
  const [, requestId] = (await person.text("alert")).match(/Request id: ([\w-]+)/);
  await authorize({ response_type: "code", client_id: "unknown", redirect_uri: registered });

  await goTo(admin, "Why did it fail?");
  await admin.inspect("console-refusals", requestId);
  assert.equal(await admin.page.getByRole("article").count(), 2);
  await admin.submit("Search", { "Request id": requestId });
  await admin.shows(hostile("agent"), "article");
  const comparison = admin.page.getByRole("row", { name: "redirect_uri" }).locator("code");
  assert.deepEqual(await comparison.allInnerTexts(), [sent.replace(RIGHT_TO_LEFT_OVERRIDE, "?"), registered]);
});

// For each section: its path, the form that creates, the field that names, what else that form needs, and its secret.
const SECTIONS = {
  Tenants: { slug: "tenants", create: "Add a tenant", fields: { Id: "acme" } },
  Users: { slug: "users", create: "Invite a person", naming: "Username", hasSecret: true },
  Groups: { slug: "groups", create: "Add a group" },
  Resources: { slug: "resources", create: "Add a resource", fields: { URL: `${WIKI}/2` }, hasSecret: true },
  Clients: {
    slug: "clients",
    create: "Add a client",
    fields: { "Redirect URIs": `${WIKI}/callback` },
    hasSecret: true,
  },
  Services: { slug: "services", create: "Add a service", searchable: false },
  "API keys": {
    slug: "api-keys",
    create: "Make an API key",
    fields: { "For this user": hostile("owner"), Resource: WIKI },
    hasSecret: true,
    end: "Revoke",
  },
  "Initial access tokens": {
    slug: "tokens",
    create: "Make a token",
    naming: "Description",
    hasSecret: true,
    end: "Revoke",
  },
  "Admin tokens": {
    slug: "admin-tokens",
    create: "Make an admin token",
    confirmation: { "Your password": ADMIN.Password },
    searchable: false,
    hasSecret: true,
    end: "Revoke",
  },
};

test("each section creates, lists, searches, edits and ends a record with a hostile name", async (t) => {
  const { hallpass, admin } = await setUp(t);
  await hallpass.addResource(WIKI);
  await hallpass.addUser(hostile("owner"));

  for (const [title, section] of Object.entries(SECTIONS)) {
    const { slug, create, fields, confirmation, hasSecret } = section;
    const { naming = "Name", searchable = true, end = "Delete" } = section;
    await t.test(title, async () => {
      const [name, newName] = [hostile("first"), hostile("second")];
      await goTo(admin, title);
      await admin.submit(create, { ...fields, ...confirmation, [naming]: `a${RIGHT_TO_LEFT_OVERRIDE}b` });
      await admin.inspect(`console-${slug}-form`, "direction-changing character");
      // The other fields are still filled in, but for a password.
      await admin.submit(create, { ...confirmation, [naming]: name });
      await admin.shows("Created.", "status");
      const secret = hasSecret && (await secretShown(admin));

      await goTo(admin, title);
      await admin.inspect(`console-${slug}`, name);
      if (searchable) {
        await admin.submit("Search", { Search: hostile("nobody") });
        await admin.shows("Nothing matches.");
        await admin.submit("Search", { Search: name });
        assert.deepEqual(await namesListed(admin), [name]);
      }
      await admin.follow(name);
      if (secret) assert.ok(!(await admin.page.content()).includes(secret), "the secret is shown again");
      await admin.submit("Save", { [naming]: newName }, "Edit");
      await admin.shows("Saved.", "status");
      assert.ok((await admin.heading()).startsWith(newName));
      await admin.unfold();
      await admin.inspect(`console-${slug}-record`, newName);

      await admin.submit(end);
      await admin.shows(`${end}d.`, "status");
    });
  }
});

test("a tenant's admin sees their tenants one at a time, and no other", async (t) => {
  const hallpass = await Hallpass.start(t);
  for (const id of ["acme", "beta"]) await hallpass.admin("POST", "/tenants", { id, name: hostile(id) });
  const addUser = (username, more) => hallpass.admin("POST", "/users", { username, ...more });
  const { link } = await addUser("keeper", { tenants: ["acme", "beta"], admin_of: ["acme", "beta"], invite: true });
  await addUser("at-acme", { tenants: ["acme"] });
  await addUser("at-beta", { tenants: ["beta"] });
  const stranger = await addUser("stranger");
  await hallpass.addResource(WIKI);

  const admin = await Tab.open(t, hallpass);
  await admin.visit(link);
  await admin.submit("Set password", { Password: "a few unrelated words" });
  await admin.inspect("console-tenant-admin", "Ask a server admin");
  assert.doesNotMatch(await admin.text(), /Subscribers/);
  assert.doesNotMatch(await admin.text("navigation"), /Admin tokens|Signal streams|Applications/);
  for (const section of await admin.page.getByRole("navigation").getByRole("link").allInnerTexts()) {
    await goTo(admin, section);
    assert.equal(await admin.heading(), section);
    assert.doesNotMatch(await admin.text(), /stranger|at-beta/);
  }
  for (const id of ["acme", "beta"]) {
    await admin.submit("Switch", { Tenant: { option: id } });
    await goTo(admin, "Users");
    assert.deepEqual((await namesListed(admin)).sort(), [`at-${id}`, "keeper"]);
  }
  await goTo(admin, "Resources");
  await admin.follow("mcp.example.com");
  await admin.inspect("console-tenant-admin-resource", WIKI);
  assert.equal(await admin.page.getByRole("main").locator("form").count(), 0);
  assert.equal(await admin.visit(`/console/users/${stranger.id}`), 404);
  await admin.inspect("console-not-found", /user/);
  assert.equal(await admin.visit("/console/admin-tokens"), 403);
});

test("a password link from the console ends what the old password allowed", async (t) => {
  const { hallpass, admin } = await setUp(t);
  const user = await hallpass.addUser(hostile("user"));
  const { uri } = await hallpass.guard(await upstreamV2(t));
  const person = await Tab.open(t, hallpass);
  const agent = await connectAgent(t, person, uri, "An agent", () => person.signIn(user));
  await admin.visit(`/console/users/${user.id}`);
  await admin.submit("Make a password link");
  await person.visit(await secretShown(admin));
  await person.inspect("password-reset", "disconnects your agents");
  await agent.assertServed();
  await person.submit("Set password", { Password: "a few unrelated words" });
  await person.shows("No agent can act as you.");
  await agent.untilRefused();
});

test("the audit log is filtered and exported, and no cell of the CSV is a formula", async (t) => {
  const { hallpass, admin } = await setUp(t);
  const usernames = [hostile("user"), "+1+1", "-1+1", "@SUM(1,1)"];
  for (const username of usernames) await hallpass.admin("POST", "/users", { username });
  await goTo(admin, "Audit");
  await admin.inspect("console-audit", hostile("admin"));
  const events = (await download(admin, "JSON Lines")).trimEnd().split("\n").map(JSON.parse);
  const rows = parse(await download(admin, "CSV"), { columns: true });
  const actions = (list) => list.map(({ action }) => action);
  assert.deepEqual(actions(rows), actions(events));
  assert.ok(actions(rows).includes("sign_in"));
  const cells = rows.flatMap(Object.values);
  for (const cell of cells) assert.doesNotMatch(cell, /^[=+\-@\t\r]/);
  for (const username of usernames) assert.ok(cells.includes(`'${username}`), `no cell holds ${username}`);

  await admin.submit("Search", { Action: "user.create" });
  const created = Array(usernames.length + 1).fill("user.create");
  assert.deepEqual(await namesListed(admin), created);
  assert.deepEqual(actions(parse(await download(admin, "CSV"), { columns: true })), created);
});
