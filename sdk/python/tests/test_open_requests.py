"""What becomes of a request that is under way when its caller is revoked or the lease ends."""

import asyncio
import gc
import threading
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import anyio.from_thread
import httpx2
import pytest
from mcp.server import MCPServer
from starlette.applications import Starlette
from starlette.middleware.cors import CORSMiddleware
from starlette.routing import Mount
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from hallpass_verifier import HallpassMiddleware, Verifier
from hallpass_verifier.mcp import McpAuth, cancel_on_revocation
from stand_in import ACK, USER_TOKEN, VECTORS, Json, StandIn, listening, until

HANDSHAKE = "2025-11-25"
SESSIONLESS = "2026-07-28"
EVENT_STREAM: Message = {
    "type": "http.response.start",
    "status": 200,
    "headers": [(b"content-type", b"text/event-stream")],
}

End = Callable[[StandIn, Verifier], Awaitable[None]]


async def revoke(hallpass: StandIn, _: Verifier) -> None:
    await hallpass.revoke(kind="api_key", id="key-1")


async def lose_lease(hallpass: StandIn, verifier: Verifier) -> None:
    hallpass.failures[ACK] = 500
    watched = await verifier.verify(USER_TOKEN)
    with verifier.watch(watched) as ended:
        hallpass.now += 60
        await ended


each_end = pytest.mark.parametrize("end", [revoke, lose_lease])
each_body = pytest.mark.parametrize("json_response", [False, True], ids=["sse", "json"])
each_mode = pytest.mark.parametrize(
    ("stateless", "version"),
    [(False, HANDSHAKE), (True, HANDSHAKE), (False, SESSIONLESS)],
    ids=["stateful", "stateless", "sessionless"],
)


@pytest.fixture(autouse=True)
def _sdk_clock(monkeypatch: pytest.MonkeyPatch) -> None:
    """The SDK compares `exp` with its own reading of the time."""
    monkeypatch.setattr(time, "time", lambda: VECTORS["now"])


class Tools:
    """An MCP server whose tools run until they are released, and note what happens to them."""

    def __init__(self, verifier: Verifier, **options: Any) -> None:
        auth = McpAuth(verifier)
        self.server = MCPServer("test", token_verifier=auth, auth=auth.settings, **options)
        self.events: list[str] = []
        self.release = asyncio.Event()
        self.release_thread = threading.Event()

        @self.server.tool()
        async def wait(label: str) -> str:
            self.events.append(f"{label} started")
            try:
                await self.release.wait()
            except asyncio.CancelledError:
                self.events.append(f"{label} cancelled")
                raise
            return "the result"

        @self.server.tool()
        def block(label: str) -> str:
            self.events.append(f"{label} started")
            self.release_thread.wait()
            try:
                anyio.from_thread.check_cancelled()
            except asyncio.CancelledError:
                self.events.append(f"{label} saw the cancellation")
            return "the result"

    async def reach(self, event: str) -> None:
        await until(lambda: event in self.events)


@dataclass
class Client:
    http: httpx2.AsyncClient
    version: str
    path: str = "/mcp"

    async def post(self, key: str, headers: dict[str, str] | None = None, **message: object) -> httpx2.Response:
        headers = {"x-api-key": key, **(headers or {})}
        return await self.http.post(self.path, json={"jsonrpc": "2.0", **message}, headers=headers)

    async def initialize(self, key: str) -> None:
        if self.version == SESSIONLESS:
            return
        params = {"protocolVersion": self.version, "capabilities": {}, "clientInfo": {"name": "test", "version": "1"}}
        response = await self.post(key, id=0, method="initialize", params=params)
        if session := response.headers.get("mcp-session-id"):
            self.http.headers["mcp-session-id"] = session
        await self.post(key, method="notifications/initialized")

    def call(self, key: str, tool: str, label: str) -> asyncio.Task[httpx2.Response]:
        params: Json = {"name": tool, "arguments": {"label": label}}
        if self.version == SESSIONLESS:
            params["_meta"] = {
                "io.modelcontextprotocol/protocolVersion": self.version,
                "io.modelcontextprotocol/clientCapabilities": {},
            }
        headers = {"mcp-method": "tools/call", "mcp-name": tool}
        return asyncio.create_task(self.post(key, headers, id=label, method="tools/call", params=params))


@asynccontextmanager
async def connected(app: ASGIApp, tools: Tools, key: str, version: str = HANDSHAKE) -> AsyncIterator[Client]:
    headers = {"accept": "application/json, text/event-stream", "mcp-protocol-version": version}
    async with (
        listening(app, lifespan=True) as url,
        httpx2.AsyncClient(base_url=url, headers=headers, trust_env=False) as http,
    ):
        client = Client(http, version)
        try:
            await client.initialize(key)
            yield client
        finally:
            tools.release.set()
            tools.release_thread.set()


@each_end
@each_body
@each_mode
async def test_a_tool_is_cancelled(
    hallpass: StandIn, stateless: bool, version: str, json_response: bool, end: End
) -> None:
    verifier, key = hallpass.verifier(), hallpass.add_api_key("key-1")
    tools = Tools(verifier)
    app = tools.server.streamable_http_app(stateless_http=stateless, json_response=json_response)
    async with connected(HallpassMiddleware(app, verifier), tools, key, version) as client:
        call = client.call(key, "wait", "a")
        await tools.reach("a started")
        await end(hallpass, verifier)
        if end is lose_lease:
            await tools.reach("a cancelled")
        assert "a cancelled" in tools.events
        response = await call
        if version == HANDSHAKE and not json_response:
            assert (response.status_code, response.text) == (200, "")
        else:
            assert response.status_code == (401 if end is revoke else 503)


@each_body
@each_mode
async def test_a_thread_runs_on_but_its_response_ends(
    hallpass: StandIn, stateless: bool, version: str, json_response: bool
) -> None:
    verifier, key = hallpass.verifier(), hallpass.add_api_key("key-1")
    tools = Tools(verifier)
    app = tools.server.streamable_http_app(stateless_http=stateless, json_response=json_response)
    async with connected(HallpassMiddleware(app, verifier), tools, key, version) as client:
        call = client.call(key, "block", "a")
        await tools.reach("a started")
        await revoke(hallpass, verifier)
        assert "the result" not in (await call).text
        tools.release_thread.set()
        await tools.reach("a saw the cancellation")


async def test_a_tool_is_cancelled_after_its_client_has_left(hallpass: StandIn) -> None:
    verifier, key = hallpass.verifier(), hallpass.add_api_key("key-1")
    tools = Tools(verifier)
    middleware = HallpassMiddleware(tools.server.streamable_http_app(), verifier)
    open_requests: list[Scope] = []

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        open_requests.append(scope)
        await middleware(scope, receive, send)
        open_requests.remove(scope)

    async with connected(app, tools, key) as client:
        call = client.call(key, "wait", "a")
        await tools.reach("a started")
        call.cancel()
        await until(lambda: [scope["type"] for scope in open_requests] == ["lifespan"])
        assert tools.events == ["a started"]
        await revoke(hallpass, verifier)
        assert "a cancelled" in tools.events


@each_body
async def test_a_session_goes_on_under_another_credential(hallpass: StandIn, json_response: bool) -> None:
    verifier = hallpass.verifier()
    key, other_key = (hallpass.add_api_key(label, client_id="client-1") for label in ["key-1", "key-2"])
    tools = Tools(verifier)
    app = HallpassMiddleware(tools.server.streamable_http_app(json_response=json_response), verifier)
    async with connected(app, tools, key) as client:
        calls = [client.call(key, "wait", "a"), client.call(other_key, "wait", "b")]
        await tools.reach("a started")
        await tools.reach("b started")
        async with client.http.stream("GET", "/mcp", headers={"x-api-key": key}) as notifications:
            await revoke(hallpass, verifier)
            assert await notifications.aread() == b""
        assert tools.events[2:] == ["a cancelled"]
        tools.release.set()
        assert ["the result" in (await call).text for call in calls] == [False, True]
        async with client.http.stream("GET", "/mcp", headers={"x-api-key": other_key}) as notifications:
            assert notifications.status_code == 200


@pytest.mark.parametrize("hidden", [False, True], ids=["found", "listed by hand"])
async def test_a_tool_of_a_mounted_server_is_cancelled(hallpass: StandIn, hidden: bool) -> None:
    verifier, key = hallpass.verifier(), hallpass.add_api_key("key-1")
    tools = Tools(verifier, middleware=[cancel_on_revocation] if hidden else [])
    inner = tools.server.streamable_http_app()

    async def opaque(scope: Scope, receive: Receive, send: Send) -> None:
        await inner(scope, receive, send)

    mount = Mount("/", opaque if hidden else CORSMiddleware(inner))
    app = Starlette(routes=[mount], lifespan=lambda _: tools.server.session_manager.run())
    app.add_middleware(HallpassMiddleware, verifier=verifier)
    async with connected(app, tools, key) as client:
        call = client.call(key, "wait", "a")
        await tools.reach("a started")
        await revoke(hallpass, verifier)
        assert "a cancelled" in tools.events
        await call


@pytest.mark.filterwarnings("ignore:Unclosed <MemoryObject:ResourceWarning")
async def test_a_tool_under_the_sse_transport_is_cancelled(hallpass: StandIn) -> None:
    verifier = hallpass.verifier()
    key, stream_key = (hallpass.add_api_key(label, client_id="client-1") for label in ["key-1", "key-2"])
    tools = Tools(verifier, middleware=[cancel_on_revocation])
    async with (
        listening(HallpassMiddleware(tools.server.sse_app(), verifier), lifespan=True) as url,
        httpx2.AsyncClient(base_url=url, trust_env=False) as http,
        http.stream("GET", "/sse", headers={"x-api-key": stream_key}) as stream,
    ):
        async for line in stream.aiter_lines():
            if line.startswith("data: /"):
                client = Client(http, HANDSHAKE, path=line.removeprefix("data: "))
                await client.initialize(key)
                await client.call(key, "wait", "a")
                await tools.reach("a started")
                await revoke(hallpass, verifier)
                assert "a cancelled" in tools.events
                await hallpass.revoke(kind="api_key", id="key-2")
    # When cancelled, the SDK's SSE transport leaves its in-memory streams to the garbage collector.
    gc.collect()


@each_end
@pytest.mark.parametrize("answers", [False, True], ids=["unanswered", "response unread"])
async def test_an_upload_stops_reaching_the_app(hallpass: StandIn, end: End, answers: bool) -> None:
    verifier, key = await hallpass.ready_verifier(), hallpass.add_api_key("key-1")
    received: list[bytes | str] = []

    async def read(receive: Receive) -> None:
        while (message := await receive())["type"] == "http.request":
            received.append(message["body"])
        received.append(message["type"])

    async def app(_: Scope, receive: Receive, send: Send) -> None:
        # A task of its own, which cancelling the request does not reach.
        reading = asyncio.create_task(read(receive))
        if answers:
            await send(EVENT_STREAM)
            while True:
                await send({"type": "http.response.body", "body": bytes(1 << 20), "more_body": True})
        with suppress(asyncio.CancelledError):
            await asyncio.shield(reading)
        await reading

    async with listening(HallpassMiddleware(app, verifier)) as url:
        _, writer = await asyncio.open_connection("127.0.0.1", httpx2.URL(url).port)
        try:
            writer.write(f"POST / HTTP/1.1\r\nhost: a\r\nx-api-key: {key}\r\ncontent-length: 99\r\n\r\nbefore".encode())
            await until(lambda: received)
            await end(hallpass, verifier)
            writer.write(b"after")
            await until(lambda: len(received) > 1)
            assert received == [b"before", "http.disconnect"]
        finally:
            writer.transport.abort()


@dataclass
class SlowReader:
    """Plays an ASGI server whose client reads no body until `drained` is set."""

    drained: asyncio.Event = field(default_factory=asyncio.Event)
    blocked: asyncio.Event = field(default_factory=asyncio.Event)
    bodies: list[bytes] = field(default_factory=list)

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.body":
            self.blocked.set()
            await self.drained.wait()
            self.bodies.append(message.get("body", b""))

    def request(self, app: ASGIApp, key: str) -> asyncio.Future[None]:
        scope = {"type": "http", "method": "GET", "path": "/", "headers": [(b"x-api-key", key.encode())]}
        return asyncio.ensure_future(app(scope, asyncio.Queue[Message]().get, self.send))


async def test_a_blocked_write_is_withdrawn_before_the_acknowledgement(
    hallpass: StandIn, monkeypatch: pytest.MonkeyPatch
) -> None:
    verifier, key = await hallpass.ready_verifier(), hallpass.add_api_key("key-1")
    client = SlowReader()

    async def app(_: Scope, __: Receive, send: Send) -> None:
        await send(EVENT_STREAM)
        await asyncio.shield(send({"type": "http.response.body", "body": b"secret", "more_body": True}))

    request = client.request(HallpassMiddleware(app, verifier), key)
    await client.blocked.wait()
    send_to_hallpass = httpx2.AsyncClient.send

    async def drain_and_send(*args: Any, **options: Any) -> httpx2.Response:
        client.drained.set()
        return await send_to_hallpass(*args, **options)

    monkeypatch.setattr(httpx2.AsyncClient, "send", drain_and_send)
    await revoke(hallpass, verifier)
    await request
    assert client.bodies == []


async def test_a_client_that_does_not_read_cannot_hold_the_request_open(hallpass: StandIn) -> None:
    verifier, key = await hallpass.ready_verifier(), hallpass.add_api_key("key-1")
    client = SlowReader()

    async def app(_: Scope, __: Receive, send: Send) -> None:
        await send(EVENT_STREAM)
        await send({"type": "http.response.body", "body": b"secret", "more_body": True})

    request = client.request(HallpassMiddleware(app, verifier), key)
    await client.blocked.wait()
    await revoke(hallpass, verifier)
    await until(request.done)
