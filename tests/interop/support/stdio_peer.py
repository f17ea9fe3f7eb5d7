"""A stdio server on the official Python SDK, or a client that prints what happens during its calls.

stdio_peer.py serve
stdio_peer.py call URL MODE CALLS    MODE is `legacy` or a protocol version, and CALLS a JSON object of tools' arguments
"""

import asyncio
import json
import os
import sys
from typing import Annotated

import httpx2
from mcp import Client
from mcp.server.mcpserver import Context, Elicit, MCPServer, Resolve
from mcp_types import CreateMessageResult, ElicitResult, TextContent
from pydantic import BaseModel


class Who(BaseModel):
    name: str


def ask_who() -> Elicit[Who]:
    return Elicit("Who?", Who)


def serve():
    server = MCPServer("python")

    @server.tool()
    async def count(steps: int, context: Context) -> str:
        for step in range(1, steps + 1):
            await context.report_progress(step, steps)
            await asyncio.sleep(0.1)
        return f"Counted to {steps}"

    @server.tool()
    def greet(who: Annotated[Who, Resolve(ask_who)]) -> str:
        return f"Hello, {who.name}"

    server.run()


class Bearer(httpx2.Auth):
    def auth_flow(self, request):
        request.headers["authorization"] = f"Bearer {os.environ['CREDENTIAL']}"
        yield request


async def call(url, mode, calls):
    progress, results = [], []

    async def on_progress(step, _total, _message):
        progress.append(step)

    async def elicit(_context, _params):
        return ElicitResult(action="accept", content={"name": "Alice"})

    async def sample(_context, _params):
        return CreateMessageResult(role="assistant", model="none", content=TextContent(text="A sampled answer"))

    async with Client(url, auth=Bearer(), mode=mode, elicitation_callback=elicit, sampling_callback=sample) as client:
        for tool, arguments in json.loads(calls).items():
            result = await client.call_tool(tool, arguments, progress_callback=on_progress)
            results.append("\n".join(block.text for block in result.content))
        print(json.dumps({"protocol": client.protocol_version, "progress": progress, "results": results}))


if sys.argv[1] == "serve":
    serve()
else:
    asyncio.run(call(*sys.argv[2:]))
