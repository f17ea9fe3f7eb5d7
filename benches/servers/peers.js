// What Hallpass is measured beside.

import assert from "node:assert/strict";
import { randomBytes, randomUUID } from "node:crypto";
import { writeFileSync } from "node:fs";
import { networkInterfaces } from "node:os";
import { join } from "node:path";
import { exportJWK, generateKeyPair } from "jose";
import { lastingPort } from "../../tests/interop/support/loopback.js";
import { form, Load } from "../load/wrk.js";
import { RESOURCE } from "./hallpass.js";
import { built, LOAD_CORE, newDirectory, Server, SERVER_CORE, several } from "./process.js";

const OPAQUE_RESOURCE = "https://opaque.example.com/mcp";
const client_secret = randomBytes(36).toString("base64url");

const tokenRequest = (client_id, resource) =>
  form("/token", { grant_type: "client_credentials", resource, scope: "mcp", client_id, client_secret });

export class OidcProvider extends Server {
  warmUpSeconds = 15;
  /** Its store forgets idle grants, and slows down as a grant gathers tokens. So each run gets new grants. */
  forgetsGrants = true;

  static async create() {
    const [port, cwd] = [await lastingPort(), newDirectory()];
    const newKey = async (alg) => exportJWK((await generateKeyPair(alg, { extractable: true })).privateKey);
    writeFileSync(join(cwd, "keys.json"), JSON.stringify({ keys: await Promise.all(["RS256", "ES256"].map(newKey)) }));
    const script = join(import.meta.dirname, "../peers/oidc-provider.js");
    return new OidcProvider("oidc-provider", port, {
      command: [process.execPath, script, port, client_secret, "keys.json", RESOURCE, OPAQUE_RESOURCE],
      readyPath: "/.well-known/openid-configuration",
      env: { NODE_ENV: "production" },
      cwd,
    });
  }

  tokens() {
    return new Load(this, '"access_token":"', () => [tokenRequest("machine", RESOURCE)]);
  }

  refreshes(grants) {
    const newGrant = async () => {
      const refresh_token = await (await fetch(`${this.origin}/new-grant`)).text();
      return form("/token", { grant_type: "refresh_token", client_id: "agent", refresh_token });
    };
    return Load.ofRefreshes(this, grants, (count) => several(count, newGrant));
  }

  introspections(tokens) {
    const aboutNewToken = async () => {
      const token = (await this.send(tokenRequest("machine", OPAQUE_RESOURCE))).access_token;
      return form("/token/introspection", { token, client_id: "machine", client_secret });
    };
    return new Load(this, '"active":true', () => several(tokens, aboutNewToken));
  }
}

export async function bareHandlerTokens() {
  const [port, clientId] = [await lastingPort(), randomUUID()];
  const command = [built("bench-bare"), port, clientId, client_secret];
  const server = await new Server("bare handler", port, { command, readyPath: "/" }).start();
  return new Load(server, '"access_token":"', () => [tokenRequest(clientId, RESOURCE)]);
}

/** In front of the stdio server `command`, with no authentication. */
export async function startSupergateway(command) {
  const addresses = Object.values(networkInterfaces()).flat();
  assert.ok(
    addresses.every(({ internal }) => internal),
    "supergateway listens on every interface, so there must be only loopback",
  );
  const port = await lastingPort();
  const main = join(import.meta.dirname, "../node_modules/supergateway/dist/index.js");
  const inShell = command.map((word) => `'${word.replaceAll("'", "'\\''")}'`).join(" ");
  const flags = "--outputTransport streamableHttp --stateful --logLevel none --healthEndpoint /ready".split(" ");
  const server = new Server("supergateway", port, {
    command: [process.execPath, main, "--stdio", inShell, "--port", port, ...flags],
    readyPath: "/ready",
    env: { NODE_ENV: "production" },
  });
  server.warmUpSeconds = 15;
  return server.start();
}

async function startNginx(name, core, { http = "", location }) {
  const [port, cwd] = [await lastingPort(), newDirectory()];
  const folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${cwd};`);
  writeFileSync(
    join(cwd, "nginx.conf"),
    `daemon off; master_process off; pid nginx.pid; events {}
    http { ${folders.join(" ")} keepalive_requests 1000000000; ${http}
      server { listen 127.0.0.1:${port}; location / { ${location} } } }`,
  );
  const command = ["nginx", "-p", cwd, "-c", "nginx.conf", "-e", "stderr"];
  return new Server(name, port, {
    command,
    readyPath: "/",
    cwd,
    core,
    env: { PATH: `${process.env.PATH}:/usr/sbin` },
  }).start();
}

/** Stands for an MCP server. It shares the load's core, so that a proxy has the other to itself. */
export function startUpstream() {
  const answer = JSON.stringify({ jsonrpc: "2.0", id: 1, result: { content: [{ type: "text", text: "hello" }] } });
  return startNginx("upstream", LOAD_CORE, {
    location: `access_log off; default_type application/json; return 200 '${answer}';`,
  });
}

/** Like the guard, it keeps its connections and logs a line for each request. */
export function startPlainProxy(upstream) {
  return startNginx("nginx", SERVER_CORE, {
    http: `upstream mcp { server 127.0.0.1:${upstream.port}; keepalive 256; keepalive_requests 1000000000; }`,
    location: `access_log access.log; proxy_pass http://mcp; proxy_http_version 1.1; proxy_set_header Connection "";`,
  });
}
