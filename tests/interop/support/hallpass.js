import assert from "node:assert/strict";
import { readFileSync, symlinkSync } from "node:fs";
import { delimiter, join } from "node:path";
import { freePort } from "./loopback.js";
import { HALLPASS } from "./paths.js";
import { Program, temporaryDirectory } from "./processes.js";

/** A server of the test's own, set up as an operator would. */
export class Hallpass {
  #t;
  #directory;
  #settings = { HALLPASS_ACCOUNTS__PASSWORD_COST: "4" };
  #runs = [];

  /** `settings` are environment variables. */
  static async start(t, settings = {}) {
    const hallpass = new Hallpass();
    hallpass.#t = t;
    hallpass.#directory = temporaryDirectory(t);
    const server = await hallpass.#serve(settings);
    [hallpass.setUpLink] = await server.prints(/\S+\/console\/setup\S+(?=\n)/);
    hallpass.adminToken = readFileSync(join(hallpass.#directory, "data", "admin-token"), "utf8").trim();
    return hallpass;
  }

  async #serve(settings) {
    const env = Object.assign(this.#settings, settings);
    const server = new Program(this.#t, HALLPASS, ["serve", "--listen", "127.0.0.1:0"], { cwd: this.#directory, env });
    this.#runs.push(server);
    [, this.address, this.issuer] = await server.prints(/listening on (\S+)\n +issuer: +(\S+)\n/);
    return server;
  }

  crash() {
    return this.#runs.at(-1).crash();
  }

  /** Serves the same data on a new port, with `settings` on top of the earlier ones. */
  async restart(settings) {
    await this.#runs.at(-1).stop();
    await this.#serve(settings);
  }

  /** All that the server has printed. */
  get log() {
    return this.#runs.map(({ output }) => output).join("");
  }

  /** Starts `hallpass ARGS` by default in the server's directory. */
  command(args, { input = "", ...options } = {}) {
    return new Program(this.#t, HALLPASS, args, { cwd: this.#directory, input, ...options });
  }

  async cli(args, input) {
    return JSON.parse(await this.command([...args, "--json"], { input }).succeeds());
  }

  /** A call to the admin API that may be refused. */
  async attempt(method, path, body = {}) {
    const answer = await fetch(`${this.issuer}/admin${path}`, {
      method,
      headers: { authorization: `Bearer ${this.adminToken}`, "content-type": "application/json" },
      body: method === "GET" ? undefined : JSON.stringify(body),
    });
    return { ok: answer.ok, status: answer.status, text: await answer.text() };
  }

  async admin(method, path, body) {
    const { ok, status, text } = await this.attempt(method, path, body);
    assert.ok(ok, `${method} ${path} answered ${status}: ${text}`);
    return JSON.parse(text);
  }

  async addUser(username, ...flags) {
    const password = `the password of ${username}`;
    return { ...(await this.cli(["user", "add", username, ...flags], password)), password };
  }

  async addGroup(name, ...members) {
    const group = await this.admin("POST", "/groups", { name });
    for (const { id } of members) await this.admin("PUT", `/groups/${group.id}/members/${id}`);
    return group;
  }

  /** Returns the receipt. */
  async leaveGroup(group, member) {
    return (await this.admin("DELETE", `/groups/${group.id}/members/${member.id}?wait=30`)).revocation;
  }

  /** Returns the receipt, if the change has one. */
  async changeResource(resource, changes, wait = 30) {
    return (await this.admin("PATCH", `/resources/${resource.id}?wait=${wait}`, changes)).revocation;
  }

  /** Returns the receipt. */
  async changePassword(user) {
    user.password += ", changed";
    return (await this.cli(["user", "password", user.username, "--wait", "30"], user.password)).revocation;
  }

  addResource(uri, ...flags) {
    return this.cli(["resource", "add", uri, ...flags]);
  }

  /** Adds a resource, and runs the guard command that this prints, or the same with another `binary`. */
  async guard(upstream, path = "/mcp", binary) {
    const origin = `http://127.0.0.1:${await freePort()}`;
    const resource = await this.addResource(origin + path, "--upstream", upstream);
    const printed = resource.guard_command;
    await this.runGuard(binary ? printed.replace(/\S+(?= guard )/, `'${binary}'`) : printed, resource.uri);
    return resource;
  }

  /** Runs a command in a shell that has `hallpass` on its PATH, and waits for the guard of `uri`. */
  async runGuard(command, uri) {
    const folder = temporaryDirectory(this.#t);
    symlinkSync(HALLPASS, join(folder, "hallpass"));
    const env = { PATH: folder + delimiter + process.env.PATH };
    const guard = new Program(this.#t, "bash", ["-c", `exec env ${command}`], { env });
    await guard.answersAt(new URL("/.hallpass/readyz", uri));
  }

  /** Open registration, for a test that is about something else. */
  async register(metadata) {
    const answer = await fetch(`${this.issuer}/oauth/register`, {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify({ token_endpoint_auth_method: "none", ...metadata }),
    });
    assert.equal(answer.status, 201);
    return answer.json();
  }
}

export function assertConfirmedBy(receipt, name) {
  assert.deepEqual(receipt.pending, []);
  assert.equal(receipt.confirmed.length, 1);
  assert.match(receipt.confirmed[0].name, name);
}
