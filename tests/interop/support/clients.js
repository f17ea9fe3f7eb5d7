// The TypeScript SDKs' clients with a fixed credential, behind one interface where the two differ.

import * as v2 from "@modelcontextprotocol/client";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import * as types from "@modelcontextprotocol/sdk/types.js";
import { defer, until } from "./processes.js";
import { bearer } from "./requests.js";

const INFO = { name: "agent", version: "1.0.0" };
const REQUESTS = {
  elicitation: ["elicitation/create", types.ElicitRequestSchema],
  sampling: ["sampling/createMessage", types.CreateMessageRequestSchema],
  roots: ["roots/list", types.ListRootsRequestSchema],
};

export const LEGACY_CLIENT = {
  name: "SDK 1.x",
  Transport: StreamableHTTPClientTransport,
  create: (capabilities) => new Client(INFO, { capabilities }),
  handle: (client, [, schema], handler) => client.setRequestHandler(schema, handler),
  callTool: (client, params, options) => client.callTool(params, undefined, options),
  subscribe: (client, uri) => client.subscribeResource({ uri }),
};

export const MODERN_CLIENT = {
  name: "SDK 2.x on 2026-07-28",
  Transport: v2.StreamableHTTPClientTransport,
  create: (capabilities) => new v2.Client(INFO, { capabilities, versionNegotiation: { mode: { pin: "2026-07-28" } } }),
  handle: (client, [method], handler) => client.setRequestHandler(method, handler),
  callTool: (client, params, options) => client.callTool(params, options),
  subscribe: (client, uri) => client.listen({ resourceSubscriptions: [uri] }),
};

/** `answers` has a function of the request's `params` for each capability that the client is to declare. */
export async function connect(t, sdk, url, credential, answers = {}) {
  const client = sdk.create(Object.fromEntries(Object.keys(answers).map((name) => [name, {}])));
  for (const [name, answer] of Object.entries(answers)) {
    sdk.handle(client, REQUESTS[name], ({ params }) => answer(params));
  }
  const notifications = [];
  client.fallbackNotificationHandler = async (notification) => void notifications.push(notification);
  defer(t, () => client.close());
  await client.connect(new sdk.Transport(new URL(url), { requestInit: { headers: bearer(credential) } }));
  return {
    client,
    /** Returns the text of the result, even of a failed call. */
    async call(name, args = {}, { _meta, ...options } = {}) {
      const { content } = await sdk.callTool(client, { name, arguments: args, _meta }, options);
      return content.map(({ text }) => text).join("\n");
    },
    subscribe: (uri) => sdk.subscribe(client, uri),
    toolNames: async () => (await client.listTools()).tools.map(({ name }) => name),
    /** Waits for the first notification of this kind. */
    hears: (method) => until(method, () => notifications.find((it) => it.method === method), { patienceMs: 15_000 }),
  };
}
