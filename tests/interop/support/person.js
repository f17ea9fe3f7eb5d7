import assert from "node:assert/strict";

/** Fills in the sign-in and consent forms over plain HTTP, as `user` would in a browser without JavaScript. */
export class Person {
  signIns = 0;
  /** The HTML of each consent page that was shown. */
  consents = [];
  #user;
  #cookies = new Map();

  constructor(user) {
    this.#user = user;
  }

  /** Returns the URL that the browser is sent back to, without visiting it. */
  approve(authorizationUrl) {
    return this.#walk(authorizationUrl, {});
  }

  /** Types a device's code, and decides. Returns the last page. */
  answerDevice(verificationUri, user_code, decision = "approve") {
    return this.#walk(verificationUri, { user_code, decision });
  }

  /** Sends form after form, until the browser would leave or a page has none. */
  async #walk(start, answers) {
    let url = new URL(start);
    const { origin } = url;
    let form;
    for (let step = 0; step < 10; step++) {
      const answer = await this.#visit(url, form);
      const page = await answer.text();
      const location = answer.headers.get("location");
      assert.ok(location || answer.ok, `${url.pathname} answered ${answer.status}:\n${page}`);
      if (answers.user_code && !location && !page.includes("<form ")) return page;
      form = location ? undefined : this.#fillIn(page, answers);
      url = new URL(location ?? page.match(/<form [^>]*action="([^"]+)"/)[1], url);
      if (url.origin !== origin) return url;
    }
    assert.fail("the sign-in goes round in circles");
  }

  async #visit(url, form) {
    const headers = { cookie: [...this.#cookies.values()].join("; "), ...(form && { origin: url.origin }) };
    const answer = await fetch(url, { method: form ? "POST" : "GET", body: form, headers, redirect: "manual" });
    for (const line of answer.headers.getSetCookie()) this.#cookies.set(line.split("=")[0], line.split(";")[0]);
    return answer;
  }

  #fillIn(page, { user_code, decision = "approve" }) {
    const hidden = page.matchAll(/<input type="hidden" name="([^"]+)" value="([^"]*)"/g);
    const fields = Object.fromEntries([...hidden].map(([, name, value]) => [name, value]));
    if (page.includes('name="password"')) {
      this.signIns++;
      return new URLSearchParams({ ...fields, username: this.#user.username, password: this.#user.password });
    }
    if (!page.includes('name="decision"')) return new URLSearchParams({ ...fields, user_code });
    this.consents.push(page);
    const form = new URLSearchParams({ ...fields, decision });
    for (const scope of tickedScopes(page)) form.append("scope", scope);
    return form;
  }
}

/** The scopes that a consent page ticks by itself. */
export function tickedScopes(page) {
  const boxes = page.matchAll(/<input type="checkbox" name="scope" value="([^"]+)" checked>/g);
  return [...boxes].map(([, scope]) => scope);
}
