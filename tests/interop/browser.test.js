import assert from "node:assert/strict";
import { test } from "node:test";
import { calculatePKCECodeChallenge, randomPKCECodeVerifier } from "openid-client";
import { openTab, pageFindingsInEveryView } from "./support/chromium.js";
import { Hallpass } from "./support/hallpass.js";
import { publishClient } from "./support/https-host.js";
import { serveHttp } from "./support/loopback.js";

const VERIFIER = randomPKCECodeVerifier();
const CHALLENGE = await calculatePKCECodeChallenge(VERIFIER);

async function setUp(t, { clientName = "Notes Assistant", settings, tab } = {}) {
  const hallpass = await Hallpass.start(t, settings);
  const alice = await hallpass.addUser("alice");
  // Only a name on the page: nothing calls it.
  const wiki = await hallpass.addResource("https://mcp.example.com/mcp", "--name", "Team Wiki");
  const application = await serveHttp(t, (_, response) => response.end("Back in the application"));
  const callback = `${application}/callback`;
  const { client_id } = await hallpass.register({ client_name: clientName, redirect_uris: [callback] });
  const request = { response_type: "code", client_id, redirect_uri: callback, state: "kept" };
  const pkce = { code_challenge: CHALLENGE, code_challenge_method: "S256" };
  const authorizeUrl = (changes) =>
    `${hallpass.issuer}/oauth/authorize?${new URLSearchParams({ ...request, ...pkce, ...changes })}`;
  const { page, origins, violations } = await openTab(t, tab);

  async function arrival() {
    await page.waitForURL(`${callback}?*`);
    const parameters = new URL(page.url()).searchParams;
    assert.equal(parameters.get("state"), "kept");
    assert.equal(parameters.get("iss"), hallpass.issuer);
    assert.deepEqual([...origins], [hallpass.issuer, application]);
    assert.deepEqual(violations, []);
    return parameters;
  }

  /** Returns the scopes that the code is good for. */
  async function assertArrivesWithGoodCode() {
    const code = (await arrival()).get("code");
    const body = new URLSearchParams({ grant_type: "authorization_code", client_id, code, code_verifier: VERIFIER });
    const answer = await fetch(`${hallpass.issuer}/oauth/token`, { method: "POST", body });
    assert.equal(answer.status, 200);
    return (await answer.json()).scope.split(" ").sort();
  }

  return { hallpass, alice, wiki, page, origins, violations, authorizeUrl, arrival, assertArrivesWithGoodCode };
}

async function signIn(page, { username, password }) {
  await page.getByLabel("Username").fill(username);
  await page.getByLabel("Password").fill(password);
  await Promise.all([page.waitForEvent("load"), page.getByRole("button", { name: "Sign in" }).click()]);
}

/** Whether each checkbox is ticked, by its scope. */
const choicesOn = (page) =>
  page
    .getByRole("group", { name: "It will be able to" })
    .getByRole("checkbox")
    .evaluateAll((boxes) => Object.fromEntries(boxes.map((box) => [box.value, box.checked])));

const checkboxOf = (page, scope) => page.getByRole("checkbox", { name: new RegExp(`\\s${scope}$`) });

test("a person signs in and allows, without JavaScript", async (t) => {
  const { alice, page, authorizeUrl, assertArrivesWithGoodCode } = await setUp(t, {
    tab: { javaScriptEnabled: false },
  });
  await page.goto(authorizeUrl());
  await signIn(page, alice);
  assert.match(await page.getByRole("main").innerText(), /Notes Assistant.*Not verified.*Team Wiki.*this computer/s);
  await page.getByRole("button", { name: "Allow" }).click();
  await assertArrivesWithGoodCode();
});

test("a person signs in, chooses scopes and allows by keyboard alone", async (t) => {
  const { alice, page, authorizeUrl, assertArrivesWithGoodCode } = await setUp(t);
  await page.goto(authorizeUrl({ scope: "mcp api" }));
  await page.locator("#username:focus").waitFor();
  await page.keyboard.type(alice.username);
  await page.keyboard.press("Tab");
  await page.keyboard.type(alice.password);
  await Promise.all([page.waitForEvent("load"), page.keyboard.press("Enter")]);
  const offered = await choicesOn(page);
  assert.deepEqual(offered, { api: true, mcp: true, "mcp:full": false });
  for (const stop of ["Not you?", ...Object.keys(offered), "Deny", "Allow"]) {
    await page.keyboard.press("Tab");
    const focused = page.locator(":focus");
    assert.equal((await focused.innerText()) || (await focused.getAttribute("value")), stop);
    assert.notEqual(await focused.evaluate((element) => getComputedStyle(element).outlineStyle), "none");
    if (stop === "api" || stop === "mcp:full") await page.keyboard.press("Space");
  }
  await page.keyboard.press("Enter");
  assert.deepEqual(await assertArrivesWithGoodCode(), ["mcp", "mcp:full"]);
});

test("consent offers only what the person may hold, and nothing ticked is a denial", async (t) => {
  const { hallpass, alice, wiki, page, authorizeUrl, arrival, assertArrivesWithGoodCode } = await setUp(t);
  await hallpass.addGroup("staff", alice);
  await hallpass.changeResource(wiki, { access: [{ groups: ["staff"], scopes: ["mcp", "api"] }] });
  const request = authorizeUrl({ scope: "mcp mcp:full" });
  await page.goto(request);
  await signIn(page, alice);
  assert.deepEqual(await choicesOn(page), { api: false, mcp: true });
  await checkboxOf(page, "mcp").uncheck();
  await page.getByRole("button", { name: "Allow" }).click();
  const parameters = await arrival();
  assert.deepEqual([parameters.get("error"), parameters.has("code")], ["access_denied", false]);

  await page.goto(request);
  await checkboxOf(page, "api").check();
  await page.getByRole("button", { name: "Allow" }).click();
  assert.deepEqual(await assertArrivesWithGoodCode(), ["api", "mcp"]);
});

test("a hostile client name stays text, and denying it gives it no code", async (t) => {
  const clientName = `</bdi><script>document.title='x'</script><img src=x onerror="document.title='x'">&amp;`;
  const { alice, page, authorizeUrl, arrival } = await setUp(t, { clientName });
  async function assertNameIsText() {
    assert.equal(await page.locator(".name").first().textContent(), clientName);
    assert.equal(await page.locator("script, img").count(), 0);
  }
  await page.goto(authorizeUrl());
  await assertNameIsText();
  await signIn(page, alice);
  await assertNameIsText();
  await page.getByRole("button", { name: "Deny" }).click();
  const parameters = await arrival();
  assert.equal(parameters.get("error"), "access_denied");
  assert.equal(parameters.has("code"), false);
});

test("a person disconnects an agent and changes their password, without JavaScript", async (t) => {
  const { hallpass, alice, page, authorizeUrl, assertArrivesWithGoodCode } = await setUp(t, {
    tab: { javaScriptEnabled: false },
  });
  await page.goto(authorizeUrl());
  await signIn(page, alice);
  await page.getByRole("button", { name: "Allow" }).click();
  await assertArrivesWithGoodCode();

  await page.goto(`${hallpass.issuer}/account`);
  await page.getByRole("button", { name: "Disconnect Notes Assistant" }).click();
  await page.getByText("No agent can act as you.").waitFor();
  const password = "a new and long password";
  await page.getByRole("textbox", { name: "Current password" }).fill(alice.password);
  await page.getByLabel("New password").fill(password);
  await page.getByRole("button", { name: "Change password" }).click();
  assert.match(await page.getByRole("status").filter({ hasText: "password" }).innerText(), /is changed/);
  await signIn(page, { ...alice, password });
  assert.equal(await page.getByRole("heading", { level: 1 }).innerText(), "Your account");
});

test("every page is accessible, fits its screen and loads nothing from elsewhere", async (t) => {
  const siteCallback = "https://assistant.example.com/callback";
  const site = { client_name: "Research Assistant", redirect_uris: [siteCallback], token_endpoint_auth_method: "none" };
  const published = await publishClient(t, { ...site, redirect_uris: [siteCallback, "http://127.0.0.1/"] });
  const { hallpass, alice, wiki, page, origins, violations, authorizeUrl } = await setUp(t, {
    settings: published.settings,
  });
  const findings = [];

  async function inspect(name, expectedText) {
    assert.match(await page.getByRole("main").innerText(), expectedText);
    findings.push(...(await pageFindingsInEveryView(page, name)));
  }

  await page.goto(hallpass.issuer);
  await inspect("home", /Hallpass is running/);
  await page.goto(authorizeUrl());
  await inspect("sign-in", /Notes Assistant/);
  await signIn(page, { ...alice, password: "not her password" });
  assert.ok(await page.getByRole("alert").isVisible());
  await inspect("sign-in-failed", /Sign in/);
  await signIn(page, alice);
  await inspect("consent-loopback", /A program on this computer/);
  await checkboxOf(page, "mcp:full").check();
  await inspect("consent-choices", /It will be able to.*mcp:full/s);
  const { client_id } = await hallpass.register(site);
  await page.goto(authorizeUrl({ client_id, redirect_uri: siteCallback, scope: "openid email mcp" }));
  await inspect("consent-site", /Returns you to\s+assistant\.example\.com/);
  await page.goto(authorizeUrl({ client_id: published.url, redirect_uri: siteCallback, scope: "mcp mcp:full" }));
  await inspect("consent-document", /Published by\s+127\.0\.0\.1/);
  await page.goto(authorizeUrl({ client_id }));
  await inspect("error", /is not one that this client registered/);

  await page.goto(authorizeUrl({ client_id: published.url, redirect_uri: `${hallpass.issuer}/` }));
  await Promise.all([page.waitForEvent("load"), page.getByRole("button", { name: "Allow" }).click()]);
  const code = new URL(page.url()).searchParams.get("code");
  const body = new URLSearchParams({ grant_type: "authorization_code", client_id: published.url, code });
  body.set("code_verifier", VERIFIER);
  assert.equal((await fetch(`${hallpass.issuer}/oauth/token`, { method: "POST", body })).status, 200);
  await hallpass.cli(["api-key", "add", "Nightly export", "--user", "alice"]);
  await page.goto(`${hallpass.issuer}/account`);
  await inspect("account", /Research Assistant.*Nightly export.*This browser/s);
  await hallpass.changeResource(wiki, { access: [], contact: "the help desk (help@example.com)" });
  await page.goto(authorizeUrl());
  await inspect("no-access", /does not have access to Team Wiki.*Ask the help desk \(help@example\.com\)/s);
  assert.equal(await page.getByRole("button", { name: "Allow" }).count(), 0);
  await hallpass.cli(["user", "set", "alice", "agent_access=false"]);
  await page.goto(authorizeUrl());
  await signIn(page, alice);
  await inspect("refused-account", /turned off agent access.*Use another account/s);

  assert.deepEqual([...origins], [hallpass.issuer]);
  assert.deepEqual(violations, []);
  assert.deepEqual(findings, []);
});
