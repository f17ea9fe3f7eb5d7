// A stdio server on SDK 2.x that refuses `initialize`.

import { acceptedContent, inputRequired, McpServer } from "@modelcontextprotocol/server";
import { serveStdio } from "@modelcontextprotocol/server/stdio";

const says = (text) => ({ content: [{ type: "text", text }] });
const requestedSchema = { type: "object", properties: { name: { type: "string" } }, required: ["name"] };

function modernServer() {
  const server = new McpServer({ name: "modern", version: "1.0.0" });
  server.registerTool("pid", {}, () => says(`${process.pid}`));
  server.registerTool("greet", {}, ({ mcpReq }) => {
    const answer = acceptedContent(mcpReq.inputResponses, "who");
    if (answer) return says(`Hello, ${answer.name}`);
    return inputRequired({ inputRequests: { who: inputRequired.elicit({ message: "Who?", requestedSchema }) } });
  });
  server.registerTool("learn", {}, () => {
    server.registerTool("learned", {}, () => says("A new trick"));
    return says("Done");
  });
  return server;
}

serveStdio(modernServer, { legacy: "reject" });
