import asyncio
import json
import secrets
from collections.abc import Awaitable, Callable, Collection, Mapping, MutableMapping, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, urlsplit

from ._caller import Caller
from ._mcp_servers import watch_mcp_handlers
from ._refusal import Refusal, no_lease
from ._resource import METADATA_PATH, Scheme
from ._verifier import Verifier

Scope = MutableMapping[str, Any]
Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
App = Callable[[Scope, Receive, Send], Awaitable[None]]

VERIFIER_KEY = "hallpass.verifier"
"""Where the scope of an admitted request holds the verifier that admitted it."""

_SCHEMES: dict[str, Scheme] = {"bearer": "Bearer", "dpop": "DPoP"}


class Admission(NamedTuple):
    credential: str
    caller: Caller
    bearer: str
    """What stands in `Authorization` for the SDK's hook.

    For a bound token it is a random ticket. A server may carry a context over to the next request on the connection,
    and the hook must not then take a copy of the token.
    """


admitted: ContextVar[Admission | None] = ContextVar("admitted", default=None)
"""This request's admission, so that the SDK's hook need not check a signature twice."""


async def _send_json(send: Send, status: int, document: object, headers: Mapping[str, str]) -> None:
    body = json.dumps(document).encode()
    fields = {"content-type": "application/json", "content-length": str(len(body)), **headers}
    encoded = [(name.encode(), value.encode()) for name, value in fields.items()]
    await send({"type": "http.response.start", "status": status, "headers": encoded})
    await send({"type": "http.response.body", "body": body})


def _header(scope: Scope, wanted: bytes) -> str | None:
    return next((value.decode("latin-1") for name, value in scope.get("headers", ()) if name == wanted), None)


def _presented_by(scope: Scope) -> tuple[Scheme | None, str | None]:
    """The scheme, which `X-API-Key` lacks, and the credential."""
    name, _, token = (_header(scope, b"authorization") or "").partition(" ")
    if (scheme := _SCHEMES.get(name.lower())) and token.strip():
        return scheme, token.strip()
    return None, _header(scope, b"x-api-key")


class _Channel:
    """A request's `receive` and `send`, through which nothing passes once `ended` is done."""

    def __init__(self, receive: Receive, send: Send, ended: asyncio.Future[Refusal]) -> None:
        self._receive = receive
        self._send = send
        self._ended = ended
        self._is_open_event_stream = False
        self.started = False
        self.writers: set[asyncio.Task[Any]] = set()
        """The tasks that are inside the server's `send`."""

    async def receive(self) -> Message:
        message = None if self._ended.done() else await self._receive_until_ended()
        return {"type": "http.disconnect"} if message is None or self._ended.done() else message

    async def _receive_until_ended(self) -> Message | None:
        """A server reports no disconnect while it has bytes left for a client that does not read."""
        deadline = asyncio.timeout(None)
        waiting = True

        def give_up(_: object) -> None:
            if waiting:
                deadline.reschedule(0)

        self._ended.add_done_callback(give_up)
        try:
            async with deadline:
                return await self._receive()
        except TimeoutError:
            if deadline.expired():
                return None
            raise
        finally:
            waiting = False
            self._ended.remove_done_callback(give_up)

    async def send(self, message: Message) -> None:
        if self._ended.done():
            return
        if message["type"] == "http.response.start":
            self.started = True
            self._is_open_event_stream = (_header(message, b"content-type") or "").startswith("text/event-stream")
        elif not message.get("more_body"):
            self._is_open_event_stream = False
        writer = asyncio.current_task()
        assert writer
        self.writers.add(writer)
        try:
            await self._send(message)
        except asyncio.CancelledError:
            self._is_open_event_stream = False
            raise
        finally:
            self.writers.discard(writer)

    async def end_event_stream(self) -> None:
        """Ends an event stream, unless its client has stopped reading.

        Any other body is left unfinished, so that the server drops it and no client takes a part for the whole.
        """
        if self._is_open_event_stream and not self.writers:
            await self._send({"type": "http.response.body"})


class HallpassMiddleware:
    """Puts a verifier in front of an ASGI app.

    It starts and closes the verifier with the app's lifespan, serves the RFC 9728 metadata, and answers 401, 403,
    429 or 503. An admitted request has its `Caller` in `scope["hallpass.caller"]`, and is cut if that is revoked.
    So are the handlers of the MCP servers that it finds behind `app`.

    Args:
        required_scopes: A caller that lacks one of these gets 403 `insufficient_scope`.
        public_paths: Exact paths that need no credential. WebSockets are refused at every other path.
    """

    def __init__(
        self, app: App, verifier: Verifier, *, required_scopes: Sequence[str] = (), public_paths: Collection[str] = ()
    ) -> None:
        self._app = app
        self._verifier = verifier
        self._required_scopes = tuple(required_scopes)
        self._public_paths = frozenset(public_paths)
        self._has_run = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if not self._has_run:
            # Not in the constructor, since routes may be added after it.
            self._has_run = True
            watch_mcp_handlers(self._app)
        if scope["type"] == "lifespan":
            await self._run_lifespan(scope, receive, send)
        elif scope["path"] in self._public_paths:
            await self._app(scope, receive, send)
        elif scope["type"] != "http":
            await send({"type": "websocket.close"})
        elif refusal := await self._answer(scope, receive, send):
            await self._refuse(scope, send, refusal)

    async def _run_lifespan(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._verifier.start()

        async def close_before_reporting(message: Message) -> None:
            # The server may exit as soon as it hears that the lifespan is over.
            if message["type"] != "lifespan.startup.complete":
                await self._verifier.close()
            await send(message)

        try:
            await self._verifier.ready()
        except TimeoutError as error:
            await receive()
            await close_before_reporting({"type": "lifespan.startup.failed", "message": str(error)})
        else:
            await self._app(scope, receive, close_before_reporting)

    async def _answer(self, scope: Scope, receive: Receive, send: Send) -> Refusal | None:
        """Returns a refusal that has yet to be sent."""
        scheme, credential = _presented_by(scope)
        try:
            if self._asks_for_metadata(scope):
                cors = {"access-control-allow-origin": "*", "access-control-allow-headers": "*"}
                await _send_json(send, 200, self._verifier.resource.metadata(), cors)
                return None
            if not self._verifier.has_lease:
                return no_lease()
            if credential is None:
                advice = (
                    "Send an access token as DPoP, with a proof."
                    if self._verifier.resource.require_dpop
                    else "Send an access token as Bearer, or an API key in X-API-Key."
                )
                await self._challenge(scope, send, 401, None, advice)
                return None
            caller = await self._verify(scheme, credential, scope)
        except Refusal as refusal:
            return refusal
        if not set(self._required_scopes).issubset(caller.scopes):
            description = f"This needs the scopes: {' '.join(self._required_scopes)}."
            await self._challenge(scope, send, 403, "insufficient_scope", description)
            return None
        bearer = secrets.token_urlsafe() if scheme == "DPoP" else credential
        return await self._run_watched(Admission(credential, caller, bearer), scope, receive, send)

    async def _verify(self, scheme: Scheme | None, credential: str, scope: Scope) -> Caller:
        if scheme is None:
            return await self._verifier.verify_api_key(credential)
        if scheme == "Bearer":
            return await self._verifier.verify(credential)
        path = scope["raw_path"].decode("latin-1") if scope.get("raw_path") else quote(scope["path"], "/:@!$&'()*+,;=")
        proofs = [value.decode("latin-1") for name, value in scope["headers"] if name == b"dpop"]
        return await self._verifier.verify_dpop(credential, method=scope["method"], path=path, proofs=proofs)

    def _asks_for_metadata(self, scope: Scope) -> bool:
        path = scope["path"]
        if not path.startswith(METADATA_PATH) or scope["method"] not in ("GET", "HEAD", "OPTIONS"):
            return False
        return path in (METADATA_PATH, unquote(urlsplit(self._verifier.resource.metadata_url).path))

    async def _run_watched(self, admission: Admission, scope: Scope, receive: Receive, send: Send) -> Refusal | None:
        caller = admission.caller
        # The SDK's middleware looks for a credential nowhere else.
        headers = [(name, value) for name, value in scope["headers"] if name != b"authorization"]
        headers.append((b"authorization", f"Bearer {admission.bearer}".encode()))
        inner_scope = {**scope, "headers": headers, "hallpass.caller": caller, VERIFIER_KEY: self._verifier}

        async def run_app(channel: _Channel) -> None:
            admitted.set(admission)
            await self._app(inner_scope, channel.receive, channel.send)

        with self._verifier.watch(caller) as ended:
            if ended.done():
                return ended.result()
            channel = _Channel(receive, send, ended)
            running = asyncio.create_task(run_app(channel))

            def cancel(_: object) -> None:
                # A write that waits for a slow client would go out later, and its task may be out of the app's reach.
                for task in {running, *channel.writers}:
                    task.cancel()

            # A callback runs before the task that sends the acknowledgement. Code that awaits `ended` runs after it.
            ended.add_done_callback(cancel)
            outcomes: list[asyncio.Future[Any]] = [running, ended]
            try:
                await asyncio.wait(outcomes, return_when=asyncio.FIRST_COMPLETED)
                # The client is answered first, since the app may be waiting for a thread.
                if ended.done() and channel.started:
                    await channel.end_event_stream()
                elif ended.done():
                    await self._refuse(scope, send, ended.result())
            finally:
                if not ended.done():
                    running.cancel()
                await asyncio.wait([running])
        if not running.cancelled():
            running.result()
        return None

    async def _refuse(self, scope: Scope, send: Send, refusal: Refusal) -> None:
        if refusal.status == 401:
            await self._challenge(scope, send, refusal.status, refusal.code, str(refusal))
        else:
            body = {"error": refusal.code, "error_description": str(refusal)}
            await _send_json(send, refusal.status, body, {"retry-after": "1"})

    async def _challenge(self, scope: Scope, send: Send, status: int, error: str | None, description: str) -> None:
        resource = self._verifier.resource
        scopes = list(dict.fromkeys(resource.default_scopes + self._required_scopes))
        body = {"error": error or "unauthorized", "error_description": description}
        used, _ = _presented_by(scope)
        await _send_json(send, status, body, {"www-authenticate": resource.challenge(error, scopes, used or "Bearer")})
