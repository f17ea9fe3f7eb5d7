import { createMcpExpressApp } from "@modelcontextprotocol/express";
import { toNodeHandler } from "@modelcontextprotocol/node";
import { createMcpHandler, fromJsonSchema, McpServer, ResourceTemplate } from "@modelcontextprotocol/server";
import { serveHttp } from "./loopback.js";
import { inSuite } from "./paths.js";
import { Program } from "./processes.js";

export const DOCUMENTS = "demo://resource/static/document";
export const DYNAMIC = "demo://resource/dynamic";

const MAIN = inSuite("node_modules/@modelcontextprotocol/server-everything/dist/index.js");
const NODE_ARGS = ["--import", inSuite("support/loopback-only.js"), MAIN];

/** The command of npm's server-everything, over stdio. */
export const EVERYTHING = [process.execPath, ...NODE_ARGS, "stdio"];

/** npm's server-everything, over `streamableHttp` or `sse`. Returns the origin. */
export async function startEverything(t, transport) {
  const server = new Program(t, process.execPath, [...NODE_ARGS, transport], { env: { PORT: "0" } });
  const [, address] = await server.prints(/Bound to (127\.0\.0\.1:\d+)\n/);
  return `http://${address}`;
}

function lookalike() {
  const server = new McpServer({ name: "lookalike", version: "1.0.0" });
  const text = (text) => ({ type: "text", text });
  const tool = (name, properties, answer) =>
    server.registerTool(name, { inputSchema: fromJsonSchema({ type: "object", properties }) }, (args) => ({
      content: [text(answer(args))],
    }));
  tool("echo", { message: { type: "string" } }, ({ message }) => `Echo: ${message}`);
  tool("get-sum", { a: { type: "number" }, b: { type: "number" } }, ({ a, b }) => `The sum is ${a + b}.`);
  tool("get-env", {}, () => '{"PORT": "0"}');
  tool("get-tiny-image", {}, () => "An image");

  const prompt = () => ({ messages: [{ role: "user", content: text("This is a simple prompt.") }] });
  for (const name of ["simple-prompt", "args-prompt", "resource-prompt"]) server.registerPrompt(name, {}, prompt);
  const read = ({ href }) => ({ contents: [{ uri: href, text: "Some text" }] });
  for (const name of ["architecture.md", "features.md", "startup.md"]) {
    server.registerResource(name, `${DOCUMENTS}/${name}`, {}, read);
  }
  for (const kind of ["text", "blob"]) {
    const template = new ResourceTemplate(`${DYNAMIC}/${kind}/{resourceId}`, { list: undefined });
    server.registerResource(kind, template, {}, read);
  }
  return server;
}

/** A part of server-everything on SDK 2.x, since the real one is on 1.x and cannot speak 2026-07-28. */
export function startLookalike(t) {
  const handle = toNodeHandler(createMcpHandler(lookalike));
  const app = createMcpExpressApp();
  app.all("/mcp", (request, response) => handle(request, response, request.body));
  return serveHttp(t, app);
}
