// What becomes of a request that is under way when its caller is revoked or the lease ends.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { once } from "node:events";
import type { IncomingMessage, RequestListener, ServerResponse } from "node:http";
import { connect } from "node:net";
import { test, type TestContext } from "node:test";
import { NodeStreamableHTTPServerTransport, toNodeHandler } from "@modelcontextprotocol/node";
import { McpServer as McpServerV1 } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { createMcpHandler, McpServer } from "@modelcontextprotocol/server";
import { HttpAuth, type Verifier } from "../src/index.js";
import { McpAuth as McpAuthV1 } from "../src/mcp-v1.js";
import { McpAuth } from "../src/mcp.js";
import { listen, StandIn, until, userToken } from "./stand-in.js";

const HANDSHAKE = "2025-11-25";
const SESSIONLESS = "2026-07-28";

const revoke = (hallpass: StandIn) => hallpass.revoke({ kind: "api_key", id: "key-1" });

async function loseLease(hallpass: StandIn, verifier: Verifier): Promise<void> {
  hallpass.failures.set("/revocations/ack", 500);
  const { signal } = verifier.watch(await verifier.verify(userToken));
  hallpass.now += 60;
  await once(signal, "abort");
}

const ends = [
  ["a revocation", revoke],
  ["the end of the lease", loseLease],
] as const;

async function start(t: TestContext) {
  const hallpass = await StandIn.start(t);
  const verifier = await hallpass.readyVerifier();
  const serve = async (auth: HttpAuth, handle: RequestListener) => {
    const { url, close } = await listen((request, response) => {
      auth.gate(request, response, () => {
        handle(request, response);
      });
    });
    t.after(close);
    return url;
  };
  return { hallpass, verifier, serve, key: hallpass.addApiKey("key-1"), otherKey: hallpass.addApiKey("key-2") };
}

/** Opens a request that has sent 6 bytes of its body, from a client that reads nothing. */
async function upload(t: TestContext, length = 99) {
  const { hallpass, verifier, serve, key, otherKey } = await start(t);
  const exchanges: [IncomingMessage, ServerResponse][] = [];
  const url = await serve(new HttpAuth(verifier), (request, response) => exchanges.push([request, response]));
  const client = connect(Number(new URL(url).port), "127.0.0.1").on("error", () => undefined);
  t.after(() => client.destroy());
  const post = async (credential: string) => {
    const index = exchanges.length;
    client.write(`POST / HTTP/1.1\r\nhost: a\r\nx-api-key: ${credential}\r\ncontent-length: ${length}\r\n\r\nbefore`);
    await until(() => exchanges[index]?.[0].readableLength === 6);
    const [request, response] = exchanges[index] ?? assert.fail();
    return { request, response };
  };
  return { hallpass, verifier, client, post, otherKey, ...(await post(key)) };
}

for (const [cause, end] of ends) {
  for (const [state, answer] of [
    ["is not answered yet", () => undefined],
    ["does not read the response", (response: ServerResponse) => response.write(Buffer.alloc(32 << 20))],
    ["has had the whole response", (response: ServerResponse) => once(response.end(), "close")],
  ] as const) {
    test(`${cause} stops the upload of a client that ${state}`, async (t) => {
      const { hallpass, verifier, client, request, response } = await upload(t);
      let body = "";
      request.on("data", (chunk: Buffer) => (body += chunk.toString()));
      await until(() => body === "before");
      await answer(response);
      await end(hallpass, verifier);
      client.write("after");
      await until(() => request.destroyed || body !== "before");
      assert.equal(body, "before");
      assert.ok(request.socket.destroyed);
    });
  }

  test(`${cause} discards a body that the app has yet to read, and does not call it complete`, async (t) => {
    const { hallpass, verifier, request } = await upload(t, 6);
    const events: string[] = [];
    request.pause();
    for (const event of ["data", "end", "close"]) request.on(event, () => events.push(event));
    await end(hallpass, verifier);
    assert.equal(request.read(), null);
    await until(() => events.includes("close"));
    assert.deepEqual(events, ["close"]);
  });
}

test("both directions are cut before the acknowledgement is sent", async (t) => {
  const { hallpass, request, response } = await upload(t);
  response.write(Buffer.alloc(32 << 20));
  const send = fetch;
  let cut: boolean[] | undefined;
  t.mock.method(globalThis, "fetch", (...call: Parameters<typeof fetch>) => {
    cut ??= [request.destroyed, request.socket.destroyed];
    return send(...call);
  });
  await revoke(hallpass);
  assert.deepEqual(cut, [true, true]);
});

test("a finished request does not cost the next caller the connection", async (t) => {
  const { hallpass, post, otherKey, response } = await upload(t, 6);
  await once(response.end(), "close");
  const next = await post(otherKey);
  await revoke(hallpass);
  assert.ok(!next.request.socket.destroyed);
});

test("the watch ends when a client leaves in the middle of an answered upload", async (t) => {
  const { hallpass, client, request, response } = await upload(t);
  request.read();
  await once(response.end(), "close");
  client.destroy();
  await until(() => request.socket.closed);
  const destroy = t.mock.method(response, "destroy");
  await revoke(hallpass);
  assert.equal(destroy.mock.callCount(), 0);
});

/** A tool that ignores its abort signal, and runs until it is released. */
class Tool {
  readonly signals: AbortSignal[] = [];
  release: () => void = () => undefined;
  readonly #released = new Promise<void>((resolve) => (this.release = resolve));

  async run(signal: AbortSignal) {
    this.signals.push(signal);
    await this.#released;
    return { content: [{ type: "text" as const, text: "the result" }] };
  }

  get aborted(): boolean[] {
    return this.signals.map((signal) => signal.aborted);
  }

  server(): McpServer {
    const server = new McpServer({ name: "test", version: "1" });
    server.registerTool("wait", {}, (context) => this.run(context.mcpReq.signal));
    return server;
  }

  serverV1(): McpServerV1 {
    const server = new McpServerV1({ name: "test", version: "1" });
    server.registerTool("wait", {}, (extra) => this.run(extra.signal));
    return server;
  }
}

function mcpClient(url: string, version: string) {
  const headers: Record<string, string> = {
    accept: "application/json, text/event-stream",
    "content-type": "application/json",
    "mcp-protocol-version": version,
  };
  const post = (key: string, message: object, more: Record<string, string> = {}) =>
    fetch(url, {
      method: "POST",
      headers: { ...headers, ...more, "x-api-key": key },
      body: JSON.stringify({ jsonrpc: "2.0", ...message }),
    });
  const envelope = {
    "io.modelcontextprotocol/protocolVersion": version,
    "io.modelcontextprotocol/clientCapabilities": {},
  };
  return {
    post,
    async initialize(key: string) {
      const params = { protocolVersion: version, capabilities: {}, clientInfo: { name: "test", version: "1" } };
      const response = await post(key, { id: "init", method: "initialize", params });
      await response.text();
      headers["mcp-session-id"] = response.headers.get("mcp-session-id") ?? assert.fail("no session");
    },
    /** Resolves to the body, or to "cut". */
    call(key: string, id = 1): Promise<string> {
      const params = { name: "wait", ...(version === SESSIONLESS && { _meta: envelope }) };
      return post(key, { id, method: "tools/call", params }, { "mcp-method": "tools/call", "mcp-name": "wait" })
        .then((response) => response.text())
        .catch(() => "cut");
    },
  };
}

for (const generation of ["2.x", "1.x"]) {
  const serveMcp = async (t: TestContext, { stateful = true, enableJsonResponse = false } = {}) => {
    const started = await start(t);
    const tool = new Tool();
    const auth = new (generation === "2.x" ? McpAuth : McpAuthV1)(started.verifier);
    const options = { sessionIdGenerator: stateful ? randomUUID : undefined, enableJsonResponse };
    const [server, transport] =
      generation === "2.x"
        ? [tool.server(), new NodeStreamableHTTPServerTransport(options)]
        : [tool.serverV1(), new StreamableHTTPServerTransport(options)];
    await server.connect(transport);
    auth.cancelOnRevocation(transport);
    t.after(() => server.close());
    const responses: ServerResponse[] = [];
    const url = await started.serve(auth, (request, response) => {
      responses.push(response);
      void transport.handleRequest(request, response);
    });
    const client = mcpClient(url, HANDSHAKE);
    if (stateful) await client.initialize(started.key);
    return { ...started, tool, client, responses };
  };

  for (const stateful of [true, false]) {
    for (const enableJsonResponse of [false, true]) {
      for (const [cause, end] of ends) {
        const mode = `${stateful ? "stateful" : "stateless"}, ${enableJsonResponse ? "JSON" : "SSE"}`;
        test(`SDK ${generation}, ${mode}: ${cause} aborts a tool`, async (t) => {
          const { hallpass, verifier, key, tool, client } = await serveMcp(t, { stateful, enableJsonResponse });
          const call = client.call(key);
          await until(() => tool.signals.length === 1);
          await end(hallpass, verifier);
          assert.deepEqual(tool.aborted, [true]);
          tool.release();
          assert.equal(await call, "cut");
        });
      }
    }
  }

  test(`SDK ${generation}: a tool is aborted before the acknowledgement leaves`, async (t) => {
    const { hallpass, key, tool, client } = await serveMcp(t);
    void client.call(key);
    await until(() => tool.signals.length === 1);
    let aborted: boolean[] | undefined;
    const onSend = () => (aborted ??= tool.aborted);
    subscribe("undici:client:sendHeaders", onSend);
    t.after(() => unsubscribe("undici:client:sendHeaders", onSend));
    await revoke(hallpass);
    assert.deepEqual(aborted, [true]);
  });

  test(`SDK ${generation}: a tool is aborted after its connection has closed`, async (t) => {
    const { hallpass, key, tool, client, responses } = await serveMcp(t);
    const call = client.call(key);
    await until(() => tool.signals.length === 1);
    responses.at(-1)?.destroy();
    await call;
    assert.deepEqual(tool.aborted, [false]);
    await revoke(hallpass);
    assert.deepEqual(tool.aborted, [true]);
  });

  test(`SDK ${generation}: a session goes on under another credential`, async (t) => {
    const { hallpass, key, otherKey, tool, client } = await serveMcp(t);
    const revoked = client.call(key, 1);
    await until(() => tool.signals.length === 1);
    const other = client.call(otherKey, 2);
    await until(() => tool.signals.length === 2);
    await revoke(hallpass);
    assert.deepEqual(tool.aborted, [true, false]);
    tool.release();
    assert.equal(await revoked, "cut");
    assert.match(await other, /the result/);
  });

  test(`SDK ${generation}: a request with the id 0 is aborted too`, async (t) => {
    const { hallpass, key, tool, client } = await serveMcp(t);
    void client.call(key, 0);
    await until(() => tool.signals.length === 1);
    await client.post(key, { method: "notifications/cancelled", params: { requestId: 0 } });
    await revoke(hallpass);
    assert.deepEqual(tool.aborted, [true]);
  });

  test(`SDK ${generation}: a tool cannot be hidden behind a second request with its id`, async (t) => {
    const { key, tool, client } = await serveMcp(t);
    void client.call(key);
    await until(() => tool.signals.length === 1);
    void client.call(key);
    await until(() => tool.signals.length === 2 || tool.aborted.includes(true));
    assert.deepEqual(tool.aborted, [true]);
  });

  test(`SDK ${generation}: a tool cannot be hidden behind a malformed cancellation`, async (t) => {
    const { hallpass, key, tool, client } = await serveMcp(t);
    void client.call(key);
    await until(() => tool.signals.length === 1);
    await client.post(key, { method: "notifications/cancelled", params: { requestId: 1, reason: 5 } });
    await revoke(hallpass);
    assert.deepEqual(tool.aborted, [true]);
  });

  test(`SDK ${generation}: a request is watched no longer once it is answered or cancelled`, async (t) => {
    const { key, tool, client } = await serveMcp(t);
    void client.call(key);
    await until(() => tool.signals.length === 1);
    await client.post(key, { method: "notifications/cancelled", params: { requestId: 1 } });
    await until(() => tool.aborted.includes(true));
    tool.release();
    assert.match(await client.call(key), /the result/);
    assert.match(await client.call(key), /the result/);
  });
}

for (const [version, responseMode] of [
  [HANDSHAKE, "sse"],
  [SESSIONLESS, "sse"],
  [SESSIONLESS, "json"],
] as const) {
  for (const [cause, end] of ends) {
    test(`createMcpHandler, ${version}, ${responseMode}: ${cause} aborts a tool`, async (t) => {
      const { hallpass, verifier, serve, key } = await start(t);
      t.mock.method(console, "warn", () => undefined);
      const tool = new Tool();
      const handle = toNodeHandler(createMcpHandler(() => tool.server(), { responseMode }));
      const url = await serve(new McpAuth(verifier), (request, response) => void handle(request, response));
      const call = mcpClient(url, version).call(key);
      await until(() => tool.signals.length === 1);
      await end(hallpass, verifier);
      await until(() => tool.aborted.includes(true));
      assert.equal(await call, "cut");
    });
  }
}
