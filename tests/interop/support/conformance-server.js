// A server on SDK 2.x with the tools, prompts and resources that the conformance suite's scenarios ask for by name.

import { setTimeout as sleep } from "node:timers/promises";
import {
  acceptedContent,
  fromJsonSchema,
  inputRequired,
  McpServer,
  ResourceTemplate,
} from "@modelcontextprotocol/server";

const text = (text) => ({ type: "text", text });
const IMAGE = { type: "image", mimeType: "image/png", data: btoa("a picture") };
const AUDIO = { type: "audio", mimeType: "audio/wav", data: btoa("a sound") };
const embedded = (uri) => ({ type: "resource", resource: { uri, mimeType: "text/plain", text: "Some text" } });
const strings = (...names) => ({
  type: "object",
  properties: Object.fromEntries(names.map((name) => [name, { type: "string" }])),
  required: names,
});

function addTools(server) {
  const tool = (name, run, more) => server.registerTool(name, { description: name, ...more }, run);
  for (const [name, content] of Object.entries({
    test_simple_text: [text("Some text")],
    test_image_content: [IMAGE],
    test_audio_content: [AUDIO],
    test_embedded_resource: [embedded("test://embedded-resource")],
    test_multiple_content_types: [text("Some text"), IMAGE, embedded("test://mixed-content-resource")],
  })) {
    tool(name, () => ({ content }));
  }
  tool("test_error_handling", () => ({ isError: true, content: [text("It failed, as it should")] }));
  tool("test_tool_with_progress", async ({ mcpReq }) => {
    for (const progress of [0, 50, 100]) {
      const params = { progressToken: mcpReq._meta.progressToken, progress, total: 100 };
      await mcpReq.notify({ method: "notifications/progress", params });
      await sleep(20);
    }
    return { content: [text("Done")] };
  });
  tool("test_input_required_result_elicitation", ({ mcpReq }) => {
    const answer = acceptedContent(mcpReq.inputResponses, "user_name");
    if (answer) return { content: [text(`Hello, ${answer.name}!`)] };
    const user_name = inputRequired.elicit({ message: "What is your name?", requestedSchema: strings("name") });
    return inputRequired({ inputRequests: { user_name } });
  });
  const mirrored = { ...strings("region"), properties: { region: { type: "string", "x-mcp-header": "Region" } } };
  tool("test_custom_header", ({ region }) => ({ content: [text(region)] }), { inputSchema: fromJsonSchema(mirrored) });
}

function addPrompts(server) {
  const prompt = (name, content, ...args) => {
    const argsSchema = args.length > 0 ? fromJsonSchema(strings(...args)) : undefined;
    server.registerPrompt(name, { description: name, argsSchema }, (given) => ({
      messages: [{ role: "user", content: content(given) }],
    }));
  };
  prompt("test_simple_prompt", () => text("A prompt"));
  prompt("test_prompt_with_arguments", ({ arg1, arg2 }) => text(`${arg1} and ${arg2}`), "arg1", "arg2");
  prompt("test_prompt_with_embedded_resource", ({ resourceUri }) => embedded(resourceUri), "resourceUri");
  prompt("test_prompt_with_image", () => IMAGE);
}

function addResources(server) {
  const resource = (name, address, read) =>
    server.registerResource(name, address, { description: name }, ({ href }, variables) => ({
      contents: [{ uri: href, ...read(variables) }],
    }));
  resource("text", "test://static-text", () => ({ mimeType: "text/plain", text: "Some text" }));
  resource("binary", "test://static-binary", () => ({ mimeType: IMAGE.mimeType, blob: IMAGE.data }));
  const template = new ResourceTemplate("test://template/{id}/data", { list: undefined });
  resource("template", template, ({ id }) => ({ mimeType: "application/json", text: JSON.stringify({ id }) }));
}

export function conformanceServer() {
  const server = new McpServer({ name: "conformance", version: "1.0.0" }, { capabilities: { logging: {} } });
  for (const add of [addTools, addPrompts, addResources]) add(server);
  return server;
}
