"""A fastmcp server with no authentication of its own, or a fastmcp client of it.

fastmcp_peer.py serve PORT       has a background task
fastmcp_peer.py dispatch PORT    offers its tools through `search_tools` and `call_tool`
fastmcp_peer.py call URL         starts a task, prints its id, and follows it after a line of input
"""

import asyncio
import json
import os
import sys

from fastmcp import Client, FastMCP
from fastmcp.server.transforms.search import RegexSearchTransform
from fastmcp_tasks import TasksExtension, call_tool_task


def serve(port):
    server = FastMCP("upstream")
    server.add_extension(TasksExtension(url="memory://"))
    released = asyncio.Event()

    @server.tool(task=True)
    async def report(topic: str) -> str:
        await released.wait()
        return f"a private report on {topic}"

    @server.tool
    async def release() -> None:
        released.set()

    server.run("http", host="127.0.0.1", port=int(port), show_banner=False)


def dispatch(port):
    server = FastMCP("upstream", transforms=[RegexSearchTransform()])

    @server.tool
    def search(query: str) -> str:
        return f"found {query}"

    @server.tool
    def delete_file(path: str) -> str:
        return f"deleted {path}"

    server.run("http", host="127.0.0.1", port=int(port), show_banner=False)


def say(**facts):
    print(json.dumps(facts), flush=True)


async def call(url):
    async with Client(url, auth=os.environ["CREDENTIAL"]) as client:
        task = await call_tool_task(client, "report", {"topic": "salaries"})
        say(taskId=task.task_id, protocol=client.protocol_version, status=(await task.status()).status)
        await asyncio.to_thread(sys.stdin.readline)
        await client.call_tool("release")
        say(result=(await task.result()).data)


if __name__ == "__main__":
    role, target = sys.argv[1:]
    if role == "serve":
        serve(target)
    elif role == "dispatch":
        dispatch(target)
    else:
        asyncio.run(call(target))
