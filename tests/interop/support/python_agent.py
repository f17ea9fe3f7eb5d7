"""An MCP client on the official Python SDK. It reads a command from each line, and answers with a line of JSON."""

import asyncio
import json
import sys
from contextlib import AsyncExitStack

from mcp import Client, MCPError
from mcp.client.oauth import BrowserAuth


def say(**message: object) -> None:
    print(json.dumps(message), flush=True)


async def open_url(url: str) -> None:
    say(open=url)


async def send(client: Client, method: str, params: dict) -> None:
    function = {
        "tools/list": client.list_tools,
        "tools/call": client.call_tool,
        "prompts/list": client.list_prompts,
        "prompts/get": client.get_prompt,
        "resources/list": client.list_resources,
        "resources/templates/list": client.list_resource_templates,
        "resources/read": client.read_resource,
    }[method]
    try:
        result = await function(**params)
    except MCPError as error:
        say(error={"code": error.code, "message": error.message})
    else:
        say(result=result.model_dump(mode="json", by_alias=True, exclude_none=True))


async def obey(stack: AsyncExitStack, server_url: str, client_metadata_url: str | None = None) -> None:
    auth = BrowserAuth("Python agent", open_url=open_url, client_metadata_url=client_metadata_url)
    user = auth.for_server(server_url)
    # `send` keeps one connection, whereas each `call` makes its own.
    connection = None
    while line := await asyncio.to_thread(sys.stdin.readline):
        match line.strip().split(maxsplit=2):
            case ["call", tool]:
                async with Client(server_url, auth=auth) as client:
                    result = await client.call_tool(tool)
                say(result=result.content[0].text)
            case ["send", method, params]:
                connection = connection or await stack.enter_async_context(Client(server_url, auth=auth))
                await send(connection, method, json.loads(params))
            case ["protocol"]:
                say(result=connection.protocol_version)
            case ["refresh"]:
                await user.refresh()
                say(result=None)
            case ["tokens"]:
                tokens = await user.get_tokens()
                say(result=tokens.model_dump(include={"access_token", "refresh_token"}))
            case _:
                sys.exit(f"unknown command: {line}")


async def main() -> None:
    async with AsyncExitStack() as stack:
        await obey(stack, *sys.argv[1:])


asyncio.run(main())
