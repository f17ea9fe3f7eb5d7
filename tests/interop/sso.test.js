import assert from "node:assert/strict";
import { test } from "node:test";
import { decodeJwt } from "jose";
import { connectAgent, holding } from "./support/connected-agent.js";
import { Hallpass } from "./support/hallpass.js";
import { hostile, RIGHT_TO_LEFT_OVERRIDE } from "./support/hostile.js";
import { startProvider } from "./support/openid-provider.js";
import { Tab } from "./support/tab.js";
import { upstreamV2 } from "./support/upstreams.js";

const PROVIDER = hostile("IdP", 60);
const ADMIN_PASSWORD = "the password of the admin";

async function setUp(t, people) {
  const hallpass = await Hallpass.start(t, { HALLPASS_OUTBOUND__ALLOW_NETWORKS: '["127.0.0.1/32"]' });
  const provider = await startProvider(t, await hallpass.admin("GET", "/tenants/default"), people);
  const users = async () => (await hallpass.admin("GET", "/users")).users;
  return { hallpass, provider, users, tab: await Tab.open(t, hallpass) };
}

async function signInAs(tab, subject) {
  await tab.press(`Continue with ${PROVIDER}`);
  await tab.submit("Log in", { Subject: subject });
}

test("single sign-on makes an account, finds it again, and ends its agents at logout", async (t) => {
  const claims = { preferred_username: hostile("user", 100), email: "first@example.com", email_verified: true };
  const people = { "subject-1": claims };
  const { hallpass, provider, users, tab } = await setUp(t, people);
  const { uri } = await hallpass.guard(await upstreamV2(t));

  const admin = await Tab.open(t, hallpass);
  await admin.visit(hallpass.setUpLink);
  await admin.submit("Create admin", { Username: "admin", Password: ADMIN_PASSWORD });
  await admin.visit("/console/tenants/default");
  await admin.submit("Set up single sign-on", {
    "Issuer URL": provider.registration.issuer,
    "Client id": provider.registration.client_id,
    "Client secret": provider.registration.client_secret,
    "Name on the sign-in button": PROVIDER,
    "Your password": ADMIN_PASSWORD,
  });
  await admin.inspect("console-tenant-sso", "Single sign-on is set up.");
  assert.ok(!(await admin.page.content()).includes(provider.registration.client_secret), "the secret is shown");

  const agent = await connectAgent(t, tab, uri, "First agent", async () => {
    await tab.inspect("sign-in-password-or-sso", /Password.*Continue with/s);
    await signInAs(tab, "subject-1");
  });
  const account = (await users()).find(({ id }) => id === agent.subject);
  assert.equal(account.username, claims.preferred_username);
  assert.equal(account.email, claims.email);
  assert.deepEqual([account.sso_subjects, account.has_password], [{ default: "subject-1" }, false]);

  await admin.submit("Save", { "Allow passwords": false });
  await admin.shows("Saved.", "status");
  people["subject-1"] = { preferred_username: "renamed", email: "second@example.com", email_verified: true };
  const elsewhere = await Tab.open(t, hallpass);
  const second = await connectAgent(t, elsewhere, uri, "Second agent", async () => {
    await elsewhere.inspect("sign-in-sso-only", PROVIDER);
    assert.equal(await elsewhere.page.getByLabel("Password").count(), 0);
    await signInAs(elsewhere, "subject-1");
  });
  assert.equal(second.subject, account.id);
  assert.equal((await users()).length, 2);

  await tab.visit("/account");
  // The provider has not said when the person signed in, so it must ask them anew.
  await tab.submit("Sign in again");
  await signInAs(tab, "subject-1");
  await tab.submit("Make a key", { "What it is for": "A script" });
  const script = holding(uri, { "x-api-key": await tab.page.locator("#new-key").innerText() });
  await tab.inspect("account-sso", "provider manages your password");
  for (const holder of [agent, second, script]) await holder.assertServed();

  await tab.visit(provider.logoutPage);
  await tab.press("Log out");
  assert.deepEqual(provider.logouts, ["delivered"]);
  // The provider gets its answer without waiting for the guard.
  for (const holder of [agent, second, script]) await holder.untilRefused();
  await elsewhere.visit("/account");
  assert.equal(await elsewhere.heading(), "Sign in");
});

test("each sign-in takes the groups from the provider's userinfo, and access follows them", async (t) => {
  const people = { "subject-1": { preferred_username: "sam", groups: ["Everyone", "/finance", "ops"] } };
  const { hallpass, provider, users, tab } = await setUp(t, people);
  const registration = { ...provider.registration, name: PROVIDER, scope: "openid profile groups" };
  await hallpass.admin("PUT", "/tenants/default/sso", registration);
  for (const name of ["staff", "payroll", "ops"]) await hallpass.addGroup(name);
  await hallpass.cli(["tenant", "map-groups", "default", "Everyone=staff", "/finance=payroll"]);
  const resource = await hallpass.guard(await upstreamV2(t));
  await hallpass.changeResource(resource, { access: [{ groups: ["payroll"] }] });

  const agent = await connectAgent(t, tab, resource.uri, "An agent", () => signInAs(tab, "subject-1"));
  assert.equal(decodeJwt(provider.idTokens[0]).groups, undefined);
  assert.deepEqual((await users())[0].groups, ["payroll", "staff"], "a value counts only if it is mapped");
  await agent.assertServed();

  people["subject-1"].groups = ["Everyone"];
  const elsewhere = await Tab.open(t, hallpass);
  await elsewhere.visit("/account");
  await signInAs(elsewhere, "subject-1");
  await elsewhere.shows(/Your groups: staff\.\s+You have access to none/);
  await agent.untilRefused();
});

test("a provider's word for a name or an email does not open someone else's account", async (t) => {
  const claims = { preferred_username: "alice", email: "alice@example.com", email_verified: true };
  const people = { namesake: { ...claims, name: `${RIGHT_TO_LEFT_OVERRIDE}ecilA` } };
  const { hallpass, provider, users, tab } = await setUp(t, people);
  const alice = await hallpass.admin("POST", "/users", { username: "alice", email: claims.email });
  await hallpass.admin("PUT", "/tenants/default/sso", { ...provider.registration, name: PROVIDER });

  await tab.visit("/account");
  await signInAs(tab, "namesake");
  await tab.shows(/Signed in as alice-\w+/);
  const namesake = (await users()).find(({ id }) => id !== alice.id);
  assert.deepEqual([namesake.sso_subjects, namesake.name], [{ default: "namesake" }, undefined]);
});

test("among several tenants a person names theirs, and hears when its provider says no", async (t) => {
  const { hallpass, provider, users, tab } = await setUp(t, {});
  const other = await startProvider(t, await hallpass.admin("POST", "/tenants", { id: "acme" }), {});
  await hallpass.admin("PUT", "/tenants/default/sso", { ...provider.registration, name: PROVIDER });
  await hallpass.admin("PUT", "/tenants/acme/sso", { ...other.registration, name: "your admin account" });
  const leaveFor = (tenant) => tab.submit("Continue to your organization", { "Your organization": tenant });

  await tab.visit("/account");
  const buttons = await tab.page.getByRole("button").allInnerTexts();
  assert.deepEqual(buttons, ["Sign in", `Continue with ${PROVIDER}`, "Continue to your organization"]);
  await leaveFor(hostile("tenant"));
  await tab.inspect("sign-in-unknown-tenant", "No organization named");
  await leaveFor("acme");
  assert.equal(new URL(tab.page.url()).origin, other.registration.issuer);
  await tab.press("Cancel");
  await tab.inspect("sso-refused", /did not sign you in.*access_denied/);
  assert.deepEqual(await users(), []);

  await tab.visit("/account");
  await leaveFor("acme");
  await tab.submit("Log in", { Subject: "subject-1" });
  assert.equal(await tab.heading(), "Your account");
  assert.deepEqual((await users())[0].tenants, ["acme"]);
});
