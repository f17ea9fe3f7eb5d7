import assert from "node:assert/strict";
import { test } from "node:test";
import { Authenticator } from "./support/authenticator.js";
import { connectAgent, holding } from "./support/connected-agent.js";
import { Hallpass } from "./support/hallpass.js";
import { hostile } from "./support/hostile.js";
import { Tab } from "./support/tab.js";
import { upstreamV2 } from "./support/upstreams.js";

async function setUp(t) {
  const hallpass = await Hallpass.start(t);
  const user = await hallpass.addUser(hostile("user"));
  const tab = await Tab.open(t, hallpass);
  await tab.visit("/account");
  return { hallpass, user, tab };
}

async function saveRecoveryCodes(tab) {
  const codes = await tab.page.getByRole("listitem").allInnerTexts();
  assert.equal(new Set(codes).size, 10);
  await tab.follow("I have saved them");
  return codes;
}

async function signInAgain(tab, user) {
  await tab.press("Sign out of this browser");
  await tab.signIn(user);
}

async function assertCodeRefused(tab, code) {
  await tab.submit("Continue", { Code: code });
  await tab.shows(/code/, "alert");
  assert.equal(await tab.heading(), "Enter your code");
}

test("a person enrols an authenticator, and each code and recovery code signs them in once", async (t) => {
  const { user, tab } = await setUp(t);
  await tab.signIn(user);
  await tab.submit("Set up an authenticator", { "Current password": "not the password" });
  await tab.inspect("account-wrong-password", /password is (wrong|not)/);
  await tab.submit("Set up an authenticator", { "Current password": user.password });
  await tab.inspect("account-totp", "Scan this");
  const app = await Authenticator.scan(tab.page);
  assert.equal((await tab.page.locator("#totp-key").innerText()).replaceAll(" ", ""), app.totp.secret.base32);
  await tab.submit("Turn it on", { Code: "12345" });
  await tab.shows(/code/, "alert");
  await tab.submit("Turn it on", { Code: app.nextCode() });
  await tab.inspect("recovery-codes", "Save your recovery codes");
  const [recoveryCode, outdatedCode] = await saveRecoveryCodes(tab);

  await signInAgain(tab, user);
  await tab.inspect("sign-in-code", "Enter your code");
  const code = app.nextCode();
  await tab.submit("Continue", { Code: code });
  await tab.shows("Recovery codes left: 10.");

  await signInAgain(tab, user);
  await assertCodeRefused(tab, code);
  await tab.inspect("sign-in-code-refused", "Enter your code");
  await tab.submit("Continue", { Code: recoveryCode });
  await tab.shows("Recovery codes left: 9.");

  await signInAgain(tab, user);
  await assertCodeRefused(tab, recoveryCode);
  await tab.visit("/account");
  assert.equal(await tab.heading(), "Sign in", "the password alone opened the account");
  await tab.signIn(user);
  await tab.submit("Continue", { Code: outdatedCode });
  await tab.submit("Remove the authenticator", { "Current password": user.password });
  await signInAgain(tab, user);
  assert.equal(await tab.heading(), "Your account");
});

test("a tenant that requires an authenticator has it enrolled on the way to consent", async (t) => {
  const { hallpass, user, tab } = await setUp(t);
  const { uri } = await hallpass.guard(await upstreamV2(t));
  await tab.signIn(user);
  await hallpass.admin("PATCH", "/tenants/default", { require_totp: true });

  let app;
  const agent = await connectAgent(t, tab, uri, hostile("agent"), async () => {
    // The session from before the rule does not count.
    await tab.signIn(user);
    await tab.inspect("sign-in-enrolment", "Your organization requires a code");
    app = await Authenticator.scan(tab.page);
    await tab.submit("Continue", { Code: app.nextCode() });
    await saveRecoveryCodes(tab);
  });
  assert.equal(agent.subject, user.id);

  await tab.visit("/account");
  await signInAgain(tab, user);
  await tab.submit("Continue", { Code: app.nextCode() });
  await tab.shows("Replace the authenticator");
  assert.doesNotMatch(await tab.text(), /Remove the authenticator/);
});

test("the guard refuses an agent that its person disconnects, and a key that they revoke", async (t) => {
  const { hallpass, user, tab } = await setUp(t);
  const { id, uri } = await hallpass.guard(await upstreamV2(t));
  await hallpass.admin("PATCH", `/resources/${id}`, { name: hostile("server") });
  const agent = await connectAgent(t, tab, uri, hostile("agent"), async () => {
    await tab.inspect("sign-in-hostile", hostile("agent"));
    await tab.signIn(user);
    await tab.inspect("consent-hostile", hostile("server"));
  });
  const other = await connectAgent(t, tab, uri, "Another agent");

  await tab.visit("/account");
  await tab.submit("Make a key", { "What it is for": hostile("key"), "Current password": user.password });
  const key = await tab.page.locator("#new-key").innerText();
  await tab.unfold();
  await tab.inspect("account-new-key", hostile("key"));
  const script = holding(uri, { "x-api-key": key });
  await script.assertServed();
  await agent.assertServed();

  await tab.press(`Disconnect ${hostile("agent")}`);
  await agent.assertRefused();
  await script.assertServed();
  await tab.inspect("account-disconnected", "That access has ended");
  assert.ok(!(await tab.page.content()).includes(key), "the key is shown again");

  await tab.press(`Revoke ${hostile("key")}`);
  await script.assertRefused();
  await other.assertServed();
});

test("a person sees their groups, and only the servers that they can use", async (t) => {
  const { hallpass, user, tab } = await setUp(t);
  const staff = await hallpass.addGroup("staff", user);
  await hallpass.addGroup(hostile("group", 60), user);
  await hallpass.addGroup("finance");
  const servers = { Calendar: null, "Team Wiki": [{ groups: ["staff"] }], Payroll: [{ groups: ["finance"] }] };
  for (const [name, access] of Object.entries(servers)) {
    // Only a name on the page: nothing calls it.
    const uri = `https://mcp.example.com/${name.toLowerCase().replace(" ", "-")}`;
    await hallpass.admin("POST", "/resources", { uri, name, access });
  }
  await tab.signIn(user);
  await tab.unfold();
  await tab.inspect("account-servers", /Your groups:.*staff.*Calendar/s);
  await tab.shows("Team Wiki");
  await tab.shows(hostile("group", 60));
  assert.doesNotMatch(await tab.page.content(), /Payroll|finance/);

  await hallpass.leaveGroup(staff, user);
  await tab.visit("/account");
  await tab.shows("Calendar");
  assert.doesNotMatch(await tab.page.content(), /Team Wiki/);
});

test("a member of several tenants picks one at consent, where such accounts may connect agents", async (t) => {
  const hallpass = await Hallpass.start(t, { HALLPASS_AGENTS__ALLOW_PRIVILEGED_ACCOUNTS: "true" });
  const { uri } = await hallpass.guard(await upstreamV2(t));
  const user = await hallpass.addUser("alice");
  await hallpass.admin("POST", "/tenants", { id: "acme", name: hostile("tenant") });
  await hallpass.admin("PATCH", `/users/${user.id}`, { tenants: ["default", "acme"] });
  const tab = await Tab.open(t, hallpass);
  await connectAgent(t, tab, uri, "An agent", async () => {
    await tab.signIn(user);
    await tab.page.getByLabel("In which organization?").selectOption({ label: hostile("tenant") });
    await tab.inspect("consent-tenants", "In which organization?");
  });
  const { grants } = await hallpass.admin("GET", "/grants");
  assert.deepEqual(
    grants.map(({ tenant }) => tenant),
    ["acme"],
  );
});
