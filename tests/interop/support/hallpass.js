import assert from "node:assert/strict";
import { readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { freePort, lastingPort } from "./loopback.js";
import { HALLPASS } from "./paths.js";
import { Program, temporaryDirectory } from "./processes.js";

/** A server of the test's own, set up as an operator would. */
export class Hallpass {
  #t;
  #args;
  #directory;
  #settings = { HALLPASS_ACCOUNTS__PASSWORD_COST: "4" };
  #runs = [];

  /** `settings` are environment variables. */
  static start(t, settings = {}) {
    return Hallpass.#launch(t, ["serve", "--listen", "127.0.0.1:0"], settings);
  }

  /** Runs `hallpass protect ARGS` in an empty directory. Its port outlasts a restart. */
  static async protect(t, ...args) {
    return Hallpass.#launch(t, ["protect", "--listen", `127.0.0.1:${await lastingPort()}`, ...args]);
  }

  /** Serves with `config` as its config.toml. */
  static configured(t, config, settings) {
    return Hallpass.#launch(t, ["serve", "--listen", "127.0.0.1:0"], settings, config);
  }

  static async #launch(t, args, settings, config) {
    const hallpass = new Hallpass();
    [hallpass.#t, hallpass.#args, hallpass.#directory] = [t, args, temporaryDirectory(t)];
    if (config) hallpass.#configure(config);
    const server = await hallpass.#serve(settings);
    [hallpass.setUpLink] = await server.prints(/\S+\/console\/setup\S+(?=\n)/);
    hallpass.adminToken = readFileSync(join(hallpass.dataDirectory, "admin-token"), "utf8").trim();
    return hallpass;
  }

  #configure(config) {
    writeFileSync(join(this.#directory, "config.toml"), config);
  }

  /** Replaces config.toml and sends SIGHUP, without waiting for the effect. */
  reload(config) {
    this.#configure(config);
    process.kill(this.server.pid, "SIGHUP");
  }

  /** The latest run. */
  get server() {
    return this.#runs.at(-1);
  }

  get dataDirectory() {
    return join(this.#directory, "data");
  }

  async #serve(settings) {
    const env = Object.assign(this.#settings, settings);
    const server = new Program(this.#t, HALLPASS, this.#args, { cwd: this.#directory, env });
    this.#runs.push(server);
    [, this.address, this.issuer] = await server.prints(/listening on (\S+)\n +issuer: +(\S+)\n/);
    return server;
  }

  crash() {
    return this.server.crash();
  }

  /** Serves the same data again, with `settings` on top of the earlier ones. */
  async restart(settings) {
    await this.server.stop();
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

  /** Adds a user, and returns an API key of theirs. */
  async addUserWithKey(username) {
    await this.addUser(username);
    return (await this.cli(["api-key", "add", "script", "--user", username])).key;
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
