import assert from "node:assert/strict";
import { openTab, pageFindings, pageFindingsInEveryView, SCREENS } from "./chromium.js";
import { defer } from "./processes.js";

/** One person's browser, on a phone. It judges every page of Hallpass that it lands on, and reports when the test ends. */
export class Tab {
  page;
  #issuer;
  #findings = [];

  static async open(t, hallpass) {
    const { page, origins, violations } = await openTab(t, { viewport: SCREENS.phone });
    const tab = new Tab();
    [tab.page, tab.#issuer] = [page, hallpass.issuer];
    const visited = new Set();
    page.on("request", (request) => request.isNavigationRequest() && visited.add(new URL(request.url()).origin));
    page.on("response", (answer) => answer.status() >= 500 && tab.#findings.push(`${answer.url()} failed`));
    defer(t, () => {
      const loadedFromElsewhere = [...origins.difference(visited)];
      assert.deepEqual([...tab.#findings, ...violations, ...loadedFromElsewhere], []);
    });
    return tab;
  }

  /** Takes a URL, or a path at Hallpass. Returns the status. */
  async visit(url) {
    const answer = await this.page.goto(new URL(url, this.#issuer).href);
    await this.#judge();
    return answer.status();
  }

  press(name, within = this.page) {
    return this.#leaveBy(within.getByRole("button", { name, exact: true }));
  }

  follow(name, within = this.page) {
    return this.#leaveBy(within.getByRole("link", { name, exact: true }).first());
  }

  /**
   * Fills in the form that has this button, by label, and sends it. A folded form is opened first.
   * `title` picks one of several folded forms with the same button.
   */
  async submit(button, fields = {}, title) {
    const has = this.page.getByRole("button", { name: button, exact: true, includeHidden: true });
    const summary = title && this.page.locator("summary").getByText(title, { exact: true });
    const within = title ? this.page.locator("details", { has: summary }) : this.page.locator("html");
    const folded = this.page.locator("details:not([open])", { has }).filter({ has: summary });
    if (await folded.count()) await folded.locator("summary").click();
    const form = within.locator("form", { has });
    for (const [label, value] of Object.entries(fields)) {
      const field = form.getByLabel(label, { exact: true });
      if (typeof value === "boolean") await field.setChecked(value);
      else if (value.option) await field.selectOption(value.option);
      else await field.fill(value);
    }
    await this.press(button, form);
  }

  signIn({ username, password }) {
    return this.submit("Sign in", { Username: username, Password: password });
  }

  async unfold() {
    const folded = this.page.locator("details:not([open]) > summary");
    while (await folded.count()) await folded.first().click();
  }

  text(role = "main") {
    return this.page.getByRole(role).innerText();
  }

  heading() {
    return this.page.getByRole("heading", { level: 1 }).innerText();
  }

  /** Text must be there to the letter. */
  async shows(expected, role) {
    const text = await this.text(role);
    if (expected instanceof RegExp) assert.match(text, expected);
    else assert.ok(text.includes(expected), `${expected} is not in:\n${text}`);
  }

  /** For a page of a new kind: judges it on every screen, light and dark. */
  async inspect(name, expected) {
    await this.shows(expected);
    this.#findings.push(...(await pageFindingsInEveryView(this.page, name)));
  }

  async #leaveBy(control) {
    await Promise.all([this.page.waitForEvent("load"), control.click()]);
    await this.#judge();
  }

  async #judge() {
    const { origin, pathname } = new URL(this.page.url());
    if (origin === this.#issuer) this.#findings.push(...(await pageFindings(this.page, pathname)));
  }
}
