import asyncio
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass

import httpx2
import pytest
from mcp.server import MCPServer
from mcp.server.auth.middleware.auth_context import get_access_token
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response

from hallpass_verifier import HallpassMiddleware, Refusal, Verifier
from hallpass_verifier.mcp import McpAuth
from stand_in import TOKENS, USER_TOKEN, VECTORS, StandIn, listening

METADATA = "/.well-known/oauth-protected-resource"
CHALLENGE = f'resource_metadata="https://mcp.example.com{METADATA}/mcp", scope="mcp"'


def bearer(token: str) -> dict[str, str]:
    return {"authorization": f"Bearer {token}"}


def tool_call(name: str) -> dict[str, object]:
    return {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": name, "arguments": {}}}


@dataclass
class Served:
    client: httpx2.AsyncClient
    verifier: Verifier
    waiting: asyncio.Event

    async def whoami(self, headers: dict[str, str]) -> httpx2.Response:
        return await self.client.post("/mcp", json=tool_call("whoami"), headers=headers)


@pytest.fixture(autouse=True)
def _sdk_clock(monkeypatch: pytest.MonkeyPatch) -> None:
    """The SDK compares `exp` with its own reading of the time."""
    monkeypatch.setattr(time, "time", lambda: VECTORS["now"])


@pytest.fixture
async def served(hallpass: StandIn) -> AsyncIterator[Served]:
    verifier = hallpass.verifier()
    auth = McpAuth(verifier)
    server = MCPServer("test", token_verifier=auth, auth=auth.settings)
    waiting = asyncio.Event()

    @server.tool()
    def whoami() -> str:
        token = get_access_token()
        assert token
        return f"subject {token.subject}"

    @server.tool()
    async def wait() -> None:
        waiting.set()
        await asyncio.Event().wait()

    async def health(_: Request) -> Response:
        return PlainTextResponse("ok")

    async def slow(_: Request) -> Response:
        await wait()
        return Response()

    inner = server.streamable_http_app(stateless_http=True)
    inner.add_route("/health", health)
    inner.add_route("/slow", slow)
    app = HallpassMiddleware(inner, verifier, required_scopes=["mcp"], public_paths=["/health"])
    accept = {"accept": "application/json, text/event-stream"}
    async with (
        listening(app, lifespan=True) as url,
        httpx2.AsyncClient(base_url=url, headers=accept, trust_env=False) as client,
    ):
        yield Served(client, verifier, waiting)


async def test_tokens_and_api_keys_reach_the_tool(hallpass: StandIn, served: Served) -> None:
    key = hallpass.add_api_key("key-1")
    for headers in [bearer(USER_TOKEN), bearer(key), {"x-api-key": key}]:
        assert "subject user-1" in (await served.whoami(headers)).text


async def test_groups_are_in_the_access_tokens_claims(hallpass: StandIn) -> None:
    auth = McpAuth(await hallpass.ready_verifier())
    for credential, groups in [(TOKENS["groups"], ["ops", "acme/on%20call%2Fweb"]), (USER_TOKEN, [])]:
        token = await auth.verify_token(credential)
        assert token
        assert (token.claims or {})["groups"] == groups


async def test_a_refusal_carries_the_challenge(hallpass: StandIn, served: Served) -> None:
    async def refusal(headers: dict[str, str]) -> tuple[int, str]:
        response = await served.whoami(headers)
        return response.status_code, response.headers["www-authenticate"]

    invalid = (401, f'Bearer error="invalid_token", {CHALLENGE}')
    assert await refusal({}) == (401, f"Bearer {CHALLENGE}")
    assert await refusal(bearer("garbage")) == invalid
    assert await refusal({"x-api-key": USER_TOKEN}) == invalid
    assert await refusal(bearer(TOKENS["empty scope"])) == (403, f'Bearer error="insufficient_scope", {CHALLENGE}')
    await hallpass.revoke(kind="token", id="token-1")
    assert await refusal(bearer(USER_TOKEN)) == invalid


async def test_no_lease_is_503_whatever_the_credential(served: Served) -> None:
    await served.verifier.close()
    for headers in [{}, bearer(USER_TOKEN), bearer("garbage")]:
        response = await served.whoami(headers)
        assert (response.status_code, response.headers["retry-after"]) == (503, "1")
        assert "www-authenticate" not in response.headers


async def test_the_hook_alone_verifies_and_never_calls_an_outage_401(hallpass: StandIn) -> None:
    verifier = await hallpass.ready_verifier()
    auth = McpAuth(verifier)
    token = await auth.verify_token(USER_TOKEN)
    assert token
    assert (token.subject, token.client_id, token.scopes) == ("user-1", "client-1", ["mcp"])
    assert await auth.verify_token("garbage") is None
    await verifier.close()
    with pytest.raises(Refusal, match="out of touch"):
        await auth.verify_token(USER_TOKEN)


async def test_a_revocation_ends_an_open_event_stream(hallpass: StandIn, served: Served) -> None:
    async with served.client.stream("POST", "/mcp", json=tool_call("wait"), headers=bearer(USER_TOKEN)) as response:
        assert response.status_code == 200
        await served.waiting.wait()
        await hallpass.revoke(kind="user", id="user-1", stamp=4)
        assert await response.aread() == b""


async def test_a_revocation_turns_an_unanswered_request_into_401(hallpass: StandIn, served: Served) -> None:
    request = asyncio.create_task(served.client.get("/slow", headers=bearer(USER_TOKEN)))
    await served.waiting.wait()
    await hallpass.revoke(kind="token", id="token-1")
    assert (await request).status_code == 401


async def test_only_the_metadata_and_public_paths_need_no_credential(served: Served) -> None:
    for path in [METADATA, f"{METADATA}/mcp"]:
        assert (await served.client.get(path)).json() == {
            "resource": VECTORS["resource"]["uri"],
            "resource_name": "Files",
            "authorization_servers": [VECTORS["issuer"]],
            "scopes_supported": ["mcp", "mcp:full"],
            "bearer_methods_supported": ["header"],
            "dpop_signing_alg_values_supported": ["RS256", "PS256", "ES256", "EdDSA", "Ed25519"],
            "dpop_bound_access_tokens_required": False,
        }
    assert (await served.client.get("/health")).text == "ok"
    assert (await served.client.get("/slow")).status_code == 401


async def test_the_lifespan_takes_the_lease_and_gives_it_back(hallpass: StandIn) -> None:
    verifier = hallpass.verifier()
    async with listening(HallpassMiddleware(MCPServer("test").streamable_http_app(), verifier), lifespan=True):
        assert verifier.has_lease
    assert "DELETE" in [call.method for call in hallpass.calls]
