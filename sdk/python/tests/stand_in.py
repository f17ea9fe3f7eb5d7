import asyncio
import base64
import json
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qs

import uvicorn
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.types import Receive, Scope, Send

from hallpass_verifier import Refusal, Verifier

Json = dict[str, Any]

STREAM = "/revocations/stream"
ACK = "/revocations/ack"
JWKS = "/oauth/jwks"
INTROSPECT = "/oauth/introspect"
TOKEN = "/oauth/token"
VECTORS: Json = json.loads((Path(__file__).parents[3] / "tests/vectors/verifier.json").read_bytes())
DPOP_VECTORS: Json = json.loads((Path(__file__).parents[3] / "tests/vectors/dpop.json").read_bytes())
TOKENS: dict[str, str] = {case["name"]: case["token"] for case in VECTORS["cases"]}
USER_TOKEN = TOKENS["ES256"]


def api_key(label: object) -> str:
    return "hp_key_" + str(label).ljust(43, "_")


async def until(condition: Callable[[], object]) -> None:
    async with asyncio.timeout(10):
        while not condition():
            await asyncio.sleep(0.002)


async def verdict(verifier: Verifier, credential: str) -> str:
    try:
        await verifier.verify(credential)
    except Refusal as refusal:
        return refusal.reason
    return "accepted"


@asynccontextmanager
async def listening(app: Callable[..., Awaitable[None]], *, lifespan: bool = False) -> AsyncIterator[str]:
    config = uvicorn.Config(app, interface="asgi3", lifespan="on" if lifespan else "off", log_config=None)
    server = uvicorn.Server(config)
    with socket.socket(proto=socket.IPPROTO_TCP) as listener:
        listener.bind(("127.0.0.1", 0))
        serving = asyncio.create_task(server.serve([listener]))
        await until(lambda: server.started)
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            server.should_exit = True
            await serving


class Call(NamedTuple):
    method: str
    path: str
    body: str
    last_event_id: str | None


class StandIn:
    """Plays Hallpass on loopback, and is the verifier's clock."""

    def __init__(self, cleanup: AsyncExitStack) -> None:
        self.url = ""
        self.now: float = VECTORS["now"]
        self.seq = 10
        self.denylist: list[Json] = []
        self.resource: Json = dict(VECTORS["resource"])
        self.jwks: Json = VECTORS["jwks"]
        self.greets = True
        """Whether a new stream gets a snapshot and `ready` without the test sending them."""
        self.api_keys: dict[str, Json] = {}
        self.failures: dict[str, int] = {}
        """Statuses to answer with instead, by path."""
        self.failure_body = "{}"
        self.token_answer: tuple[int, Json] = (500, {})
        self.calls: list[Call] = []
        self._cleanup = cleanup
        self._holds: dict[str, asyncio.Event] = {}
        self._stream: asyncio.Queue[str] = asyncio.Queue()

    def verifier(self, **options: Any) -> Verifier:
        """One that has not been started."""
        defaults = {"issuer": VECTORS["issuer"], "client_id": "resource", "client_secret": "s3cret"}
        verifier = Verifier(server_url=self.url, clock=lambda: self.now, **defaults | options)
        self._cleanup.push_async_callback(verifier.close)
        return verifier

    async def ready_verifier(self, **options: Any) -> Verifier:
        return await self._cleanup.enter_async_context(self.verifier(**options))

    def calls_to(self, path: str) -> list[Call]:
        return [call for call in self.calls if call.path == path]

    @property
    def acks(self) -> list[Json]:
        return [json.loads(call.body) for call in self.calls_to(ACK)]

    async def acknowledged(self, seq: int) -> None:
        await until(lambda: self.acks and self.acks[-1]["seq"] == seq)

    def hold(self, path: str) -> Callable[[], None]:
        """Holds back the answers at `path` until the returned function is called."""
        self._holds[path] = asyncio.Event()
        return self._holds[path].set

    def add_api_key(self, label: str, **members: object) -> str:
        owner = {"sub": "user-1", "stamp": 3, "tenant": "default", "tenant_stamp": 0, "scope": "mcp"}
        validity = {"iss": VECTORS["issuer"], "aud": self.resource["uri"], "iat": self.now, "exp": self.now + 86_400}
        answer = {"active": True, "key_id": label, **owner, **validity, **members}
        self.api_keys[api_key(label)] = {name: value for name, value in answer.items() if value is not None}
        return api_key(label)

    def send(self, event: str, **data: object) -> None:
        event_id = f"id: {data['seq']}\n" if "seq" in data else ""
        self._stream.put_nowait(f"event: {event}\n{event_id}data: {json.dumps(data)}\n\n")

    def send_ready(self) -> None:
        self.send("ready", seq=self.seq, resource=self.resource)

    async def revoke(self, **entry: object) -> None:
        """Returns once the verifier has acknowledged the entry, as a receipt does."""
        self.seq += 1
        self.denylist.append({"seq": self.seq, **entry})
        self.send("revoked", **self.denylist[-1])
        await self.acknowledged(self.seq)

    async def reconnect(self) -> None:
        """Ends the stream, and waits for the next."""
        ended = self._stream
        ended.put_nowait("")
        await until(lambda: self._stream is not ended)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        try:
            body = (await request.body()).decode()
        except ClientDisconnect:
            return
        call = Call(request.method, scope["path"], body, request.headers.get("last-event-id"))
        self.calls.append(call)
        authorized = request.headers["authorization"] == "Basic " + base64.b64encode(b"resource:s3cret").decode()
        response = self._answer(call) if authorized else JSONResponse({}, 401)
        if hold := self._holds.get(call.path):
            await hold.wait()
        await response(scope, receive, send)

    def _answer(self, call: Call) -> Response:
        if call.path in self.failures:
            return Response(self.failure_body, self.failures[call.path])
        if call.method == "DELETE":
            return Response(status_code=204)
        if call.path == STREAM:
            return self._open_stream()
        if call.path == TOKEN:
            status, answer = self.token_answer
            return JSONResponse(answer, status)
        if call.path == INTROSPECT:
            return JSONResponse(self.api_keys.get(parse_qs(call.body)["token"][0], {"active": False}))
        return JSONResponse({JWKS: self.jwks, ACK: {"seq": self.seq, "lease": 60}}[call.path])

    def _open_stream(self) -> Response:
        stream: asyncio.Queue[str] = asyncio.Queue()
        self._stream = stream
        if self.greets:
            self.send("snapshot", entries=self.denylist[:1])
            self.send("snapshot", entries=self.denylist[1:])
            self.send_ready()

        async def events() -> AsyncIterator[str]:
            while event := await stream.get():
                yield event

        return StreamingResponse(events(), media_type="text/event-stream")
