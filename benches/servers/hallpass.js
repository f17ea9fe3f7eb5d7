// The release binary with its default settings, and the loads that it is given.

import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { join } from "node:path";
import { lastingPort } from "../../tests/interop/support/loopback.js";
import { Person } from "../../tests/interop/support/person.js";
import { form, Load } from "../load/wrk.js";
import { multiply } from "./database.js";
import { built, Server, several } from "./process.js";

/** Only a name: nothing is sent there. */
export const RESOURCE = "https://mcp.example.com/mcp";
export const ADMIN_TOKEN = randomBytes(32).toString("base64url");
const ADMIN = `Bearer ${ADMIN_TOKEN}`;
const MACHINE = { grant_types: ["client_credentials"], resources: [RESOURCE], scope: "mcp" };
const CALLBACK = "http://127.0.0.1/callback";
const VERIFIER = randomBytes(32).toString("base64url");

export const tokenRequest = ({ client_id, client_secret }) =>
  form("/oauth/token", {
    grant_type: "client_credentials",
    resource: RESOURCE,
    scope: "mcp",
    client_id,
    client_secret,
  });

export const toolCall = (token, name = "echo") => ({
  path: "/mcp",
  type: "application/json",
  authorization: `Bearer ${token}`,
  body: JSON.stringify({ jsonrpc: "2.0", id: 1, method: "tools/call", params: { name, arguments: {} } }),
});

/** Only the upstream says this. A guard's denial is also a result, with HTTP 200. */
export const UPSTREAM_TEXT = '"text":"hello"';

export class Hallpass extends Server {
  /** `env` is for a node of a cluster. */
  static async create(name = "Hallpass", env = {}) {
    const port = await lastingPort();
    const command = [built("hallpass"), "--listen", `127.0.0.1:${port}`];
    return new Hallpass(name, port, {
      command,
      readyPath: "/readyz",
      env: { HALLPASS_ADMIN_TOKEN: ADMIN_TOKEN, ...env },
    });
  }

  /** Started anew on a database of this size. See `multiply`. */
  static async holding(size, name) {
    const hallpass = await (await Hallpass.create(name)).start();
    await hallpass.makeOneOfEach();
    await hallpass.stop();
    const samples = { machineId: hallpass.machine.client_id, resource: RESOURCE };
    Object.assign(hallpass, multiply(hallpass.database, samples, size));
    return hallpass.start();
  }

  get database() {
    return join(this.cwd, "data", "hallpass.db");
  }

  admin(method, path, body) {
    const json = body && { type: "application/json", body: JSON.stringify(body) };
    return this.send({ method, path: `/admin${path}`, authorization: ADMIN, ...json });
  }

  #create(path, body) {
    return this.admin("POST", path, body);
  }

  /** A user, a resource, a machine client, and an agent with its grant. */
  async makeOneOfEach() {
    const alice = { username: "alice", password: randomBytes(16).toString("hex") };
    this.user = await this.#create("/users", alice);
    this.resource = await this.#create("/resources", { uri: RESOURCE });
    this.machine = await this.#create("/clients", MACHINE);
    const { client_id } = await this.#create("/clients", {
      client_name: "Agent",
      redirect_uris: [CALLBACK],
      grant_types: ["authorization_code", "refresh_token"],
      token_endpoint_auth_method: "none",
    });
    const code_challenge = createHash("sha256").update(VERIFIER).digest("base64url");
    const request = {
      response_type: "code",
      client_id,
      resource: RESOURCE,
      code_challenge,
      code_challenge_method: "S256",
    };
    const callback = await new Person(alice).approve(
      `${this.origin}/oauth/authorize?${new URLSearchParams({ ...request, redirect_uri: CALLBACK })}`,
    );
    assert.ok(callback.searchParams.has("code"), `the consent ended at ${callback}`);
  }

  #tokenRequests() {
    return this.machineIds.map((client_id) => tokenRequest({ ...this.machine, client_id }));
  }

  /** The copied clients share a secret, so they do not show what bcrypt costs. */
  async firstUseMillis(count) {
    const clients = await several(count, () => this.#create("/clients", MACHINE));
    const before = this.cpuSeconds();
    await several(count, (index) => this.send(tokenRequest(clients[index])));
    return ((this.cpuSeconds() - before) * 1000) / count;
  }

  accessTokens(count) {
    const requests = this.#tokenRequests();
    return several(count, async (index) => (await this.send(requests[index % requests.length])).access_token);
  }

  tokens() {
    return new Load(this, '"access_token":"', () => this.#tokenRequests());
  }

  /** The first tokens of a copied grant. */
  redeem(id) {
    const redemption = { grant_type: "authorization_code", client_id: id, code: id, code_verifier: VERIFIER };
    return this.send(form("/oauth/token", redemption));
  }

  refreshes(grants) {
    const redeem = async () => {
      const id = this.unredeemed.pop();
      const { refresh_token } = await this.redeem(id);
      return form("/oauth/token", { grant_type: "refresh_token", client_id: id, refresh_token });
    };
    return Load.ofRefreshes(this, grants, (count) => several(count, redeem));
  }

  /** The tokens are new for each run. */
  introspections(tokens) {
    const { client_id, client_secret } = this.resource;
    const about = (token) => form("/oauth/introspect", { token, client_id, client_secret });
    return new Load(this, '"active":true', async () => (await this.accessTokens(tokens)).map(about));
  }

  /** The first pages of clients and of grants, 100 rows each. */
  adminPages() {
    return new Load(this, '"next":"', async () => {
      const pages = [];
      for (const list of ["/admin/clients", "/admin/grants"]) {
        for (let page = 0, query = ""; page < 10; page++) {
          pages.push({ method: "GET", path: list + query, authorization: ADMIN });
          query = `?cursor=${(await this.send(pages.at(-1))).next}`;
        }
      }
      return pages;
    });
  }

  /** `upstream` is a server, or the command of a stdio server. */
  async startGuard(upstream, name = "Hallpass's guard") {
    const port = await lastingPort();
    return new Server(name, port, {
      command: [
        built("hallpass"),
        "guard",
        "--issuer",
        this.origin,
        "--listen",
        `127.0.0.1:${port}`,
        ...(Array.isArray(upstream) ? ["--", ...upstream] : ["--upstream", upstream.origin]),
      ],
      readyPath: "/.hallpass/readyz",
      env: { HALLPASS_CLIENT_ID: this.resource.client_id, HALLPASS_CLIENT_SECRET: this.resource.client_secret },
    }).start();
  }

  async denylistLength(guard) {
    const headers = { authorization: `Basic ${btoa(`${this.resource.client_id}:${this.resource.client_secret}`)}` };
    const metrics = await (await fetch(`${guard.origin}/.hallpass/metrics`, { headers })).text();
    return Number(metrics.match(/^hallpass_guard_denylist_entries (\d+)/m)[1]);
  }

  /** To a guard of this server, or to any other proxy. */
  toolCalls(proxy, tokens) {
    const calls = async () => (await this.accessTokens(tokens)).map((token) => toolCall(token));
    return new Load(proxy, UPSTREAM_TEXT, calls);
  }
}
