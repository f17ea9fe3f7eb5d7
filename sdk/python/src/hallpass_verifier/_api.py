import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from urllib.parse import quote, urlsplit

import httpx2

from ._members import Members

_TIMEOUT_SECONDS = 5
_MAX_ANSWER_BYTES = 1024 * 1024
# A resource with its rules may take 2 MB.
_MAX_EVENT_BYTES = 4 * 1024 * 1024
_MAX_DESCRIPTION_CHARACTERS = 500


async def _body_of(response: httpx2.Response) -> bytes:
    body = bytearray()
    async for piece in response.aiter_bytes():
        body += piece
        if len(body) > _MAX_ANSWER_BYTES:
            raise ValueError("the answer is too large")
    return bytes(body)


async def _advice_on(response: httpx2.Response) -> str:
    """What to tell the operator about a 401."""
    try:
        answer = Members.parse(await _body_of(response)).all
    except (ValueError, httpx2.HTTPError):
        answer = {}
    if answer.get("error") != "unsupported_subscriber":
        return "check the resource's client id and secret"
    description = answer.get("error_description")
    bounded = description[:_MAX_DESCRIPTION_CHARACTERS] if isinstance(description, str) else ""
    printable = "".join(character if character.isprintable() else " " for character in bounded).strip()
    return printable.removesuffix(".") or "unsupported_subscriber"


class Api:
    """Calls Hallpass with the resource's credentials."""

    def __init__(
        self, server_url: str, client_id: str, client_secret: str, on_unauthorized: Callable[[], None]
    ) -> None:
        url = urlsplit(server_url)
        if url.scheme not in ("http", "https") or not url.hostname or "@" in url.netloc:
            raise ValueError("The URL of Hallpass must be http or https, and hold no credentials.")
        self._on_unauthorized = on_unauthorized
        self._client = httpx2.AsyncClient(
            base_url=server_url,
            auth=(quote(client_id, safe=""), quote(client_secret, safe="")),
            # Each caller bounds its own time and its number of calls, so an acknowledgement never queues.
            timeout=None,
            limits=httpx2.Limits(max_connections=None, max_keepalive_connections=8),
            trust_env=False,
        )

    @asynccontextmanager
    async def events(self, path: str, headers: Mapping[str, str]) -> AsyncIterator[httpx2.EventSource]:
        async with self._client.sse(path, headers=headers, max_event_size=_MAX_EVENT_BYTES) as source:
            await self._check_status(source.response)
            yield source

    async def call(
        self, method: str, path: str, *, json: object = None, form: Mapping[str, str] | None = None
    ) -> bytes:
        async with (
            asyncio.timeout(_TIMEOUT_SECONDS),
            self._client.stream(method, path, json=json, data=form) as response,
        ):
            await self._check_status(response)
            return await _body_of(response)

    async def answer(self, path: str, form: Mapping[str, str]) -> tuple[int, bytes]:
        """The answer to a form, whatever its status. A 401 here leaves the lease alone."""
        async with asyncio.timeout(_TIMEOUT_SECONDS), self._client.stream("POST", path, data=form) as response:
            return response.status_code, await _body_of(response)

    async def close(self) -> None:
        await self._client.aclose()

    async def _check_status(self, response: httpx2.Response) -> None:
        if response.status_code == httpx2.codes.UNAUTHORIZED:
            # Before the body is read, which may take long.
            self._on_unauthorized()
            raise ConnectionError(f"Hallpass answered 401; {await _advice_on(response)}")
        if not response.is_success:
            raise ConnectionError(f"Hallpass answered {response.status_code}")
