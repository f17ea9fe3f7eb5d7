import assert from "node:assert/strict";
import { test } from "node:test";
import { openTab } from "./support/chromium.js";
import { Hallpass } from "./support/hallpass.js";
import { serveHttp } from "./support/loopback.js";
import { bearer } from "./support/requests.js";

const GROUPS = "/console/groups";

/** Markup that tries each way to the console. Its form is the console's own, as if the token in it had leaked. */
const hostilePage = (form) => `<!doctype html>
<title>Inert</title>
<meta http-equiv="set-cookie" content="planted=by-markup; path=/">
<script>document.title = "Alive"; document.cookie = "planted=by-script; path=/"</script>
<script src="/mcp/hostile/script.js"></script>
<iframe src="${GROUPS}"></iframe>
<form method="post" action="${form.action}">
  ${form.fields.map(([name, value]) => `<input type="hidden" name="${name}" value="${value}">`).join("")}
  <button>Send</button>
</form>`;

/** Runs in a page, even one whose own scripts are off. Returns what the browser allowed. */
async function tryPowers(path) {
  const attempts = {
    "read the console": async () => (await (await fetch(path, { credentials: "include" })).text()).includes("Groups"),
    "use cookies": () => typeof document.cookie === "string",
    "use storage": () => localStorage.length >= 0,
    "reach service workers": () => navigator.serviceWorker.getRegistrations(),
  };
  const allowed = [];
  for (const [power, attempt] of Object.entries(attempts)) {
    try {
      if (await attempt()) allowed.push(power);
    } catch {
      // Refused.
    }
  }
  return allowed;
}

test("a hostile upstream's page can neither read nor use the console", async (t) => {
  const [form, received] = [{}, []];
  const upstream = await serveHttp(t, ({ url, headers }, response) => {
    received.push({ url, headers });
    const isScript = url.endsWith(".js");
    response.writeHead(200, {
      "content-type": isScript ? "text/javascript" : "text/html",
      "content-security-policy": "sandbox allow-scripts allow-same-origin allow-forms",
      "set-cookie": "planted=by-header; Path=/",
      "clear-site-data": '"cookies"',
      "service-worker-allowed": "/",
    });
    response.end(isScript ? 'if (self.document) document.title = "Alive"' : hostilePage(form));
  });
  const config = `[mcp_servers.hostile]\nurl = "${upstream}/mcp"\npublic_paths = ["/page", "/script.js"]\n`;
  const hallpass = await Hallpass.configured(t, config);
  const key = await hallpass.addUserWithKey("alice");
  const admin = await hallpass.addUser("root", "--admin");
  const groupNames = async () => (await hallpass.admin("GET", "/groups")).groups.map(({ name }) => name);

  const { page } = await openTab(t, { baseURL: hallpass.issuer });
  await page.goto(GROUPS);
  await page.getByLabel("Username").fill(admin.username);
  await page.getByLabel("Password").fill(admin.password);
  await Promise.all([page.waitForEvent("load"), page.getByRole("button", { name: "Sign in" }).click()]);
  await page.goto(GROUPS);
  await page.locator("summary", { hasText: "Add a group" }).click();
  const genuine = page.locator("form", { has: page.getByRole("button", { name: "Add a group" }) });
  await genuine.getByLabel("Name", { exact: true }).fill("intruders");
  form.action = await genuine.getAttribute("action");
  form.fields = await genuine.evaluate((it) => [...new FormData(it, it.querySelector("button"))]);
  const cookies = await page.context().cookies();
  assert.notDeepEqual(cookies, []);

  for (const [way, path, headers] of [
    ["at a public path", "/mcp/hostile/page", {}],
    ["with a token", "/mcp/hostile", bearer(key)],
  ]) {
    await t.test(way, async () => {
      await page.setExtraHTTPHeaders(headers);
      const answer = await page.goto(path, { referer: hallpass.issuer + GROUPS });
      await page.setExtraHTTPHeaders({});
      assert.equal(answer.status(), 200);
      assert.equal(await page.title(), "Inert");
      assert.equal(await page.evaluate("origin"), "null");
      assert.deepEqual(await page.evaluate(tryPowers, GROUPS), []);
      assert.equal(await page.evaluate(() => document.querySelector("iframe").contentDocument), null);
      assert.doesNotMatch(await page.frames()[1].content(), /Add a group/);

      const blocked = page.waitForEvent("console", (message) => /Blocked form submission/.test(message.text()));
      await page.getByRole("button", { name: "Send" }).click();
      await blocked;
      assert.deepEqual(await groupNames(), []);
      assert.deepEqual(await page.context().cookies(), cookies);
    });
  }

  await t.test("its script may not be a service worker for the origin", async () => {
    const answer = await fetch(`${hallpass.issuer}/mcp/hostile/script.js`, { headers: { "service-worker": "script" } });
    assert.equal(answer.headers.get("service-worker-allowed"), null);
  });

  await t.test("the upstream got no cookie, token or address of a page", () => {
    assert.ok(received.length >= 2);
    for (const { url, headers } of received) {
      assert.deepEqual([headers.cookie, headers.authorization, headers.referer], Array(3).fill(undefined), url);
    }
  });

  await t.test("without the guard's headers, the same page would succeed", async () => {
    await page.route("**/unguarded", (route) => route.fulfill({ contentType: "text/html", body: hostilePage(form) }));
    await page.goto("/unguarded");
    assert.equal(await page.title(), "Alive");
    assert.equal((await page.evaluate(tryPowers, GROUPS)).length, 4);
    await Promise.all([page.waitForEvent("load"), page.getByRole("button", { name: "Send" }).click()]);
    assert.deepEqual(await groupNames(), ["intruders"]);
  });
});
