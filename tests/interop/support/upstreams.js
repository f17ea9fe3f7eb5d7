// MCP servers on the official SDKs with no authentication of their own. Each guards against DNS rebinding.

import { randomUUID } from "node:crypto";
import { createMcpExpressApp } from "@modelcontextprotocol/express";
import { toNodeHandler } from "@modelcontextprotocol/node";
import { McpServer as McpServerV1 } from "@modelcontextprotocol/sdk/server/mcp.js";
import { SSEServerTransport } from "@modelcontextprotocol/sdk/server/sse.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { createMcpHandler, McpServer } from "@modelcontextprotocol/server";
import { serveHttp } from "./loopback.js";

/** `whoami` answers with the subject that the guard passed on, and `erase` with the scope. */
function withTools(Server, readHeader) {
  const server = new Server({ name: "upstream", version: "1.0.0" });
  for (const [tool, header] of Object.entries({ whoami: "x-hallpass-subject", erase: "x-hallpass-scope" })) {
    server.registerTool(tool, {}, (context) => ({ content: [{ type: "text", text: readHeader(context, header) }] }));
  }
  return server;
}

const serverV1 = () => withTools(McpServerV1, (context, name) => context.requestInfo.headers[name]);
const serverV2 = () => withTools(McpServer, (context, name) => context.http.req.headers.get(name));

function onlyOwnAddress(request) {
  const host = `127.0.0.1:${request.socket.localPort}`;
  return { enableDnsRebindingProtection: true, allowedHosts: [host], allowedOrigins: [`http://${host}`] };
}

/** SDK 1.x over Streamable HTTP, with sessions. */
export function upstreamV1(t) {
  const sessions = new Map();
  return serveHttp(t, async (request, response) => {
    let transport = sessions.get(request.headers["mcp-session-id"]);
    if (!transport) {
      transport = new StreamableHTTPServerTransport({
        ...onlyOwnAddress(request),
        sessionIdGenerator: randomUUID,
        onsessioninitialized: (id) => sessions.set(id, transport),
      });
      await serverV1().connect(transport);
    }
    await transport.handleRequest(request, response);
  });
}

/** SDK 1.x over the older SSE transport, at /sse. */
export function upstreamSse(t) {
  const sessions = new Map();
  return serveHttp(t, async (request, response) => {
    if (request.method === "GET") {
      const transport = new SSEServerTransport("/messages", response, onlyOwnAddress(request));
      sessions.set(transport.sessionId, transport);
      return serverV1().connect(transport);
    }
    const transport = sessions.get(new URLSearchParams(request.url.split("?")[1]).get("sessionId"));
    return transport ? transport.handlePostMessage(request, response) : response.writeHead(400).end();
  });
}

/** SDK 2.x over Streamable HTTP, without sessions, as a handler of Node's requests. */
export function handlerV2(makeServer = serverV2) {
  const handle = toNodeHandler(createMcpHandler(makeServer));
  const app = createMcpExpressApp();
  app.all("/mcp", (request, response) => handle(request, response, request.body));
  return app;
}

export const upstreamV2 = (t) => serveHttp(t, handlerV2());
